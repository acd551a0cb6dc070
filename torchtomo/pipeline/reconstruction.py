"""The result of `reconstruct`."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_count
from ..geometry import Grid
from ..io.writers import StoredVolume, read_volume
from ..metrics.pairs import mark_as_volume
from ..verdict import Verdict
from .folder import open_store, publish
from .grids import plane_of, recorded_grid
from .products.files import product_files
from .products.measurements import Measurement, measure
from .products.slabs import Stack, cut_slabs, voxels_that_fit
from .products.surfaces import check_mesh, surface
from .report import read_report
from .stores import DTYPES, NESTED_LABELS, Chunk
from .views import Views

_BYTES_TO_COPY = 32  # a voxel of all arrays from one folder to another, with the levels of an OME-Zarr pyramid


class Reconstruction:
    """An image or a volume, with its segmentation if it has one, and the report of how it was made.

    The arrays are ``(rows, cols)`` for one sinogram and ``(slices, rows, cols)`` for a stack. Those of a result in a
    folder are read, whole and onto the CPU, when they are first used. Its measurements and surfaces, and
    `save`, read a slab at a time.

    Attributes
    ----------
    report : dict
        What ``report.json`` holds:

        - "format", "format_version", "torchtomo_version": "torchtomo-report", 2, and the version that wrote it.
        - "verdict", "reasons", "warnings", "residual": as the properties. Release 0.1 wrote no verdict. FBP's residual
          is over at most 16 even views, and is large if the object is wider than the grid; with padding it is that of
          a coarse image that holds the padding too.
        - "levels", "fractions": each label's attenuation per length and share of the pixels, or None.
        - "expected_wrong_pixels": the sum of the uncertainty over the pixels that are seen, or None.
        - "cut", "unseen_pixels": the labels that the grid or the view cuts, and the sum of `unseen` if there is one.
        - "different_pixels": the sum of `difference`. "reference_moves" in "settings" says how the reference was moved.
        - "method", "materials", "seed", "model", "hounsfield", "given": what was asked for, with the method's options.
        - "estimates": what was estimated from the data, as options that `reconstruct` takes.
        - "settings": the method's options as they were used, defaults included.
        - "grid": its "shape", "centre" (x, y, z), "unit", and "pixel_size", "row_spacing" and "slice_spacing".
        - "beam", "joined": the geometry, with the angles used in "degrees"; whether a stack was solved as one volume.
        - "scan", "preprocessing": the files, what was found and assumed, and each correction with its figures.
        - "chunks", "seconds", "files": each chunk's slices and residual, the last run's time, and the files written.

    Examples
    --------
    >>> import tempfile, torchtomo as tt
    >>> beam = tt.ParallelBeam(torch.arange(48) * torch.pi / 48, 32)
    >>> result = tt.reconstruct(tt.Scan(tt.simulation.disc(10.0).project(beam), beam), method="fbp", levels=[0, 1])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(folder)
    ...     torch.equal(tt.Reconstruction.load(folder).labels, result.labels)
    True
    """

    def __init__(self, report: dict[str, Any], arrays: Mapping[str, Tensor | Path]) -> None:
        self.report = report
        self._arrays = dict(arrays)
        self._views: np.ndarray | None = None  # for the page, as `Views.readings`
        self._stamps = {name: _stamp(array) for name, array in arrays.items() if isinstance(array, Path)}

    @property
    def image(self) -> Tensor:
        """Attenuation per length, or Hounsfield units if the report has the key "hounsfield"."""
        image = self._array("image")
        return mark_as_volume(image) if image.ndim == 3 and len(image) > 1 else image

    @property
    def labels(self) -> Tensor | None:
        """Each pixel's material as uint8, from 0 for the least dense. None for a grey-valued result."""
        return self._array("labels") if "labels" in self._arrays else None

    @property
    def uncertainty(self) -> Tensor | None:
        """The probability that a pixel's label is wrong. None unless the labels come from "auto" or a sampler."""
        return self._array("uncertainty") if "uncertainty" in self._arrays else None

    @property
    def difference(self) -> Tensor | None:
        """1 where the labels differ from those of the `reference`, as uint8. None if there was no reference."""
        return self._array("difference") if "difference" in self._arrays else None

    @property
    def unseen(self) -> Tensor | None:
        """1 where no ray passes and a cut part may go on, as uint8. Label 0 is not air there. None if nowhere."""
        return self._array("unseen") if "unseen" in self._arrays else None

    @property
    def levels(self) -> Tensor | None:
        """The attenuation per length of each label, ascending. None for a grey-valued result."""
        if self.report["levels"] is None:
            return None
        image = self._arrays["image"]
        levels = self.report["levels"]
        return (
            image.new_tensor(levels)
            if isinstance(image, Tensor)
            else torch.tensor(levels, dtype=torch.float32, device="cpu")
        )

    @property
    def grid(self) -> Grid:
        """The grid that the scan's beam takes: the voxels for a beam in space, and else the pixels of a slice."""
        return self.volume_grid if "n_rows" in self.report.get("beam", ()) else plane_of(self.volume_grid)

    @property
    def volume_grid(self) -> Grid:
        """The voxels of all slices: a grid of three axes, also for one slice."""
        return recorded_grid(self.report["grid"])

    @property
    def residual(self) -> float:
        """The misfit to the scan, ``‖A x - b‖ / ‖b‖``, after any correction for beam hardening."""
        return self.report["residual"]

    @property
    def verdict(self) -> Verdict | None:
        """Whether the result is "sound", "doubtful" or "failed". None if its report has no verdict."""
        return self.report.get("verdict")

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the result is not sound, the gravest first: each likely cause, and what to try."""
        return tuple(self.report.get("reasons", ()))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the scan or the result, in words."""
        return tuple(self.report["warnings"])

    @cached_property
    def measurements(self) -> tuple[Measurement, ...]:
        """Each material's volume or area, the porosity, and each pore and inclusion. Empty for a grey-valued result."""
        return tuple(measure(self._stacks(), self.report)) if "labels" in self._arrays else ()

    def surface(self, label: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return the closed surface of a material in a volume, placed between the voxels.

        Returns
        -------
        corners : array, (corners, 3)
            x, y and z in the beam's coordinates, and the scan's unit.
        triangles : array, (triangles, 3)
            Indices of corners, anticlockwise as seen from outside.
        """
        check_mesh("stl", self.report["grid"]["shape"], self.report["levels"] is not None)
        label = check_count("label", label, 1, len(self.report["levels"]) - 1)
        corners, triangles = [np.zeros((0, 3))], [np.zeros((0, 3), np.int64)]
        for patch in surface(self._stacks(), label, self.report):
            corners.append(patch.corners[patch.is_new])
            triangles.append(patch.numbers[patch.triangles])
        return np.concatenate(corners), np.concatenate(triangles)

    def save(
        self,
        output: str | os.PathLike[str],
        *,
        format: str = "tiff",
        mesh: str | None = None,
        overwrite: bool = False,
        memory: int | str | None = None,
    ) -> None:
        """Write the result to a folder, as `reconstruct` does. The options are the same."""
        check_mesh(mesh, self.report["grid"]["shape"], self.report["levels"] is not None)
        folder = Path(output).expanduser().resolve()
        for name, array in list(self._arrays.items()):
            if overwrite and isinstance(array, Path) and array.is_relative_to(folder):
                self._array(name)  # which this result would otherwise lose
        arrays = self._stacks()
        slabs = cut_slabs(self.volume_grid.shape, voxels_that_fit(memory, _BYTES_TO_COPY))
        plan = {"arrays": list(arrays), "grid": self.report["grid"], "report": self.report}
        plan["materials"] = len(self.report["levels"] or ())
        products = product_files(len(self.report["levels"] or ()), mesh).values()
        views = None if self._views is None else Views(self._views, np.arange(self._views.shape[1]))
        with open_store(folder, plan, format=format, overwrite=overwrite, products=products) as store:
            for own, _ in slabs:
                parts = {name: torch.from_numpy(array[own]) for name, array in arrays.items()}
                store.put(Chunk(range(own.start, own.stop), parts, {}, views))
                views = views and Views(views.readings[:, :0], views.rows[:0])
                del parts
            publish(store, self.report, mesh, memory)

    @classmethod
    def load(cls, output: str | os.PathLike[str]) -> "Reconstruction":
        """Open the result in a folder that `reconstruct` or `save` wrote."""
        folder = Path(output).expanduser().resolve()
        report = read_report(folder)
        folder = folder if folder.is_dir() else folder.parent
        named = {name: file for name, file in report["files"].items() if name in DTYPES}
        files = {name: file if file == NESTED_LABELS else Path(file).name for name, file in named.items()}
        if missing := [file for file in files.values() if not (folder / file).exists()]:
            raise FileNotFoundError(f"the result in {folder} has lost {', '.join(missing)}. Reconstruct it again.")
        return cls(report, {name: folder / file for name, file in files.items()})

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.report["grid"]["shape"]))
        kind = "grey-valued" if self.report["levels"] is None else f"{len(self.report['levels'])} materials"
        said = f", {self.verdict}" if self.verdict else ""
        said += "".join(f"\n  Warning: {warning}" for warning in dict.fromkeys((*self.reasons, *self.warnings)))
        return f"<Reconstruction by {self.report['method']}: {shape}, {kind}, residual {self.residual:.2%}{said}>"

    def _array(self, name: str) -> Tensor:
        array = self._source(name)
        if isinstance(array, Path):
            array = self._arrays[name] = torch.from_numpy(read_volume(array)).reshape(self.report["grid"]["shape"])
        return array

    def _stacks(self) -> dict[str, Stack]:
        """Return the arrays as (slices, rows, cols), without reading those that are still in their files."""
        shape, stacks = self.volume_grid.shape, dict[str, Stack]()
        for name in self._arrays:
            if isinstance(array := self._source(name), Path):
                stacks[name] = StoredVolume(array, shape)
            else:
                array = array.detach().cpu().reshape(shape)
                stacks[name] = (array.float() if array.is_floating_point() else array).numpy()
        return stacks

    def _source(self, name: str) -> Tensor | Path:
        array = self._arrays[name]
        if isinstance(array, Path) and _stamp(array) != self._stamps[name]:
            raise FileNotFoundError(f"{array} was replaced or removed since this result was opened. Load it again.")
        return array


def _stamp(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None
