"""Objects and detectors that are not what a few sharp levels assume."""

import math

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, gaussian_filter1d

import torchtomo as tt
from torchtomo.pipeline.automatic import Calibration, segment
from torchtomo.segmentation.model.misfit import Misfit
from torchtomo.segmentation.model.scales import Scale
from torchtomo.simulation import Cylinder, Ellipse, Phantom, add_poisson_noise, ball, disc

A = tt.Projector(tt.ParallelBeam(torch.arange(10) * math.pi / 10, 48), tt.Grid((48, 48)))
PLATE = Phantom([Ellipse(1.0, (20, 13), (0, 0), 0.4), Ellipse(-1.0, (4, 4), (9, 4))])
QUICK = {"materials": 2, "iterations": 120, "chains": 2, "smoothness": 1.0}


def cone(rows, bins, pixel=2.0):
    return tt.ConeBeam(torch.arange(10) * math.pi / 10, rows, bins, pixel, source_to_origin=200, source_to_detector=400)


def test_the_gradient_behind_a_blurred_detector_is_that_of_the_misfit():
    C, generator = tt.Projector(cone(6, 8)[::3], tt.Grid((6, 6, 6))), torch.Generator().manual_seed(0)
    b, x, direction = (torch.rand(shape, generator=generator) for shape in [(1, 6, 4, 8), *[(1, 1, 6, 6, 6)] * 2])
    misfit = Misfit(Scale(C, 1), b, torch.ones_like(b), 0.01).blurred(1.2, 1.0)
    change = (misfit.energy(x + 0.01 * direction) - misfit.energy(x - 0.01 * direction)) / 0.02
    assert float((misfit.gradient(x) * direction).sum()) == pytest.approx(float(change), rel=0.005)


def test_an_unevenly_dense_object_is_cut_from_a_grey_image_as_well_as_tv_cuts_it():
    x, y = A.grid.centres()
    shares = PLATE.image(A.grid, oversample=4)
    b = add_poisson_noise(A(0.04 * shares * (1 + 0.35 * (x / 4).sin() * (y[:, None] / 5).cos()).float()), 1e5)
    found, plain = segment(A, b, **QUICK), tt.tv(A, b) > 0.02
    assert found.settings["discreteness"] < 0.5
    assert "A grey image predicts" in " ".join(found.warnings)
    assert (found.labels != (shares > 0.5)).sum() <= (plain != (shares > 0.5)).sum() + 5
    again = segment(A, b, calibration=found.calibration, **found.settings)
    assert torch.equal(again.image, found.image)


def test_blur_and_scatter_are_fitted_and_a_uniform_object_stays_discrete():
    light = (-0.08 * PLATE.project(tt.ParallelBeam(A.beam.angles, 192, 0.25))).exp().numpy()
    light = gaussian_filter1d(light, 4.0).reshape(10, 48, 4).mean(2)
    light += 0.08 * gaussian_filter1d(1 - light, 6.0)
    found = segment(A, add_poisson_noise(-torch.from_numpy(light).log(), 1e6), **QUICK)
    assert found.settings["blur"] == pytest.approx(1.0, abs=0.2)
    assert found.settings["discreteness"] == 1
    assert found.calibration.scatter == pytest.approx(0.08, rel=0.5)
    assert "veil of scatter" in " ".join(found.warnings)


def test_rays_that_no_photon_passes_are_left_out_and_named():
    found = segment(A, add_poisson_noise(0.4 * PLATE.project(A.beam), 1e4), **QUICK)
    assert "No photons pass" in " ".join(found.warnings)
    assert found.levels[1] == pytest.approx(0.4, rel=0.08)


def test_a_pore_of_the_smallest_size_that_is_stated_is_found_and_noise_raises_that_size():
    known = {"calibration": Calibration([0, 0.04]), "blur": 0.0, "discreteness": 1.0, **QUICK}
    sizes = [segment(A, add_poisson_noise(0.04 * PLATE.project(A.beam), n), **known).smallest_pore for n in (1e5, 300)]
    assert 2 <= sizes[0] < sizes[1] < 10
    porous = PLATE + disc(sizes[1] / 2, -1.0, centre=(-6.5, -2.5))
    assert not segment(A, add_poisson_noise(0.04 * porous.project(A.beam), 300), **known).labels[25:28, 16:19].all()


@pytest.mark.slow
def test_pores_four_voxels_wide_keep_their_volume_under_a_blur_of_one_pixel():
    part, volume = Phantom([Cylinder(0.03, (14.0, 14.0, 9.0))]), math.pi / 6 * 4**3
    for k in range(5):
        part += ball(2.0, -0.03, centre=(8 * math.cos(2.4 * k), 8 * math.sin(2.4 * k), 2.2 * k - 4.4))
    light = gaussian_filter(np.exp(-part.project(cone(72, 102, 2 / 3)).numpy()), (3, 0, 3))
    b = add_poisson_noise(-torch.from_numpy(light.reshape(24, 3, 10, 34, 3).mean((1, 4))).log(), 1e5)
    _, porosity, *pores = tt.reconstruct(tt.Scan(b, cone(24, 34)), **QUICK).measurements
    assert [pore.size for pore in pores] == pytest.approx([volume] * 5, rel=0.3)
    assert np.mean([pore.size for pore in pores]) == pytest.approx(volume, rel=0.2)
    assert all(pore.size_low <= volume <= pore.size_high for pore in pores)
    assert porosity.size_low <= 5 * volume / (math.pi * 14**2 * 18) <= porosity.size_high


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("materials", "memory"), [(2, None), ("auto", "3MB")])
def test_a_small_dense_inclusion_is_found_and_the_part_keeps_its_label(materials, memory):
    part = Phantom([Cylinder(0.06, (10.0, 10.0, 14.0))]) + ball(2.0, 0.14, centre=(-3, 2, 3))
    scan = tt.Scan(add_poisson_noise(part.project(cone(36, 28)), 1e5), cone(36, 28))
    result = tt.reconstruct(scan, **QUICK | {"materials": materials}, memory=memory)
    assert (len(result.report["chunks"]) > 1) == bool(memory)
    assert (result.labels > 0).sum() == pytest.approx(math.pi * 100 * 28, rel=0.05)
    centres = [(row.x, row.y, row.z) for row in result.measurements if row.kind == "inclusion"]
    assert centres == ([pytest.approx((-3, 2, 3), abs=0.5)] if memory else [])
    assert memory or "dense inclusions" in " ".join(result.reasons)
