import pytest

pytestmark = pytest.mark.papers


def test_the_quick_run_reconstructs_the_measured_molar(quick_run, data, monkeypatch):
    monkeypatch.setenv("TORCHTOMO_DATA", str(data))
    rows = {
        row["Method"]: row for row in quick_run("monte_carlo_cone")["The molar from 8 views, against FDK of all views"]
    }
    for method in "plain", "multigrid":
        assert float(rows[method]["Distance (%)"]) < float(rows["FDK"]["Distance (%)"])
        assert float(rows[method]["MCC"]) > 0.9
