import runpy
from pathlib import Path

import pytest
import torch

PAPERS = Path(__file__).parents[2] / "experiments" / "papers"


@pytest.mark.papers
def test_the_quick_run_is_exact_from_many_sources_but_not_from_few(quick_run, tmp_path):
    few, many = quick_run("fan_beam_annealing")["Sources K: relative mean error (%)"]
    for model in ("line", "strip"):
        assert float(few[f"{model}, late stop"]) > 1
        assert float(many[f"{model}, late stop"]) == 0
    assert float(many["reconstruct, 0% noise"]) < float(few["line, late stop"])
    assert {path.stem for path in tmp_path.glob("*.png")} == {"distance", "start", "sources", "detectors", "images"}


def test_the_weights_of_a_strip_are_areas(monkeypatch):
    monkeypatch.syspath_prepend(PAPERS)
    script = runpy.run_path(str(PAPERS / "fan_beam_annealing.py"))
    A = script["operator"](20, script["Setting"](start=10, sources=3), "strip")
    # The strips cover half of the fan, and so half of any part of the image, near the source or far from it.
    corner = torch.zeros(20, 20)
    corner[:8, :8] = 1
    assert A(corner).sum(1).tolist() == pytest.approx([32] * 3, rel=0.01)
