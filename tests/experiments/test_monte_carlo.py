import pytest

pytestmark = pytest.mark.papers


def assert_beats_fbp(rows):
    fbp, *others = (float(row["Distance (%)"]) for row in rows)
    assert len(others) == 3
    assert max(others) < fbp


def test_the_quick_run_needs_no_measured_data(quick_run, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHTOMO_DATA", str(tmp_path))
    tables = quick_run("monte_carlo")
    assert_beats_fbp(tables["A simulated part, against FBP of all views"])
    graded = tables["Mean square error of the average of so many chains"][1]
    assert float(graded["10"]) < float(graded["2"]) < float(graded["1"])
    assert all(float(row["Gain in steps"]) > 0 for row in tables["Multigrid against plain, to an equal residual"])
    figures = {"phantoms", "moves", "multigrid", "averages", "volume-cuts", "volume"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures


@pytest.mark.filterwarnings("ignore:.*unusable")
def test_the_quick_run_reconstructs_the_measured_rod(quick_run, data, monkeypatch):
    monkeypatch.setenv("TORCHTOMO_DATA", str(data))
    assert_beats_fbp(quick_run("monte_carlo")["The measured rod, against FBP of all views"])
