import runpy
import sys
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def test_gradient_descent_recovers_offset_and_jitter():
    offset, before, after = runpy.run_path(str(EXPERIMENTS / "geometry_gradients.py"))["recover"]()
    assert offset == pytest.approx(3, abs=0.03)
    assert before == pytest.approx(0.5)
    assert after < before / 4


@pytest.mark.slow
def test_the_benchmark_times_every_case_beside_astra(monkeypatch, capsys):
    pytest.importorskip("astra")
    script = str(EXPERIMENTS / "benchmarks" / "projectors.py")
    monkeypatch.syspath_prepend(EXPERIMENTS / "benchmarks")
    monkeypatch.setattr(sys, "argv", [script, "astra", "--quick"])
    monkeypatch.setattr(
        "timing.best_times", lambda calls, seconds: {name: (call(), 1.0)[1] for name, call in calls.items()}
    )
    runpy.run_path(script, run_name="__main__")
    assert capsys.readouterr().out.count(", adjoint |") == 5
