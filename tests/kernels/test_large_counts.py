"""Counts beyond 32 bits: each kernel holds them or refuses them. The tensors have no memory."""

import pytest
import torch

import torchtomo as tt

DATA, VOLUME = (1420, 1200, 1420), (1420,) * 3


def hollow(*shape):
    return torch.empty(shape, device="meta")


@pytest.mark.parametrize(("shape", "data"), [(VOLUME, (2, 1, 2)), ((2, 2, 2), DATA)])
def test_the_samplers_refuse_what_they_cannot_number(shape, data):
    beam = tt.ConeBeam(torch.zeros(data[1]), data[0], data[2], source_to_origin=5000, source_to_detector=6000)
    with pytest.raises(ValueError, match="under 2³¹"):
        tt.anneal(tt.Projector(beam, tt.Grid(shape)), hollow(*data))


def test_a_projector_refuses_a_side_that_float32_cannot_count():
    with pytest.raises(ValueError, match="up to 524,288 pixels"):
        tt.Projector(tt.ParallelBeam([0.0], 2), tt.Grid((1, 2**20)))
