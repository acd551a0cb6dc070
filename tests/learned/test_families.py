import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, spatial

import torchtomo as tt
from torchtomo.learned import NoisyImages, ShapeScans, families, random_objects, random_scans
from torchtomo.learned.families import HELD_OUT, TRAINED, fields
from torchtomo.learned.families.canvas import Canvas

CPU = torch.device("cpu")


def canvas(size=128, dims=2, count=1):
    return Canvas(count, size, dims, np.random.default_rng(0), CPU)


def test_the_solids_have_the_volumes_of_geometry():
    space, one = canvas(64, 3), torch.ones(1, 1)
    places, halves = (
        fields.local(space.points, 0.1 * space.in_ball(1), space.rotations(1)),
        torch.tensor([[[0.3, 0.4, 0.6]]]),
    )
    ends = torch.tensor([[[-0.3, 0.0, 0.0]]]), torch.tensor([[[0.3, 0.4, 0.0]]])
    solids = {
        8 * 0.3 * 0.4 * 0.6: fields.boxes(places, halves, 0 * one),
        math.pi * 0.3**2 * 1.2: fields.boxes(places, halves, 0 * one, one),
        4 / 3 * math.pi * 0.5**3: fields.boxes(places, 0 * halves + 0.5, one),
        math.pi * 0.3**2 * (math.hypot(0.6, 0.4) + 0.4): fields.rods(space.points, *ends, 0.3 * one),
    }
    assert [8 * float((field > 0).float().mean()) for field in solids.values()] == pytest.approx(list(solids), rel=0.02)


def test_crowded_holes_keep_their_wall():
    plane = canvas()
    discs = 0.5 - fields.squared_distances(plane.points, torch.tensor([[[-0.3, 0.1], [0.3, -0.1]]])).clamp(min=0).sqrt()
    labels, count = ndimage.label(
        fields.crowd(discs, torch.tensor([[0.125]]), torch.tensor([[1e-3]])).view(128, 128) > 0
    )
    gap = spatial.KDTree(np.argwhere(labels == 1)).query(np.argwhere(labels == 2))[0].min()
    assert (count, gap) == (2, pytest.approx(8, abs=1))


@pytest.mark.parametrize("dims", [2, 3])
def test_noise_has_unit_variance_and_the_same_slope_along_each_axis(dims):
    noise = canvas(24, dims, 60).noise(0.4, 0.4)[0].view(60, *[24] * dims)
    slopes = [float(noise.diff(dim=axis).std()) * 12 for axis in range(1, dims + 1)]
    assert noise.std() == pytest.approx(1, rel=0.1)
    assert slopes == pytest.approx([1 / 0.4] * dims, rel=0.15)  # of Gaussian bumps exp(-x² / 0.4²)


@pytest.mark.parametrize(("dims", "size"), [(2, 24), (3, 8)])
@pytest.mark.parametrize("family", TRAINED + HELD_OUT)
def test_a_seed_gives_the_same_objects_at_any_size(family, dims, size):
    coarse, fine = (random_objects(3, n, family=family, dims=dims, seed=5) for n in (size, 3 * size))
    assert (coarse != fine[:, *[slice(1, None, 3)] * dims]).float().mean() < 1e-3
    assert 0.01 < fine.float().mean() < 0.8
    assert not torch.equal(fine[0], fine[1])


@settings(max_examples=15)
@given(seed=st.integers(0, 2**62), dims=st.sampled_from([2, 3]), layers=st.integers(1, 3))
def test_layers_are_nested_and_within_their_outline_and_greys_within_0_and_1(seed, dims, layers):
    size = 32 if dims == 2 else 8
    shares, outline = families.layered_objects(2, size, dims, layers, np.random.default_rng(seed), CPU)
    assert shares.shape == (2, layers, *[2 * size] * dims)
    assert 0 <= shares.min() <= shares.max() <= 1
    assert (shares.diff(dim=1) <= 0).all()
    assert (random_scans.coarsened(shares[:, 0], 2, dims) * (1 - outline)).max() < 0.2
    grey = random_objects(2, size, materials=None, dims=dims, seed=seed)
    assert 0 <= grey.min() <= grey.max() <= 1


def test_a_training_draws_every_family_but_the_held_out_ones(monkeypatch):
    drawn = set()

    def spy(name):
        return lambda canvas: drawn.add(name) or families.Shape(*[canvas.points[:, 0]] * 3)

    monkeypatch.setattr(families, "_FAMILIES", {name: spy(name) for name in TRAINED + HELD_OUT})
    data = NoisyImages("families", size=2, epoch_steps=40)
    list(data.train_dataloader()), list(data.val_dataloader())
    assert drawn == set(TRAINED)
    assert HELD_OUT == ("lobes", "gyroid", "gears", "rolls")


@pytest.mark.parametrize(("dims", "size"), [(2, 48), (3, 16)])
def test_scans_of_the_families_show_their_layers(dims, size):
    batches = list(ShapeScans("families", size=size, batch_size=3, epoch_steps=8, dims=dims).train_dataloader())
    for batch in batches:
        image = (batch["layers"].movedim(1, -1) * torch.tensor(batch["levels"]).diff()).sum(-1)
        misfit = (batch["A"](image) - batch["sinogram"]).square().flatten(1).mean(1).sqrt()
        assert (misfit < 0.08 * batch["sinogram"].flatten(1).amax(1) + 2 * batch["noise"].flatten()).all()
    assert len({len(batch["levels"]) for batch in batches}) > 1


def test_the_calibration_undoes_hardening_and_leaves_more_noise_behind_thick_parts(monkeypatch):
    monkeypatch.setattr(random_scans, "_BLUR", 0)
    monkeypatch.setattr(random_scans, "_SCATTER", 0)
    beam, seen = tt.ParallelBeam([0.0], 128, 0.5), []
    paths, measure = tt.simulation.disc(28.0).project(beam).float()[None, None], random_scans.expected_readings
    monkeypatch.setattr(random_scans, "expected_readings", lambda *a, **k: seen.append(measure(*a, **k)) or seen[0])
    b, loudness = random_scans.calibrated_readings(paths, [0, 1], 64, np.random.default_rng(4))
    per_length = (seen[0] / paths[0])[paths[0] > 0]
    assert per_length.min() < 0.9 * per_length.max()
    exact, inner = paths[0].unflatten(-1, (-1, 2)).mean(-1), slice(6, -6)  # a bin on the rim averages unequal light
    torch.testing.assert_close(b[..., inner], exact[..., inner], atol=0.15, rtol=0)
    assert loudness.square().mean() == pytest.approx(1)
    assert loudness[0, 0, 32] > 2 * loudness[0, 0, 0]


@pytest.mark.parametrize(
    ("options", "message"), [({"family": "cogs"}, "'gears'"), ({"materials": 5}, "from 2 to 4"), ({"dims": 3}, "limit")]
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        random_objects(1, 1000, **options)
