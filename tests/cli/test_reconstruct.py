import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import tifffile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchtomo as tt


def report(folder="out"):
    return json.loads(Path(folder, "report.json").read_text())


def test_from_raw_counts_to_labels(run, raw):
    done = run("reconstruct scan.h5 --materials 2 --views 6 -o out")
    assert done.status == 0
    arrays = {"image.tif", "labels.tif", "uncertainty.tif"}
    assert set(os.listdir("out")) == arrays | {"measurements.csv", "preview.png", "report.html", "report.json"}
    assert tifffile.imread("out/labels.tif").sum((1, 2)) == pytest.approx([math.pi * 144] * 2, rel=0.04)
    assert report()["levels"] == pytest.approx([0, 0.04], abs=0.003)
    assert report()["beam"]["degrees"] == pytest.approx([0, 30, 60, 90, 120, 150])
    assert matplotlib.image.imread("out/preview.png").std() > 0
    assert "Residual" in done.out
    assert "it/s" in done.err
    (logs,) = Path("logs").iterdir()
    assert EventAccumulator(str(logs)).Reload().Tags()["scalars"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_estimates_can_be_reused_and_changed_one_by_one(run, raw):
    line = "reconstruct scan.h5 --views 6 --slices 0 -q --no-log"
    run(f"{line} --materials 2 -o first")
    assert run(f"{line} --estimates first --set noise=0.02 --set calibration.levels=0,0.041 -o second").status == 0
    first, second = report("first"), report("second")
    assert (second["estimates"], second["settings"]["noise"]) == ({}, 0.02)
    assert second["settings"]["smoothness"] == first["settings"]["smoothness"]
    assert second["levels"] == pytest.approx([0, 0.041])
    assert run(f"{line} --estimates second/report.json --method dart -o third").status == 0
    assert report("third")["levels"] == pytest.approx([0, 0.041])
    assert not os.path.exists("logs")


def test_the_command_gives_what_python_gives(run, raw):
    options = "--method sirt --iterations 4 --set bounds=0,none --size 20 --pixel-size 2 --axis 25 --format hdf5"
    assert run(f"reconstruct scan.h5 {options} --levels -0.001 0.04 -q -o out")[::2] == (0, "")
    expected = tt.reconstruct(
        tt.read_scan(raw, axis=25), method="sirt", iterations=4, bounds=(0, None), grid=tt.Grid((20, 20), 2.0)
    )
    assert torch.equal(tt.Reconstruction.load("out").image, expected.image)
    assert report()["levels"] == [-0.001, 0.04]


def test_a_result_is_replaced_only_with_overwrite(run, raw):
    run("reconstruct scan.h5 --method fbp -o out")
    assert "--overwrite" in run("reconstruct scan.h5 --method cgls -o out").err
    assert run("reconstruct scan.h5 --views 99 -o out --overwrite").status == 1
    assert report()["method"] == "fbp"
    assert run("reconstruct scan.h5 --method cgls -o out --overwrite").status == 0
    assert report()["method"] == "cgls"


def test_logs_that_cannot_be_written_only_warn(run, raw):
    Path("logs").touch()
    done = run("reconstruct scan.h5 --method sirt --iterations 2 -q -o out")
    assert done.status == 0
    assert done.err.startswith("Warning: cannot write to logs")


@pytest.mark.slow
def test_the_tooth_needs_no_option(run, data):
    assert run("reconstruct -o out", data / "tooth" / "tooth.h5").status == 0
    assert report()["settings"]["method"] == "fbp"
    assert report()["residual"] < 0.05
    assert tifffile.imread("out/image.tif").shape == (2, 640, 640)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="signals a process group")
def test_ctrl_c_ends_a_run_on_workers_with_one_line(tmp_path):
    pytest.importorskip("distributed")
    np.save(tmp_path / "scan.npy", np.tile(np.hanning(32), (8, 2000, 1)))
    line = "-m torchtomo reconstruct scan.npy --angles 0:180 --layout views,slices,bins --kind line-integrals"
    line += " --method sirt --workers 1 -q -o out"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background jobs ignore it
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("out/*/*/slices-*.npz")):
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        said = process.communicate()[1]
    assert (process.returncode, said.strip().count("\n")) == (130, 0)
    assert os.listdir(tmp_path / "out") == ["torchtomo-unfinished"]


def test_a_long_name_in_any_script_gets_a_log_folder(run, raw, tmp_path):
    name = raw.rename(raw.with_name("断层" * 40 + ".h5")).name
    assert run(f"reconstruct {name} --method sirt --iterations 2 -o out").status == 0
    (folder,) = (tmp_path / "logs").iterdir()
    assert folder.name.startswith("断层" * 10)


@pytest.mark.slow
def test_the_materials_are_counted_and_the_verdict_is_printed(run, raw):
    done = run("reconstruct scan.h5 --materials auto --views 6 --slices 0 --chains 2 -q --no-log -o out")
    assert (done.status, report()["materials"]) == (0, 2)
    assert ["Verdict", "sound"] in [line.split() for line in done.out.splitlines()]


@pytest.mark.slow
def test_an_empty_label_has_no_size_and_no_surface(run, raw):
    done = run("reconstruct scan.h5 --materials 3 --views 6 --chains 2 --mesh -q --no-log -o out")
    assert (done.status, report()["fractions"][2]) == (0, 0)
    assert "Label 2 is left empty" in done.err
    assert Path("out/material-1.stl").exists()
