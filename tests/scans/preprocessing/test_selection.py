import pytest
import torch

import torchtomo as tt
from torchtomo.simulation import disc

BEAM = tt.FanBeam(torch.arange(4) * 0.7, 67, 0.5, source_to_origin=100, source_to_detector=200, offset=0.75)
B = torch.arange(1.0, 8.0)[:, None, None] * disc(3.0, centre=(1.0, 2.0)).project(BEAM)


@pytest.mark.parametrize(
    ("slices", "index"), [(3, 3), ("-1", 6), ("2:", slice(2, None)), (slice(1, 6, 2), slice(1, 6, 2))]
)
def test_slices(slices, index):
    assert torch.equal(tt.preprocess(tt.Scan(B, BEAM), slices=slices).sinogram, B[index])


def test_cropped_and_merged_bins_stay_where_they_were():
    scan = tt.preprocess(tt.Scan(B, BEAM), crop="5:64", binning=(3, 4))
    torch.testing.assert_close(scan.beam.bin_centres(), BEAM.bin_centres()[5:61].reshape(14, 4).mean(1))
    expected = B[:6, :, 5:61].reshape(2, 3, 4, 14, 4).mean((1, 4))
    torch.testing.assert_close(scan.sinogram, expected)
    torch.testing.assert_close(scan.load(1).sinogram, expected[1:])
    assert (scan.slice_spacing, [step["step"] for step in scan.steps]) == (0.75, ["crop", "binning"])


def test_the_mask_follows_its_readings():
    ignore = torch.zeros_like(B, dtype=torch.bool)
    ignore[5, 2, 30] = True
    scan = tt.preprocess(tt.Scan(B, BEAM, ignore=ignore), slices="2:", crop="10:", binning=(2, 2), views=2)
    assert scan.ignore.nonzero().tolist() == [[1, 1, 10]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slices": 7}, "within 0:7"),
        ({"slices": "3:99"}, "within 0:7"),
        ({"slices": "::-1"}, "rising"),
        ({"slices": "2-4"}, "START:STOP"),
        ({"crop": "9:9"}, "--crop"),
        ({"crop": "::2"}, "Binning"),
        ({"binning": 0}, "at least 1"),
        ({"binning": 68}, "only 67"),
        ({"views": 5}, "only 4"),
        ({"rings": "yes"}, "True, False, or None"),
        ({"rings": True}, "at least 12 views"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tt.preprocess(tt.Scan(B, BEAM), **options)
