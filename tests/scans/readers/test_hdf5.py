import h5py
import numpy as np
import pytest

import torchtomo as tt


def write_exchange(path, raw, axes=None):
    with h5py.File(path, "w") as file:
        for name, array in ("data", raw.counts), ("data_white", raw.flats), ("data_dark", raw.darks):
            file[f"exchange/{name}"] = array.swapaxes(0, 1) if axes else array
        if axes:
            file["exchange/data"].attrs["axes"] = axes
        file["exchange/theta"] = raw.degrees
        file["measurement/instrument/detector/pixel_size_x"] = 6.5
        file["measurement/instrument/detector/pixel_size_x"].attrs["units"] = "microns"
    return path


def write_nxtomo(path, raw, *, source=None):
    """Darks and flats at both ends, an invalid frame in the middle, and the images in another file."""
    frames = [raw.darks, raw.flats[:1], raw.counts[:5], 0 * raw.counts[:1], raw.counts[5:], raw.flats[1:]]
    with h5py.File(path.with_name("camera.h5"), "w") as file:
        file.create_dataset("images", data=np.concatenate(frames), chunks=(1, 3, 40), compression="gzip")
    with h5py.File(path, "w") as file:
        entry = file.create_group("entry")
        entry.attrs["NX_class"], entry["definition"] = "NXentry", "NXtomo"
        detector = entry.create_group("instrument/detector")
        detector["data"] = h5py.ExternalLink("camera.h5", "images")
        detector["image_key"] = np.repeat([2.0, 1, 0, 3, 0, 1], list(map(len, frames)))
        entry["data/data"] = h5py.SoftLink("/entry/instrument/detector/data")
        entry["gone"] = h5py.ExternalLink("other.h5", "x")
        values = {
            "sample/rotation_angle": (np.deg2rad([0, 0, 0, *raw.degrees[:5], 61, *raw.degrees[5:], 0]), "rad"),
            "instrument/detector/x_pixel_size": (200, "um"),
            "instrument/detector/distance": (1, "cm"),
        }
        if source:
            values["instrument/source/distance"] = (-source, "m")
        for name, (value, unit) in values.items():
            entry[name] = value
            entry[name].attrs["units"] = np.bytes_(unit)
    return path


@pytest.mark.parametrize("axes", [None, "y:theta:x"])
def test_data_exchange(tmp_path, raw, check, axes):
    scan = tt.read_scan(write_exchange(tmp_path / "scan.h5", raw, axes), unit="mm")
    check(scan)
    assert scan.beam.bin_size == pytest.approx(0.0065)


def test_unusable_counts_are_masked_and_counted_and_the_slice_is_intact(tmp_path, raw):
    raw.counts[2, 0, 18] = 0
    raw.counts[5, 1, 20] = raw.darks[:, 1, 20].min() - 1
    raw.flats[:, 2, 19] = raw.darks[:, 2, 19]
    scan = tt.read_scan(write_exchange(tmp_path / "scan.h5", raw))
    with pytest.warns(UserWarning, match="14 readings were unusable"):
        b = scan.sinogram
    assert scan.ignore.nonzero().tolist() == [[0, 2, 18], [1, 5, 20], *([2, view, 19] for view in range(12))]
    between = (np.roll(raw.expected, 1, -1) + np.roll(raw.expected, -1, -1)) / 2
    np.testing.assert_allclose(b, np.where(scan.ignore, between, raw.expected), atol=1e-4)


def test_nxtomo(tmp_path, raw, check):
    scan = tt.read_scan(write_nxtomo(tmp_path / "scan.nxs", raw))
    check(scan)
    assert (type(scan.beam), scan.beam.bin_size, scan.unit) == (tt.ParallelBeam, 200, "um")
    assert tmp_path / "camera.h5" in scan.files


def test_a_near_source_is_a_cone_and_a_far_one_is_parallel(tmp_path, raw):
    scan = tt.read_scan(write_nxtomo(tmp_path / "scan.nxs", raw, source=0.03), unit="mm")
    assert (scan.beam.source_to_origin, scan.beam.source_to_detector) == pytest.approx((30, 40))
    assert isinstance(scan.beam, tt.ConeBeam)
    assert isinstance(tt.read_scan(write_nxtomo(tmp_path / "scan.nxs", raw, source=50)).beam, tt.ParallelBeam)


def test_a_missing_linked_file_is_named(tmp_path, raw):
    write_nxtomo(tmp_path / "scan.nxs", raw)
    (tmp_path / "camera.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"camera\.h5"):
        tt.read_scan(tmp_path / "scan.nxs")


def test_a_missing_part_of_a_virtual_dataset_is_not_read_as_zeros(tmp_path, raw, check):
    layout = h5py.VirtualLayout(raw.b.shape, "f4")
    for start in 0, 6:
        with h5py.File(tmp_path / f"part{start}.h5", "w") as file:
            file["b"] = raw.b[start : start + 6]
        layout[start : start + 6] = h5py.VirtualSource(f"part{start}.h5", "b", (6, 3, 40))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    check(tt.read_scan(tmp_path / "scan.h5"))
    (tmp_path / "part6.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"part6\.h5"):
        tt.read_scan(tmp_path / "scan.h5")


def test_plain_hdf5_with_a_loop_of_links(tmp_path, raw, check):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.update({"run/images": raw.counts, "run/flats": raw.flats, "run/darks": raw.darks})
        file["run/angles"], file["run/again"] = raw.degrees, h5py.SoftLink("/run")
    check(tt.read_scan(tmp_path / "scan.h5"))
