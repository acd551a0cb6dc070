import pytest

pytestmark = pytest.mark.papers


def test_the_quick_run_gives_the_papers_worked_values(quick_run, tmp_path):
    tables = quick_run("art")
    crossing = tables["Lines: the twentieth sweep"][1]
    assert (float(crossing["x"]), float(crossing["y"])) == pytest.approx((7 / 3, 4 / 3), abs=1e-4)
    # The first column is white in the bottom row (one way to go on) or in one of the other two (two ways each).
    assert tables["The 3×3 puzzle"][0]["Patterns"] == "5"
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "lines",
        "puzzle",
        "crescent",
        "variations",
        "convergence",
    }
