import os
import re

import numpy as np
import pytest

import torchtomo as tt


def test_info_tells_what_was_found_assumed_and_corrected(run, raw):
    done = run("info scan.h5")
    assert done.status == 0
    for expected in r"Slices +2\n", "60, from 0° to 177°", "48 × 48 pixels of 1", "\nFound\n", "\nAssumed\n":
        assert re.search(expected, done.out)
    axis = re.search(r"\n  axis .*?(\d+\.?\d*)", done.out.partition("Preprocessing")[2])[1]
    assert float(axis) == pytest.approx(25.5, abs=0.5)
    assert os.listdir() == ["scan.h5"]


def test_info_follows_the_options(run, raw):
    out = run("info scan.h5 --views 4 --slices 1 --binning 2 --bin-size 0.25 --unit mm").out
    for expected in r"Slices +1\n", "4, from 0° to 135°", "24 × 24 pixels of 0.5 mm":
        assert re.search(expected, out)


def test_a_dangling_link_names_the_missing_file(run, data):
    done = run("info", data / "nexus" / "24888.nxs")
    assert (done.status, done.err.count("\n")) == (1, 1)
    assert re.search(r"\.hdf|\.h5", done.err)


def test_values_reach_the_preprocessing(run, raw):
    np.save("offsets.npy", np.full(48, 0.25))
    values = "--drop-views 0,58: --open-beam-level 0.125 --dead-pixels 7:10 --ring-offsets offsets.npy --pad-bins 3"
    status, out, err = run(f"info scan.h5 {values}")
    assert status == 0, err
    for expected in (
        "57, from 3° to 171°",
        "level.? 0.125",
        "share.? 0.0625",
        "strength.? 0.25",
        "before.? 3, after.? 3",
    ):
        assert re.search(expected, out)
    assert "switched off" in run("info scan.h5 --no-open-beam --air 0:4").err


def test_a_cone_is_shown_as_one_and_a_leaning_axis_in_brief(run, raw):
    cone = "info scan.h5 --bin-size 1 --source-to-origin 300 --source-to-detector 600 --no-find-axis"
    assert re.search(r"Rows +2\n.*ConeBeam", run(cone).out, re.S)
    assert re.search(r"VectorBeam3D +bin_size 1, row_size 1\n.*lean +30\n", run(f"{cone} --lean 30").out, re.S)


def test_the_scans_in_a_folders_folders_are_joined(run, tmp_path):
    beam = tt.ConeBeam([0.0, 1.0, 2.0], 12, 16, 2.0, source_to_origin=60, source_to_detector=120)
    for height in 0, 8:
        (folder := tmp_path / "tall" / f"at{height}").mkdir(parents=True)
        views = tt.simulation.ball(6.0, 0.1, centre=(0, 0, 4)).project(beam.raised(height)).transpose(0, 1)
        np.save(folder / "views.npy", views.numpy())
        lengths = "bin_size = 2\nsource_to_origin = 60\nsource_to_detector = 120"
        (folder / "geometry.toml").write_text(f'projections = "views.npy"\nangles = [0, 57.3, 114.6]\n{lengths}')
    done = run("info tall --heights 0,8")
    assert done.status == 0
    assert "2, joined" in done.out
    assert "20 × 16 × 16" in done.out
