import numpy as np
import pytest
from scipy.special import ndtr

import torchtomo as tt
from torchtomo.scans.preprocessing.collimator import crop_collimator

Cylinder, Phantom = tt.simulation.Cylinder, tt.simulation.Phantom
ROWS, BINS, PHOTONS = 40, 60, 20_000
GEOMETRY = {"bin_size": 1.5, "source_to_origin": 200, "source_to_detector": 300}
PART = Phantom([tt.simulation.Ellipsoid(0.05, (13, 10, 9), (2, 1, 0))])
ROD = Phantom([Cylinder(0.05, (12, 9, 70), (2, 1, 0))])
WIDE = Phantom([tt.simulation.Ellipsoid(0.04, (33, 29, 12), (2, 1, 0))])


def cone(**pose):
    return tt.ConeBeam(np.radians(np.arange(0, 360, 30)), ROWS, BINS, **GEOMETRY, **pose)


def blades(count, before, after, blur):
    lines = np.arange(count)
    return ndtr((lines - before + 0.5 + 99 * (before == 0)) / blur) * ndtr(
        (count - after - 0.5 + 99 * (after == 0) - lines) / blur
    )


def read(path, b, light=1.0, **options):
    np.save(path / "a.npy", np.random.default_rng(0).poisson(PHOTONS * light * np.exp(-b.swapaxes(0, 1))).astype("u2"))
    return tt.read_scan(path / "a.npy", angles="0:360", layout="views,slices,bins", **GEOMETRY | options)


@pytest.mark.parametrize("has_flats", [False, True])
@pytest.mark.parametrize(("leak", "blur"), [(0.03, 0.01), (0, 0.01), (0.005, 1.0)])
@pytest.mark.parametrize(
    ("phantom", "offset", "sides"),
    [(PART, 0, (5, 3, 4, 6)), (PART, 0, (0, 7, 0, 0)), (ROD, 0, (0, 0, 6, 0)), (WIDE, 24, (4, 4, 0, 3))],
    ids=["all round", "right", "above a rod", "half fan"],
)
def test_a_shadow_is_cropped_and_the_rest_keeps_its_rays(tmp_path, phantom, offset, sides, leak, blur, has_flats):
    light = leak + (1 - leak) * np.outer(blades(ROWS, *sides[2:], blur), blades(BINS, *sides[:2], blur))
    b, flats = phantom.project(cone(offset=offset)).numpy(), PHOTONS * light if has_flats else None
    scan = crop_collimator(read(tmp_path, b, light, flats=flats, axis=29.5 - offset / 1.5))
    assert "collimator" in [step["step"] for step in scan.steps]
    assert scan.ignore is None
    assert (scan.sinogram - phantom.project(scan.beam)).mean(1).abs().max() < 0.03
    slack = 0 if blur < 1 else 4
    assert scan.beam.n_bins >= BINS - sum(side + slack for side in sides[:2] if side)
    assert scan.beam.n_rows >= ROWS - sum(side + slack for side in sides[2:] if side)


def test_a_stack_loses_its_shaded_slices(tmp_path):
    light = 0.02 + np.outer(blades(ROWS, 5, 0, 0.01), blades(BINS, 0, 6, 0.01))
    scan = crop_collimator(read(tmp_path, ROD.project(cone()).numpy(), light, beam="parallel"))
    assert (scan.shape, scan.beam.offset) == ((35, 12, 54), -3)


@pytest.mark.parametrize(
    ("phantom", "offset"),
    [
        (ROD, 0),
        (WIDE, 30),
        (Phantom([Cylinder(0.06, (16, 16, 70))]), 38),
        (Phantom([Cylinder(0.02, (50, 50, 70))]), 0),
        (Phantom([Cylinder(0.06, (36, 36, 70)), Cylinder(-0.06, (27, 27, 70))]), 0),
        (PART + Phantom([Cylinder(0.1, (14, 14, 10), (0, 0, -22))]), 0),
        (PART + Phantom([Cylinder(0.03, (45, 45, 10), (0, 0, -24))]), 0),
    ],
    ids=["rod", "half fan", "round half fan", "interior", "tube", "holder", "stage"],
)
def test_an_object_that_covers_an_edge_is_no_collimator(phantom, offset):
    scan = tt.Scan(tt.simulation.add_poisson_noise(phantom.project(cone(offset=offset)), PHOTONS, seed=0), cone())
    assert crop_collimator(scan) is scan


@pytest.mark.parametrize("density", [0.3, 1, 3])
def test_counts_with_one_end_always_covered(tmp_path, density):
    scan = read(tmp_path, density * WIDE.project(cone(offset=-27)).numpy())
    assert scan.steps[0]["open_beam"] == pytest.approx(PHOTONS, rel=0.005)


@pytest.mark.parametrize("scale", [1, 60])
def test_the_air_beside_a_thin_tube_is_no_shadow(tmp_path, scale):
    tube = Phantom([Cylinder(0.055, (22, 22, 70)), Cylinder(-0.055, (20, 20, 70))])
    np.save(tmp_path / "a.npy", scale * tube.project(cone()).numpy())
    assert tt.read_scan(tmp_path / "a.npy", angles="0:360", layout="slices,views,bins").steps == ()
