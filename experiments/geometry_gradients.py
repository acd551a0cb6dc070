"""Recover a detector offset and the jitter of each angle by gradient descent, from the scan of a known object.

The data are exact line integrals of ellipses with 1% noise, so they do not come from the projector that is fitted.
"""

import argparse

import torch

import torchtomo as tt
from torchtomo.simulation import add_gaussian_noise, disc_with_holes

OFFSET, JITTER = 3.0, 0.5  # bins, degrees


def recover(size=128, views=30, steps=200, seed=0):
    """Return the fitted offset in bins, and the RMS error of the angles in degrees before and after the fit."""

    def beam(angles, offset):
        distances = {"source_to_origin": 3 * size, "source_to_detector": 4 * size}
        return tt.FanBeam(angles, 3 * size // 2, offset=offset, **distances)

    phantom, grid = disc_with_holes(0.45 * size, seed=seed), tt.Grid((size, size))
    nominal = torch.arange(views, dtype=torch.float64) * 2 * torch.pi / views
    jitter = torch.randn(views, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    true = nominal + torch.deg2rad(JITTER * jitter / jitter.square().mean().sqrt())
    b = add_gaussian_noise(phantom.project(beam(true, OFFSET)), relative=0.01, seed=seed)
    x = phantom.image(grid, oversample=4)

    angles, offset = nominal.clone().requires_grad_(), torch.zeros((), requires_grad=True)
    A = tt.Projector(beam(angles, offset), grid, "joseph")
    optimiser = torch.optim.Adam([{"params": [angles], "lr": 2e-3}, {"params": [offset], "lr": 0.1}])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (A(x) - b).square().mean().backward()
        optimiser.step()
        schedule.step()
    return offset.item(), *((guess - true).square().mean().sqrt().rad2deg().item() for guess in (nominal, angles))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    offset, before, after = recover(seed=parser.parse_args().seed)
    print(f"offset: {offset:.3f} bins (true: {OFFSET:g})")
    print(f"RMS error of the angles: {before:.3f}° before, {after:.3f}° after")
