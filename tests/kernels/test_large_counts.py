"""Counts beyond 32 bits: each kernel holds them or refuses them. The tensors have no memory."""

import math

import pytest
import torch

import torchtomo as tt

pytest.importorskip("triton")
import triton

from torchtomo.kernels import phase_field_triton
from torchtomo.kernels.solvers import sweeps_triton

DATA, VOLUME = (1420, 1200, 1420), (1420,) * 3


def hollow(*shape):
    return torch.empty(shape, device="meta")


def launched(monkeypatch, module, name, call):
    """Return the arguments that a launch gives a kernel, after checking that Triton's types for them hold them."""
    parameters, given = triton.JITFunction(getattr(module, name).fn).params, {}

    def record(*values, **named):
        given.update(zip((one.name for one in parameters), values, strict=False), **named)

    monkeypatch.setattr(module, name, type("Kernel", (), {"__getitem__": lambda *_: record})())
    call()
    assert all(given[one.name] < 2**31 for one in parameters if one.annotation_type == "i32")
    return given


def test_a_sweep_counts_the_rays_and_pixels_of_a_large_scan(monkeypatch):
    image, readings = hollow(1, math.prod(VOLUME)), hollow(1, math.prod(DATA))
    arguments = image, image, (readings,) * 5, (readings[0],) * 3, 4096, False
    assert launched(monkeypatch, sweeps_triton, "sweep", lambda: sweeps_triton.launch(*arguments))["n_turns"] > 2**31


@pytest.mark.parametrize(("side", "bits"), [(1290, 32), (1291, 64)])
def test_a_phase_field_numbers_its_voxels_with_enough_bits(monkeypatch, side, bits):
    arguments = *[hollow(1, side, side, side)] * 3, None, None, hollow(2), (0.1,) * 6
    given = launched(monkeypatch, phase_field_triton, "advance", lambda: phase_field_triton.step(*arguments))
    assert given["INDEX"].primitive_bitwidth == bits


@pytest.mark.parametrize(("shape", "data"), [(VOLUME, (2, 1, 2)), ((2, 2, 2), DATA)])
def test_the_samplers_refuse_what_they_cannot_number(shape, data):
    beam = tt.ConeBeam(torch.zeros(data[1]), data[0], data[2], source_to_origin=5000, source_to_detector=6000)
    with pytest.raises(ValueError, match="under 2³¹"):
        tt.anneal(tt.Projector(beam, tt.Grid(shape)), hollow(*data))


def test_a_projector_refuses_a_side_that_float32_cannot_count():
    with pytest.raises(ValueError, match="up to 524,288 pixels"):
        tt.Projector(tt.ParallelBeam([0.0], 2), tt.Grid((1, 2**20)))
