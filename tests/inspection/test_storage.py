import csv
import json
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import trimesh

import torchtomo as tt

FIXTURE = Path(__file__).parent / "fixtures" / "inspection-1"


@pytest.fixture
def found(monkeypatch):
    monkeypatch.setattr("torchtomo.inspection.page._plotly", str)
    return tt.Inspection.load(FIXTURE)


def test_version_1_opens_whole(found):
    """It is of a block with a pore of 3 mm at (6, 5, 4)."""
    (pore,) = found.defects
    assert (found.outcome, found.verdict, found.unit, found.checks[0].allowed) == ("fail", "sound", "mm", 2.0)
    assert (pore.diameter, pore.x, pore.y, pore.z) == pytest.approx((3, 6, 5, 4), abs=0.2)
    assert abs(found.deviation([[5, 5, 0]])[0]) < 0.1
    for view, (row, bin) in enumerate(found.project([[6, 5, 4]])[:, 0].round().astype(int)):
        assert (found.measured - found.modelled)[row, view, bin] < -0.1


def test_every_field_comes_back_and_the_record_is_strict_json(found, tmp_path):
    found = replace(found, checks=(found.checks[0]._replace(region="inf", high=np.inf), found.checks[1]))
    found.save(tmp_path)
    json.loads((tmp_path / "inspection.json").read_text(), parse_constant=pytest.fail)
    again = tt.Inspection.load(tmp_path)
    for name in {field.name for field in fields(found)} - {"beam"}:
        np.testing.assert_equal(getattr(again, name), getattr(found, name), name)
    np.testing.assert_array_equal(again.beam.poses(), found.beam.poses())
    (row,) = csv.DictReader((tmp_path / "defects.csv").read_text().splitlines())
    assert (row["kind"], float(row["diameter"])) == ("pore", pytest.approx(found.defects[0].diameter))
    with pytest.raises(FileExistsError, match="already holds"):
        found.save(tmp_path)


def test_the_surface_is_red_outside_blue_inside_and_slate_where_unseen(found, tmp_path):
    x, y, _ = found.surface.vertices.T
    replace(found, surface=found.surface._replace(deviation=np.where(x > 8, 1.0, -1.0), seen=y < 9)).save(tmp_path)
    mesh = trimesh.load_mesh(tmp_path / "deviation.ply", process=False)
    red, _, blue, _ = mesh.visual.vertex_colors.astype(int).T
    np.testing.assert_allclose(mesh.vertices, found.surface.vertices)
    np.testing.assert_array_equal(red - blue > 100, (x > 8) & (y < 9))
    np.testing.assert_array_equal(blue - red > 100, (x <= 8) & (y < 9))
    assert b"from -1 (blue) to 1 (red)" in (tmp_path / "deviation.ply").read_bytes()
    assert b"property float deviation" in (tmp_path / "deviation.ply").read_bytes()


def test_a_later_version_and_a_damaged_folder_are_refused(found, tmp_path):
    found.save(tmp_path)
    (tmp_path / "inspection.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match="damaged"):
        tt.Inspection.load(tmp_path)
    (tmp_path / "inspection.json").write_text('{"format": "torchtomo-inspection", "format_version": 2}')
    with pytest.raises(ValueError, match="Upgrade torchtomo"):
        tt.Inspection.load(tmp_path)
