"""Measurements and surfaces, against the sizes of balls and discs."""

import csv
import io
import math
import tracemalloc

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torchtomo as tt
from torchtomo.files import write_table
from torchtomo.pages import without_folders
from torchtomo.pipeline.products import measurements
from torchtomo.simulation import add_poisson_noise, ball, disc

pytestmark = pytest.mark.usefixtures("no_drawing")

RADIUS, CENTRE, PORE, PORE_CENTRE = 6.2, (0.6, -0.4, 0.8), 2.0, (2.0, 1.0, 2.0)


def made_up(labels, uncertainty=None, unseen=None, materials=2, sizes=(1, 1, 1), unit="mm", centre=(0, 0, 0), cut=()):
    """Return a result with these arrays, whose image is its labels."""
    grid = dict(zip(("slice_spacing", "row_spacing", "pixel_size"), sizes, strict=True))
    report = {"format": "torchtomo-report", "format_version": 1, "method": "fbp", "residual": 0.0, "warnings": []}
    report |= {"levels": list(range(materials)), "cut": list(cut), "given": {}, "estimates": {}, "scan": {}}
    report |= {"grid": grid | {"shape": labels.shape, "unit": unit, "centre": centre}, "beam": {"n_views": 1}}
    arrays = {"image": labels.astype("f4"), "labels": labels.astype("u1"), "uncertainty": uncertainty, "unseen": unseen}
    return tt.Reconstruction(report, {name: torch.from_numpy(a) for name, a in arrays.items() if a is not None})


def measure(labels, uncertainty=None, memory=None, **options):
    result = made_up(labels, uncertainty, **options)
    return list(measurements.measure(result._stacks(), result.report, memory))


def foam(shape, materials=2, seed=0):
    """Return labels with blobs of every shape, and an uncertainty."""
    random = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(random.normal(size=shape), 0.8)
    labels = np.digitize(field, np.quantile(field, [0.12, 0.9][: materials - 1]))
    return labels, random.uniform(0, 0.5, shape).astype("f4")


@pytest.fixture(scope="module")
def scan():
    beam = tt.ConeBeam(torch.arange(10) * torch.pi / 10, 32, 32, 1.0, source_to_origin=60, source_to_detector=120)
    part = ball(RADIUS, 0.1, centre=CENTRE) + ball(PORE, -0.1, centre=PORE_CENTRE)
    return tt.Scan(add_poisson_noise(part.project(beam), 1e5), beam, unit="mm")


@pytest.fixture(scope="module")
def result(scan):
    return tt.reconstruct(scan, materials=2, chains=2)


def test_a_hollow_ball_is_measured_in_its_unit(result):
    material, porosity, pore = result.measurements
    assert (material.kind, porosity.kind, pore.kind, pore.unit) == ("material", "porosity", "pore", "mm^3")
    assert material.size_low < 4 / 3 * math.pi * (RADIUS**3 - PORE**3) < material.size_high < 1.1 * material.size_low
    assert porosity.size_low < (PORE / RADIUS) ** 3 < porosity.size_high
    assert (pore.x, pore.y, pore.z, pore.diameter) == pytest.approx((*PORE_CENTRE, 2 * PORE), abs=0.12)
    assert pore.probability > 0.99


def test_a_slice_has_areas_and_inclusions():
    grid = tt.Grid((64, 80), 0.5)
    shapes = disc(14.0) + disc(3.0, 1.0, centre=(-6.0, 4.0)) + disc(2.0, -1.0, centre=(5.0, 0.0))
    labels = (shapes + disc(2.0, 1.0, centre=(0, -11.9)) + disc(1.0, 2.0, centre=(17, 0))).image(grid).to(torch.uint8)
    labels[54:61, 38:42] = 2  # a pin that reaches the air is no inclusion
    *_, pore, inclusion = rows = measure(labels.numpy(), materials=3, sizes=(0.5,) * 3)
    assert [row.kind for row in rows] == ["material", "material", "porosity", "pore", "inclusion"]
    assert (inclusion.size, inclusion.x, inclusion.y) == pytest.approx((9 * math.pi, -6, 4), rel=0.03)
    assert (pore.unit, pore.z, pore.size_low, pore.probability) == ("mm^2", None, None, None)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=3), st.integers(2, 4), st.integers(0, 1000))
def test_the_figures_of_any_labels_add_up(shape, materials, seed):
    random = np.random.default_rng(seed)
    labels = random.integers(0, materials, shape, np.uint8)
    rows = measure(labels, random.uniform(0, 0.5, shape).astype("f4"), materials=materials)
    solid, void = (sum(row.size for row in rows if row.kind == kind) for kind in ("material", "pore"))
    assert solid == np.count_nonzero(labels)
    assert rows[materials - 1].size == pytest.approx(void / max(solid + void, 1))
    assert all(0 <= row.size_low <= row.size <= row.size_high for row in rows)


@pytest.mark.parametrize("cut", [(), (1,)])
@pytest.mark.parametrize("slices", [0, 4, 9])
def test_slabs_give_the_measurements_of_one_piece(slices, cut):
    labels, uncertainty = foam((23, 20, 18), 3)
    unseen = (np.indices(labels.shape).sum(0) < 12).astype("u1") if cut else None
    options = {"unseen": unseen, "materials": 3, "cut": cut}
    whole = measure(labels, uncertainty, **options)
    assert len({row.kind for row in whole}) == (6 if cut else 4)
    assert measure(labels, uncertainty, 1 + slices * 360 * 80, **options) == [pytest.approx(row) for row in whole]


def test_pores_are_those_of_scipy_even_where_a_slab_parts_them():
    labels, _ = foam((30, 16, 16))
    is_pore = ndimage.binary_fill_holes(labels) & (labels == 0)
    numbers, count = ndimage.label(is_pore)
    found = [row.size for row in measure(labels, memory=1) if row.kind == "pore"]
    assert (found, count > 20) == (sorted(np.bincount(numbers.ravel())[1:], reverse=True), True)


def test_measurements_and_surfaces_follow_the_centre_and_the_sides_of_the_voxels():
    grid = tt.Grid((20, 32, 50), (0.8, 0.5, 0.3), (30.0, -20.0, 10.0))
    image = (ball(6.0, centre=(30.5, -20, 10)) + ball(3.0, -1.0, centre=(31.5, -21, 10.6))).image(grid, oversample=4)
    result = made_up(image.round().numpy(), sizes=grid.spacing, centre=grid.centre)
    result._arrays["image"] = image
    material, _, pore = result.measurements
    assert (result.volume_grid, result.grid) == (grid, tt.Grid((32, 50), (0.5, 0.3), (30, -20)))
    assert (material.size, pore.diameter) == pytest.approx((4 / 3 * math.pi * (6**3 - 3**3), 6), rel=0.02)
    assert (pore.x, pore.y, pore.z) == pytest.approx((31.5, -21, 10.6), abs=0.08)  # a tenth of a slice
    mesh = trimesh.Trimesh(*result.surface(), process=False)
    assert mesh.is_volume
    np.testing.assert_allclose(mesh.bounds, [(24.5, -26, 4), (36.5, -14, 16)], atol=0.15)


@pytest.mark.parametrize("by", ["grid", "view"])
def test_a_cut_part_is_at_least_so_large_and_a_hollow_at_the_cut_is_no_closed_pore(by):
    labels = np.zeros((12, 14, 14), "u1")
    labels[:, 2:12, 2:12] = 1
    labels[:5, 4:6, 4:6] = labels[7:9, 7:10, 7:9] = 0
    uncertainty, unseen = np.full(labels.shape, 0.01, "f4"), np.zeros_like(labels)
    if by == "view":
        labels[:2], uncertainty[:2], unseen[:2] = 0, 0.5, 1
    rows = measure(labels[2:], uncertainty[2:], cut=[1], centre=(0, 0, -1))
    if by == "view":
        assert measure(labels, uncertainty, unseen=unseen, cut=[1]) == [pytest.approx(row) for row in rows]
    assert [(row.kind, row.size, row.at_least) for row in rows] == [
        ("material", 976, True),
        ("porosity", 12 / 988, True),
        ("pore", 12, False),
        ("cut pore", 12, True),
    ]
    assert [row.size_high == math.inf for row in rows] == [True, False, False, True]
    assert rows[1].size_high > 24 / 1000


def test_the_air_in_the_corners_beside_a_cut_rod_is_no_pore():
    labels = disc(10.4).image(tt.Grid((20, 20))).numpy()[None].repeat(3, 0) > 0.5
    assert [row.kind for row in measure(labels, cut=[1])] == ["material", "porosity"]


@pytest.mark.parametrize("format", ["stl", "ply"])
def test_slabs_give_the_mesh_of_one_piece(tmp_path, format):
    labels, _ = foam((14, 12, 10), 3)
    result = made_up(labels, materials=3)
    result._arrays["image"] = torch.from_numpy(ndimage.gaussian_filter(labels.astype("f4"), 0.5))
    result.save(tmp_path / "whole", mesh=format)
    tt.Reconstruction.load(tmp_path / "whole").save(tmp_path / "slabs", mesh=format, memory=10**4)
    for file in f"material-1.{format}", f"material-2.{format}", "measurements.csv", "image.tif":
        assert (tmp_path / "slabs" / file).read_bytes() == (tmp_path / "whole" / file).read_bytes()
    mesh = trimesh.load(tmp_path / "slabs" / f"material-2.{format}")
    assert (mesh.is_volume, len(mesh.faces)) == (True, len(result.surface(2)[1]))


def test_the_products_of_a_volume_keep_to_a_budget_that_is_smaller_than_it(tmp_path):
    labels = np.ones((150, 64, 64), "u1")
    labels[2:-2:5, 4:-4:16, 4:-4:16] = 0
    result = made_up(labels, np.full(labels.shape, 0.1, "f4"))
    made_up(labels[:3]).save(tmp_path / "warm", mesh="stl")  # which imports the libraries
    tracemalloc.start()
    result.save(tmp_path, mesh="stl", memory="2MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6 < 4 * labels.size
    assert (tmp_path / "measurements.csv").read_text().count("pore,") == 30 * 16


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/mnt/Smith, J. (ACME)/a b/p.tif is odd, in 1/mm and/or µm", "p.tif is odd, in 1/mm and/or µm"),
        ("flats from /mnt/Smith, J. (ACME)/flats/f.tif.", "flats from f.tif."),
        ("/srv/x/a.tif has 1/3 of '/home/ann lee/b'; see ~ann/c/d.txt", "a.tif has 1/3 of 'b'; see d.txt"),
        (r"copy C:\Users\Ann Lee\a to D:/b/c and \\nas\scans\d.h5", "copy a to c and d.h5"),
        (repr(r"C:\Users\ann\w.pt"), "'w.pt'"),
        ("(file:///home/ann/ref) or /home/ann/.w", "(ref) or .w"),
        ("2 / 3 of views/a.tif", "2 / 3 of views/a.tif"),
    ],
)
def test_no_folder_is_left_in_a_sentence(text, shown):
    report = {"scan": {"files": ["/mnt/Smith, J. (ACME)/a b/p.tif"], "found": {text: [text]}}}
    assert without_folders(report) == {"scan": {"files": ["p.tif"], "found": {shown: [shown]}}}


def test_the_page_names_no_folder_of_the_scan_the_flats_or_the_reference(rod, tmp_path):
    (folder := tmp_path / "Customer X, secret").mkdir()
    np.save(folder / "counts.npy", 1000 * rod().sinogram.neg().exp())
    np.save(folder / "flat.npy", np.full((1, 32), 1000.0))
    np.save(folder / "good.npy", disc(9.0, centre=(2.0, 1.0)).image(tt.Grid((32, 32))) > 0.5)
    scan = tt.read_scan(folder / "counts.npy", angles="0:180", flats=folder / "flat.npy")
    tt.reconstruct(scan, reference=folder / "good.npy", iterations=20, chains=2, output=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert "secret" in (tmp_path / "out" / "report.json").read_text()
    assert ("counts.npy" in page, "secret" in page, tmp_path.name in page) == (True, False, False)


def test_a_unit_is_no_formula():
    write_table(stream := io.BytesIO(), measurements.Measurement._fields, measure(np.ones((2, 2)), unit='=cmd,"x"'))
    assert next(csv.DictReader(stream.getvalue().decode().splitlines()))["unit"] == '\'=cmd,"x"^2'


@pytest.mark.parametrize("format", ["stl", "ply"])
def test_a_mesh_is_closed_unmirrored_and_within_a_tenth_of_a_voxel(result, tmp_path, format):
    result.save(tmp_path, mesh=format)
    mesh = trimesh.load(tmp_path / f"material-1.{format}")
    assert mesh.is_volume  # closed, with its normals outwards
    inner, outer = sorted(mesh.split(repair=False), key=lambda part: part.area)
    for part, centre, radius in (outer, CENTRE, RADIUS), (inner, PORE_CENTRE, PORE):
        assert np.linalg.norm(part.vertices - centre, axis=1).mean() == pytest.approx(radius, abs=0.05)
        assert part.vertices.mean(0) == pytest.approx(centre, abs=0.1)


def test_a_part_that_leaves_the_grid_is_closed_there(rod):
    result = tt.reconstruct(rod(5), method="fbp", levels=[0, 0.022])
    mesh = trimesh.Trimesh(*result.surface())
    assert mesh.is_volume
    assert mesh.volume == pytest.approx(5 * 81 * math.pi, rel=0.08)


def test_the_files_are_replaced_with_their_result_and_no_others_are(result, tmp_path):
    result.save(tmp_path, mesh="stl")
    rows = list(csv.DictReader((tmp_path / "measurements.csv").read_text().splitlines()))
    assert [float(row["size"]) for row in rows] == pytest.approx([row.size for row in result.measurements])
    assert tt.Reconstruction.load(tmp_path).measurements == result.measurements
    result.save(tmp_path, overwrite=True)
    assert not (tmp_path / "material-1.stl").exists()
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "report.html").write_text("mine")
    with pytest.raises(FileExistsError, match=r"already holds report\.html"):
        result.save(tmp_path / "other")


@pytest.mark.parametrize(
    ("slices", "options", "message"),
    [
        (None, {"materials": 2, "mesh": "stl"}, "needs a volume"),
        (3, {"mesh": "stl"}, "Give materials="),
        (3, {"materials": 2, "mesh": "obj"}, "one of stl, ply"),
        (3, {"materials": 2, "mesh": "stl", "output": None}, "needs output="),
    ],
)
def test_a_mesh_that_cannot_be_is_refused_before_any_work(rod, tmp_path, solved, slices, options, message):
    with pytest.raises(ValueError, match=message):
        tt.reconstruct(rod(slices), **{"output": tmp_path} | options)
    assert not solved
