"""What a batch does around the inspections. A stored result stands in for each, but on Dask."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import trimesh
from filelock import FileLock

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.io.writers import write_simulated

FIXTURES = Path(__file__).parent.parent / "inspection" / "fixtures"
BEAM = tt.ConeBeam(torch.arange(6) * torch.pi / 6, 8, 10, source_to_origin=50, source_to_detector=100)
COMMAND = ["--model", "part.stl", "--limits", "limits.toml", "-o", "out"]


def scan(name, level=1):
    """Write a scan whose level tells the stand-in what to find: see `calls`."""
    write_simulated(Path(name), torch.full(BEAM.shape, level / 10), BEAM, 1e4)
    return name


def table():
    return list(csv.DictReader(Path("out/parts.csv").read_text("utf-8").splitlines()))


def batch(scans, **options):
    return tt.inspect_batch(scans, "part.stl", "out", **{"limits": "limits.toml"} | options)


@pytest.fixture(autouse=True)
def calls(tmp_path, monkeypatch):
    """The level of each scan that is inspected, and the calibration that it is given."""
    monkeypatch.chdir(tmp_path)
    trimesh.creation.box().export("part.stl")
    Path("limits.toml").write_text("deviation = 0.4")
    stored, made = tt.Inspection.load(FIXTURES / "inspection-1"), []
    results = {1: ("pass", "sound"), 2: ("fail", "sound"), 3: ("undecided", "failed")}

    def inspect(scan, model, *, limits, calibration, model_unit):
        made.append((level := round(10 * float(scan.sinogram.mean())), calibration))
        if level == 4 and not Path("again").exists():
            raise KeyboardInterrupt
        outcome, verdict = results.get(level, results[1])
        return replace(stored, outcome=limits and outcome, verdict=verdict)

    monkeypatch.setattr("torchtomo.pipeline.batch.inspect", inspect)
    monkeypatch.setattr("torchtomo.inspection.page._plotly", str)
    return made


def test_bad_scans_get_a_row_and_the_first_sound_part_calibrates_the_rest(calls):
    Path("cut.h5").write_bytes(Path(scan("whole.h5")).read_bytes()[:900])
    parts = batch(["cut.h5", scan("wrong.h5", 3), "whole.h5", "lost.h5", scan("porous.h5", 2)])
    outcomes = ["error", "undecided", "pass", "error", "fail"]
    assert [part.outcome for part in parts] == [row["outcome"] for row in table()] == outcomes
    assert "truncated" in parts[0].reason
    assert calls == [(3, None), (1, None), (2, tt.Inspection.load("out/whole").calibration.to_dict())]
    assert (parts[1].defects, parts[4].defects) == (None, 1)
    tt.inspect_batch(["porous.h5"], "part.stl", "next", calibration="out")
    assert calls[-1] == calls[-2]


@pytest.mark.parametrize(("levels", "status"), [([1], 0), ([1, 3], 4), ([3, 2, 1], 3), ([2, None], 1)])
def test_the_exit_status_is_that_of_the_worst_part(levels, status):
    scans = [scan(f"{level}.h5", level) if level else "lost.h5" for level in levels]
    assert main(["inspect", *scans, *COMMAND]) == status


def test_without_limits_only_a_failed_measurement_shows_in_the_status():
    assert [main(["inspect", scan(f"{n}.h5", n), "--model", "part.stl", "-o", "out"]) for n in (2, 3)] == [0, 4]


def test_a_run_that_died_goes_on_and_later_scans_join_it(calls):
    scans = [scan("a.h5"), scan("b.h5", 2), scan("c.h5", 4)]
    assert main(["inspect", *scans, *COMMAND]) == 130
    Path("out/parts.csv").unlink()  # which a kill would not have left
    Path("out/b/inspection.json").unlink()  # and this part was half written
    Path("again").touch()
    assert main(["inspect", *scans, "out", "limits.toml", "part.stl", *COMMAND]) == 3
    assert main(["inspect", scan("d.h5"), *COMMAND]) == 0
    assert [level for level, _ in calls] == [1, 2, 4, 2, 4, 1]
    assert all(calibration for _, calibration in calls[1:])
    assert [row["name"] for row in table()] == ["a", "b", "c", "d"]


def test_no_result_is_passed_off_as_that_of_another_scan_model_or_limit():
    batch([scan("a.h5")])
    (part,) = batch([scan("a.h5", 2)])
    assert (part.outcome, "has changed" in part.reason, tt.Inspection.load("out/a").outcome) == ("error", True, "pass")
    with pytest.raises(FileExistsError, match="differs in its limits"):
        batch(["a.h5"], limits={"deviation": 0.1})
    with pytest.raises(FileExistsError, match="differs in its model"):
        batch(["a.h5"], model_unit="inch")
    assert batch(["a.h5"], limits={"deviation": 0.1}, overwrite=True)[0].outcome == "fail"


def test_names_stay_text_and_take_no_folder_that_is_there():
    Path("out/notes").mkdir(parents=True)
    names = ["=1+1.h5", "Träger, 2.h5", "monday/scan.h5", "tuesday/SCAN.h5", "day/notes.h5", "monday/scan.h5"]
    batch([*map(scan, names), tt.Scan(torch.full(BEAM.shape, 0.1), BEAM)])
    assert [row["name"] for row in table()] == ["'=1+1", "Träger, 2", "scan", "tuesday-SCAN", "day-notes", "part-7"]
    assert str(Path.cwd()) not in Path("out/scan/report.html").read_text("utf-8")


def test_a_folder_in_use_or_of_a_later_release_is_refused():
    batch([scan("a.h5")])
    with FileLock("out/batch.lock"), pytest.raises(FileExistsError, match="another run"):
        batch(["a.h5"])
    Path("out/batch.json").write_text(json.dumps({"format": "torchtomo-batch", "format_version": 2}))
    with pytest.raises(ValueError, match="Upgrade torchtomo"):
        batch(["a.h5"], overwrite=True)


def test_a_batch_of_version_1_is_taken_up(calls):
    shutil.copytree(FIXTURES / "inspection-1", "out/block")
    shutil.copy(FIXTURES / "batch-1.json", "out/batch.json")
    tt.inspect_batch([scan("a.h5")], FIXTURES / "block.stl", "out", limits={"pore_diameter": 2.0, "deviation": 1.0})
    assert [(row["name"], row["outcome"]) for row in table()] == [("block", "fail"), ("a", "pass")]
    assert calls == [(1, json.loads((FIXTURES / "batch-1.json").read_text())["calibration"])]


def test_binning_keeps_the_pixels_square():
    batch([scan("a.h5")], preprocessing={"binning": 2})
    assert json.loads(Path("out/a/inspection.json").read_text())["source"]["preprocessing"][-1]["slices"] == 2
