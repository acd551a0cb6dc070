"""Every result says whether it can be trusted."""

import json
import math
import re
from pathlib import Path

import pytest
import torch

import torchtomo as tt
from torchtomo.simulation import Ellipse, Phantom, add_poisson_noise

pytestmark = pytest.mark.usefixtures("no_drawing")


def test_the_verdict_comes_first_in_the_report_and_is_loaded_with_it(rod, tmp_path):
    tt.reconstruct(rod(), output=tmp_path)
    assert list(json.loads((tmp_path / "report.json").read_text()))[:2] == ["verdict", "reasons"]
    loaded = tt.Reconstruction.load(tmp_path)
    assert (loaded.verdict, loaded.reasons) == ("sound", ())


def test_a_result_of_the_first_release_has_no_verdict():
    assert tt.Reconstruction.load(Path(__file__).parent / "fixtures" / "result-1").verdict is None


@pytest.mark.parametrize("method", ["auto", "sirt"])
def test_a_grey_image_from_few_views_is_doubtful_and_says_what_to_try(rod, method):
    result = tt.reconstruct(rod(views=4), method=method)
    assert result.verdict == "doubtful"
    assert "Scan more views" in result.reasons[0]


@pytest.mark.filterwarnings("ignore")
def test_levels_that_cannot_fit_fail_and_no_share_is_over_the_whole(rod):
    result = tt.reconstruct(rod(views=6), calibration={"levels": [0.5, 0.6]}, iterations=20, chains=2)
    assert result.verdict == "failed"
    shares = [int(share) for share in re.findall(r"(\d+)%", " ".join(result.warnings))]
    assert 0 < max(shares) <= 100


@pytest.mark.slow
@pytest.mark.parametrize(("views", "is_enough"), [(4, False), (16, True)])
def test_thin_walls_are_right_or_owned_up_to(views, is_enough, recwarn):
    y, x = torch.meshgrid([(torch.arange(256) - 127.5) / 4] * 2, indexing="ij")
    x, y = 0.95 * x + 0.31 * y, 0.95 * y - 0.31 * x
    outline = torch.maximum(x.abs() - 22, y.abs() - 17)
    fine = ((outline < 0) & ((outline > -2.5) | ((x.abs() - y.abs()).abs() < 1.8) | (y.abs() < 1.2))).float()
    beam = tt.ParallelBeam(torch.arange(views) * math.pi / views, 64)
    b = add_poisson_noise(tt.Projector(beam, tt.Grid((256, 256), 0.25), "strip")(0.05 * fine), 1e5)
    result = tt.reconstruct(tt.Scan(b, beam), materials=2)
    wrong = (result.labels != (fine.view(64, 4, 64, 4).mean((1, 3)) > 0.5)).sum()
    assert (result.verdict == "sound") == is_enough
    assert result.uncertainty.sum() > wrong / 2.5
    assert is_enough or "more views" in " ".join(result.reasons)


def arc_of(part, degrees):
    beam = tt.ParallelBeam(torch.arange(0, degrees + 1, 2).deg2rad(), 64)
    result = tt.reconstruct(tt.Scan(add_poisson_noise(part.project(beam), 1e4), beam), materials=2)
    return result, (result.labels != (part.image(tt.Grid((64, 64))) > 0)).sum()


@pytest.mark.slow
def test_shapes_that_a_short_arc_leaves_open_are_counted_as_uncertain():
    with pytest.warns(UserWarning, match="too short an arc"):
        result, wrong = arc_of(tt.simulation.foam(26.0, 0.04, holes=12), 20)
    assert 0.5 < result.uncertainty.sum() / wrong < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_an_oval_on_a_short_arc_is_not_stretched_to_twice_its_size_and_is_not_called_sound():
    result, wrong = arc_of(Phantom([Ellipse(0.04, (24, 14), (0, 0), 0.5), Ellipse(-0.04, (5, 4), (3, 0), 0.5)]), 30)
    assert wrong < 0.4 * math.pi * 24 * 14
    assert "along the rays" in " ".join(result.reasons)
