"""Cone beams through `reconstruct`: in one piece and in slabs, and stacks that are joined into a volume."""

import math

import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.pipeline.automatic import Calibration, segment
from torchtomo.pipeline.job import Job
from torchtomo.pipeline.volume.extent import find_extent
from torchtomo.simulation import Cylinder, Phantom, add_poisson_noise, ball, harden

pytestmark = pytest.mark.usefixtures("no_drawing")

DISTANCES = {"source_to_origin": 100.0, "source_to_detector": 200.0}
PART = ball(12.0, 0.05, centre=(1, -1, 1)) + ball(4.0, -0.05, centre=(4, 1, 3))
QUICK = {"materials": 2, "iterations": 60, "chains": 2}


def cone(views, turn=math.pi, size=32, **options):
    return tt.ConeBeam(torch.arange(views) * turn / views, size, size, 2.0, **DISTANCES, **options)


def scanned(phantom, beam, photons=1e5):
    scan = tt.Scan(add_poisson_noise(phantom.project(beam), photons), beam)
    return tt.preprocess(scan, find_axis=False)


def wrong(labels, phantom=PART):
    truth = phantom.image(tt.Grid(tuple(labels.shape))) > 0.025
    return float((labels != truth).sum() / truth.sum())


@pytest.fixture(scope="module")
def full():
    return scanned(PART, cone(48, math.tau, offset=1.0, roll=0.02))


@pytest.fixture
def cone_file(tmp_path):
    np.save(tmp_path / "cone.npy", PART.project(cone(48, math.tau)).numpy())
    options = {"layout": "slices,views,bins", "angles": "0:360", "kind": "line-integrals", "bin_size": 2.0}
    return {"path": tmp_path / "cone.npy", **options, **DISTANCES}


@pytest.mark.slow
@pytest.mark.parametrize("format", ["tiff", "zarr"])
def test_fdk_in_slabs_is_fdk_in_one_piece(full, tmp_path, format):
    result = tt.reconstruct(full, output=tmp_path, format=format, memory="800kB")
    assert len(result.report["chunks"]) > 2
    torch.testing.assert_close(result.image, tt.fbp(tt.Projector(full.beam, full.default_grid()), full.sinogram))
    assert result.image[12:20, 16:20, 8:14].mean() == pytest.approx(0.05, rel=0.03)


@pytest.mark.slow
def test_slabs_resume_under_another_budget(full, tmp_path, monkeypatch, solved):
    solve = Job.solve

    def die_in_the_third(job, *arguments):
        if len(solved) == 2:
            raise KeyboardInterrupt
        return solve(job, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "solve", die_in_the_third)
        with pytest.raises(KeyboardInterrupt):
            tt.reconstruct(full, output=tmp_path, memory="800kB")
    result = tt.reconstruct(full, output=tmp_path)
    assert solved[2:] == [range(solved[1].stop, 32)]
    torch.testing.assert_close(result.image, tt.reconstruct(full).image)


@pytest.mark.slow
def test_slabs_run_on_dask(cone_file, tmp_path, solved):
    pytest.importorskip("distributed")
    result = tt.reconstruct(tt.read_scan(**cone_file), output=tmp_path / "out", memory="800kB", workers=2)
    assert not solved
    torch.testing.assert_close(result.image, tt.reconstruct(tt.read_scan(**cone_file)).image)


def test_a_grid_of_two_axes_gives_a_slice_for_each_row_and_fans_have_to_be_asked_for(cone_file):
    result = tt.reconstruct(tt.read_scan(**cone_file), grid=tt.Grid((20, 24), 1.5))
    assert (result.image.shape, result.report["beam"]["type"], result.warnings) == ((32, 20, 24), "ConeBeam", ())
    with pytest.warns(UserWarning, match="stack of fan-beam slices"):
        assert tt.reconstruct(tt.read_scan(**cone_file, beam="fan")).report["beam"]["type"] == "FanBeam"


@pytest.mark.parametrize("option", [{"model": "strip"}, {"support": torch.ones(32, 32, dtype=torch.bool)}])
def test_what_is_made_for_slices_is_refused_on_a_cone(full, option):
    with pytest.raises(ValueError, match="beam='fan'"):
        tt.reconstruct(full, method="sirt", **option)


@pytest.mark.parametrize(("method", "memory"), [("fbp", None), ("fbp", "700kB"), ("cgls", None), ("cgls", "1500kB")])
def test_a_grid_may_have_a_centre_and_three_sizes(method, memory):
    part, grid = ball(5.0, 0.05, centre=(4, -3, 6)), tt.Grid((16, 18, 14), (1.0, 0.8, 1.25), centre=(3, -2, 5))
    result = tt.reconstruct(scanned(part, cone(40, math.tau)), method=method, grid=grid, memory=memory)
    assert (len(result.report["chunks"]) > 1) == (memory is not None)
    stated = [result.report["grid"][key] for key in ("slice_spacing", "row_spacing", "pixel_size", "centre")]
    assert stated == [1.0, 0.8, 1.25, [3, -2, 5]]
    mass = result.image * (result.image > 0.01)
    assert mass.sum() == pytest.approx(0.05 * 4 / 3 * math.pi * 125, rel=0.06)
    centre = [
        float(mass.sum(over).double() @ at / mass.sum())
        for over, at in zip([(0, 1), (0, 2), (1, 2)], grid.centres(), strict=True)
    ]
    assert centre == pytest.approx([4, -3, 6], abs=0.1)
    assert result.report["cut"] == []


def test_a_source_that_passes_overhead_gives_what_the_solver_gives():
    swing = torch.linspace(-0.4, 0.4, 7)[:, None]
    detector = torch.tensor([0, 0, -8, 1, 0, 0, 0, -1, 0]).expand(7, -1)
    beam = tt.VectorBeam3D(torch.cat([90 * swing.sin(), 0 * swing, 90 * swing.cos(), detector], 1), 24, 32)
    b, grid = Phantom([Cylinder(0.05, (7.0, 6.0, 2.0))]).project(beam), tt.Grid((8, 24, 24))
    result = tt.reconstruct(tt.Scan(b, beam), grid=grid, method="sirt", iterations=20)
    torch.testing.assert_close(result.image, tt.sirt(tt.Projector(beam, grid), b, iterations=20))
    assert result.report["cut"] == []


def test_the_extent_fits_an_object_in_view_and_holds_one_that_leaves_it():
    extent = find_extent(scanned(ball(6.0, 0.05, centre=(3, 0, -2)), cone(8)), tt.Grid((32,) * 3))
    assert (extent.x, extent.y, extent.bottom, extent.top) == pytest.approx((10, 7, -9, 5), abs=1)
    extent = find_extent(
        scanned(Phantom([Cylinder(0.05, (6.0, 6.0, 60.0), (15.0, 0.0, 0.0))]), cone(8)), tt.Grid((32,) * 3)
    )
    assert min(extent.x - 20, extent.top - 17, -17 - extent.bottom) > 0


@pytest.mark.slow
def test_a_part_from_six_views():
    beam = cone(6)
    result = tt.reconstruct(tt.Scan(add_poisson_noise(harden(PART.project(beam), 0.2), 1e5), beam), **QUICK)
    assert wrong(result.labels) < 0.04
    assert 0.5 < result.uncertainty.sum() / (wrong(result.labels) * result.labels.sum()) < 3
    assert result.warnings == ()


@pytest.mark.slow
def test_a_segmentation_in_slabs_has_no_seam(tmp_path):
    scan = scanned(PART, cone(8))
    whole, parts = (tt.reconstruct(scan, **QUICK, memory=memory) for memory in (None, "3MB"))
    assert (len(whole.report["chunks"]), len(parts.report["chunks"]) > 1) == (1, True)
    assert wrong(parts.labels) < 0.05
    assert (parts.labels != whole.labels).sum((1, 2)).max() < 0.05 * whole.labels.sum((1, 2)).max()


@pytest.mark.slow
def test_an_infill_is_named_and_is_no_material():
    tube = Phantom([Cylinder(0.06, (13.0, 13.0, 11.0)), Cylinder(-0.048, (9.0, 9.0, 11.0))])
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        result = tt.reconstruct(scanned(tube, cone(12)), materials=2, chains=2)
    assert any("not discrete" in str(each.message) for each in caught)
    assert wrong(result.labels, tube) < 0.15
    assert result.report["estimates"]["calibration"]["spare"] == pytest.approx(0.012, rel=0.3)


def test_a_start_is_only_refined():
    A = tt.Projector(cone(3), tt.Grid((32, 32, 32)))
    known = {"calibration": Calibration([0, 0.05]), "iterations": 30, "chains": 2}
    b = add_poisson_noise(PART.project(A.beam), 1e5)
    started, blank = (segment(A, b, start=start, **known) for start in (PART.image(A.grid), None))
    assert wrong(started.labels) < wrong(blank.labels) < 0.1
    with pytest.raises(ValueError, match="start must have the shape"):
        segment(A, b, start=torch.zeros(8, 8, 8), **known)


def stack(slices):
    beam = tt.ParallelBeam(torch.arange(5) * math.pi / 5, 32, offset=1.5)
    return tt.Scan(add_poisson_noise(tt.Projector(beam, tt.Grid((64, 64), 0.5))(slices), 1e4), beam)


@pytest.fixture(scope="module")
def slices():
    return PART.image(tt.Grid((64, 64, 64), 0.5)).unflatten(0, (32, 2)).mean(1)


@pytest.mark.slow
def test_a_stack_of_one_object_is_segmented_as_a_volume(slices):
    result = tt.reconstruct(stack(slices), **QUICK)
    assert (result.report["joined"], result.report["beam"]["type"]) == (True, "ParallelBeam")
    assert wrong(result.labels) < 0.06
    again = tt.reconstruct(stack(slices), **QUICK | result.report["estimates"])
    assert torch.equal(again.labels, result.labels)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("reason", ["unrelated", "coupling", "model", "memory"])
def test_other_stacks_are_solved_slice_by_slice(slices, reason):
    if reason == "unrelated":
        slices = torch.stack([tt.simulation.blobs((64, 64), [0, 0.05], scale=0.15, seed=seed) for seed in range(16)])
    options = {"coupling": {"coupling": 0}, "model": {"model": "line"}, "memory": {"memory": "500kB"}}.get(reason, {})
    quick = {"calibration": Calibration([0, 0.05]), "smoothness": 3, "iterations": 2, "chains": 1}
    assert "joined" not in tt.reconstruct(stack(slices), **quick, **options).report
