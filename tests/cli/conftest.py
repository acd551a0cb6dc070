from typing import NamedTuple

import h5py
import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return a function that runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line, *more: Run(main([*line.split(), *map(str, more)]), *capsys.readouterr())


@pytest.fixture
def raw(tmp_path):
    """Write scan.h5: 60 views of 2 slices of a disc of radius 12 and 0.04, with the axis on bin 25.5 of 48."""
    beam = tt.ParallelBeam(torch.arange(60) * torch.pi / 60, 48, offset=-2.0)
    b = tt.simulation.disc(12.0, 0.04, centre=(3.0, 0.0)).project(beam)[:, None].expand(60, 2, 48)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = (tt.simulation.photon_counts(b, 50_000) + 100).numpy().astype("uint16")
        file["exchange/data_white"] = np.full((2, 2, 48), 50_100, "uint16")
        file["exchange/data_dark"] = np.full((2, 2, 48), 100, "uint16")
        file["exchange/theta"] = 3.0 * np.arange(60)
    return tmp_path / "scan.h5"
