import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.simulation import Cylinder, Ellipsoid, Phantom, add_poisson_noise

CONE = tt.ConeBeam(torch.arange(36) * math.tau / 36, 28, 32, 2.0, source_to_origin=100, source_to_detector=200)
ROD = Phantom([Cylinder(0.04, (11.0, 9.0, 27.0), (0.0, 0.0, 17.0))])
HEIGHTS = [0.0, 17.3, 34.0]


def tall(seed=0):
    rng = np.random.default_rng(seed)
    places = np.column_stack([rng.uniform(-4.5, 4.5, (9, 2)), np.linspace(-6, 40, 9)])
    return ROD + Phantom([Ellipsoid(-0.04, (2.5,) * 3, tuple(place)) for place in places])


def cones(part, heights=HEIGHTS):
    return [tt.Scan(add_poisson_noise(part.project(CONE.raised(z)), 1e5).float(), CONE) for z in heights]


@pytest.mark.parametrize("heights", [HEIGHTS, HEIGHTS[:0:-1]], ids=["upwards", "downwards"])
def test_heights_are_found_from_the_overlap(heights):
    step = tt.join_scans(cones(tall(), heights)).steps[-1]
    assert step["found heights"] == pytest.approx([z - heights[0] for z in heights], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tv", "fbp"])
def test_a_joined_rod_has_no_seam(method):
    result = tt.reconstruct(tt.join_scans(cones(ROD), HEIGHTS), method=method)
    inside = Cylinder(1.0, (7.0, 5.0, 22.0), (0.0, 0.0, 17.0))
    core = Phantom([inside]).image(result.volume_grid) > 0.5
    levels = ((torch.as_tensor(result.image) * core).sum((1, 2)) / core.sum((1, 2))).nan_to_num(0.04)
    assert core.any((1, 2)).sum() >= 43
    assert (levels / 0.04 - 1).abs().max() < 0.03


def test_stacks_are_blended_on_one_axis():
    beam = tt.ParallelBeam(torch.arange(24) * math.pi / 24, 32)
    cos, sin, zero = beam.angles.cos(), beam.angles.sin(), 0 * beam.angles

    def stack(height, rows, offset=0.0):
        vectors = [sin, -cos, zero, offset * cos, offset * sin, zero + height, cos, sin, zero, zero, zero, zero - 1]
        return tall().project(tt.VectorBeam3D(torch.stack(vectors, 1), rows, 32, "parallel")).float()

    scans = [tt.Scan(stack(20, 28), beam), tt.Scan(stack(2, 28, offset=2.0), replace(beam, offset=2.0))]
    joined = tt.join_scans(scans)
    assert joined.steps[-1]["found heights"] == pytest.approx([0, -18], abs=0.1)
    assert (joined.sinogram - stack(11, 46)).abs().mean() < 0.002
    torch.testing.assert_close(tt.preprocess(joined, slices="3:40:7").sinogram, joined.sinogram[3:40:7])
    with pytest.raises(ValueError, match="leave a gap"):
        tt.join_scans(scans, [0, 40])


def test_scans_that_cannot_be_joined_are_refused():
    with pytest.raises(ValueError, match=r"scans 0 and 1 share no details.*--heights"):
        tt.join_scans(cones(Phantom([Cylinder(0.04, (11.0, 9.0, 99.0))]), [0, 15]))
    with pytest.raises(ValueError, match="share no details"):
        tt.join_scans(cones(tall(), [0, 34]))
    scans = cones(ROD, [0, 15])
    with pytest.raises(ValueError, match="one number for each of the 2"):
        tt.join_scans(scans, [0, 1, 2])
    with pytest.raises(ValueError, match="differ in their unit"):
        tt.join_scans([scans[0], tt.Scan(scans[1].sinogram, CONE, unit="mm")])


def test_the_scans_of_a_folder_are_read_in_the_order_of_their_names(tmp_path):
    for number in 2, 10:
        np.save(tmp_path / f"part{number}.npy", np.full((6, 4, 8), number / 100))
    read = {"angles": "0:180", "kind": "line-integrals", "layout": "views,slices,bins"}
    scans = tt.read_scans(tmp_path, dataset="part*.npy", **read)
    assert [scan.files[0].name for scan in scans] == ["part2.npy", "part10.npy"]
    with pytest.raises(ValueError, match="one scan or none"):
        tt.read_scans(tmp_path, dataset="part2*", **read)
