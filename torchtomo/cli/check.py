"""`torchtomo check`."""

import click

from .printing import print_rows


@click.command(short_help="Test every kernel on a device against its definition.")
@click.option("--device", metavar="D", help="A torch device.  [default: the accelerator if there is one, or else cpu]")
@click.option(
    "--size", metavar="N", type=click.IntRange(8, 512), help="The volumes' width.  [default: 256 on a GPU, else 32]"
)
@click.option(
    "--seconds", metavar="S", type=click.FloatRange(0), default=50, show_default=True, help="Begin no row after this."
)
def check(device: str | None, size: int | None, seconds: float) -> None:
    """Compare every kernel on a device with its definition in plain torch, time it, and print a table for a bug report.

    A row fails if its kernel is wrong, does not start, leaves its work to other code or is not reached in time. The
    exit status is then 1.
    """
    import torch

    from ..arguments import check_device
    from ..devices import is_gpu
    from ..pipeline.check import describe_machine, run_checks

    chosen = check_device(device or torch.accelerator.current_accelerator(check_available=True) or "cpu")
    print_rows(describe_machine(chosen))
    click.echo("\n| Kernel | Result | Difference | ms | Size | Fault |\n|---|---|---|---|---|---|")
    failed = []
    for one in run_checks(chosen, size or (256 if is_gpu(chosen) else 32), seconds):
        failed += [one.name] if one.fault else []
        figures = f"{one.difference:.1e}", f"{1000 * one.seconds:,.2f}", one.size
        fault = " ".join(one.fault.replace("|", "/").split())[:300]
        click.echo(f"| {' | '.join([one.name, 'FAILED' if fault else 'ok', *figures, fault])} |")
    if failed:
        raise click.ClickException(f"these checks failed on {chosen}: {'; '.join(failed)}.")
