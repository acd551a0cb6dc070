import runpy
import sys
from pathlib import Path

import pytest
import torch
import trimesh

import torchtomo as tt

FOLDER = Path(__file__).parents[2] / "experiments" / "learned"
pytestmark = pytest.mark.slow


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, line):
        monkeypatch.syspath_prepend(FOLDER)
        monkeypatch.setattr(sys, "argv", [name, *line.split(), "--device=cpu"])
        return runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__"), capsys.readouterr().out.splitlines()

    return run


def test_priors_are_trained_in_a_budget_and_then_scored(run, tmp_path):
    _, lines = run(
        "train_large", f"denoiser3d --size=8 --batch-size=1 --timed-steps=1 --budget=1e-4 --output={tmp_path}"
    )
    assert lines[-1].startswith("denoiser3d: wrote")
    assert tt.learned.load_prior("denoiser", tmp_path / "denoiser3d.pt").dims == 3
    script, lines = run("score", f"speed --size=8 --priors={tmp_path}")
    assert lines[-1].startswith("| A grey volume, 8³")
    assert script["Scorer"](tmp_path, "cpu", 8, 1)._prior("denoiser", 3) == tmp_path / "denoiser3d.pt"

    ring, grid = trimesh.creation.annulus(2, 4, 3).apply_translation([0.3, 1.1, -0.9]), tt.Grid((7, 11, 10))
    mesh, (x, y, z) = tt.Mesh(ring.vertices, ring.faces), grid.centres()
    inside = mesh.contains(torch.cartesian_prod(z, y, x).flip(1).numpy())
    assert script["voxels"](mesh, grid).flatten().tolist() == inside.tolist()


def test_the_benchmark_finds_the_kernels_of_a_step(run):
    _, lines = run("busy", "denoiser --size=8 --batch-size=1 --timed-steps=1")
    *_, kernels, busy = lines[-1].strip("| ").split(" | ")
    assert int(kernels.replace(",", "")) > 100
    assert int(busy.rstrip("%")) > 0
