"""Train priors of a GPU's scale on the families of `learned.random_objects`, in a given time.

    python experiments/learned/train_large.py --device cuda --budget 18 --minutes 8

Each training gets as many steps as fit its share of the budget, by a short trial. With --minutes the command returns
after so long, and repeating it goes on. A finished prior is written to OUTPUT/NAME.pt in half precision, for score.py.
To ship one, copy it to torchtomo/learned/shipped/.
"""

import argparse
import json
import math
import time
from pathlib import Path

from busy import parse, watch

from torchtomo import learned
from torchtomo.learned.runs import steps_left

OUTPUT = Path(__file__).parents[2] / "logs" / "learned" / "large"
SHARES = {"shapes": 6, "shapes3d": 7, "denoiser": 1.5, "denoiser3d": 3.5}  # of the budget

if __name__ == "__main__":
    began = time.monotonic()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--budget", type=float, default=18, help="minutes of training for all the priors together")
    parser.add_argument("--minutes", type=float, default=math.inf, help="of this call")
    parser.add_argument("--output", type=Path, default=OUTPUT)
    options, recipes = parse(parser)

    def minutes_left() -> float:
        return options.minutes - (time.monotonic() - began) / 60

    for name, recipe in recipes.items():
        folder = options.output / name
        if minutes_left() <= 0:
            print(f"{name}: repeat the command to go on.")
            continue
        if (folder / "checkpoint.ckpt").exists():
            steps = json.loads((folder / "training.json").read_text())["steps"]
        else:
            seconds = 60 * options.budget * SHARES[name] / sum(map(SHARES.get, recipes))
            steps = math.ceil(seconds / watch(recipe, options.device, options.timed_steps, profiled=False).seconds)
        minutes = max(minutes_left(), 1e-3) if options.minutes < math.inf else None
        path = learned.train(
            output=folder, images="families", steps=steps, device=options.device, minutes=minutes, **recipe
        )
        if left := steps_left(folder):
            print(f"{name}: {left:,} of {steps:,} steps are left. Repeat the command to go on.", flush=True)
        else:
            learned.save_prior(learned.load_prior(recipe["kind"], path), options.output / f"{name}.pt", half=True)
            print(f"{name}: wrote {options.output / name}.pt after {steps:,} steps.", flush=True)
