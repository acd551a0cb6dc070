import pytest
import torch

import torchtomo as tt


@pytest.fixture
def scanner():
    """Return a function that makes a parallel projector with views spread over a half turn."""

    def make(size=16, views=6, pixel_size=1.0, **options):
        beam = tt.ParallelBeam(0.1 + torch.arange(views) * torch.pi / views, size + 2, bin_size=pixel_size)
        return tt.Projector(beam, tt.Grid((size, size), pixel_size), **options)

    return make


@pytest.fixture(autouse=True)
def seeded():
    """Networks take their first weights from torch's global generator."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
