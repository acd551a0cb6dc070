import pytest

pytestmark = pytest.mark.slow


def test_the_quick_run_favours_part_over_random_search(quick_run, tmp_path):
    tables = quick_run("part")
    # As in the paper's Table 1, for the plainest phantom.
    assert tables["The better method by Wilcoxon's test"][0]["PART or RS"] == "PART"
    assert len(tables["Errors at 16×16×8"]) == 4 * 4
    # With p2 = 1 the data play no part.
    for row in tables["The (p1, p2) plane: mean errors"]:
        assert float(row["p2 = 0"]) < float(row["p2 = 1"].replace(",", ""))
    assert {path.stem for path in tmp_path.glob("*.png")} == {"p1", "convergence", "first-runs-16", "plane"}
