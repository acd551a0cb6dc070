import inspect
import os
import subprocess
import sys

import numpy as np
import pytest

import torchtomo as tt
from torchtomo.cli.reconstruct import reconstruct
from torchtomo.pipeline.catalogue import METHODS


@pytest.mark.parametrize("command", [[], ["demo"], ["info"], ["reconstruct"]], ids=str)
def test_help_imports_nothing_heavy(command):
    line = [sys.executable, "-X", "importtime", "-m", "torchtomo", *command, "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert done.stdout.startswith("Usage: torchtomo")
    assert "click" in imported
    assert not imported & {"torch", "numpy", "numba", "h5py", "matplotlib"}


def test_version_and_no_arguments(run):
    assert run("--version") == (0, f"torchtomo {tt.__version__}\n", "")
    assert "reconstruct" in run("").err


def test_every_keyword_of_the_library_has_an_option():
    functions = tt.read_scan, tt.preprocess, tt.reconstruct
    keywords = {name for function in functions for name in inspect.signature(function).parameters}
    assert keywords - {option.name for option in reconstruct.params} == {
        "scan",
        "grid",
        "progress",
        "callbacks",
        "options",
    }


def test_every_solver_and_sampler_is_a_method():
    public = {name for name in tt.__all__ if name in (*tt.solvers.__all__, *tt.samplers.__all__) and name.islower()}
    assert public - {"langevin", "hamiltonian"} == set(METHODS) - {"auto"}  # those are for an energy in Python


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("missing.h5", 1, "missing.h5"),
        ("truncated.h5", 1, "truncated"),
        ("line.npy --angles 0:180", 1, "shape (5,)"),
        ("sinogram.npy --angles 0,60,120", 1, "3 angles"),
        ("sinogram.npy --angles nan.txt", 1, "nan"),
        ("scan.h5 --bin-size 2 --source-to-origin 10 --source-to-detector 20 --size 64", 1, "source"),
        ("scan.h5 --views 61", 1, "has only 60"),
        ("scan.h5 --size 0", 1, "size"),
        ("scan.h5 --size 10000000", 1, "grid"),
        ("scan.h5 --pixel-size nan", 1, "pixel_size"),
        ("scan.h5 --method magic", 1, "one of auto"),
        ("scan.h5 --method fbp --iterations 3", 1, "fbp has no option 'iterations'"),
        ("scan.h5 --method fbp --set filter=soft", 1, "hann"),
        ("scan.h5 --method sirt --set relaxation=fast", 1, "relaxation"),
        ("scan.h5 --materials 1", 1, "air included"),
        ("scan.h5 --device abacus", 1, "--device"),
        ("scan.h5 --memory lots", 1, "--memory"),
        ("scan.h5 --estimates scan.h5", 1, "not a report"),
        ("scan.h5 --workers 2 --scheduler x", 1, "not both"),
        ("scan.h5 --views many", 2, "--views"),
        ("scan.h5 --levels air,rock", 2, "list of numbers"),
        ("scan.h5 --set noise", 2, "name=value"),
        ("scan.h5 --set seed=1", 2, "--seed"),
        ("scan.h5 --set axis=20", 2, "--axis"),
        ("scan.h5 --set calibration.levels=0,1", 2, "--estimates"),
        ("scan.h5 --material 2", 2, "--materials"),
        ("", 2, "scan"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(run, raw, tmp_path, line, status, words):
    (tmp_path / "truncated.h5").write_bytes(raw.read_bytes()[:3000])
    (tmp_path / "nan.txt").write_text("0\n45\nnan\n135\n")
    np.save("line.npy", np.ones(5))
    np.save("sinogram.npy", np.tile(np.hanning(16), (4, 1)))
    done = run(f"reconstruct {line} -o out -q")
    assert (done.status, done.out) == (status, "")
    assert done.err.startswith("Error: ")
    assert done.err.count("\n") == 1
    assert words in done.err.lower()
    assert not os.path.exists("out")


def test_a_strange_file_name_stays_on_its_line(run):
    assert r"a\nb\x1b[2J.h5" in run("info", "a\nb\x1b[2J.h5").err


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [(KeyboardInterrupt, 130, "Interrupted"), (MemoryError, 1, "--memory"), (KeyError, 1, "TORCHTOMO_TRACEBACK")],
)
def test_other_endings(run, monkeypatch, error, status, words):
    def fail(*arguments):
        raise error

    monkeypatch.setattr("torchtomo.scans.read_scan", fail)
    done = run("info scan.h5")
    assert done.status == status
    assert words in done.err


def test_a_traceback_on_request(run, monkeypatch):
    monkeypatch.setenv("TORCHTOMO_TRACEBACK", "1")
    with pytest.raises(FileNotFoundError):
        run("info missing.h5")
