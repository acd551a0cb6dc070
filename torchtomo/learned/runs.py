"""Train a prior into a folder, from which the training can go on after an interruption."""

import hashlib
import json
import math
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from ..arguments import check_choice, check_count, check_device, check_number
from ..files import replacing, write_whole
from .data import NoisyImages, ShapeScans
from .priors import Denoiser, ShapePrior
from .training import DenoiserTraining, ShapeTraining
from .weights import load_prior, save_prior

_VERSION = 1
_EPOCH_STEPS = 200
_VOLUME_WIDTHS = 16, 32, 48  # what a CPU affords
_VOLUME_BATCH = {"shapes": {"size": 64, "batch_size": 1}, "denoiser": {"size": 32, "batch_size": 8}}
_RECIPES: dict[str, tuple[Any, Any, Any]] = {
    "denoiser": (Denoiser, NoisyImages, DenoiserTraining),
    "shapes": (ShapePrior, ShapeScans, ShapeTraining),
}


def train(
    kind: str,
    output: str | os.PathLike[str],
    *,
    images: str | os.PathLike[str] | None = None,
    steps: int = 5000,
    size: int | None = None,
    batch_size: int | None = None,
    learning_rate: float = 3e-3,
    widths: Sequence[int] | None = None,
    start: str | os.PathLike[str] | None = None,
    workers: int = 0,
    device: torch.device | str | None = None,
    processes: int = 1,
    seed: int = 0,
    progress: bool = False,
    dims: int = 2,
    minutes: float | None = None,
) -> Path:
    """Train a prior, and return the path of its weights. The same call again goes on from the last checkpoint.

    Parameters
    ----------
    kind : {"denoiser", "shapes"}
    output : path
        A folder for prior.pt, checkpoint.ckpt, training.json and TensorBoard's logs, all updated every 200 steps.
    images : {"families", "ellipses", "shapes"} or path, optional
        As for `NoisyImages`. By default ellipses for a denoiser, and shapes for a shape prior.
    steps : int
        Of the optimiser.
    size, batch_size : int, optional
        As for `NoisyImages` and `ShapeScans`. For volumes, by default 64 and 1, or 32 and 8 for a denoiser.
    learning_rate : float
    widths : sequence of int, optional
        As for `UNet`.
    start : "learned" or path, optional
        Weights to start from: the shipped ones, or a file's.
    workers : int
        DataLoader processes.
    device : torch.device or str, optional
        By default the CPU.
    processes : int
        More than one train with DDP, each on a batch of its own, and on consecutive GPUs from `device` on. Lightning
        starts them by running the calling script again, unless srun has started as many.
    seed : int
    progress : bool
        Show a progress bar.
    dims : {2, 3}
        With 3, a prior for volumes. Each file of `images` is then one volume.
    minutes : float, optional
        Write a checkpoint and return after so long, even if steps remain. The next call may give another limit.

    Examples
    --------
    >>> train("shapes", "logs/parts", images="slices/", start="learned", steps=1000)  # doctest: +SKIP
    PosixPath('logs/parts/prior.pt')
    """
    deadline = math.inf if minutes is None else time.monotonic() + 60 * check_number("minutes", minutes, positive=True)
    check_choice("kind", kind, tuple(_RECIPES))
    if start is not None and widths is not None:
        raise ValueError("the weights to start from have their own widths. Give start or widths, not both.")
    volumes = {"dims": dims} if check_count("dims", dims, 2, 3) == 3 else {}
    network_type, data_type, module_type = _RECIPES[kind]
    steps, hardware = check_count("steps", steps), _hardware(device, check_count("processes", processes))
    chosen = {
        name: value
        for name, value in {"images": images, "size": size, "batch_size": batch_size}.items()
        if value is not None
    }
    if volumes:
        chosen, widths = _VOLUME_BATCH[kind] | chosen, _VOLUME_WIDTHS if widths is None else widths
    data = data_type(**chosen, **volumes, epoch_steps=min(steps, _EPOCH_STEPS), workers=workers, seed=seed)
    if start is None:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            network = network_type() if widths is None else network_type(widths, **volumes)
    else:
        network = load_prior(kind, None if start == "learned" else start, dims=dims).requires_grad_()
        if network.dims != dims:
            raise ValueError(f"start={str(start)!r} is a denoiser for slices, and these are volumes. Leave start out.")
    module, folder = module_type(network, learning_rate=learning_rate), Path(output).expanduser()
    settings = {
        "version": _VERSION,
        "kind": kind,
        "images": None if images is None else os.fspath(images),
        "size": data.size,
        "batch_size": data.batch_size,
        "learning_rate": learning_rate,
        "widths": network.architecture["widths"],
        "start": None if start is None else os.fspath(start),
        "steps": steps,
        "seed": seed,
        "dims": dims,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
        trainer = Trainer(
            **hardware,
            max_steps=steps,
            logger=TensorBoardLogger(folder, name="", version="logs", default_hp_metric=False),
            callbacks=[_Save(folder), _Stop(deadline)],
            enable_checkpointing=False,
            enable_progress_bar=progress,
            enable_model_summary=False,
            gradient_clip_val=1.0,
            num_sanity_val_steps=0,
            log_every_n_steps=min(10, steps),
        )
        _claim(folder, settings)
        checkpoint = folder / "checkpoint.ckpt"
        trainer.fit(module, data, ckpt_path=checkpoint if checkpoint.exists() else None, weights_only=True)
    return folder / "prior.pt"


def steps_left(folder: Path) -> int:
    """Return how many steps the training in a folder has yet to take."""
    done = torch.load(folder / "checkpoint.ckpt", map_location="cpu", weights_only=True)["global_step"]
    return json.loads((folder / "training.json").read_text(encoding="utf-8"))["steps"] - done


def _hardware(device: torch.device | str | None, processes: int) -> dict[str, Any]:
    device = check_device(device or "cpu")
    first = device.index or 0
    devices = processes if device.type == "cpu" else list(range(first, first + processes))
    plugins: list[Any] = [_WholeCheckpoints()]
    # In a SLURM job Lightning starts no processes, and waits for those of srun even if there are none.
    if SLURMEnvironment.detect() and (processes == 1 or os.environ.get("SLURM_STEP_NUM_TASKS") != str(processes)):
        plugins.append(LightningEnvironment())
    return {"accelerator": device.type, "devices": devices, "plugins": plugins}


def _claim(folder: Path, settings: dict[str, Any]) -> None:
    """Record the settings, unless the folder holds the results of others."""
    record, start = folder / "training.json", settings["start"]
    digest = {} if start in (None, "learned") else {"start_sha256": _digest(start)}
    if (folder / "checkpoint.ckpt").exists() or (folder / "prior.pt").exists():
        try:
            earlier = {"dims": 2} | dict(json.loads(record.read_text(encoding="utf-8")))
        except (OSError, TypeError, ValueError):
            raise ValueError(f"{folder} holds weights, but no readable training.json. Choose another folder.") from None
        if earlier.get("version") != _VERSION:
            raise ValueError(
                f"{record} has format version {earlier.get('version')!r}, but this torchtomo reads {_VERSION}. "
                "Upgrade it, or choose another folder."
            )
        if changed := [f"{name}={earlier.get(name)!r}" for name in settings if earlier.get(name) != settings[name]]:
            raise ValueError(
                f"{folder} holds a training with {', '.join(changed)}. Repeat that to go on with it, or choose another "
                "folder; start= (--start) takes up its weights."
            )
        if digest and earlier.get("start_sha256") not in (None, digest["start_sha256"]):
            warnings.warn(
                f"{start} has changed since this training started from it. The training goes on from its checkpoint; "
                "choose another folder to start from the new weights.",
                stacklevel=3,
            )
    else:
        write_whole(record, (json.dumps(settings | digest, indent=2) + "\n").encode())


def _digest(path: str | os.PathLike[str]) -> str:
    return hashlib.sha256(Path(path).expanduser().read_bytes()).hexdigest()


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own copies its draft from the temporary folder, which is not atomic if that is on another disk."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        with replacing(path) as file:
            torch.save(checkpoint, file)


class _Save(Callback):
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not math.isfinite(sum(float(value.detach().sum()) for value in module.parameters())):
            raise ValueError("the training has diverged. Train again at a lower learning rate.")
        if trainer.is_global_zero:
            save_prior(module.get_submodule("network"), self.folder / "prior.pt")  # type: ignore[arg-type]
        trainer.save_checkpoint(self.folder / "checkpoint.ckpt", weights_only=False)


class _Stop(Callback):
    """Lightning's own timer goes on counting from a checkpoint, so it would end every later stretch at once."""

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self.deadline < math.inf and trainer.strategy.broadcast(time.monotonic() >= self.deadline):
            trainer.should_stop = True
