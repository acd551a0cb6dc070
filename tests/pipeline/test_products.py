"""Measurements and surfaces, against the sizes of balls and discs."""

import csv
import math

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.pipeline.products.measurements import csv_bytes, measure
from torchtomo.simulation import add_poisson_noise, ball, disc

pytestmark = pytest.mark.usefixtures("no_drawing")

RADIUS, CENTRE, PORE, PORE_CENTRE = 6.2, (0.6, -0.4, 0.8), 2.0, (2.0, 1.0, 2.0)


def report(materials=2, pixel_size=1.0, slice_spacing=1.0, unit="mm"):
    grid = {"pixel_size": pixel_size, "slice_spacing": slice_spacing, "unit": unit}
    return {"levels": list(range(materials)), "grid": grid}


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
    *_, pore, inclusion = rows = measure(labels.numpy(), None, report(3, 0.5))
    assert [row.kind for row in rows] == ["material", "material", "porosity", "pore", "inclusion"]
    assert (inclusion.size, inclusion.x, inclusion.y) == pytest.approx((9 * math.pi, -6, 4), rel=0.03)
    assert (pore.unit, pore.z, pore.size_low, pore.probability) == ("mm^2", None, None, None)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=3), st.integers(2, 4), st.integers(0, 1000))
def test_the_figures_of_any_labels_add_up(shape, materials, seed):
    random = np.random.default_rng(seed)
    labels = random.integers(0, materials, shape, np.uint8)
    rows = measure(labels, random.uniform(0, 0.5, shape).astype("f4"), report(materials))
    solid, void = (sum(row.size for row in rows if row.kind == kind) for kind in ("material", "pore"))
    assert solid == np.count_nonzero(labels)
    assert rows[materials - 1].size == pytest.approx(void / max(solid + void, 1))
    assert all(0 <= row.size_low <= row.size <= row.size_high for row in rows)


def test_a_unit_is_no_formula():
    rows = measure(np.ones((2, 2), np.uint8), None, report(unit='=cmd,"x"'))
    assert next(csv.DictReader(csv_bytes(rows).decode().splitlines()))["unit"] == '\'=cmd,"x"^2'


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


def test_measurements_that_do_not_fit_are_left_out_and_said_to(result, tmp_path, monkeypatch):
    monkeypatch.setattr("torchtomo.pipeline.products.files.DEFAULT_BUDGET", 10**5)
    result.save(tmp_path)
    assert "measurements.csv is left out" in tt.Reconstruction.load(tmp_path).warnings[0]
    assert not (tmp_path / "measurements.csv").exists()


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
