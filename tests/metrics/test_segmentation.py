import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.filters import threshold_multiotsu

from torchtomo.metrics import mcc, otsu


@given(st.integers(0, 1000), st.integers(2, 5))
def test_mcc_is_the_correlation_of_one_hot_labels(seed, materials):
    rng = np.random.default_rng(seed)
    truth = rng.integers(materials, size=(9, 7))
    labels = np.where(rng.random((9, 7)) < 0.7, truth, rng.integers(materials, size=(9, 7)))
    x, y = (np.eye(materials)[image.ravel()] for image in (labels, truth))
    x, y = x - x.mean(0), y - y.mean(0)
    assert mcc(labels, truth).item() == pytest.approx((x * y).sum() / math.sqrt((x * x).sum() * (y * y).sum()), 1e-5)


def test_mcc_of_a_batch_and_of_blank_images(device):
    truth = torch.eye(600, dtype=torch.bool, device=device)
    blank = torch.zeros_like(truth)
    assert mcc(torch.stack([truth, ~truth, blank]), truth).tolist() == [1, -1, 0]
    assert mcc(blank, blank) == 1


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (0.03 * torch.eye(3), "not grey values"),
        (math.nan * torch.eye(3), "not grey values"),
        (255 * torch.eye(3), "> 0"),
    ],
)
def test_mcc_refuses_what_it_would_score_wrongly(truth, message):
    with pytest.raises(ValueError, match=message):
        mcc(torch.eye(3), truth)


@pytest.mark.parametrize("materials", [2, 3, 4])
def test_otsu_agrees_with_scikit_image_to_a_bin(materials):
    rng = np.random.default_rng(0)
    image = rng.integers(materials, size=(150, 150)) + 0.3 * rng.standard_normal((150, 150))
    expected = threshold_multiotsu(image, materials)
    assert otsu(image, materials).tolist() == pytest.approx(expected, abs=np.ptp(image) / 256)


@given(st.lists(st.integers(0, 30), min_size=4, max_size=12).filter(lambda v: len(set(v)) > 3), st.integers(2, 4))
def test_otsu_finds_the_least_variance_of_all_splits(values, materials):
    values = torch.tensor([0, 255, *(8 * value for value in values)], dtype=torch.float64)

    def variance(thresholds):
        labels = torch.bucketize(values, torch.as_tensor(thresholds))
        return sum((values[labels == k] - values[labels == k].mean()).square().sum() for k in labels.unique())

    least = min(map(variance, itertools.combinations(values.unique().tolist(), materials - 1)))
    assert variance(otsu(values, materials)) == pytest.approx(least)


def test_otsu_cuts_a_gap_in_the_middle_and_skips_nan():
    assert otsu(torch.tensor([2.0, 2.0, 2.0, 4.0, math.nan, math.inf])).tolist() == [3.0]


def test_otsu_refuses_too_few_grey_levels():
    with pytest.raises(ValueError, match="too few for 3 materials"):
        otsu(torch.eye(3), 3)
