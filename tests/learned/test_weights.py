import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchtomo.learned import Denoiser, ShapePrior, load_prior, save_prior
from torchtomo.learned.weights import SHIPPED


@pytest.fixture
def file(tmp_path):
    save_prior(ShapePrior((4, 8)), tmp_path / "prior.pt")
    return tmp_path / "prior.pt"


def test_a_network_comes_back_as_it_was(tmp_path):
    network, x = Denoiser((4, 8)), torch.rand(1, 1, 8, 8)
    torch.nn.init.normal_(network.unet.last.weight)
    save_prior(network, tmp_path / "a b.pt")
    assert torch.equal(load_prior("denoiser", tmp_path / "a b.pt")(x, 0.1), network(x, 0.1))
    assert [path.name for path in tmp_path.iterdir()] == ["a b.pt"]


def test_a_file_of_version_1_still_opens():
    network = load_prior("shapes", Path(__file__).parent / "fixtures" / "version-1.pt")
    # Its last layer is zero, so it passes on the estimate's log-odds.
    assert network(torch.ones(1, 13, 2, 2)).unique().tolist() == [2.0]


@pytest.mark.parametrize("kind", ["denoiser", "shapes"])
def test_the_shipped_files_are_small_and_hold_only_data(kind):
    assert (SHIPPED / f"{kind}.pt").stat().st_size < 5e6
    assert torch.load(SHIPPED / f"{kind}.pt", weights_only=True)["kind"] == kind


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "format version 2"),
        ({"kind": "denoiser"}, "'denoiser', but 'shapes' is needed"),
        ({"architecture": {"widths": [4, 9]}}, "do not fit"),
        ({"architecture": {"widths": [10**6, 10**6]}}, "do not fit"),
        ({"architecture": {"widths": [4] * 10**4}}, "do not fit"),
        ({"architecture": None}, "do not fit"),
        ({"weights": {}}, "do not fit"),
        ({"format": None}, "not a file from save_prior"),
        ({"format": None, "pytorch-lightning_version": "2"}, "checkpoint; name the prior.pt"),
        ({"weights": torch.nn.Identity()}, "something else than weights"),
    ],
)
def test_a_file_that_does_not_fit_is_explained(file, change, message):
    torch.save(torch.load(file) | change, file)
    with pytest.raises(ValueError, match=message):
        load_prior("shapes", file)


@pytest.mark.parametrize("length", [0, 3, 2000])
def test_a_file_cut_short_is_explained(file, length):
    file.write_bytes(file.read_bytes()[:length])
    with pytest.raises(ValueError, match="damaged"):
        load_prior("shapes", file)


def test_another_network_is_not_saved(tmp_path):
    with pytest.raises(TypeError, match="state_dict"):
        save_prior(torch.nn.Identity(), tmp_path / "prior.pt")


def test_without_the_extra_the_error_says_what_to_install():
    script = "import sys; sys.modules['lightning'] = None; import torchtomo as tt; "
    script += "tt.learned.load_prior('shapes'); tt.learned.train"
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert 'train needs lightning: in torchtomo\'s folder, run pip install ".[learned]"' in error
