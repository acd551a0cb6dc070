"""Count the wrong voxels that `reconstruct` leaves from 4 cone-beam views, with and without the shipped shape prior.

python experiments/learned/volumes.py [parts] [large] [outside] [own]

"own" first trains that prior further on lattices alone, as a user would on their own parts, in logs/learned/.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import tifffile
from train_priors import LOGS

from torchtomo import Grid, learned, simulation

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
import parts
from timing import print_table

SEEDS = 11, 12  # that neither the training nor the choice of settings saw


def grains(radius: float, value: float, *, seed: int) -> simulation.Phantom:
    """Make 25 loose ellipsoids."""
    rng, solids = np.random.default_rng(seed), []
    while len(solids) < 25:
        centre, size = radius * rng.uniform(-0.9, 0.9, 3), radius * rng.uniform(0.1, 0.3)
        is_free = all(np.linalg.norm(centre - other.centre) > size + max(other.axes) for other in solids)
        if is_free and np.linalg.norm(centre) + size < radius:
            axes, rotation = size * rng.uniform(0.5, 1, 3), rng.normal(size=3)
            solids.append(simulation.Ellipsoid(value, tuple(axes), tuple(centre), tuple(rotation)))
    return simulation.Phantom(solids)


def lattice_prior() -> Path:
    """Return the weights that `torchtomo train` learns from a folder of 100 lattices."""
    (folder := LOGS / "lattices").mkdir(parents=True, exist_ok=True)
    for seed in range(1000, 1100):
        if not (path := folder / f"{seed}.tif").exists():
            labels = simulation.lattice(64.0, seed=seed).image(Grid((128,) * 3)) > 0.5
            tifffile.imwrite(path, labels.byte().numpy(), compression="zlib")
    options = {"steps": 800, "start": "learned", "learning_rate": 1.5e-3}
    return learned.train("shapes", LOGS / "lattice-prior", images=folder, dims=3, **options)


def row(name: str, some: list[parts.Part], prior: str | Path = "learned") -> list[str]:
    wrong, expected = [], 0.0
    for part in some:
        without = part.reconstruct()
        # The estimates do not depend on the prior, so passing them on only saves time.
        with_it = part.reconstruct(prior=prior, **without.report["estimates"])
        wrong.append([part.wrong(without.labels), part.wrong(with_it.labels)])
        expected += part.predicted(with_it) * wrong[-1][1]
    before, after = np.sum(wrong, 0)
    counts = (" + ".join(f"{count:,}" for count in column) for column in np.transpose(wrong))
    return [name, *counts, f"{1 - after / before:.0%}", f"{expected:,.0f}"]


def rows(name: str):
    if name == "outside":
        parts.FAMILIES["grains"] = grains
        yield row("grains", [parts.simulated("grains", 4, size=64, seed=SEEDS[0])])
        yield from (row(measured, [parts.measured(measured, 4)]) for measured in ("molar", "cylinder"))
    elif name == "own":
        lattices = [parts.simulated("lattice", 4, size=64, seed=seed) for seed in (*SEEDS, 13, 14)]
        yield row("lattice, 64³, own prior", lattices, lattice_prior())
    else:
        size, seeds = (64, SEEDS) if name == "parts" else (128, SEEDS[:1])
        for family in "lattice", "casting", "bracket":
            yield row(f"{family}, {size}³", [parts.simulated(family, 4, size=size, seed=seed) for seed in seeds])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=["parts", "large", "outside", "own"])
    warnings.simplefilter("ignore")
    for name in parser.parse_args().tables:
        print_table(["Object", "Wrong voxels without", "With the prior", "Removed", "Expected with it"], rows(name))
