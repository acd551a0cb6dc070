"""Several materials under a spectrum, and how many there are."""

import json
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.geometry.pencils import moved_views
from torchtomo.pipeline.automatic import Calibration, Spectrum, segment
from torchtomo.segmentation.fractions import all_shares, touching_fractions
from torchtomo.segmentation.model.scales import Scale
from torchtomo.segmentation.model.spectral import SpectralMisfit, _derivatives, _packed, _unpacked
from torchtomo.simulation import Cylinder, Ellipse, Ellipsoid, Phantom, add_poisson_noise, polychromatic

# Per mm, at 40, 60, 80 and 100 keV (NIST's tables), and a tube's signal there.
PLASTIC, ALUMINIUM = [0.028, 0.0229, 0.0208, 0.0195], [0.153, 0.075, 0.0545, 0.046]
STEEL, SIGNAL = [2.86, 0.949, 0.469, 0.293], [0.4, 0.3, 0.2, 0.1]
SPECTRUM = Spectrum([0.3, 0.69], [[0.03, 0.02], [2.0, 0.4]], scatter=0.01, offset=0.002)
GRID = tt.Grid((64, 64), 0.5)
BODY = Phantom([Ellipse(1, (14.0, 11.0), (0.5, 0.0), 0.3), Ellipse(-1, (2.5, 1.8), (-1.0, -1.0), 1.0)])
PINS = Phantom([Ellipse(1, (1.5, 1.5), centre) for centre in [(-8.0, 1.0), (5.0, 5.0), (6.0, -4.0)]])


def beam_of(views):
    return tt.ParallelBeam(torch.arange(views, dtype=torch.float64) * math.pi / views, 64, 0.5)


def measure(beam, metal, body=BODY, pins=PINS):
    paths = torch.stack([body.project(beam) - pins.project(beam), pins.project(beam)])
    return add_poisson_noise(polychromatic(paths, [PLASTIC, metal], SIGNAL, dims=beam.ndim), 1e5).float()


def test_a_spectrum_gives_the_readings_of_the_simulation():
    paths = torch.rand(2, 3, 5, generator=torch.Generator().manual_seed(0)) * 4
    expected = polychromatic(paths, [PLASTIC, STEEL], SIGNAL)
    assert torch.allclose(Spectrum(SIGNAL, [PLASTIC, STEEL]).readings(paths), expected, atol=1e-5)


def test_the_derivatives_of_a_spectrum_are_its_differences():
    paths, unknowns = torch.rand(2, 7, generator=torch.Generator().manual_seed(0)).double() * 3, _packed(SPECTRUM)
    for index, derivative in enumerate(_derivatives(SPECTRUM, paths, SPECTRUM.transmit(paths)[1])):
        step = 1e-6 * (torch.arange(len(unknowns)) == index).double().numpy()
        above, below = (_unpacked(unknowns + sign * step, 2).readings(paths) for sign in (1, -1))
        assert torch.allclose(derivative, (above - below) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("dims", [2, 3])
def test_the_gradient_of_fractions_is_that_of_their_misfit(dims):
    cone = tt.ConeBeam([0.0, 1.0, 2.0], 6, 8, 2.0, source_to_origin=40, source_to_detector=80)
    A = tt.Projector(cone if dims == 3 else cone.central_fan(), tt.Grid((6,) * dims))
    generator = torch.Generator().manual_seed(dims)
    b = torch.rand(1, *A.data_shape, generator=generator)
    three = Spectrum([0.4, 0.6], [[0.03, 0.02], [0.2, 0.1], [0.9, 0.3]])
    misfit = SpectralMisfit(Scale(A, 1), b, torch.ones_like(b), 0.01, three)
    x = 0.1 + 0.8 * torch.rand(2, 1, 3, *A.image_shape, generator=generator)
    direction = torch.randn(x.shape, generator=generator)
    change = (misfit.energy(x + 0.01 * direction) - misfit.energy(x - 0.01 * direction)).sum() / 0.02
    assert float((misfit.gradient(x) * direction).sum()) == pytest.approx(float(change), rel=0.01)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 4))
def test_fractions_share_out_each_pixel(seed, count):
    shares = all_shares(torch.rand(count, 4, 4, generator=torch.Generator().manual_seed(seed)), 2)
    assert shares.min() >= -1e-6
    assert torch.allclose(shares.sum(0), torch.ones(4, 4))


def test_an_edge_from_air_to_the_densest_material_holds_none_between():
    image = torch.zeros(12, 12)
    image[:, 6], image[:, 7:] = 0.25, 1.0
    assert all_shares(touching_fractions(image, [0, 0.25, 1], 2), 2)[:, 5, 6].tolist() == [0.75, 0, 0.25]


def test_a_calibration_comes_back_from_json_and_stays_as_it_was_without_the_new_parts():
    full = Calibration([0, 0.02, 1, 2], empty=1, spectrum=SPECTRUM, view_shifts=[0.5, -1], view_angles=[0, 0.01])
    assert Calibration.from_dict(json.loads(json.dumps(full.to_dict()))) == full
    assert set(Calibration([0, 1]).to_dict()) == {"levels", "curve", "largest", "shift"}
    with pytest.raises(ValueError, match="errors of 2 views, but the scan has 5"):
        full.align(tt.Projector(beam_of(5), GRID))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"spectrum": {"weights": [1], "attenuations": [[1]]}}, "has 1 materials, but there are 2"),
        ({"spectrum": {"weights": [1, 1], "attenuations": [[1], [2]]}}, "2 energies needs as many"),
        ({"spectrum": {"weights": [1], "attenuations": [[1], [math.nan]]}}, "must be finite"),
        ({"view_shifts": [1]}, "must both have a number"),
        ({"empty": 2}, "empty"),
    ],
)
def test_a_calibration_that_makes_no_sense_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        Calibration([0, 1, 2], **options)


@pytest.mark.slow
def test_steel_pins_in_plastic_are_counted_and_found():
    scan, truth = tt.Scan(measure(beam_of(12), STEEL), beam_of(12)), (BODY.image(GRID) + PINS.image(GRID)).long()
    result = tt.reconstruct(scan, materials="auto", chains=4)
    wrong = (result.labels != truth).sum()
    assert wrong < 0.03 * (truth > 0).sum()
    assert 0.5 < result.uncertainty.sum() / wrong < 2.5
    assert (result.verdict, result.warnings) == ("sound", ())
    assert result.levels[1] == pytest.approx(0.0235, rel=0.1)
    again = tt.reconstruct(scan, chains=4, **json.loads(json.dumps(result.report["estimates"])))
    assert torch.equal(again.labels, result.labels)
    with pytest.warns(UserWarning, match="lies in what is labelled as air"):
        assert tt.reconstruct(scan, levels=[0, 0.8], chains=2).verdict != "sound"
    with pytest.warns(UserWarning, match="too differently for dart"):
        assert tt.reconstruct(scan, materials=3, method="dart", iterations=1).verdict == "failed"


@pytest.mark.slow
def test_steel_pins_in_a_volume_of_which_one_stands_out():
    cone = tt.ConeBeam(beam_of(10).angles * 2.1, 36, 48, 1.4, source_to_origin=100, source_to_detector=200)
    grid, body = tt.Grid((36, 48, 48), 0.7), Phantom([Cylinder(1, (13.0, 10.0, 6.0)), Ellipsoid(-1, (3.0, 3.0, 3.0))])
    inside, whole = (
        Phantom([Cylinder(1, (1.8, 1.8, 4.0), (-7.0, 2.0, 0.0)), Cylinder(1, (1.8, 1.8, height), (7.0, -2.0, 0.0))])
        for height in (6.0, 10.0)
    )
    paths = torch.stack([body.project(cone) - inside.project(cone), whole.project(cone)])
    b = add_poisson_noise(polychromatic(paths, [PLASTIC, STEEL], SIGNAL, dims=3), 1e5).float()
    truth = torch.where(whole.image(grid) > 0, 2, body.image(grid).long())
    result = tt.reconstruct(tt.Scan(b, cone), materials=3, grid=grid, chains=2)
    assert result.verdict == "sound"
    assert "spectrum" in result.report["estimates"]["calibration"]
    assert (result.labels != truth).sum() < 0.06 * (truth > 0).sum()
    assert (result.labels[:8] == 1).sum() < 0.1 * (truth[:8] == 2).sum()  # no skin of plastic on the bare pin


@pytest.mark.slow
def test_a_label_too_many_stays_empty_and_one_too_few_is_told(tmp_path):
    beam = beam_of(12)
    with pytest.warns(UserWarning, match="fewer materials than were asked for: 2.*Label 2 is left empty"):
        result = tt.reconstruct(tt.Scan(measure(beam, PLASTIC), beam), materials=3, chains=2, output=tmp_path)
    assert (result.labels != BODY.image(GRID)).sum() < 50
    assert (result.verdict, result.report["fractions"][2]) == ("sound", 0)
    found = segment(tt.Projector(beam, GRID), measure(beam, ALUMINIUM), materials=2, chains=2)
    assert found.verdict != "sound"
    assert "more materials than were asked for" in " ".join(found.warnings)


@pytest.mark.slow
def test_a_spectrum_makes_no_second_material_of_the_air_in_a_volume():
    beam = tt.ConeBeam(torch.arange(8) * math.pi / 8, 40, 40, 2.0, source_to_origin=90, source_to_detector=180)
    part, grid = tt.simulation.casting(15.0, 0.05, seed=3), tt.Grid((36, 36, 36))
    found = segment(tt.Projector(beam, grid), add_poisson_noise(part.project(beam), 1e5), materials=3, chains=2)
    assert "Label 2 is left empty" in " ".join(found.warnings)
    assert found.labels.max() == 1
    assert tt.metrics.mcc(found.labels > 0, part.image(grid) > 0, dims=3) > 0.9


@pytest.mark.slow
def test_two_labels_too_many_do_not_share_a_haze_between_them():
    cone = tt.ConeBeam(beam_of(12).angles * 2.1, 36, 48, 1.4, source_to_origin=100, source_to_detector=200)
    grid, body = tt.Grid((36, 48, 48), 0.7), Phantom([Cylinder(1, (13.0, 10.0, 8.0)), Ellipsoid(-1, (3.0, 3.0, 3.0))])
    b = add_poisson_noise(polychromatic(body.project(cone)[None], [ALUMINIUM], SIGNAL, dims=3), 1e5).float()
    found = segment(tt.Projector(cone, grid), b, materials=4, chains=2)
    assert "Labels 2 to 3 are left empty" in " ".join(found.warnings)
    assert (found.labels != body.image(grid)).sum() < 0.05 * body.image(grid).sum()


def test_a_word_other_than_auto_is_refused():
    with pytest.raises(TypeError, match="a whole number or 'auto', but it is 'all'"):
        tt.reconstruct(tt.Scan(measure(beam_of(4), STEEL), beam_of(4)), materials="all")


@pytest.mark.slow
def test_errors_of_angle_are_fitted_to_the_shapes():
    beam, part = beam_of(10), BODY + Phantom([Ellipse(-1, (2.0, 2.0), pin.centre) for pin in PINS.ellipses])
    turns = torch.tensor([1, -1, -1, 1, 1, -1, 1, -1, -1, 1]).double().deg2rad() * 2.5
    b = add_poisson_noise(0.05 * part.project(moved_views(beam, 0 * turns, turns)), 1e6).float()
    found = segment(tt.Projector(beam, GRID), b, materials=2, chains=2)
    assert (torch.tensor(found.calibration.view_angles) - turns).std() < 0.4 * turns.std()
    assert (found.labels != part.image(GRID)).sum() < 50


@pytest.mark.slow
def test_a_lightest_material_that_is_rare_keeps_its_label():
    beam, inlay = beam_of(12), Phantom([Ellipse(1, (2.2, 1.6), (7.0, 1.0))])
    b = add_poisson_noise(0.06 * BODY.project(beam) - 0.035 * inlay.project(beam), 1e5)
    found = segment(tt.Projector(beam, GRID), b, materials=3, chains=2)
    assert found.calibration.levels == pytest.approx([0, 0.025, 0.06], abs=0.008)
    assert (found.labels[inlay.image(GRID) > 0] == 1).float().mean() > 0.7
