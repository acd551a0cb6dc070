import json
import pickle

import numpy as np
import pytest
import tifffile
import torch

import torchtomo as tt
from torchtomo.geometry.detector import axis_of

BEAM = tt.ParallelBeam(torch.arange(10) * torch.pi / 10, 40)
B = torch.arange(1.0, 4.0)[:, None, None] * tt.simulation.disc(12.0, 0.01).project(BEAM)
OFFSETS = torch.arange(120.0).reshape(3, 40) / 100


@pytest.mark.parametrize(
    ("added", "option"),
    [
        (0.3, {"open_beam": 0.3}),
        (torch.arange(10.0)[:, None], {"open_beam": list(range(10))}),
        (torch.arange(10.0)[:, None], {"open_beam": "0:3,-3:"}),
        (OFFSETS[0], {"rings": OFFSETS[0].numpy()}),
        (OFFSETS[:, None], {"rings": OFFSETS}),
    ],
)
def test_a_value_is_subtracted_before_slices_bins_and_views_are_chosen(added, option):
    scan = tt.preprocess(tt.Scan(B + added, BEAM), slices="1:3", crop="4:36", lost_views=[0], **option)
    torch.testing.assert_close(pickle.loads(pickle.dumps(scan)).load(1).sinogram, B[2:, 1:, 4:36])
    assert json.loads(json.dumps(scan.steps))[0]["given"]


@pytest.mark.parametrize("given", ["1,7:9", [1, 7, -2], torch.tensor([1, 7, 8]), np.isin(range(10), [1, 7, 8])])
def test_views_to_leave_out(given):
    scan = tt.preprocess(tt.Scan(B, BEAM), lost_views=given)
    assert scan.steps == ({"step": "lost views", "left_out": [1, 7, 8], "of": 10},)
    assert torch.equal(scan.beam.angles, BEAM.angles[[0, 2, 3, 4, 5, 6, 9]])


def test_dead_pixels_from_a_list_or_a_file(tmp_path):
    mask = np.zeros((3, 40), "u1")
    mask[1, 20] = 255
    tifffile.imwrite(tmp_path / "mask.tif", mask)
    scan = tt.preprocess(tt.Scan(B, BEAM), outliers=str(tmp_path / "mask.tif"))
    assert scan.ignore.all(1).nonzero().tolist() == [[1, 20]]
    assert tt.preprocess(tt.Scan(B[0], BEAM), outliers="7,20:22").ignore.all(0).nonzero().tolist() == [[7], [20], [21]]


def test_axis_and_padding():
    scan = tt.preprocess(tt.Scan(B, BEAM), axis=17.0, crop="2:", pad=(5, 0))
    assert (axis_of(scan.beam), scan.padding.sum(), scan.shape) == (17 - 2 + 5, 5, (3, 10, 43))
    assert tt.preprocess(tt.Scan(B, BEAM), pad=1).shape == tt.preprocess(tt.Scan(B, BEAM), pad=True).shape


@pytest.mark.parametrize(
    ("option", "said"),
    [
        ({"lost_views": "0:10"}, "every view"),
        ({"lost_views": [10]}, "within 0:10"),
        ({"open_beam": [0.1, 0.2]}, r"needs \(\) or \(10,\)"),
        ({"open_beam": float("nan")}, "NaN"),
        ({"outliers": [2.5]}, "whole numbers"),
        ({"rings": torch.zeros(41)}, r"needs \(40,\)"),
        ({"pad": 10**9}, "at most 320"),
        ({"find_axis": 17.0}, "axis="),
    ],
)
def test_a_wrong_value_is_named(option, said):
    with pytest.raises(ValueError, match=said):
        tt.preprocess(tt.Scan(B, BEAM), **option)
