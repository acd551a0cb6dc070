"""Compare the shipped denoiser with TV on random ellipses: 128² pixels, 20 views, 10,000 photons a bin.

Every method has one weight, chosen in the same way on the same 8 scans. The score is from 24 others.
"""

import time

import torch

import torchtomo as tt

TUNING, TEST = {"batch_size": 8, "seed": 101}, {"batch_size": 24, "seed": 202}
A = tt.Projector(tt.ParallelBeam(torch.arange(20) * torch.pi / 20, 136), tt.Grid((128, 128)))
METHODS = {"tv": (tt.tv, {"iterations": 500}), "pnp": (tt.learned.pnp, {}), "red": (tt.learned.red, {})}


def scans(**which):
    batch = next(iter(tt.learned.SimulatedScans(A, photons=1e4, **which).val_dataloader()))
    return batch["sinogram"], batch["image"]


def score(name, factor, b, truth):
    method, options = METHODS[name]
    weights = (-b).exp()  # the reciprocal of Poisson noise's variance
    weight = factor * tt.solvers.tv_weight(A, b, ray_weights=weights)
    return tt.metrics.psnr(method(A, b, weight=weight, ray_weights=weights, **options), truth)


def best_factor(name, b, truth):
    """Climb from 1, in steps of √2."""
    scores, power = {}, 0
    while True:
        for near in {power - 1, power, power + 1} - set(scores):
            scores[near] = score(name, 2 ** (near / 2), b, truth).mean()
        if (best := max(scores, key=scores.get)) == power:
            return 2 ** (power / 2)
        power = best


if __name__ == "__main__":
    print("| Method | Factor on the default weight | PSNR, dB | Above TV | Least gain | Seconds a slice |")
    print("|---|---|---|---|---|---|")
    (b, truth), scores = scans(**TEST), {}
    for name in METHODS:
        factor = best_factor(name, *scans(**TUNING))
        start = time.process_time()
        scores[name] = score(name, factor, b, truth)
        seconds, gain = (time.process_time() - start) / len(b), scores[name] - scores["tv"]
        figures = f"{scores[name].mean():.2f} | {gain.mean():.2f} | {gain.min():.2f} | {seconds:.2f}"
        print(f"| `{name}` | {factor:.2f} | {figures} |", flush=True)
