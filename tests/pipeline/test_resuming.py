"""Runs that release 0.1 began with a command, and that the same command finishes."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.pipeline.job import Job

pytestmark = [pytest.mark.usefixtures("no_drawing"), pytest.mark.filterwarnings("ignore")]

READ = {"layout": "slices,views,bins", "angles": "0:360", "kind": "line-integrals", "bin_size": 2}
READ |= {"source_to_origin": 80, "source_to_detector": 160}
COMMAND = "reconstruct scan.npy -q --no-log -o out " + " ".join(f"--{k.replace('_', '-')} {v}" for k, v in READ.items())
FITTED = {"method": "fbp", "levels": [0, 0.06]}


@pytest.fixture
def begun(tmp_path, monkeypatch):
    """Return a function that goes to a copy of a scan and its unfinished run, and returns the run's only receipt."""

    def begun(name):
        monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "fixtures" / f"unfinished-2-{name}", tmp_path / name))
        os.utime("scan.npy", (10**9, 10**9))
        return dict(np.load(next(Path("out").rglob("slices-*.npz"))))

    return begun


@pytest.mark.parametrize(
    ("name", "options", "shape", "beam"),
    [
        ("fitted", "--central-row 6 --method fbp --levels 0,0.06 --memory 340kB", (17, 24, 24), {"height": 2.0}),
        ("views", "--axis 3 --views 8 --method sirt --iterations 5 --memory 800kB", (17, 14, 14), {"offset": 7.0}),
        ("fans", "--prior learned --size 16", (17, 16, 16), {"type": "FanBeam"}),
    ],
)
def test_the_command_goes_on_with_the_beam_the_views_and_the_grid_of_the_plan(
    begun, solved, name, options, shape, beam
):
    finished = begun(name)["image_row"]
    assert main(f"{COMMAND} {options}".split()) == 0
    result = tt.Reconstruction.load("out")
    assert (solved[0].start, result.image.shape) == (len(finished), shape)
    np.testing.assert_array_equal(result.image[: len(finished), shape[1] // 2], finished)
    assert beam.items() <= result.report["beam"].items()
    assert name != "views" or max(result.report["beam"]["degrees"]) < 180


def test_an_axis_that_is_fitted_a_little_otherwise_is_not_mixed_in(begun, solved):
    begun("fitted")
    scan = tt.preprocess(tt.read_scan("scan.npy", **READ, central_row=6, axis=10.5), find_axis=False)
    result = tt.reconstruct(scan, output="out", **FITTED)
    assert (solved, "begun with" in result.warnings[0]) == ([range(7, 17)], True)
    beam = tt.ConeBeam(scan.beam.angles, 17, 24, 2.0, source_to_origin=80, source_to_detector=160, offset=2.6)
    A = tt.Projector(beam.shifted(up=-4.0).raised(2.0), tt.Grid((17, 24, 24)))
    torch.testing.assert_close(result.image, tt.fbp(A, scan.sinogram))


@pytest.mark.parametrize("change", ["rows", "bins", "sense", "axis", "exposure", "grid"])
def test_another_hand_geometry_or_exposure_is_refused_and_nothing_is_lost(begun, contents, change):
    begun("fitted")
    before, read = contents(Path("out")), tt.read_scan("scan.npy", **READ, central_row=6, axis=10.2)
    b, beam = read.sinogram, read.beam
    b = {"rows": b.flip(0), "bins": b.flip(2), "exposure": tt.simulation.add_poisson_noise(b, 1e4)}.get(change, b)
    beam = {"sense": beam[-torch.arange(36)], "axis": beam.shifted(8.0)}.get(change, beam)
    scan = tt.preprocess(tt.Scan(b, beam), find_axis=False, check_geometry=False)
    with pytest.raises(FileExistsError, match="with the torchtomo that began it"):
        tt.reconstruct(scan, output="out", grid=tt.Grid((20, 20)) if change == "grid" else None, **FITTED)
    assert contents(Path("out")).items() >= before.items()
    unchanged = tt.preprocess(tt.Scan(read.sinogram, read.beam), find_axis=False, check_geometry=False)
    assert tt.reconstruct(unchanged, output="out", **FITTED).report["chunks"][0]["slices"] == [0, 7]


def test_materials_are_not_counted_again_under_another_budget(rod, tmp_path, monkeypatch, solved):
    counts, solve = [2, 3], Job.solve
    monkeypatch.setattr("torchtomo.pipeline.run.count_materials", lambda *arguments: counts.pop(0))
    options = {"method": "fbp", "materials": "auto", "output": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(Job, "solve", lambda job, slices, *rest: 1 / 0 if slices.start else solve(job, slices, *rest))
        with pytest.raises(ZeroDivisionError):
            tt.reconstruct(rod(20), **options)
    solved.clear()
    assert tt.reconstruct(rod(20), memory="1MB", **options).report["materials"] == 2
    assert (solved, counts) == ([range(16, 20)], [3])


def bar():
    """Return two views of three slices of a bar, 4 by 2, whose readings are exact on any machine."""
    b = torch.tensor([[0, 0, 2, 2, 2, 2, 0, 0], [0, 0, 0, 4, 4, 0, 0, 0.0]])
    return tt.Scan(b.expand(3, -1, -1), tt.ParallelBeam([0, np.pi / 2], 8), unit="mm")


BAR = {"method": "sirt", "levels": [0, 1], "bounds": (0, 1), "grid": tt.Grid((6, 12), (1.0, 0.5), centre=(1, 0))}


def test_a_run_of_format_version_3_resumes_to_the_stored_result_of_version_2(tmp_path, solved):
    fixtures = Path(__file__).parent / "fixtures"
    result = tt.reconstruct(bar(), output=shutil.copytree(fixtures / "unfinished-3", tmp_path / "out"), **BAR)
    stored = tt.Reconstruction.load(fixtures / "result-2")
    assert (solved, stored.grid, stored.report["cut"]) == ([range(1, 3)], BAR["grid"], [1])
    assert torch.equal(result.labels, stored.labels)
    assert stored.measurements[0].size == 24
