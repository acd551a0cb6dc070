import csv
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_error_falls_with_the_views(run, raw):
    done = run("study scan.h5 --materials 2 --slices 0 --counts 2,8 --axis 25.5 --chains 2 -q")
    few, more = csv.DictReader(Path("study/study.csv").read_text().splitlines())
    assert (done.status, few["views"], more["views"]) == (0, "2", "8")
    assert float(more["wrong"]) < min(0.03, float(few["wrong"]))
    assert (few["verdict"] != "sound", more["verdict"]) == (True, "sound")
    assert [line.split()[-1] for line in done.out.splitlines()[1:3]] == [few["verdict"], "sound"]
    assert Path("study/study.png").stat().st_size > 5000
    assert "already holds" in run("study scan.h5 --materials 2").err


def test_a_scan_with_too_few_views_to_judge_by_is_refused(run, raw):
    done = run("study scan.h5 --materials 2 --counts 8,40")
    assert (done.status, "can go up to 30" in done.err, Path("study").exists()) == (1, True, False)


def test_a_full_scan_that_failed_stops_the_study(run, raw):
    done = run("study scan.h5 --materials 2 --slices 0 --counts 8 --axis 15 --chains 2 --size 26 --pixel-size 2 -q")
    assert (done.status, done.out, Path("study").exists()) == (1, "", False)
    assert "the full scan failed" in done.err
