"""Train the priors that come with the package, on simulated phantoms alone, and put them in their place.

    python experiments/learned/train_priors.py shapes
    python experiments/learned/train_priors.py denoiser

Curves and images go to logs/learned/. An interrupted run goes on from its last checkpoint.
"""

import argparse
import time
from pathlib import Path

from torchtomo import learned
from torchtomo.learned.weights import SHIPPED

STEPS = {"shapes": 3000, "denoiser": 3400}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=STEPS)
    kind = parser.parse_args().kind
    path = learned.train(kind, Path(__file__).parents[2] / "logs" / "learned" / kind, steps=STEPS[kind])
    learned.save_prior(learned.load_prior(kind, path), SHIPPED / f"{kind}.pt", half=True)
    print(f"{kind}: {time.process_time() / 60:.1f} minutes of CPU time")
