import math

import pytest
import torch
from scipy import ndimage, special

import torchtomo as tt
from torchtomo.metrics import blur_mtf, gap_mtf, resolution_limit


def test_the_papers_scanner_resolves_1_19_cycles_per_mm():
    v = torch.linspace(0, 3, 301)
    mtf = blur_mtf(v, aperture=0.75, focal_spot=1.0, sampling=0.75, magnification=1.5)
    assert resolution_limit(v, mtf).item() == pytest.approx(1.19, abs=0.005)


@pytest.mark.parametrize("radius", [50.0, 2.0])
def test_a_gaussian_blur_fills_the_gap_as_the_error_function_says(radius):
    unit = radius / 50
    grid = tt.Grid((520, 560), 0.2 * unit)
    sharp = tt.simulation.shells(radius).image(grid, oversample=2)
    blurred = torch.from_numpy(ndimage.gaussian_filter(sharp, 5))  # 1 unit
    gaps = torch.tensor([12.0, 4.0, 2.0, 1.0, 0.6])
    mtf = gap_mtf(torch.stack([sharp, blurred]), grid, 1 / (2 * gaps * unit), radius=radius)
    assert mtf[0].tolist() == pytest.approx([1] * 5, abs=0.01)
    assert mtf[1].tolist() == pytest.approx(special.erf(gaps.numpy() / (2 * math.sqrt(2))).tolist(), abs=0.02)


def test_a_solid_or_empty_image_has_no_contrast():
    images = torch.stack([torch.ones(120, 120), torch.zeros(120, 120)])
    assert gap_mtf(images, tt.Grid((120, 120)), [0.025, 0.5]).max() < 1e-6


def test_curves_that_do_not_cross():
    limits = resolution_limit([1, 2, 3], [[1, 0.9, 0.8], [0.1, 0.5, 0], [0.3, 0.1, 0.9]])
    assert limits.tolist() == pytest.approx([math.inf, math.nan, 1.5], nan_ok=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gap_mtf(torch.ones(8, 8), tt.Grid((8, 8)), [1.0]), "Pass their radius"),
        (lambda: gap_mtf(torch.ones(8, 8), tt.Grid((8, 8), 15), [0.0]), "from 0.025 up"),
        (lambda: gap_mtf(torch.ones(8, 9), tt.Grid((8, 8), 15), [1.0]), "the grid has"),
        (lambda: resolution_limit([2, 1], [1, 0]), "ascending"),
        (lambda: blur_mtf([1.0], aperture=-1), "negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
