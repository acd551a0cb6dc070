from types import SimpleNamespace

import numpy as np
import pytest


@pytest.fixture
def raw():
    """A small stack of a disc that swings about the axis: line integrals, and the counts that a camera would give.

    Arrays are (views, slices, bins), as in most files, and `expected` is (slices, views, bins).
    """
    degrees = np.arange(12) * 15.0
    distance = np.arange(40) - 19.5 - 4 * np.cos(np.deg2rad(degrees))[:, None, None]
    b = 0.1 * np.sqrt((np.array([6, 7, 8])[:, None] ** 2 - distance**2).clip(0))
    dark = 100 + np.arange(120).reshape(3, 40)
    flat = 50_000 + 50 * np.arange(120).reshape(3, 40)
    return SimpleNamespace(
        degrees=degrees,
        b=b.astype("f4"),
        expected=b.transpose(1, 0, 2),
        counts=(dark + (flat - dark) * np.exp(-b)).round().astype("u2"),
        flats=np.stack([flat - 7, flat + 7]).astype("u2"),
        darks=np.stack([dark - 3, dark + 3]).astype("u2"),
    )


@pytest.fixture
def check(raw):
    """Assert that a scan is `raw`, whole and by slices, to within the rounding of its counts."""

    def check(scan):
        np.testing.assert_allclose(scan.load(1, 3).sinogram, raw.expected[1:], atol=1e-4)
        np.testing.assert_allclose(scan.sinogram, raw.expected, atol=1e-4)
        np.testing.assert_allclose(scan.beam.angles.rad2deg(), raw.degrees, atol=1e-4)

    return check
