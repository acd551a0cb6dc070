import numpy as np
import pytest
import torch

import torchtomo as tt


@pytest.fixture(scope="session")
def rod():
    """Return a function that scans a rod of radius 9 whose attenuation in slice i is ``0.02 + 0.001 i``."""

    def scan(slices=None, views=24):
        beam = tt.ParallelBeam(torch.arange(views) * torch.pi / views, 32)
        b = tt.simulation.disc(9.0, centre=(2.0, 1.0)).project(beam)
        return tt.Scan(0.02 * b if slices is None else (0.02 + 0.001 * torch.arange(slices))[:, None, None] * b, beam)

    return scan


@pytest.fixture
def rod_file(rod, tmp_path):
    """The keywords of `read_scan` for 40 slices of the rod, which make three chunks."""
    np.save(tmp_path / "rod.npy", rod(40).sinogram.numpy())
    return {
        "path": str(tmp_path / "rod.npy"),
        "layout": "slices,views,bins",
        "angles": "0:180",
        "kind": "line-integrals",
    }


@pytest.fixture(scope="session")
def contents():
    """Return a function that reads every file below a folder."""
    return lambda folder: {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def no_drawing(monkeypatch):
    """Drawing a preview takes longer than all the rest of a small run."""
    monkeypatch.setattr("torchtomo.pipeline.preview.save_panels", lambda path, *_, title: path.write_text(title))


@pytest.fixture
def solved(monkeypatch):
    """The chunks that this process solves from now on."""
    from torchtomo.pipeline.job import Job

    chunks, solve = [], Job.solve
    monkeypatch.setattr(Job, "solve", lambda job, slices, *rest: chunks.append(slices) or solve(job, slices, *rest))
    return chunks
