"""ASTRA's kernels for CUDA, on torch's own tensors."""

import astra
import torch

import torchtomo as tt


def calls(A, x, b):
    """Return ASTRA's projection of `x`, its back-projection of `b` and, for a cone, its FDK, as functions."""
    if A.grid.ndim == 2:  # ASTRA's fastest way through a stack of parallel slices is as one volume
        rays = astra.create_proj_geom("parallel3d", 1.0, 1.0, len(x), A.beam.n_bins, A.beam.angles.numpy())
        voxels = astra.create_vol_geom(*A.image_shape, len(x))
    else:
        rays, voxels = tt.to_astra(A.beam, A.grid)
    projector = astra.create_projector("cuda3d", rays, voxels)
    readings, volume = torch.empty_like(b), torch.empty_like(x)
    found = [
        lambda: astra.projector3d.direct_FP(projector, x, out=readings),
        lambda: astra.projector3d.direct_BP(projector, b, out=volume),
    ]
    if A.grid.ndim == 3:
        settings = astra.astra_dict("FDK_CUDA")
        settings["ProjectionDataId"] = astra.data3d.link("-sino", rays, b)
        settings["ReconstructionDataId"] = astra.data3d.link("-vol", voxels, volume)
        algorithm = astra.algorithm.create(settings)
        found.append(lambda: (astra.algorithm.run(algorithm), volume)[1])
    return found


def release():
    """Let go of the tensors that were linked."""
    for kind in astra.algorithm, astra.data3d, astra.projector3d:
        kind.clear()
