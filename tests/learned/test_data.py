import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torchtomo.learned import MeasuredScans, NoisyImages, ShapeScans, SimulatedScans, random_ellipses, random_shapes
from torchtomo.learned.image_folder import ImageFolder

SQUARE = np.pad(np.ones((12, 12), np.uint8), 10)


@given(seed=st.integers(0, 2**62), size=st.sampled_from([1, 9, 64]))
def test_phantoms_lie_between_0_and_1_and_depend_on_the_seed_alone(seed, size):
    for draw in random_ellipses, random_shapes:
        image = draw(size, seed=seed)
        assert image.shape == (size, size)
        assert 0 <= image.min() <= image.max() <= 1
        assert torch.equal(image, draw(size, seed=seed))
    assert len(image.unique()) <= 3


def test_simulated_scans_have_the_projections_and_the_noise_of_their_images(scanner):
    A = scanner(32, 12)
    clean, noisy = (next(iter(SimulatedScans(A, photons=n).train_dataloader())) for n in (1e12, 1e3))
    assert 1e-4 < (A(clean["image"]) - clean["sinogram"]).norm() / clean["sinogram"].norm() < 0.06
    scaled = (noisy["sinogram"] - clean["sinogram"]) * (1e3 * (-clean["sinogram"]).exp()).sqrt()
    assert scaled.std() == pytest.approx(1, rel=0.1)


def test_shape_scans_show_their_layers_in_changing_geometries():
    batches = list(ShapeScans(size=48, epoch_steps=12).train_dataloader())
    for batch in batches:
        image = (batch["layers"] * torch.tensor(batch["levels"]).diff()[:, None, None]).sum(1)
        misfit = (batch["A"](image) - batch["sinogram"]).square().mean().sqrt()
        assert misfit < 0.06 * batch["sinogram"].max() + 2 * batch["noise"].max()
        assert (image * (1 - batch["outline"])).sum() < 0.01 * image.sum()
    assert len({batch["A"].data_shape for batch in batches}) > 6


def test_workers_change_nothing_and_each_epoch_is_new(scanner):
    A = scanner()
    A(torch.ones(16, 16))  # a worker is forked from a process whose kernels have run
    alone, helped = (SimulatedScans(A, epoch_steps=3, workers=n).train_dataloader() for n in (0, 2))
    first = list(alone)
    torch.testing.assert_close(list(helped), first)
    helped.sampler.set_epoch(1)
    others = [*helped, *SimulatedScans(A).val_dataloader()]
    assert not any(torch.equal(new["image"], old["image"]) for new in others for old in first)


def test_validation_slices_are_never_trained_on():
    data = MeasuredScans(torch.arange(20.0).view(20, 1, 1), epoch_steps=50)
    seen = [
        {int(v) for batch in one for v in batch["sinogram"]} for one in (data.train_dataloader(), data.val_dataloader())
    ]
    assert seen == [set(range(20)) - {9, 19}, {9, 19}]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.png", lambda path: Image.fromarray(255 * SQUARE).save(path)),
        ("a.PNG", lambda path: Image.fromarray(SQUARE.astype(np.uint16) * 40000 + 900).save(path)),
        ("a.png", lambda path: Image.fromarray(200 * SQUARE).convert("RGBA").save(path)),
        ("a.png", lambda path: Image.fromarray(200 * SQUARE).convert("P").save(path)),
        ("a.tif", lambda path: tifffile.imwrite(path, 0.02 * np.stack([SQUARE] * 5))),
        ("a.tiff", lambda path: tifffile.imwrite(path, np.dstack([SQUARE] * 3), photometric="rgb")),
        ("a.npy", lambda path: np.save(path, SQUARE > 0)),
    ],
)
def test_images_read_alike_however_they_were_saved(tmp_path, name, write):
    (tmp_path / "below").mkdir()
    write(tmp_path / "below" / name)
    (tmp_path / "._a.png").write_text("a file manager's notes")
    assert torch.equal(ImageFolder(tmp_path)(32, training=False), torch.from_numpy(SQUARE).float())


def test_a_grey_folder_serves_a_denoiser_and_is_segmented_for_shapes(tmp_path):
    np.save(tmp_path / "a.npy", SQUARE + 0.05 * np.random.default_rng(0).normal(size=SQUARE.shape))
    assert len(next(iter(NoisyImages(tmp_path, size=8).train_dataloader()))["image"].unique()) > 100
    batch = next(iter(ShapeScans(tmp_path, size=32).train_dataloader()))
    assert batch["levels"] == [0, 1]
    assert not torch.equal(*batch["layers"])
    assert 0.6 * 144 < batch["layers"][0].sum() < 1.02 * 144


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda folder: None, "holds no images"),
        (lambda folder: (folder / "a.png").write_text("text"), r"a\.png cannot be read"),
        (lambda folder: (folder / "a.tif").write_bytes(b""), r"a\.tif cannot be read"),
        (lambda folder: np.save(folder / "a.npy", np.full((4, 4), np.nan)), "NaN"),
        (lambda folder: np.save(folder / "a.npy", np.ones(4)), "not an image"),
        (lambda folder: np.save(folder / "a.npy", np.ones((4, 4))), "blank"),
    ],
)
def test_a_bad_folder_is_explained_at_once(tmp_path, write, message):
    write(tmp_path)
    with pytest.raises(ValueError, match=message):
        NoisyImages(tmp_path)
