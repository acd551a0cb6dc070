"""A cast bracket, its limits, and simulated scans of three parts that were made to it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from skimage.measure import marching_cubes

from ..files import write_whole
from ..geometry import Mesh
from ..inspection import Exposure, read_model, simulate_scan
from ..inspection.radiography import centred, fitted_beam
from ..io.writers import write_simulated
from .batch import Part, inspect_batch

MODEL, LIMITS, SCANS, RESULTS = "bracket.stl", "limits.toml", "scans", "out"

_MARK = "# The limits of torchtomo's demo.\n"
_LIMITS = f'{_MARK}unit = "mm"\npore_diameter = 1.5\ndeviation = 0.5\n'
# Each part's pores as diameter, x, y and z, and the depth of a dent in the foot, in mm.
_PARTS = {
    "good": ([], 0.0),
    "porous": ([(2.4, 3.5, 12, 4), (1.8, 3.5, -9, 22), (1.2, 36, 0, 3.5)], 0.0),
    "dented": ([], 1.2),
}
_DENT, _DENT_WIDTH = (20, -10, 7), 2.5
_BEND = 0.12  # mm by which the foot of each part is off at its end, as no casting matches its drawing


def bracket(step: float = 0.9) -> Mesh:
    """Return an angle bracket of 48 × 36 × 40 mm with a rib and three holes, meshed on a grid of this step."""
    start = np.array([-2.05, -20.05, -2.05])
    places = np.moveaxis(np.indices(np.ceil(np.array([53, 41, 45]) / step).astype(int)), 0, -1) * step + start
    x, y, z = np.moveaxis(places, -1, 0)

    def box(low: tuple[float, ...], high: tuple[float, ...], radius: float = 1.5) -> np.ndarray:
        beyond = np.maximum(low - places, places - high) + radius
        return np.linalg.norm(beyond.clip(0), axis=-1) + beyond.max(-1).clip(max=0) - radius

    def joined(*distances: np.ndarray) -> np.ndarray:
        return -0.3 * np.logaddexp.reduce(np.stack(distances) / -0.3)

    rib = -joined(-box((2, 1, 2), (34, 6, 30)), (36 - x - z) / 2**0.5)
    solid = joined(box((0, -18, 0), (48, 18, 7)), box((0, -18, 0), (7, 18, 40)), rib)
    holes = np.hypot(x - 39, y + 9) - 4, np.hypot(x - 39, y - 10) - 3, np.hypot(y + 4, z - 31) - 4.5
    vertices, faces, _, _ = marching_cubes(-joined(-solid, *holes), 0.0, spacing=(step,) * 3)
    return Mesh(vertices + start, faces, "mm", MODEL)


def run_demo_parts(folder: Path, *, views: int, size: int, seed: int, on_part: Callable[[Part], object]) -> list[Part]:
    """Write the model, the limits and the scans to `folder`, and inspect them as the command would."""
    import trimesh

    is_ours = (folder / LIMITS).is_file() and (folder / LIMITS).read_bytes().startswith(_MARK.encode())
    if not is_ours and (taken := [name for name in (MODEL, LIMITS, SCANS, RESULTS) if (folder / name).exists()]):
        raise FileExistsError(f"{folder} holds {taken[0]}, which is not the demo's. Name another folder with --output.")
    drawn = bracket()
    write_whole(folder / LIMITS, _LIMITS.encode())
    write_whole(folder / MODEL, trimesh.exchange.stl.export_stl(trimesh.Trimesh(drawn.vertices, drawn.faces)))
    (model,), exposure, random = read_model(folder / MODEL), Exposure(), np.random.default_rng(seed)
    beam, scans = fitted_beam([model], views, size=size), [folder / SCANS / f"{name}.h5" for name in _PARTS]
    for path, (pores, dent) in zip(scans, _PARTS.values(), strict=True):
        vertices = model.vertices.copy()
        vertices[:, 2] -= dent * np.exp(-0.5 * np.square((vertices - _DENT) / _DENT_WIDTH).sum(1))
        vertices[:, 2] += _BEND * (vertices[:, 0] / 48) ** 2
        pose, made = centred([model], random.uniform(-180, 180, 3).tolist()), replace(model, vertices=vertices)
        scan = simulate_scan(made, beam, exposure, pose=pose, pores=pores, seed=int(random.integers(2**31)))
        write_simulated(path, scan.sinogram, beam, exposure.photons)
    return inspect_batch(
        scans, folder / MODEL, folder / RESULTS, limits=folder / LIMITS, overwrite=True, on_part=on_part
    )
