import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.pipeline.report import report_bytes

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("format", ["tiff", "hdf5", "zarr"])
@pytest.mark.parametrize("slices", [None, 1, 3])
def test_a_saved_result_loads_as_it_was(rod, tmp_path, no_drawing, format, slices):
    result = tt.reconstruct(rod(slices), method="fbp", materials=2)
    result.save(tmp_path, format=format)
    loaded = tt.Reconstruction.load(tmp_path)
    for name in "image", "labels", "levels":
        assert torch.equal(getattr(loaded, name), getattr(result, name))
    assert loaded.report == result.report | {"files": loaded.report["files"]}
    with pytest.raises(FileExistsError):
        result.save(tmp_path)


def test_a_result_does_not_take_on_the_files_that_replace_it(rod, tmp_path, no_drawing):
    first = tt.reconstruct(rod(), method="fbp", output=tmp_path)
    tt.reconstruct(rod(), method="sirt", iterations=1, output=tmp_path, overwrite=True)
    with pytest.raises(FileNotFoundError, match="replaced"):
        first.image  # noqa: B018


def test_the_tiff_has_the_scale_and_the_preview_three_cuts(rod, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "torchtomo.pipeline.preview.save_panels", lambda path, rows, title: (drawn.extend(*rows), path.touch())
    )
    scan = rod(20)
    scan = tt.Scan(scan.sinogram, scan.beam, unit="mm", slice_spacing=3.0)
    tt.reconstruct(scan, method="fbp", grid=tt.Grid((14, 16), 2.0), output=tmp_path)
    with tifffile.TiffFile(tmp_path / "image.tif") as file:
        volume = file.asarray()
        assert file.pages.first.resolution == (5, 5)
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("cm", pytest.approx(0.3))
    for panel, cut in zip(drawn, [volume[10], volume[:, 7], volume[:, :, 8]], strict=True):
        np.testing.assert_array_equal(panel.image, cut)


@given(st.recursive(st.text() | st.floats(-1e30, 1e30) | st.just("[\n 1,\n 2]"), st.lists, max_leaves=8))
def test_the_layout_of_a_report_changes_no_value(value):
    assert json.loads(report_bytes({"value": value})) == {"value": value}


def test_a_result_of_format_version_1_opens():
    result = tt.Reconstruction.load(FIXTURES / "result-1")
    expected = torch.zeros(8, 8, dtype=torch.uint8)
    expected[2:6, 2:6] = 1
    assert torch.equal(result.labels, expected)
    assert (result.levels.tolist(), result.grid, result.image.shape) == ([0, 1], tt.Grid((8, 8)), (8, 8))


def test_a_report_has_the_keys_of_its_format_version(rod, tmp_path, no_drawing):
    stored = tt.Reconstruction.load(FIXTURES / "result-2").report
    report = tt.reconstruct(rod(), method="fbp", output=tmp_path).report
    assert report["format_version"] == stored["format_version"]
    for part in lambda whole: whole, *(lambda whole, key=key: whole[key] for key in ("grid", "beam", "scan")):
        assert set(part(report)) >= set(part(stored))


def squares(slices):
    """Return the scan of the fixtures: a square seen along its sides, in numbers that every machine holds exactly."""
    b = torch.tensor([0.0, 0, 4, 4, 4, 4, 0, 0]).expand(*slices, 2, 8)
    off = dict.fromkeys(("open_beam", "outliers", "rings", "pad", "find_axis"), False)
    return tt.preprocess(tt.Scan(b, tt.ParallelBeam([0, np.pi / 2], 8)), **off)


def test_an_unfinished_run_of_format_version_1_resumes(tmp_path, no_drawing, solved):
    folder = shutil.copytree(FIXTURES / "unfinished-1", tmp_path / "out")
    result = tt.reconstruct(squares([3]), method="sirt", levels=[0, 1], output=folder)
    assert solved == [range(1, 3)]
    assert result.labels.sum((1, 2)).tolist() == [16, 16, 16]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace('"format_version": 1', '"format_version": 3'), "version 3.*Upgrade"),
        (lambda text: text[:100], "not valid JSON.*line"),
        (lambda text: "[]", "not a report"),
        (lambda text: text.replace('"grid"', '"grit"'), "lost its grid"),
    ],
)
def test_a_damaged_or_newer_report_is_refused(tmp_path, damage, message):
    (tmp_path / "report.json").write_text(damage((FIXTURES / "result-1" / "report.json").read_text()))
    with pytest.raises(ValueError, match=message):
        tt.Reconstruction.load(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_report_that_an_editor_saved_still_opens(tmp_path, encoding):
    report = shutil.copytree(FIXTURES / "result-1", tmp_path / "out") / "report.json"
    report.write_text(report.read_text(), encoding, newline="\r\n")
    assert tt.Reconstruction.load(report).labels.sum() == 16
    os.remove(report.with_name("labels.tif"))
    with pytest.raises(FileNotFoundError, match=r"lost labels\.tif"):
        tt.Reconstruction.load(report)
