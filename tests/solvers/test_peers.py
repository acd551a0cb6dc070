"""Agreement with ASTRA and scikit-image."""

import math

import numpy as np
import pytest
import torch

import torchtomo as tt

ANGLES = torch.arange(45) * math.pi / 45 + 0.01
BEAMS = [tt.ParallelBeam(ANGLES, 70), tt.FanBeam(2 * ANGLES, 70, 1.5, source_to_origin=100, source_to_detector=150)]


def distance(ours, theirs):
    return np.linalg.norm(ours.numpy() - theirs) / np.linalg.norm(theirs)


@pytest.mark.parametrize("beam", BEAMS, ids=["parallel", "fan"])
@pytest.mark.parametrize(
    ("method", "iterations", "steps"), [("sirt", 20, 1), ("cgls", 5, 1), ("sart", 2, 45), ("art", 1, 3150)]
)
def test_iterates_agree_with_astra(beam, method, iterations, steps):
    astra = pytest.importorskip("astra")
    A = tt.Projector(beam, tt.Grid((48, 48)))
    b = A(tt.simulation.shepp_logan(22).image(A.grid))
    rays, pixels = tt.to_astra(beam, A.grid)
    image = astra.data2d.create("-vol", pixels, 0)
    settings = {
        "type": method.upper(),
        "ProjectorId": astra.create_projector("line" if rays["type"] == "parallel" else "line_fanflat", rays, pixels),
        "ProjectionDataId": astra.data2d.create("-sino", rays, b.numpy()),
        "ReconstructionDataId": image,
        "option": {"ProjectionOrder": "sequential"} if method == "sart" else {},
    }
    astra.algorithm.run(astra.algorithm.create(settings), iterations * steps)
    theirs = astra.data2d.get(image)
    astra.clear()
    # The formulas are the same. ASTRA steps along a ray in float32, which puts its weights off by about 1e-4.
    assert distance(getattr(tt, method)(A, b, iterations=iterations), theirs) < 1e-3


@pytest.mark.parametrize(
    ("name", "tolerance"), [("ramp", 1e-5), ("shepp-logan", 1e-4), ("cosine", 1e-4), ("hamming", 5e-3), ("hann", 5e-3)]
)
def test_fbp_agrees_with_scikit_image(name, tolerance):
    # Both sample the ramp in space and interpolate linearly, so only rounding is left. A window's tails wrap round
    # the FFT, whose length differs. And scikit-image takes NumPy's Hamming and Hann windows, whose peak lies half
    # a sample of frequency beside zero.
    transform = pytest.importorskip("skimage.transform")
    A = tt.Projector(tt.ParallelBeam(ANGLES, 95), tt.Grid((65, 65)))
    b = tt.simulation.shepp_logan(30).project(A.beam)
    theirs = transform.iradon(b.numpy().T, np.degrees(A.beam.angles.numpy()), 65, name, circle=False)
    assert distance(tt.fbp(A, b, filter=name), theirs) < tolerance
