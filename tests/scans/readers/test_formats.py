"""What every format owes: exact values by slices, and one clear line for a damaged or oversized file."""

import io
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

import torchtomo as tt

OPTIONS = {"angles": "0:180", "kind": "line-integrals", "layout": "views,slices,bins"}


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = array


WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "stored.npz": lambda path, array: np.savez(path, array),
    "deflated.npz": lambda path, array: np.savez_compressed(path, np.asfortranarray(array)),
    "plain.tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
    "zlib.tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack", compression="zlib"),
    "scan.mrc": mrcfile.write,
    "scan.mat": lambda path, array: scipy.io.savemat(path, {"b": array}, do_compression=True),
    "scan.h5": save_hdf5,
}


def written(factory, name, array):
    path = factory.mktemp("scan") / name
    WRITERS[name](path, array)
    return path


@pytest.mark.parametrize("name", WRITERS)
@given(
    shape=array_shapes(min_dims=3, max_dims=3, min_side=2, max_side=7),
    dtype=st.sampled_from(["<f4", ">f4", "<u2", ">i2"]),
    start=st.integers(0, 1),
    step=st.integers(1, 3),
)
def test_any_slices_come_back_exactly(tmp_path_factory, name, shape, dtype, start, step):
    array = np.arange(np.prod(shape)).reshape(shape).astype(dtype)
    scan = tt.read_scan(written(tmp_path_factory, name, array), **OPTIONS)
    off = dict.fromkeys(["open_beam", "find_axis", "outliers", "rings", "pad"], False)
    scan = pickle.loads(pickle.dumps(tt.preprocess(scan, slices=slice(start, None, step), **off)))
    assert scan.sinogram.tolist() == array.swapaxes(0, 1)[start::step].tolist()


@pytest.mark.parametrize("name", WRITERS)
@given(share=st.floats(0, 0.95))
def test_a_truncated_file_gives_one_line_that_names_it(tmp_path_factory, name, share):
    path = written(tmp_path_factory, name, np.random.default_rng(0).random((5, 6, 40), "f4"))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"^[^\n]*{name}[^\n]*$"):
        tt.read_scan(path, **OPTIONS)


@pytest.mark.filterwarnings("ignore:.*unusable")
@pytest.mark.parametrize("name", [name for name in WRITERS if name != "scan.h5"])
@given(place=st.integers(0, 250), byte=st.integers(0, 255))
def test_a_damaged_header_gives_a_scan_or_one_line(tmp_path_factory, name, place, byte):
    path = written(tmp_path_factory, name, np.random.default_rng(0).random((5, 6, 8), "f4"))
    content = bytearray(path.read_bytes())
    content[place] = byte
    path.write_bytes(content)
    try:
        assert tt.read_scan(path, **OPTIONS).sinogram.isfinite().all()
    except ValueError as error:
        assert "\n" not in str(error)  # noqa: PT017
        assert name in str(error) or "--" in str(error)  # noqa: PT017


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "scan.mat"])
def test_one_slice_is_read_without_the_others(tmp_path_factory, name):
    array = np.zeros((20, 400, 256), "f4")
    path = written(tmp_path_factory, name, array)
    assert peak_bytes(lambda: tt.read_scan(path, **OPTIONS).load(7, 8)) < array.nbytes / 4


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return file.getvalue()


def claim_too_much(path):
    if path.suffix == ".npy":
        path.write_bytes(npy_header((10**5,) * 3))
    elif path.suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("b.npy", npy_header((10**5,) * 3))
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("exchange/data", (10**5,) * 3, "f4", chunks=(1, 1, 100))[0, 0, 0] = 1
    elif path.suffix == ".mrc":
        mrcfile.write(path, np.zeros((2, 2, 2), "f4"))
        path.write_bytes(struct.pack("<3i", *[2**30] * 3) + path.read_bytes()[12:])
    elif path.suffix == ".tif":
        tifffile.imwrite(path, np.zeros((8, 8), "f4"), compression="zlib")
        with tifffile.TiffFile(path, mode="r+") as tiff:
            for tag in "ImageWidth", "ImageLength", "RowsPerStrip":
                tiff.pages[0].tags[tag].overwrite(10**6)
    else:
        variable = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(64))
        path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + 2 * (struct.pack("<II", 15, len(variable)) + variable))


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mrc", ".tif", ".mat"])
def test_a_header_that_claims_too_much_is_refused_before_allocating(tmp_path, suffix):
    claim_too_much(path := tmp_path / f"scan{suffix}")

    def read():
        with pytest.raises(ValueError, match="claims"):
            tt.read_scan(path, **OPTIONS)

    assert peak_bytes(read) < 10**7


@pytest.mark.parametrize("name", ["c.npy", "stored.npz"])
def test_nothing_is_unpickled(tmp_path_factory, monkeypatch, name):
    path = written(tmp_path_factory, name, np.array([[{"a": 1}] * 3] * 3))
    for function in "load", "loads":
        monkeypatch.setattr(pickle, function, lambda *_, **__: pytest.fail("a file was unpickled"))
    with pytest.raises(ValueError, match="pickled"):
        tt.read_scan(path, angles="0:180")


def test_what_is_no_scan(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no file or folder .*scan\.mat"):
        tt.read_scan(tmp_path / "scan.mat")
    with pytest.raises(FileNotFoundError, match="no TIFF projections"):
        tt.read_scan(tmp_path)
    (tmp_path / "notes.pdf").write_text("%PDF")
    with pytest.raises(ValueError, match="none of the formats"):
        tt.read_scan(tmp_path / "notes.pdf")
    np.save(tmp_path / "list.npy", np.ones(5))
    with pytest.raises(ValueError, match="2 or 3 dimensions"):
        tt.read_scan(tmp_path / "list.npy")
