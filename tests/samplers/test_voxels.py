"""The columns of a 3D projector, stored and computed."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.samplers import voxels
from torchtomo.samplers.inputs import GREY, Inputs
from torchtomo.samplers.lattice import Lattice


def dense_columns(beam, grid, side):
    columns = voxels.voxel_columns(beam, grid, side, torch.float64, torch.device("cpu"), store=True)
    matrix = torch.from_numpy(columns.to_scipy(math.prod(beam.shape)).toarray())
    inner = Lattice(grid.shape).unframe(matrix)[:, ::side, ::side, ::side]
    assert inner.count_nonzero() == columns.count
    return inner


def projected_blocks(beam, grid, side):
    """Return the projection of each block on its own, as (rays, blocks along each axis)."""
    counts = [-(-n // side) for n in grid.shape]
    blocks = torch.kron(torch.eye(math.prod(counts)).view(-1, *counts), torch.ones(side, side, side)).double()
    return tt.Projector(beam, grid)(blocks[:, *map(slice, grid.shape)]).flatten(1).T.unflatten(1, counts)


@given(
    seed=st.integers(0, 999),
    kind=st.sampled_from(["cone", "parallel"]),
    side=st.sampled_from([1, 1, 2, 4]),
    shape=st.tuples(*[st.integers(1, 6)] * 3),
)
def test_a_column_is_the_projection_of_its_voxel_or_block_in_any_geometry(seed, kind, side, shape):
    generator, grid = torch.Generator().manual_seed(seed), tt.Grid(shape, pixel_size=0.7)
    frames = torch.linalg.qr(torch.randn(3, 3, 3, generator=generator, dtype=torch.float64))[0]
    ahead, right, up = frames.unbind(1)
    # The source is barely outside the grid, and the detector is sheared, tilted and off centre.
    first = -(0.4 * math.hypot(*shape) + 0.1) * ahead if kind == "cone" else ahead
    pitch = 0.3 + 1.5 * torch.rand(2, generator=generator)
    vectors = [first, 2 * ahead + 0.3 * right, pitch[0] * (right + 0.1 * ahead), pitch[1] * (up + 0.2 * right)]
    beam = tt.VectorBeam3D(torch.cat(vectors, 1), 7, 8, kind=kind)
    torch.testing.assert_close(dense_columns(beam, grid, side), projected_blocks(beam, grid, side), rtol=0, atol=1e-10)


@pytest.mark.parametrize("bins", [4, 5])
def test_rays_on_voxel_centres_edges_and_diagonals(bins):
    angles, grid = torch.arange(8, dtype=torch.float64) * math.pi / 4, tt.Grid((3, 4, 4))
    beam = tt.ConeBeam(angles, bins, bins, bin_size=2.0, source_to_origin=8.0, source_to_detector=16.0)
    torch.testing.assert_close(dense_columns(beam, grid, 1), projected_blocks(beam, grid, 1), rtol=0, atol=1e-10)


SAMPLERS = {
    "gibbs": partial(tt.gibbs, iterations=3, switches=1),
    "anneal": partial(tt.anneal, evaluations=2000, smoothness=0.1),
    "part": partial(tt.part, evaluations=2000),
    "metropolis": partial(tt.metropolis, evaluations=2000, mutation="negotiation", switch=1000, multigrid=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("sample", SAMPLERS.values(), ids=SAMPLERS)
def test_without_a_matrix_the_chains_are_the_same_to_the_last_bit(sample, cone, monkeypatch):
    A, _, b = cone
    stored = sample(A, b)
    monkeypatch.setattr(voxels, "_MOST_STORED", 0)
    monkeypatch.setattr(tt.Projector, "to_sparse", None)
    A = tt.Projector(A.beam, A.grid)
    computed = sample(A, b)
    assert not Inputs(A, b, GREY).columns.values.numel()
    assert stored._state.accepted.min() > 10
    for name, field in stored._state._asdict().items():
        assert torch.equal(getattr(computed._state, name), field), name


def test_the_tensor_form_computes_columns_too(cone, monkeypatch):
    A, _, b = cone
    stored = tt.anneal(A, b, evaluations=50)
    monkeypatch.setattr(voxels, "_MOST_STORED", 0)
    computed = tt.anneal(tt.Projector(A.beam, A.grid), b, evaluations=50, backend="torch")
    assert torch.equal(computed.images, stored.images)
    torch.testing.assert_close(computed.errors, stored.errors)


def test_a_beam_that_misses_the_volume_is_named():
    beam = tt.ConeBeam([0.0], 2, 2, source_to_origin=20.0, source_to_detector=40.0, row_offset=30.0)
    with pytest.raises(ValueError, match="no ray meets any pixel"):
        tt.gibbs(tt.Projector(beam, tt.Grid((2, 2, 2))), torch.zeros(2, 1, 2))
