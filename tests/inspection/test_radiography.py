import numpy as np
import pytest
import torch
import trimesh

import torchtomo as tt
from torchtomo.inspection import Exposure, read_model, simulate_scan
from torchtomo.inspection.exposure import attenuation
from torchtomo.inspection.planning import plan_views
from torchtomo.inspection.radiography import centred, fitted_beam, placed_pores

BOX = read_model(trimesh.creation.box([10, 20, 6]))
BEAM = tt.ConeBeam([0, torch.pi / 2], 33, 33, 2.0, source_to_origin=500, source_to_detector=1000)
CLEAN = {"photons": 1e9, "blur": 0, "scatter": 0}


def test_attenuations_are_those_of_the_tables_of_hubbell_and_seltzer():
    per_mm = [attenuation(name, np.array([100.0]))[0] for name in ("Aluminium", "Fe:7.874", "water")]
    assert per_mm == pytest.approx([0.1704 * 0.27, 0.3717 * 0.7874, 0.01707], rel=0.005)


def test_a_reading_is_the_spectrums_sum_along_its_path_less_a_pore():
    exposure = Exposure(materials="titanium", kilovolts=160, **CLEAN)
    (mu,), weights = exposure.spectrum()
    b = simulate_scan(BOX, BEAM, exposure, pose=np.eye(4), pores=[(4.0, 0, 7, 0)]).sinogram
    expected = [-np.log(weights @ np.exp(-mu * path)) for path in (20 - 4, 10)]
    assert b[16, :, 16].tolist() == pytest.approx(expected, rel=0.01)
    assert b[16, 1, 23] < 0.8 * b[16, 1, 9]  # at 90° the bins count along y


def test_the_dose_sets_the_noise_and_a_harder_beam_passes_more():
    soft, hard = (
        simulate_scan(BOX, BEAM, Exposure(kilovolts=kv, photons=2500, scatter=0)).sinogram for kv in (80, 200)
    )
    assert soft[:3].std() == pytest.approx(1 / 50, rel=0.15)
    assert hard.max() < 0.8 * soft.max()


@pytest.mark.parametrize("seed", range(4))
def test_random_pores_lie_inside_and_apart(seed):
    d, *place, _ = placed_pores(BOX, [3.0, 3.0, 2.0, (2.0, 0, 0, 0)], seed).T
    place = np.transpose(place)
    assert (abs(place) + d[:, None] / 2 < [5, 10, 3]).all()
    assert ((np.linalg.norm(place[:, None] - place, axis=2) < (d[:, None] + d) / 2) == np.eye(4)).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "given", [{}, {"bin_size": 2.0}, {"source_to_origin": 30}, {"bin_size": 3, "source_to_detector": 400}]
)
def test_the_lengths_that_are_not_given_let_the_view_hold_the_part(given):
    beam = fitted_beam(BOX, 3, size=32, **given)
    assert {name: getattr(beam, name) for name in given} == given
    assert (simulate_scan(BOX, beam).sinogram > 0.05).any(0).sum(1).max() > 16


def test_a_scan_that_cannot_work_is_warned_of():
    with pytest.warns(UserWarning, match="Raise the voltage"):
        simulate_scan(BOX, BEAM, Exposure(materials="lead"))
    with pytest.warns(UserWarning, match="leaves the view"):
        simulate_scan(BOX, BEAM.cropped(bins=slice(10, 20)))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"materials": "stell"}, "such as steel"),
        ({"materials": "Xx2:3"}, "not known"),
        ({"materials": ["steel", "nylon"]}, "has 1 meshes"),
        ({"filter": "copper"}, "a material and mm"),
        ({"kilovolts": 120_000}, "from 10 to 800"),
    ],
)
def test_mistakes_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Exposure(**settings).spectrum()


@pytest.mark.slow
def test_scatter_makes_a_thick_part_need_larger_pores():
    beams = [fitted_beam(BOX, size=32)]
    rows = [plan_views(BOX, beams, Exposure(materials="copper", scatter=s), centred(BOX))[0][0] for s in (0, 0.05)]
    assert rows[1].worst > 1.2 * rows[0].worst
