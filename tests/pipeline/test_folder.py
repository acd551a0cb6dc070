import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchtomo as tt

pytestmark = pytest.mark.usefixtures("no_drawing")

SIRT = {"method": "sirt", "iterations": 2}
UNFINISHED = "torchtomo-unfinished"


def at_chunk(number, action):
    """Return a callback that acts while the chunk of this number, from 1, is solved."""
    begun = []

    def callback(step):
        if step.iteration == 1:
            begun.append(step)
            if len(begun) == number:
                action()

    return callback


def interrupt():
    raise KeyboardInterrupt


def cut_short(scan, folder, chunk=2, **options):
    with pytest.raises(KeyboardInterrupt):
        tt.reconstruct(scan, output=folder, callbacks=[at_chunk(chunk, interrupt)], **SIRT | options)


def test_a_result_is_replaced_only_on_request_and_other_files_stay(rod, tmp_path, contents):
    (tmp_path / "notes.txt").write_text("mine")
    tt.reconstruct(rod(), method="fbp", materials=2, output=tmp_path)
    before = contents(tmp_path)
    products = {"measurements.csv", "preview.png", "report.html", "report.json"}
    assert set(before) == {"notes.txt", "image.tif", "labels.tif"} | products
    with pytest.raises(FileExistsError, match="--overwrite"):
        tt.reconstruct(rod(), output=tmp_path, **SIRT)
    assert contents(tmp_path) == before
    tt.reconstruct(rod(), output=tmp_path, overwrite=True, format="hdf5", **SIRT)
    assert set(os.listdir(tmp_path)) == {"notes.txt", "image.h5", "preview.png", "report.html", "report.json"}


def test_an_earlier_result_survives_a_failed_run(rod, tmp_path, contents):
    tt.reconstruct(rod(), method="fbp", output=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="iterations"):
        tt.reconstruct(rod(), method="sirt", iterations=-1, output=tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    cut_short(rod(40), tmp_path, overwrite=True)
    assert contents(tmp_path).items() > before.items()


def test_a_failed_run_leaves_no_folder(rod, tmp_path):
    cut_short(rod(), tmp_path / "new" / "out", chunk=1)
    assert not os.listdir(tmp_path)


def test_the_scan_is_never_overwritten(rod, tmp_path):
    import tifffile

    tifffile.imwrite(tmp_path / "image.tif", rod().sinogram.numpy())
    scan = tt.read_scan(tmp_path / "image.tif", angles="0:180", layout="views,bins", kind="line-integrals")
    with pytest.raises(FileExistsError, match="its own input"):
        tt.reconstruct(scan, method="fbp", output=tmp_path, overwrite=True)


def test_the_output_must_be_a_folder(rod, tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(NotADirectoryError, match="is a file"):
        tt.reconstruct(rod(), method="fbp", output=tmp_path / "out", overwrite=True)


def test_a_pixel_size_that_no_tiff_can_hold(rod, tmp_path):
    with pytest.raises(ValueError, match="another unit"):
        tt.reconstruct(rod(), method="fbp", grid=tt.Grid((8, 8), 1e-12), output=tmp_path)
    assert not os.listdir(tmp_path)


def test_two_runs_cannot_share_a_folder(rod, tmp_path):
    def second():
        with pytest.raises(FileExistsError, match=r"another run.* stale: delete .*lock and repeat"):
            tt.reconstruct(rod(), method="fbp", output=tmp_path, overwrite=True)
        refused.append(True)

    refused = []
    result = tt.reconstruct(rod(), output=tmp_path, callbacks=[at_chunk(1, second)], **SIRT)
    assert refused
    assert result.report["method"] == "sirt"


@pytest.mark.parametrize("format", ["tiff", "hdf5", "zarr"])
def test_an_interrupted_run_shows_no_result_and_resumes(rod, tmp_path, solved, format):
    cut_short(rod(40), tmp_path, format=format)
    assert os.listdir(tmp_path) == [UNFINISHED]
    assert not [path for path in tmp_path.rglob("*") if path.suffix in (".tif", ".h5", ".zarr", ".png")]
    with pytest.raises(FileNotFoundError, match="no finished result"):
        tt.Reconstruction.load(tmp_path)
    solved.clear()
    resumed = tt.reconstruct(rod(40), output=tmp_path, format=format, **SIRT)
    assert solved == [range(16, 32), range(32, 40)]
    assert torch.equal(resumed.image, tt.reconstruct(rod(40), **SIRT).image)
    assert UNFINISHED not in os.listdir(tmp_path)


def test_a_run_resumes_under_another_budget_with_its_first_estimates(rod, tmp_path, solved, monkeypatch):
    options = {"method": "sirt", "iterations": 2, "materials": 2}
    whole = tt.reconstruct(rod(40), **options)
    cut_short(rod(40), tmp_path, chunk=3, **options)  # the calibration comes first
    monkeypatch.setattr("torchtomo.pipeline.stack.StackJob.calibrate", None)
    solved.clear()
    resumed = tt.reconstruct(rod(40), output=tmp_path, memory="1MB", **options)
    assert solved[0].start == 16
    assert len(solved) > 2
    assert resumed.report["levels"] == whole.report["levels"]
    torch.testing.assert_close(resumed.image, whole.image)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_process_resumes_without_redoing_its_chunks(rod_file, tmp_path, solved):
    script = f"""
import os, signal, torchtomo as tt
steps = []
def die(step):
    steps.append(step)
    if len(steps) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
tt.reconstruct(tt.read_scan(**{rod_file!r}), output="out", callbacks=[die], **{SIRT!r})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    assert os.listdir(tmp_path / "out") == [UNFINISHED]
    resumed = tt.reconstruct(tt.read_scan(**rod_file), output=tmp_path / "out", **SIRT)
    assert solved == [range(32, 40)]
    assert torch.equal(resumed.image, tt.reconstruct(tt.read_scan(**rod_file), **SIRT).image)


def test_a_kill_at_any_step_of_replacing_a_result_loses_neither(rod, tmp_path, monkeypatch, solved):
    out, moments, rename = tmp_path / "out", [], Path.rename
    old = tt.reconstruct(rod(), method="fbp", materials=2, output=out).image

    def rename_and_copy(path, target):
        rename(path, target)
        moments.append(shutil.copytree(out, tmp_path / str(len(moments))))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", rename_and_copy)
        new = tt.reconstruct(rod(), output=out, overwrite=True, **SIRT).image
    assert len(moments) == 10  # six files out, four in
    assert torch.equal(tt.Reconstruction.load(moments[-1]).image, new)
    solved.clear()
    for folder in moments[:-1]:
        assert not (folder / "report.json").exists()
        with pytest.raises(FileExistsError):
            tt.reconstruct(rod(), output=folder, **SIRT)
        assert torch.equal(tt.Reconstruction.load(folder).image, old)
        assert torch.equal(tt.reconstruct(rod(), output=folder, overwrite=True, **SIRT).image, new)
    assert not solved


def test_other_settings_or_data_never_mix_with_unfinished_work(rod_file, tmp_path, solved):
    out = tmp_path / "out"
    cut_short(tt.read_scan(**rod_file), out)
    with pytest.raises(FileExistsError, match="differs in its options"):
        tt.reconstruct(tt.read_scan(**rod_file), output=out, method="sirt", iterations=3)
    b = np.load(rod_file["path"])
    b[0] *= 2
    np.save(rod_file["path"], b)
    with pytest.raises(FileExistsError, match="differs in its scan"):
        tt.reconstruct(tt.read_scan(**rod_file), output=out, **SIRT)
    solved.clear()
    tt.reconstruct(tt.read_scan(**rod_file), output=out, overwrite=True, **SIRT)
    assert solved[0] == range(16)


def test_a_result_too_large_for_the_disk_is_refused_at_once(rod, tmp_path, monkeypatch, solved):
    usage = shutil.disk_usage(tmp_path)._replace(free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(OSError, match=r"needs 163.9KB, but the disk .* has 100KB free"):
        tt.reconstruct(rod(40), output=tmp_path, **SIRT)
    assert not solved


@pytest.mark.parametrize("format", ["tiff", "hdf5", "zarr"])
@pytest.mark.parametrize(("chunk", "room"), [(0, 100), (0, 600), (2, 100)])
def test_a_disk_that_fills_gives_a_clear_error_and_keeps_the_work(rod, tmp_path, solved, format, chunk, room):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill():  # the system now refuses writes, as it does on a full disk
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))

    expected = tt.reconstruct(rod(40), **SIRT).image
    try:
        if not chunk:
            fill()
        with pytest.raises(OSError, match=r"the disk is full .* not finished"):
            tt.reconstruct(rod(40), output=tmp_path, format=format, callbacks=[at_chunk(chunk, fill)], **SIRT)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir(tmp_path) == ([UNFINISHED] if chunk else [])
    solved.clear()
    assert torch.equal(tt.reconstruct(rod(40), output=tmp_path, format=format, **SIRT).image, expected)
    assert solved[0].start == (16 if chunk else 0)


def test_a_disk_that_fills_at_the_very_end_spares_the_earlier_result(rod, tmp_path, monkeypatch):
    def no_space(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    old = tt.reconstruct(rod(), method="fbp", output=tmp_path).image
    monkeypatch.setattr("torchtomo.pipeline.preview.save_panels", no_space)
    with pytest.raises(OSError, match="the disk is full"):
        tt.reconstruct(rod(), output=tmp_path, overwrite=True, **SIRT)
    assert torch.equal(tt.Reconstruction.load(tmp_path).image, old)
