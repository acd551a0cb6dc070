"""`torchtomo check`."""

import click

from .printing import print_rows


@click.command(short_help="Test every kernel on a device against the CPU.")
@click.option("--device", metavar="D", help="A torch device.  [default: the accelerator if there is one, or else cpu]")
@click.option(
    "--size", metavar="N", type=click.IntRange(8, 512), help="The images' width.  [default: 128 on a GPU, else 32]"
)
def check(device: str | None, size: int | None) -> None:
    """Run every kernel on a device and on the CPU, compare and time them, and print a table for a bug report.

    On the CPU itself, the kernels are compared with their definitions in plain torch.
    The exit status is 1 if any differ.
    """
    import torch

    from ..arguments import check_device
    from ..devices import is_gpu
    from ..pipeline.check import describe_machine, run_checks

    chosen = check_device(device or torch.accelerator.current_accelerator(check_available=True) or "cpu")
    print_rows(describe_machine(chosen))
    reference = "Definition" if chosen.type == "cpu" else "CPU"
    click.echo(f"\n| Kernel | Result | Difference | {chosen}, ms | {reference}, ms | Note |\n|---|---|---|---|---|---|")
    failed = []
    for one in run_checks(chosen, size or (128 if is_gpu(chosen) else 32)):
        failed += [] if one.has_passed else [one.name]
        figures = f"{one.difference:.1e}", f"{1000 * one.seconds:.3g}", f"{1000 * one.reference_seconds:.3g}"
        note = " ".join(one.note.replace("|", "/").split())[:300]
        click.echo(f"| {' | '.join([one.name, 'ok' if one.has_passed else 'FAILED', *figures, note])} |")
    if failed:
        raise click.ClickException(f"{chosen} does not give the {reference}'s result for: {'; '.join(failed)}.")
