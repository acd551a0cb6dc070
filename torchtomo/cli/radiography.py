"""`torchtomo simulate` and `torchtomo plan`, which need only a model."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from .inspect import MODEL_UNIT
from .option_values import parse_levels, parse_widths
from .printing import brief, complain, print_rows
from .sections import Command, Option

_PATH = click.Path(path_type=Path)
_MODEL = click.argument("model", metavar="MODEL...", type=_PATH, nargs=-1, required=True)


def _parse_pores(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> list[Any]:
    return [parse_levels(context, option, text) for text in texts]


_SETUP = {
    "Exposure": [
        Option(
            "--material materials",
            "A name such as steel, or FORMULA:DENSITY. Repeat it for each mesh.  [default: aluminium]",
            multiple=True,
            metavar="NAME",
        ),
        Option("--kilovolts", "The tube's voltage.  [default: 120]", type=float, metavar="KV"),
        Option("--filter", "Its filter, and mm of it.  [default: aluminium:2]", metavar="NAME:MM"),
        Option("--photons", "The dose: a pixel's count in the open beam.  [default: 30000]", type=float, metavar="N"),
        Option("--blur", "The detector's, as a standard deviation in pixels.  [default: 0.7]", type=float),
        Option("--scatter", "The share of stopped photons that still arrive.  [default: 0.01]", type=float),
    ],
    "Geometry (in mm; what is not given is chosen to hold the part)": [
        Option("--views", "[default: 6]", type=int, default=6, metavar="N"),
        Option("--arc", "The degrees that they are spread over.  [default: 180]", type=float),
        Option("--size", "Pixels along a side of the detector.  [default: 256]", type=int, metavar="N"),
        Option("--bin-size", "The distance between them.", type=float),
        Option("--source-to-origin", "From the source to the rotation axis.", type=float),
        Option("--source-to-detector", "From the source to the detector.", type=float),
        Option(
            "--turn",
            "The part's degrees about x, y and z.  [default: 25,15,10]",
            callback=parse_levels,
            metavar="X,Y,Z",
        ),
        MODEL_UNIT,
    ],
}
_SCAN = [
    Option("-o --output", "The HDF5 file to write.  [default: the model's name, with .h5]", type=_PATH, metavar="FILE"),
    Option(
        "--pore pores",
        "Add a pore of this diameter, at a random place or this one. May be repeated.",
        multiple=True,
        callback=_parse_pores,
        metavar="D[,X,Y,Z]",
    ),
    Option("--seed", "Of the noise and the places.  [default: 0]", type=click.IntRange(0), default=0, metavar="S"),
    Option("--overwrite", "Replace the file.", is_flag=True),
]
_PLAN = [
    Option("-o --output", "The folder to write to.  [default: plan]", type=_PATH, default="plan", metavar="DIR"),
    Option("--counts", "The numbers of views.  [default: 3,4,6,8,12,20]", callback=parse_widths, metavar="N,N,..."),
    Option("--overwrite", "Replace an earlier plan.", is_flag=True),
]


@click.command(cls=Command, sections={"Scan": _SCAN, **_SETUP}, short_help="Simulate a scan of a CAD model.")
@_MODEL
def simulate(
    pores: list[Any], seed: int, overwrite: bool, views: int, output: Path | None = None, **given: Any
) -> None:
    """Write a cone-beam scan of MODEL, an STL, PLY, OBJ or 3MF file, that the other commands read.

    \b
    torchtomo simulate bracket.stl --material steel --kilovolts 200 --pore 1.5 -o scan.h5
    """
    from ..inspection.radiography import fitted_beam, placed_pores, simulate_scan
    from ..io.writers import write_simulated

    output = (output or Path(given["model"][0].stem + ".h5")).expanduser()
    if output.suffix.lower() not in (".h5", ".hdf5") or output.is_dir():
        raise ValueError(f"the scan is an HDF5 file, but --output is {output}. Give a name that ends in .h5.")
    if output.exists() and not overwrite:
        raise FileExistsError(f"{output} exists. Name another file with --output, or use --overwrite.")
    model, exposure, pose = _setup(given)
    beam, holes = fitted_beam(model, views, **given), placed_pores(model, pores, seed)[:, :4]
    scan = simulate_scan(model, beam, exposure, pose=pose, pores=list(holes), seed=seed)
    write_simulated(output, scan.sinogram, beam, exposure.photons)
    rows = _described(model, beam) | {"Darkest": f"{(-scan.sinogram.max()).exp():.1%} of the open beam"}
    rows |= {f"Pore {number}": f"{d:g} mm at {brief(place)}" for number, (d, *place) in enumerate(holes.tolist(), 1)}
    print_rows(rows | {"Wrote": output})


@click.command(cls=Command, sections={"Plan": _PLAN, **_SETUP}, short_help="Find how many views a CAD model needs.")
@_MODEL
def plan(output: Path, overwrite: bool, views: int, counts: list[int] | None = None, **given: Any) -> None:
    """Give the smallest pore that `inspect` would find in MODEL, for each number of views, and where it is blind.

    \b
    torchtomo plan bracket.stl --material aluminium --kilovolts 120 --photons 50000

    The maps are those of --views.
    """
    from ..inspection.planning import COUNTS, PLOT, TABLE, plan_views, save_plan
    from ..inspection.radiography import fitted_beam
    from ..pipeline.study import check_folder

    check_folder(output := output.expanduser(), overwrite, (TABLE, PLOT))
    model, exposure, pose = _setup(given)
    beams = {count: fitted_beam(model, count, **given) for count in sorted({views, *(counts or COUNTS)})}
    print_rows(_described(model, beams[views]))
    rows, maps = plan_views(model, list(beams.values()), exposure, pose)
    click.echo("\nThe smallest pore that is found, in mm\nViews  In half  In 95%  Anywhere   Blind  Hardest place")
    for row in rows:
        sizes = f"{row.median:7.3g}  {row.in_95_percent:6.3g}  {row.worst:8.3g}".replace(" inf", "none")
        click.echo(f"{row.views:5}  {sizes}  {row.blind:6.1%}  {row.x:.4g}, {row.y:.4g}, {row.z:.4g}")
    save_plan(output, rows, maps[list(beams).index(views)], views)
    click.echo(f"Wrote {TABLE} and {PLOT} in {output}.")


def _setup(given: dict[str, Any]) -> tuple[Any, Any, Any]:
    """Return the model, the exposure and the pose, and leave only the beam's options in `given`."""
    from ..inspection import Exposure, read_model
    from ..inspection.radiography import ASKEW, centred

    stated = {field.name: given.pop(field.name) for field in fields(Exposure) if field.name in given}
    exposure = Exposure(**{name: value for name, value in stated.items() if value != ()})
    model = read_model(given.pop("model"), unit=given.pop("model_unit", None), to="mm")
    for mesh in model:
        if mesh.repairs:
            complain("Warning", f"{mesh.name} was mended: {', '.join(mesh.repairs)}.")
    return model, exposure, centred(model, given.pop("turn", ASKEW))


def _described(model: Any, beam: Any) -> dict[str, str]:
    sides = (" × ".join(f"{side:.4g}" for side in mesh.bounds[1] - mesh.bounds[0]) for mesh in model)
    pixel = beam.bin_size / beam.magnification
    return {
        "Model": "; ".join(f"{mesh.name}, {size} mm" for mesh, size in zip(model, sides, strict=True)),
        "Detector": f"{beam.n_rows} × {beam.n_bins} pixels of {beam.bin_size:.4g} mm, {pixel:.4g} mm at the axis",
        "Source": f"{beam.source_to_origin:.4g} mm from the axis, {beam.source_to_detector:.4g} mm from the detector",
    }
