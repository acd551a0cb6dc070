"""What HDF5's conventions attach to an array: a scale for each dimension, and a calibration of its values."""

import posixpath

import numpy as np

from ..arrays import Calibrated, is_real, whole
from ..raw import RawScan
from ..scales import Scale
from .hdf5_tree import Tree
from .named import scalar


def is_emd(tree: Tree, name: str) -> bool:
    return bool(tree.attribute(posixpath.dirname(name), "emd_group_type")) or tree.path.suffix.lower() == ".emd"


def scales_of(tree: Tree, name: str, beside: tuple[str, ...] = ()) -> list[Scale | None]:
    """Return each dimension's scale: the one attached to it, the one of that name `beside` the array, or EMD's."""
    group, dataset = posixpath.dirname(name), tree.file[name]
    first = 0 if posixpath.join(group, "dim0") in tree.datasets else 1  # EMD counts from 0 since its version 1
    scales = []
    for index, length in enumerate(dataset.shape):
        attached = [str(scale.name).strip("/") for scale in dataset.dims[index].values()]
        others = [posixpath.join(group, other) for other in (*beside[index : index + 1], f"dim{first + index}")]
        found = (_scale(tree, other, length, dataset.dims[index].label) for other in attached + others)
        scales.append(next(filter(None, found), None))
    return scales


def calibrate(raw: RawScan, tree: Tree) -> None:
    """Unpack values that are stored scaled, as netCDF's and NeXus's conventions describe them."""
    name = raw.found["dataset"]
    slope, intercept = _line(tree, name)
    raw.data = Calibrated.linear(raw.data, slope, intercept)
    if (slope, intercept) != (1, 0):
        raw.found["values"] = f"{slope:g} × stored + {intercept:g}"
    for role in ("flats", "darks"):
        if (field := getattr(raw, role)) is not None:
            # Where they are frames of the data, the name is that of their key.
            line = (slope, intercept) if raw.is_view is not None else _line(tree, raw.found[role])
            setattr(raw, role, Calibrated.linear(field, *line))


def _line(tree: Tree, name: str) -> tuple[float, float]:
    def attribute(*keys: str) -> float | None:
        values = (np.asarray(tree.file[name].attrs[key]) for key in keys if key in tree.file[name].attrs)
        return next((float(value.item()) for value in values if value.size == 1 and is_real(value)), None)

    slope, intercept = attribute("scale_factor", "scaling_factor"), attribute("add_offset")
    if slope is not None or intercept is not None:
        return slope or 1.0, intercept or attribute("offset") or 0.0
    for alias in (alias for alias, array in tree.datasets.items() if array == tree.datasets[name]):
        if tree.attribute(group := posixpath.dirname(alias), "NX_class") == "NXdata":
            factor, offset = (
                scalar(tree.datasets.get(f"{alias}_{key}") or tree.datasets.get(f"{group}/{key}"))
                for key in ("scaling_factor", "offset")
            )
            if factor or offset:
                return factor or 1.0, (offset or 0.0) * (factor or 1.0)  # NXdata adds its offset first
    return 1.0, 0.0


def _scale(tree: Tree, name: str, length: int, label: str) -> Scale | None:
    array = tree.datasets.get(name)
    if array is None or not is_real(array) or array.shape not in ((length,), (2,)):
        return None
    values = whole(array).astype(float)
    if len(values) != length:  # EMD may give only the first two of an even scale
        values = values[0] + (values[1] - values[0]) * np.arange(length)
    words = [label, tree.attribute(name, "name"), tree.attribute(name, "NAME"), posixpath.basename(name)]
    return Scale(name, values, array.units or "", " ".join(words))
