import re

import matplotlib.image
import pytest


@pytest.mark.slow
def test_the_demo_beats_fbp_and_can_be_repeated(run):
    assert run("demo --slice --size 48 --seed 1 -q").status == 0
    done = run("demo --size 40 -q")
    fbp, ours = map(float, re.findall(r"MCC ([\d.]+)", done.out))
    assert ours > max(0.95, fbp)
    height, width, _ = matplotlib.image.imread("demo/demo.png").shape
    assert width > 2 * height


def test_the_demo_replaces_no_other_result(run, raw):
    run("reconstruct scan.h5 --method fbp -o demo")
    done = run("demo")
    assert done.status == 1
    assert "not the demo's" in done.err
