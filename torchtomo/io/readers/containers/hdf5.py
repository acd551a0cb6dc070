"""HDF5 files: Data Exchange, NeXus, EMD, and any other that holds a scan as a named array."""

from pathlib import Path

from ..raw import RawScan, parsing
from ..scales import apply_scales
from .exchange import exchanges_in, read_exchange
from .hdf5_scales import calibrate, is_emd, scales_of
from .hdf5_tree import Tree, open_hdf5
from .named import scan_among
from .nexus import is_nexus, read_nexus


def read_hdf5(path: Path, dataset: str | None) -> RawScan:
    with parsing(path, "an HDF5 file"), open_hdf5(path) as file:
        tree = Tree(path, file)
        if dataset is not None and dataset.strip("/") in tree.missing:
            raise tree.missing_error([dataset.strip("/")])
        if exchanges := exchanges_in(tree):
            raw = read_exchange(tree, exchanges, dataset)
        elif is_nexus(tree):
            raw = read_nexus(tree, dataset)
        else:
            raw = _read_plain(tree, dataset)
        calibrate(raw, tree)
        raw.files += tree.files_of(raw.found["dataset"])
        return raw


def _read_plain(tree: Tree, dataset: str | None) -> RawScan:
    if tree.missing and not any(len(array.shape) > 1 for array in tree.datasets.values()):
        raise tree.missing_error(list(tree.missing))
    raw = scan_among("HDF5", tree.path, tree.datasets, dataset)
    scales = scales_of(tree, raw.found["dataset"])
    if is_emd(tree, raw.found["dataset"]):
        raw.format, raw.is_electrons = "EMD", True
        # In a group called "tilt_series" every scale would pass for the angles.
        raw.angles = [name for name in raw.angles if name not in {scale.origin for scale in scales if scale}]
    apply_scales(raw, scales)
    return raw
