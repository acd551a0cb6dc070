"""Train the priors that come with the package, on simulated phantoms alone, and put them in their place.

    python experiments/learned/train_priors.py shapes|shapes3d|denoiser

Curves and images go to logs/learned/. An interrupted run goes on from its last checkpoint.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import tifffile

from torchtomo import learned
from torchtomo.learned.weights import SHIPPED

LOGS = Path(__file__).parents[2] / "logs" / "learned"
STEPS = {"shapes": 3000, "denoiser": 3400}
PARTS = 200


def labelled_parts(folder: Path, first: int = 0, cut_share: float = 0.0) -> Path:
    """Write volumes as a user would bring them. Some are cut down, so that the part reaches their faces."""
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(first, first + PARTS):
        if not (path := folder / f"{seed}.tif").exists():
            labels, rng = learned.random_part(128, seed=seed).byte().numpy(), np.random.default_rng([seed, 1])
            if rng.random() < cut_share:
                side = rng.integers(56, 100)
                labels = labels[tuple(slice(start, start + side) for start in rng.integers(12, 117 - side, 3))]
            tifffile.imwrite(path, labels, compression="zlib")
    return folder


def train_volumes() -> Path:
    """Learn whole parts, and then cut ones too, without which the network erases all that nears the grid's sides."""
    whole = learned.train("shapes", LOGS / "shapes3d", images=labelled_parts(LOGS / "parts"), steps=1400, dims=3)
    images = labelled_parts(LOGS / "cut-parts", PARTS, 0.4)
    return learned.train("shapes", LOGS / "cut", images=images, steps=500, dims=3, start=whole, learning_rate=1.5e-3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=[*STEPS, "shapes3d"])
    name = parser.parse_args().name
    kind = name.removesuffix("3d")
    path = learned.train(kind, LOGS / kind, steps=STEPS[kind]) if name in STEPS else train_volumes()
    learned.save_prior(learned.load_prior(kind, path), SHIPPED / f"{name}.pt", half=True)
    print(f"{name}: {time.process_time() / 60:.1f} minutes of CPU time")
