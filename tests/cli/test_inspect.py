"""From a model to an outcome, by the commands alone."""

import csv
import shutil
from pathlib import Path

import matplotlib.image
import pytest

import torchtomo as tt

BLOCK = Path(__file__).parent.parent / "inspection" / "fixtures" / "block.stl"


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_a_simulated_scan_is_read_with_its_geometry(run):
    shutil.copy(BLOCK, ".")
    line = "simulate block.stl --size 24 --views 3 --bin-size 2 --source-to-origin 80 --source-to-detector 120"
    assert run(line).status == 0
    scan = tt.read_scan("block.h5")
    assert (scan.shape, scan.unit, scan.beam.bin_size, scan.beam.magnification) == ((24, 3, 24), "mm", 2, 1.5)
    assert scan.beam.angles.rad2deg().tolist() == pytest.approx([0, 60, 120])
    for more, cause in ("", "exists"), ("-o a.tif", "ends in .h5"), ("--overwrite --pore 3,17,12,10", "does not fit"):
        done = run(f"{line} {more}")
        assert (done.status, cause in done.err) == (1, True)


@pytest.mark.slow
def test_the_pore_that_is_planned_for_is_found_by_a_batch_on_dask(run):
    distributed = pytest.importorskip("distributed")
    setup = f"{BLOCK} --size 48 --material magnesium"
    assert run(f"plan {setup} --counts 3,20").status == 0
    few, six, many = (float(row["worst"]) for row in rows("plan/plan.csv"))
    assert few > six > many
    assert matplotlib.image.imread("plan/plan.png").std() > 0.1
    run(f"simulate {setup} -o good.h5")
    run(f"simulate {setup} -o porous.h5 --pore {1.2 * six},6,5,4 --seed 1")
    Path("limits.toml").write_text("pore_diameter = 9")
    local = {"n_workers": 2, "processes": False, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(threads_per_worker=1, **local) as cluster:
        line = f"inspect good.h5 lost.h5 porous.h5 --model {BLOCK} --limits limits.toml -o out --scheduler"
        done = run(line, cluster.scheduler_address)
    assert done.status == 1
    found = [(row["outcome"], row["defects"]) for row in rows("out/parts.csv")]
    assert found == [("pass", "0"), ("error", ""), ("pass", "1")]
    (pore,) = tt.Inspection.load("out/porous").defects
    assert (pore.x, pore.y, pore.z) == pytest.approx((6, 5, 4), abs=1)


@pytest.mark.slow
def test_the_demo_tells_its_three_brackets_apart(run):
    assert run("demo inspect").status == 0
    good, porous, dented = rows("demo-inspect/out/parts.csv")
    assert [row["outcome"] for row in (good, porous, dented)] == ["pass", "fail", "fail"]
    assert float(porous["largest_defect"]) == pytest.approx(2.4, rel=0.1)


def test_the_demo_replaces_no_limits_of_the_users(run):
    Path("limits.toml").write_text("wall = 2")
    assert ("not the demo's" in run("demo inspect -o .").err, Path("limits.toml").read_text()) == (True, "wall = 2")
