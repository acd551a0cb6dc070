"""Results as NRRD and NIfTI, and in Hounsfield units."""

import nrrd
import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.io.writers import read_grid, read_volume

PLACE = (0.5, -0.3, 0.2)  # cm
GRID = tt.Grid((14, 18, 22), (0.12, 0.1, 0.08), (0.3, -0.2, 0.1))


@pytest.fixture(scope="module")
def scan():
    beam = tt.ConeBeam(torch.arange(48) * torch.pi / 24, 32, 40, 0.16, source_to_origin=20, source_to_detector=40)
    return tt.Scan(tt.simulation.ball(0.45, 0.2, centre=PLACE).project(beam), beam, unit="cm")


@pytest.fixture(scope="module")
def result(scan):
    return tt.reconstruct(scan, method="fbp", levels=[0, 0.2], grid=GRID)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:builtin type")
@pytest.mark.parametrize("format", ["nrrd", "nifti"])
def test_itk_finds_a_ball_where_it_lay(result, format, tmp_path):
    itk = pytest.importorskip("itk")
    result.save(tmp_path, format=format)
    reader = (itk.NrrdImageIO if format == "nrrd" else itk.NiftiImageIO).New()
    reader.SetFileName(str(tmp_path / tt.Reconstruction.load(tmp_path).report["files"]["labels"]))
    reader.ReadImageInformation()
    origin, spacing, directions = (
        np.array([read(axis) for axis in range(3)])
        for read in (reader.GetOrigin, reader.GetSpacing, reader.GetDirection)
    )
    index = result.labels.nonzero().double().mean(0).numpy()[::-1]
    assert spacing == pytest.approx([0.8, 1.0, 1.2])
    assert origin + (index * spacing) @ directions == pytest.approx(np.multiply(PLACE, 10), abs=0.1)
    assert np.linalg.det(directions) == pytest.approx(1)


@pytest.mark.parametrize("format", ["nrrd", "nifti"])
def test_a_result_opens_again_and_gives_way_to_another(result, format, tmp_path):
    result.save(tmp_path, format=format)
    stored = tt.Reconstruction.load(tmp_path)
    assert torch.equal(stored.image, result.image)
    assert stored.measurements == result.measurements
    result.save(tmp_path, overwrite=True)
    assert not [*tmp_path.glob("*.nrrd"), *tmp_path.glob("*.nii")]


def test_labels_name_their_segments_and_may_come_back_with_their_axes_turned(result, tmp_path):
    result.save(tmp_path, format="nrrd")
    labels, header = nrrd.read(str(tmp_path / "labels.seg.nrrd"))
    assert (header["Segment0_Name"], header["Segment0_LabelValue"], "Segment1_ID" in header) == (
        "material 1",
        "1",
        False,
    )
    x, y, z = header["space directions"]
    turned = {"space": header["space"], "space directions": [-z, x, y], "space origin": header["space origin"] + 13 * z}
    nrrd.write(str(edited := tmp_path / "edited.nrrd"), labels[:, :, ::-1].transpose(2, 0, 1), turned)
    np.testing.assert_array_equal(read_volume(edited), result.labels)
    assert read_grid(edited)[0].centre == pytest.approx((3, -2, 1))


def test_water_is_0_and_air_minus_1000_hounsfield_units(scan, tmp_path):
    held = tt.reconstruct(scan, method="fbp", grid=GRID, hounsfield=0.2)
    stored = tt.reconstruct(scan, method="fbp", grid=GRID, hounsfield=0.2, output=tmp_path / "a", format="nifti")
    stored.save(tmp_path / "b")
    for image in held.image, stored.image, tt.Reconstruction.load(tmp_path / "b").image:
        assert (image[6, 9, 13], image[:, :2].median()) == pytest.approx((0, -1000), abs=30)
    with pytest.raises(ValueError, match="scales a grey image"):
        tt.reconstruct(scan, method="fbp", levels=[0, 0.2], hounsfield=0.2)
