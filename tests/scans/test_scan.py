import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torchtomo as tt
from torchtomo.scans import repair

BEAM = tt.ParallelBeam([0.0, 1.0, 2.0], 8)


@pytest.mark.parametrize(
    ("sinogram", "error", "message"),
    [
        (torch.ones(8, 3), ValueError, "Pass its transpose"),
        (torch.ones(4, 8), ValueError, "3 views of 8 bins"),
        (torch.ones(0, 3, 8), ValueError, "not empty"),
        (torch.full((3, 8), torch.nan), ValueError, "every reading"),
        ("scan.mat", TypeError, "read_scan"),
        (torch.ones(3, 8, dtype=torch.complex64), TypeError, "real numbers"),
    ],
)
def test_bad_sinograms_are_refused(sinogram, error, message):
    with pytest.raises(error, match=message):
        tt.Scan(sinogram, BEAM)


def test_arrays_of_any_layout_keep_their_values_and_precision():
    array = np.arange(48.0).reshape(2, 3, 8).astype(">f8")[:, :, ::-1]
    scan = tt.Scan(array, BEAM)
    assert scan.sinogram.dtype == torch.float64
    assert scan.sinogram.tolist() == array.tolist()
    assert pickle.loads(pickle.dumps(scan)).load(1).sinogram.tolist() == array[1:].tolist()


def test_nan_is_repaired_with_a_warning_unless_it_was_ignored():
    b = torch.arange(8.0).repeat(3, 1)
    b[1, 4] = torch.nan
    with pytest.warns(UserWarning, match="1 reading was unusable"):
        scan = tt.Scan(b, BEAM)
    assert (scan.sinogram[1, 4], scan.repaired, scan.ignore.nonzero().tolist()) == (4, 1, [[1, 4]])
    assert tt.Scan(b, BEAM, ignore=b.isnan()).repaired == 0
    assert b[1, 4].isnan()


@given(arrays(bool, (4, 9)), st.integers(0, 100))
def test_repair_interpolates_as_numpy_does(bad, seed):
    bad[:, seed % 9] = False
    values = np.random.default_rng(seed).normal(size=bad.shape)
    expected = [np.interp(range(9), np.flatnonzero(~gaps), row[~gaps]) for row, gaps in zip(values, bad, strict=True)]
    np.testing.assert_allclose(repair(torch.tensor(np.where(bad, np.nan, values)), torch.tensor(bad)), expected)


def test_a_lost_view_is_taken_from_its_neighbours():
    b = torch.tensor([[1.0, 2.0], [torch.nan, torch.nan], [3.0, 6.0]])
    assert repair(b, b.isnan())[1].tolist() == [2, 4]


def test_the_default_grid_just_covers_the_field_of_view_at_high_magnification():
    beam = tt.FanBeam([0.0], 1000, 0.4, source_to_origin=182.61, source_to_detector=1248.95)
    grid = tt.Scan(torch.zeros(1, 1000), beam).default_grid()
    diameter = 2 * 182.61 * np.sin(np.arctan(200 / 1248.95))
    assert grid.pixel_size == pytest.approx(0.4 * 182.61 / 1248.95)
    assert diameter <= grid.shape[0] * grid.pixel_size <= 1.02 * diameter
