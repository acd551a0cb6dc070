"""Folders of numbered files: angles in their names and logs, and files that are missing."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt

GOLDEN = np.arange(12) * 111.24612 % 180
TILTS = np.array([0.0, 10, -10, 20, -20, 30, -30, 40, -40, 50, -50, 60])
EVEN = np.arange(12) * 15.0


def write(folder, names, degrees):
    """Each image holds its true angle, so that a scan shows whether it gave each the right one."""
    for name, angle in zip(names, degrees, strict=True):
        tifffile.imwrite(folder / f"{name}.tif", np.full((2, 5), angle, "f4"))


def read(folder, **options):
    scan = tt.read_scan(folder, kind="line-integrals", **options)
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), scan.sinogram[0, :, 0], atol=0.006)
    return scan


@pytest.mark.parametrize(
    ("name", "degrees"),
    [
        (lambda n, a: f"part_{a:.4f}_{n:03}", GOLDEN),
        (lambda n, a: f"run2-{n:03}-{a:07.3f}", GOLDEN),
        (lambda n, a: f"img_{a:.2f}deg_0.5s", GOLDEN),
        (lambda n, a: f"{n}_{a:.2f}".replace(".", "p"), GOLDEN),
        (lambda n, a: f"p_{a:.2f}_{n}".replace(".", ","), GOLDEN),
        (lambda n, a: f"p_{n}_{np.deg2rad(a):.5f}rad", GOLDEN),
        (lambda n, a: f"p_{n}_{1.5 * n + 0.25}s_{a:.2f}", GOLDEN),
        (lambda n, a: f"TS_01_{n:03}_{a:.1f}", TILTS),
        (lambda n, a: f"TS-{n:03}-{a:.1f}", TILTS),
        (lambda n, a: f"TS[{a:.2f}]", TILTS),
        (lambda n, a: f"tilt{a:g}", TILTS),
        (lambda n, a: f"s_{'m' if a < 0 else 'p'}{abs(a):02g}", TILTS),
        (lambda n, a: f"angle_{a:03g}", EVEN),
        (lambda n, a: f"pass{n // 6}_theta{a:g}", np.r_[EVEN[::2], EVEN[1::2]]),
    ],
)
def test_angles_in_names(tmp_path, name, degrees):
    write(tmp_path, map(name, range(12), degrees), degrees)
    scan = read(tmp_path)
    assert (scan.beam.n_views, scan.warnings) == (12, ())


@pytest.mark.parametrize("name", ["tilt_{:03}", "run2.{:04}", "p_{0}_{0}.5mm", "p_12.3{0:02}.15"])
def test_other_numbers_in_names_are_no_angles(tmp_path, name):
    write(tmp_path, map(name.format, range(12)), EVEN)
    with pytest.raises(ValueError, match="no angles"):
        tt.read_scan(tmp_path, kind="line-integrals")


def test_numbers_that_only_may_be_angles_give_a_warning(tmp_path):
    write(tmp_path, [f"p_{n}_{angle:g}" for n, angle in enumerate(EVEN)], EVEN)
    assert "nothing says that they are" in read(tmp_path).warnings[0]


@pytest.mark.parametrize("name", ["p_{1:.4f}_{0:03}", "p_{1:.0f}deg", "p_{0}_{1:.1f}"])
@pytest.mark.parametrize("order", [np.array, np.sort])
def test_a_list_in_any_order_gives_each_file_its_own_angle(tmp_path, name, order):
    write(tmp_path, map(name.format, range(12), GOLDEN), GOLDEN)
    np.savetxt(tmp_path / "angles.txt", order(GOLDEN))
    assert read(tmp_path).warnings == ()


def test_a_range_that_contradicts_the_names_gives_a_warning(tmp_path):
    write(tmp_path, map("p_{}_{:.2f}".format, range(12), GOLDEN), GOLDEN)
    assert (
        "disagree with those in the files' names"
        in tt.read_scan(tmp_path, angles="0:180", kind="line-integrals").warnings[0]
    )


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("file,theta,current", "p_{0}.tif,{1:.3f},{2}"),
        ("Angle (deg);Image", "{1:.3f};C:\\data\\p_{0}.tif"),
        ("Start angle: 0", "Sun Feb 10 00:22:{0:02} 2019   Projection:  {0}  angle: {1:.3f}   Monitor 3 before:  {2}"),
        ("TIME,TYPE,COUNTER,ANGLE", "00:22:{0:02},Projection,{0},angle: {1:.3f},Monitor 3 before: {2}"),
        ("", "saved p_{0}.tif, rotation_angle={1:.3f} deg"),
    ],
)
def test_a_log_under_any_name_is_found(tmp_path, header, line):
    write(tmp_path, map("p_{}".format, range(12)), GOLDEN)
    # A log that names the files may list them in any order.
    lines = [line.format(n, angle, 300 - n * n) for n, angle in enumerate(GOLDEN)][:: -1 if ".tif" in line else 1]
    (tmp_path / "acquisition.log").write_text("\n".join([header, *lines]))
    (tmp_path / "readme.txt").write_text("Scanned at 80 kV\n1\n2\n")
    assert "acquisition.log" in read(tmp_path).assumed["angles"]


@given(
    missing=st.sets(st.integers(1, 10), min_size=1, max_size=3),
    first=st.sampled_from([0, 1, 500]),
    step=st.sampled_from([1, 5]),
    angles=st.sampled_from(["0:180", "0..165", "0:180:15", "list", "padded list", "array"]),
)
def test_views_keep_their_angles_when_files_are_missing(tmp_path_factory, missing, first, step, angles):
    folder, kept = tmp_path_factory.mktemp("scan"), np.setdiff1d(range(12), list(missing))
    write(folder, [f"p_{first + step * n:04}" for n in kept], EVEN[kept])
    if "list" in angles:
        np.savetxt(folder / "angles.txt", np.pad(EVEN, 2 * ("padded" in angles), "edge"))
    scan = read(folder, angles={"list": None, "padded list": None, "array": np.deg2rad(EVEN)}.get(angles, angles))
    assert f"missing: {', '.join(str(first + step * n) for n in sorted(missing))}." in scan.warnings[0]


@pytest.mark.parametrize(
    ("kept", "first", "named"), [(range(1, 11), 0, "0, 11"), (range(2, 12), 1, "1, 2"), ([0, 3, 7, 9], 0, "1, 2, 4,")]
)
def test_files_missing_at_the_ends_are_named(tmp_path, kept, first, named):
    write(tmp_path, [f"p_{first + n}" for n in kept], GOLDEN[kept])
    np.savetxt(tmp_path / "angles.txt", GOLDEN)
    assert f"The projections {named}" in read(tmp_path).warnings[-1]


def test_flats_that_share_the_count_leave_no_gap(tmp_path):
    write(tmp_path, [f"p_{n + 2 * (n > 5)}" for n in range(12)], EVEN)
    write(tmp_path, ["flat_6", "flat_7"], [1, 1])
    assert read(tmp_path, angles="0:180").warnings == ()


def test_times_of_day_leave_no_gap(tmp_path):
    write(tmp_path, [f"p_1203{second}" for second in range(40, 60, 2)] + ["p_120400", "p_120402"], EVEN)
    assert read(tmp_path, angles="0:180").warnings == ()


def test_a_folder_of_sinograms_is_not_taken_for_missing_views(tmp_path):
    for index in range(10):
        tifffile.imwrite(tmp_path / f"sino_{index}.tif", np.tile(EVEN[:, None], 20).astype("f4"))
    np.savetxt(tmp_path / "angles.txt", EVEN)
    assert read(tmp_path).shape == (10, 12, 20)
