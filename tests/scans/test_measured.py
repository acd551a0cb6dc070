"""Files from real instruments, held to what their publishers say of them."""

from functools import cache

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from skimage.filters import threshold_otsu

import torchtomo as tt
from torchtomo.geometry.detector import axis_of, with_axis, with_detector
from torchtomo.io.readers.text.angle_files import read_angle_file

pytestmark = pytest.mark.filterwarnings("ignore:.*unusable")

SCANS = {
    "tooth": ("tooth/tooth.h5", {}, 0, 296),
    "neutron": ("neutron/sinogram_360_neutron_image.tif", {"angles": "0..360"}, 0, 245),
    "rod": ("rod", {}, 67, 86),
    "rod as MRC": ("rod/projections.mrc", {}, 67, 86),
}


@cache
def corrected(path, **options):
    return tt.preprocess(tt.read_scan(path, **options))


@pytest.fixture(params=SCANS)
def measured(request, data):
    """One corrected slice, and the rough axis of the scan."""
    path, options, index, axis = SCANS[request.param]
    return tt.preprocess(corrected(data / path, **options), slices=index), axis


def test_the_axis_found_gives_the_sharpest_image(measured):
    scan, rough = measured
    axis = axis_of(scan.beam)
    assert axis == pytest.approx(rough, abs=0.5)

    def negative_energy(shift):
        A = tt.Projector(with_axis(scan.beam, axis + shift), scan.default_grid(scan.beam.n_bins * 5 // 8))
        x = tt.fbp(A, scan.sinogram, filter="hann")
        # A wrong axis blurs the image of a full turn, and draws dark arcs into that of half a turn.
        return -x.diff().square().sum() if scan.beam.angles.max() > 6 else x.clamp(max=0).square().sum()

    assert negative_energy(0) < min(negative_energy(-1), negative_energy(1))


@pytest.mark.slow
def test_the_axis_agrees_with_algotom_to_a_bin(measured):
    calculation = pytest.importorskip("algotom.prep.calculation")
    scan, _ = measured
    half_turn = scan.beam.angles - scan.beam.angles[0] < torch.pi + 1e-3
    theirs = calculation.find_center_vo(scan.sinogram[half_turn].numpy(), ncore=1)
    assert axis_of(scan.beam) == pytest.approx(theirs, abs=1)


def test_htc_gives_its_authors_segmentation_with_no_correction(data):
    scan = tt.preprocess(tt.read_scan(data / "htc2022/htc2022_ta_full.mat"))
    beam = scan.beam
    assert (scan.shape, scan.steps, scan.unit) == ((721, 560), (), "mm")
    assert (beam.bin_size, beam.source_to_origin, beam.source_to_detector) == (0.2, 410.66, 553.74)
    x = tt.fbp(tt.Projector(beam, scan.default_grid(512)), scan.sinogram).numpy()
    truth = imread(data / "htc2022/htc2022_ta_full_recon_fbp_seg.png").reshape(512, 512, -1)[..., 0] > 0.5
    assert np.corrcoef((x > threshold_otsu(x)).ravel(), truth.ravel())[0, 1] > 0.99


def test_the_axis_of_a_measured_fan_is_found_where_its_authors_centred_it(data):
    scan = tt.read_scan(data / "htc2022/htc2022_tb_full.mat")
    axis = tt.scans.find_axis(scan.sinogram[:, 20:], with_detector(scan.beam, n_bins=540))
    assert axis == pytest.approx(279.5 - 20, abs=0.5)


def test_the_neutron_cameras_dead_columns_are_found(data):
    scan = tt.preprocess(tt.read_scan(data / SCANS["neutron"][0], angles="0..360"))
    # Beside the two known ones, column 139 counts a quarter less than its neighbours in views 300 to 396.
    assert scan.ignore.any(0).nonzero().flatten().tolist() == [139, 314, 346]
    assert scan.sinogram[:, :30].mean().abs() < 0.01


def test_the_rod_reads_alike_from_tiffs_and_from_mrc(data):
    scans = [corrected(data / path) for path in ("rod", "rod/tiffs", "rod/projections.mrc")]
    degrees = np.loadtxt(data / "rod/angles.txt")[10:101]
    for scan in scans:
        assert (scan.shape, scan.repaired) == ((135, 91, 160), 91)
        np.testing.assert_allclose(scan.beam.angles.rad2deg(), degrees)
        assert scan.sinogram[..., :5].mean().abs() < 0.02  # though air transmits 0.67
        assert (scan.sinogram - scans[0].sinogram).abs().mean() < 0.01


def test_nexus_without_a_definition_is_read_through_its_link(data):
    scan = tt.read_scan(data / "nexus/k11-18014.nxs")
    assert scan.shape == (22, 3001, 26)
    assert (scan.steps[0]["flats"], scan.steps[0]["darks"]) == (100, 100)
    assert "gts_theta_value" in scan.found["angles"]
    assert scan.load(0, 1).sinogram.isfinite().all()


def test_nexus_whose_link_dangles_names_the_missing_file(data):
    with pytest.raises(FileNotFoundError, match=r"pco1-24888\.hdf"):
        tt.read_scan(data / "nexus/24888.nxs")


def test_rawtlt(data):
    path = data / "angles/HAADF.rawtlt"
    assert read_angle_file(path).values.tolist() == np.loadtxt(path).tolist()
