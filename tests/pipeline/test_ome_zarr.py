"""Results in OME-Zarr, held to the validator and the reader of that format's makers."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr

import torchtomo as tt

pytestmark = pytest.mark.usefixtures("no_drawing")

FIXTURES = Path(__file__).parent / "fixtures"
FBP = {"method": "fbp", "levels": [0, 0.5], "format": "zarr"}


def bars(first):
    """The scan of the fixtures: bars that get denser from slice to slice, in numbers that every machine holds."""
    b = torch.arange(first, 19.0)[:, None, None] * torch.tensor([0.0, 0, 1, 2, 2, 1, 0, 0]).expand(4, 8) / 16
    return tt.Scan(b, tt.ParallelBeam(torch.arange(4) * torch.pi / 4, 8), unit="mm")


@pytest.mark.parametrize("slices", [None, 3])
def test_the_validator_accepts_it(rod, tmp_path, slices):
    models = pytest.importorskip("ome_zarr_models.v04")
    tt.reconstruct(rod(slices), output=tmp_path, method="fbp", materials=2, format="zarr")
    image = models.Image.from_zarr(zarr.open_group(tmp_path / "image.zarr", mode="r"))
    assert image.labels.attributes.labels == ["materials"]
    labels = models.ImageLabel.from_zarr(zarr.open_group(tmp_path / "image.zarr/labels/materials", mode="r"))
    assert labels.attributes.multiscales[0].datasets == image.attributes.multiscales[0].datasets


@pytest.mark.slow
def test_the_reader_behind_napari_finds_the_pyramid_the_scale_and_the_labels(rod, tmp_path):
    io, reader = pytest.importorskip("ome_zarr.io"), pytest.importorskip("ome_zarr.reader")
    scan = tt.Scan(rod(2).sinogram, rod().beam, unit="µm", slice_spacing=3.0)
    options = {"method": "fbp", "materials": 2, "grid": tt.Grid((600, 301), 0.0625)}
    result = tt.reconstruct(scan, output=tmp_path, format="zarr", **options)
    image, _, labels = reader.Reader(io.parse_url(tmp_path / "image.zarr"))()
    assert [level.shape for level in image.data] == [(2, 600, 301), (2, 300, 151), (2, 150, 76)]
    assert [axis["unit"] for axis in image.metadata["axes"]] == ["micrometer"] * 3
    scale, shift = image.metadata["coordinateTransformations"][2]
    assert (scale["scale"], shift["translation"]) == ([3, 0.25, 0.25], [-1.5, -298 * 0.0625, -148.5 * 0.0625])
    assert any(isinstance(spec, reader.Label) for spec in labels.specs)
    np.testing.assert_array_equal(labels.data[0], result.labels)
    np.testing.assert_allclose(image.data[2][..., :75], torch.nn.functional.avg_pool2d(result.image, 4), atol=1e-7)
    share = torch.nn.functional.avg_pool2d(result.labels.float(), 2).numpy()
    np.testing.assert_array_equal(np.asarray(labels.data[1])[..., :150][share != 0.5], share[share != 0.5] > 0.5)


def test_a_result_in_plain_zarr_opens_and_is_replaced_whole(tmp_path):
    folder = shutil.copytree(FIXTURES / "result-1-zarr", tmp_path / "out")
    old = tt.Reconstruction.load(folder)
    np.testing.assert_array_equal(old.image, zarr.open_array(folder / "image.zarr")[...])
    np.testing.assert_array_equal(old.labels, old.image > 0.25)
    old.save(folder, format="zarr", overwrite=True)
    products = {"measurements.csv", "preview.png", "report.html", "report.json"}
    assert {path.name for path in folder.iterdir()} == {"image.zarr"} | products
    assert torch.equal(tt.Reconstruction.load(folder).labels, old.labels)
    old.save(folder, overwrite=True)
    assert not (folder / "image.zarr").exists()


def test_an_unfinished_run_in_plain_zarr_resumes(tmp_path, solved):
    folder = shutil.copytree(FIXTURES / "unfinished-1-zarr", tmp_path / "out")
    (partial,) = folder.rglob("image.zarr.partial")
    finished = zarr.open_array(partial)[:2]
    with pytest.raises(FileExistsError, match="with the torchtomo that began it"):
        tt.reconstruct(bars(16), output=folder, seed=1, **FBP)
    result = tt.reconstruct(bars(16), output=folder, **FBP)
    assert solved == [range(2, 3)]
    np.testing.assert_array_equal(result.image[:2], finished)
    np.testing.assert_allclose(result.image[2], finished[0] * 18 / 16, atol=1e-6)
    np.testing.assert_array_equal(result.labels, result.image > 0.25)
