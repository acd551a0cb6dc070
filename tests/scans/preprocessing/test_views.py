import pytest
import torch

from torchtomo.scans import choose_views


@pytest.mark.parametrize(
    ("degrees", "count", "expected"),
    [
        (torch.arange(721) / 2, 8, [0, 22.5, 45, 67.5, 90, 112.5, 135, 157.5]),
        (-torch.arange(180), 3, [0, -60, -120]),
        (torch.arange(330, 421) % 360, 4, [330, 0, 30, 60]),
        (torch.tensor([0, 20, -20, 40, -40, 60, -60]), 3, [0, 60, -60]),
        (torch.arange(0, 360, 90), 4, [0, 90, 180, 270]),
    ],
)
def test_views_are_spread_over_the_first_half_turn_or_a_shorter_scan(degrees, count, expected):
    assert degrees[choose_views(degrees.double().deg2rad(), count)].tolist() == expected


def test_more_views_than_the_scan_has():
    with pytest.raises(ValueError, match="asks for 4 views, but the scan has only 3"):
        choose_views([0, 1, 2], 4)
