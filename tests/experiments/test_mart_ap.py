import pytest

pytestmark = pytest.mark.papers


def test_the_quick_run_gives_the_papers_blur_and_beats_mart(quick_run, tmp_path):
    tables = quick_run("mart_ap")
    assert tables["Resolution at 20% contrast"][0]["Cycles/mm"] == "1.19"
    fewest = tables["Wrong pixels after thresholding"][2]
    assert float(fewest["MART-AP (%)"]) < float(fewest["MART (%)"])
    assert {path.stem for path in tmp_path.glob("*.png")} == {"shells", "mtf", "contact", "differences"}
