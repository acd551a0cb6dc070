"""Time the steps of each training of train_large.py, and say for how much of them the device is at work.

    python experiments/learned/busy.py --device cuda

"Busy" is the time in which a kernel runs, as torch's profiler records it, over that of as many steps without the
profiler. The host's work hardly grows with a batch, so raise --batch-size where the share is low.
"""

import argparse
import logging
import time
import warnings

import torch
from lightning import Callback, Trainer
from torch import profiler

from torchtomo import learned

RECIPES = {
    "shapes": {"kind": "shapes", "dims": 2, "size": 128, "batch_size": 256, "widths": [48, 96, 128, 192]},
    "shapes3d": {"kind": "shapes", "dims": 3, "size": 64, "batch_size": 32, "widths": [32, 64, 96]},
    "denoiser": {"kind": "denoiser", "dims": 2, "size": 128, "batch_size": 512, "widths": [48, 96, 128]},
    "denoiser3d": {"kind": "denoiser", "dims": 3, "size": 64, "batch_size": 64, "widths": [32, 64, 96]},
}
PARTS = {
    "shapes": (learned.ShapePrior, learned.ShapeScans, learned.ShapeTraining),
    "denoiser": (learned.Denoiser, learned.NoisyImages, learned.DenoiserTraining),
}


class Stopwatch(Callback):
    """Lets so many steps warm up, times as many, and gives any later ones to a profiler."""

    def __init__(self, steps: int, device: torch.device) -> None:
        self.steps, self.device, self.times = steps, device, []
        self.profile = profiler.profile(activities=[getattr(profiler.ProfilerActivity, device.type.upper())])

    def on_train_batch_end(self, trainer, *_):
        stage, rest = divmod(trainer.global_step, self.steps)
        if rest:
            return
        torch.get_device_module(self.device).synchronize()
        self.times.append(time.perf_counter())
        if stage == 2 and trainer.max_steps > trainer.global_step:
            self.profile.start()
        elif stage == 3:
            self.profile.stop()

    @property
    def seconds(self) -> float:
        return (self.times[1] - self.times[0]) / self.steps

    def kernels(self) -> tuple[float, float]:
        """Return a step's kernels and their seconds. Those that overlap, or that call each other, count once."""
        events = (one for one in self.profile.events() if one.device_type.name.lower() == self.device.type)
        count, total, reached = 0, 0.0, 0.0
        for start, end in sorted(
            (one.time_range.start, one.time_range.end) for one in events if not one.is_user_annotation
        ):
            count, total = count + (start >= reached), total + max(0, end - max(start, reached))
            reached = max(reached, end)
        return count / self.steps, 1e-6 * total / self.steps


def watch(recipe: dict, device: torch.device, steps: int, profiled: bool = True) -> Stopwatch:
    network, data, module = PARTS[recipe["kind"]]
    stopwatch, total = Stopwatch(steps, device), (2 + profiled) * steps
    trainer = Trainer(
        accelerator=device.type,
        devices=1 if device.type == "cpu" else [device.index or 0],
        max_steps=total,
        callbacks=[stopwatch],
        gradient_clip_val=1.0,
        limit_val_batches=0,
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    )
    sizes = {name: recipe[name] for name in ("size", "batch_size", "dims")}
    trainer.fit(module(network(recipe["widths"], dims=recipe["dims"])), data("families", **sizes, epoch_steps=total))
    return stopwatch


def parse(parser: argparse.ArgumentParser) -> tuple[argparse.Namespace, dict[str, dict]]:
    """Return the options, and the recipes that they choose."""
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(RECIPES)}; by default all")
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--size", type=int)
    parser.add_argument("--batch-size", type=int)
    parser.add_argument("--timed-steps", type=int, default=24)
    options = parser.parse_args()
    if unknown := set(options.names) - set(RECIPES):
        parser.error(f"there is no recipe {unknown.pop()}.")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.simplefilter("ignore")
    given = {name: value for name in ("size", "batch_size") if (value := getattr(options, name))}
    return options, {name: RECIPES[name] | given for name in options.names or RECIPES}


if __name__ == "__main__":
    options, recipes = parse(
        argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    )
    print("| Prior | Size | Batch | Milliseconds a step | Kernels a step | Busy |\n|---|---|---|---|---|---|")
    for name, recipe in recipes.items():
        stopwatch = watch(recipe, options.device, options.timed_steps)
        count, seconds = stopwatch.kernels()
        figures = f"{1000 * stopwatch.seconds:.0f} | {count:,.0f} | {seconds / stopwatch.seconds:.0%}"
        print(f"| {name} | {recipe['size']} | {recipe['batch_size']} | {figures} |", flush=True)
