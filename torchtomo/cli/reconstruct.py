"""`torchtomo reconstruct`."""

import inspect
from pathlib import Path
from typing import Any

import click

from ..pipeline.catalogue import METHODS
from .option_values import override, parse_levels, parse_materials, parse_settings
from .printing import brief, print_rows
from .scan_options import JOINING, SECTIONS, open_scan
from .sections import Command, Option
from .watching import WATCHING, tensor_board

_PATH = click.Path(path_type=Path)
_ALSO_OF_METHODS = {"levels", "iterations", "chains", "coupling", "prior", "reference"}  # among the names of flags


_RESULT = [
    Option("-o --output", "The folder to write to.", type=_PATH, metavar="DIR", required=True),
    Option("--materials", "Segment into K materials, air included, or `auto`.", callback=parse_materials, metavar="K"),
    Option("--levels", "Or give each one's attenuation per length.", callback=parse_levels, metavar="A,B,..."),
    Option("--size", "Pixels along a side. By default as many as hold what the scan sees.", type=int, metavar="N"),
    Option("--pixel-size", "By default one bin at the rotation axis.", type=float, metavar="P"),
    Option("--format", "Of the images.  [default: tiff]", type=click.Choice(["tiff", "hdf5", "zarr", "nrrd", "nifti"])),
    Option(
        "--hounsfield", "Give a grey image in HU, from water's attenuation per length.", type=float, metavar="WATER"
    ),
    Option(
        "--mesh",
        "Also write each material's surface.  [default: stl]",
        type=click.Choice(["stl", "ply"]),
        is_flag=False,
        flag_value="stl",
    ),
    Option("--overwrite", "Replace an earlier result, once the new one is whole.", is_flag=True),
]
_METHOD = [
    Option("--method", f"One of {', '.join(METHODS)}.  [default: auto]", metavar="NAME"),
    Option("--iterations", "Of an iterative method.", type=int, metavar="N"),
    Option("--chains", "Of a sampler, or of auto with materials.", type=int, metavar="N"),
    Option("--coupling", "How strongly auto ties a slice's labels to its neighbours'.", type=float),
    Option("--prior", "For auto or gibbs: `learned`, or a prior.pt from `train`.", metavar="PATH"),
    Option("--reference", "For auto: the result, labels or mesh of a good part, to compare with.", metavar="PATH"),
    Option(
        "--set settings",
        "Any other option of the method, or an estimate of the report. May be repeated.",
        multiple=True,
        callback=parse_settings,
        metavar="NAME=VALUE",
    ),
    Option("--estimates", "Take the estimates of an earlier result or its report.json.", type=_PATH),
    Option("--model", "The projector's: line, strip, joseph or count.  [default: line; joseph in 3D]", metavar="NAME"),
    Option("--seed", "Of the random numbers.  [default: 0]", type=int, metavar="S"),
]
_RUNNING = [
    Option("--device", "Such as cpu or cuda:0.  [default: cpu]", metavar="D"),
    Option("--memory", "Each process's budget for its slices.  [default: 2GB]", metavar="SIZE"),
    Option("--workers", "Solve chunks in N processes of a local Dask cluster.", type=int, metavar="N"),
    Option("--scheduler", "Solve them on a running Dask cluster.", metavar="ADDRESS"),
    *WATCHING,
]


@click.command(
    cls=Command,
    sections={"Result": _RESULT, "Method": _METHOD, **SECTIONS, **JOINING, "Running": _RUNNING},
    short_help="Reconstruct a slice or a volume.",
)
@click.argument("path", metavar="SCAN", type=_PATH)
def reconstruct(
    path: Path,
    settings: dict[str, Any],
    logdir: Path,
    no_log: bool,
    quiet: bool,
    estimates: Path | None = None,
    size: int | None = None,
    pixel_size: float | None = None,
    **given: Any,
) -> None:
    """Reconstruct SCAN, a file or a folder of projections. What is not given is estimated from the data.

    \b
    torchtomo reconstruct scan.h5 -o out
    torchtomo reconstruct scan.mat --materials 2 --views 8 -o out

    Repeating a command that was cut short resumes it.
    """
    from .. import pipeline
    from ..pipeline.resuming import EarlierRun
    from ..pipeline.volume.choice import result_grid, wants_plane

    options = _method_options(estimates, settings, given)
    earlier = None if given.get("overwrite") else EarlierRun.in_folder(given["output"])
    scan = open_scan(path, given, earlier.as_read if earlier else None)
    callbacks = [] if no_log else tensor_board(logdir, path.absolute().stem)
    grid = (earlier and earlier.plane(scan, size, pixel_size)) or result_grid(scan, wants_plane(scan), size, pixel_size)
    result = pipeline.reconstruct(scan, grid=grid, progress=not quiet, callbacks=callbacks, **options | given)
    print_rows(_summary(result.report, given["output"]))


def _method_options(estimates: Path | None, settings: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    from ..pipeline import reconstruct
    from ..pipeline.report import reusable_options

    options = {} if estimates is None else reusable_options(estimates, given.get("method"))
    flags = {option.name for option in click.get_current_context().command.params}
    for name, value in settings.items():
        if name not in _ALSO_OF_METHODS and name in {*flags, *inspect.signature(reconstruct).parameters}:
            way_out = f"Use --{name.replace('_', '-')}." if name in flags else "See --help."
            raise click.UsageError(f"--set is for a method's options, and {name} is none. {way_out}")
        override(options, name, value)
    return options


def _summary(report: dict[str, Any], output: Path) -> dict[str, str]:
    grid, unit = report["grid"], report["grid"]["unit"]
    chosen = report["settings"].get("method")
    method = report["method"] + (f" ({chosen})" if chosen else "")
    unsaid = [reason for reason in report["reasons"] if reason not in report["warnings"]]
    sizes = [f"{grid[key]:.6g}" for key in ("slice_spacing", "row_spacing", "pixel_size")][
        -min(len(grid["shape"]), 3) :
    ]
    side = sizes[0] if len(set(sizes)) == 1 else " × ".join(sizes)
    rows = {
        "Verdict": ". ".join([report["verdict"], *unsaid[:1]]),
        "Method": f"{method}, {report['beam']['n_views']} views, {report['seconds']:.1f} s",
        "Grid": f"{' × '.join(map(str, grid['shape']))} pixels of {side} {unit or ''}",
        "Residual": f"{report['residual']:.2%}",
    }
    if any(grid["centre"]):
        rows["Centre"] = brief(grid["centre"]) + (f" {unit}" if unit else "")
    if report["preprocessing"]:
        rows["Preprocessing"] = brief([step["step"] for step in report["preprocessing"]])
    if report["levels"]:
        rows["Levels"] = brief(report["levels"]) + (f" per {unit}" if unit else "")
        rows["Fractions"] = brief([f"{fraction:.1%}" for fraction in report["fractions"]])
    if report["expected_wrong_pixels"] is not None:
        rows["Wrong pixels"] = f"about {report['expected_wrong_pixels']:,.0f} expected"
    if "different_pixels" in report:
        rows["Differing"] = f"{report['different_pixels']:,} pixels from the reference"
    return rows | {"Wrote": f"{brief([*report['files'].values(), 'report.json'])} in {output}"}
