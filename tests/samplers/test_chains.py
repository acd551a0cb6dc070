import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchtomo as tt

# tt.anneal(IDENTITY, DATA, temperature=1, chains=2, evaluations=100).save(...)
VERSION_1 = Path(__file__).parent / "fixtures" / "chains_v1.npz"
IDENTITY, DATA = tt.MatrixOperator(torch.eye(4) * 10, (2, 2), (4,)), torch.tensor([10.0, 0, 0, 10])


def test_best_mean_std_and_probabilities_of_known_images():
    x0 = torch.tensor([[[1.0, 0], [0, 1]], [[1, 1], [0, 0]], [[1, 1], [1, 0]]])
    b = torch.tensor([[10.0, 0, 0, 10], [10, 10, 10, 0]])
    chains = tt.gibbs(IDENTITY, b, x0=x0[:, None], chains=3, iterations=0)
    assert chains.errors.tolist() == [[0, 300], [200, 100], [300, 0]]
    assert torch.equal(chains.best, x0[[0, 2]])
    torch.testing.assert_close(chains.mean[0], torch.tensor([[3, 2], [1, 1]]) / 3)
    torch.testing.assert_close(chains.std[0], torch.tensor([[0, 1], [1, 1]]) * 2**0.5 / 3)
    torch.testing.assert_close(chains.probabilities[1], torch.tensor([[[0, 1], [2, 2]], [[3, 2], [1, 1]]]) / 3)


def test_grey_chains_have_no_labels():
    with pytest.raises(AttributeError, match="grey values"):
        _ = tt.metropolis(IDENTITY, DATA).labels


def test_a_file_of_version_1_opens_and_resumes():
    chains = tt.Chains.load(VERSION_1)
    assert (chains.method, chains.evaluations.tolist()) == ("anneal", [100, 100])
    assert torch.equal(chains.best, torch.eye(2))
    assert tt.anneal(IDENTITY, DATA, temperature=1, chains=2, evaluations=150, resume=chains).evaluations.tolist() == [
        150,
        150,
    ]


def test_other_files_are_refused(tmp_path):
    path, arrays = tmp_path / "chains.npz", dict(np.load(VERSION_1))
    for content in b"", b"text", VERSION_1.read_bytes()[:-100]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a whole file"):
            tt.Chains.load(path)
    np.savez(path, **{name: array for name, array in arrays.items() if name != "residual"})
    with pytest.raises(ValueError, match="not a whole file"):
        tt.Chains.load(path)
    np.savez(path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"version": 2})})
    with pytest.raises(ValueError, match="format version 2"):
        tt.Chains.load(path)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    path = tmp_path / "chains.npz"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(OSError, match="disk full"):
        tt.Chains.load(VERSION_1).save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]
