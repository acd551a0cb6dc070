"""Lightning modules, one for each way in which a network learns."""

import math
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.nn import functional
from torchvision.utils import make_grid

from ..arguments import check_number
from ..metrics import psnr, ssim
from ..metrics.errors import SSIM_WINDOW
from ..monitoring.tensor_board import central_sections
from ..operators import LinearOperator
from .batches import Batch
from .belief import Belief
from .optimiser import Muon, has_fast_bfloat16

_WARM_UP = 50  # steps
_DECAY = 0.6  # the last part of the steps, over which the learning rate falls to zero
_EXAMPLES = 8  # columns of the validation picture
_ROUNDS = 10  # of a validation
# The batches in the pool, the steps between new ones, and the batches of a step. Each costs the host as much, however
# large it is, so a step takes few of those that are large enough to fill a GPU.
_POOLS = {"slices": (64, 1, 8), "many slices": (24, 4, 2), "volumes": (16, 3, 2)}
_MANY = 32  # slices in a batch


class _Training(LightningModule):
    """The optimiser, its schedule and the logs."""

    def __init__(self, network: nn.Module, *, learning_rate: float = 3e-3) -> None:
        super().__init__()
        self.network, self.learning_rate = network.train(), check_number("learning_rate", learning_rate, positive=True)
        self._examples: dict[str, list[Tensor]] = {}

    def configure_optimizers(self) -> Any:
        optimiser, steps = Muon(self.parameters(), self.learning_rate), self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf

        def factor(step: int) -> float:
            return max(0, min(1, (step + 1) / min(_WARM_UP, steps / 10), (1 - step / steps) / _DECAY))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def forward(self, *inputs: Tensor) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=has_fast_bfloat16(self.device)):
            return self.network(*inputs).float()

    def _record(self, **values: Tensor) -> None:
        stage = "training" if self.training else "validation"
        for name, value in values.items():
            self.log(f"{stage}/{name}", value, prog_bar=name == "loss", batch_size=1, sync_dist=not self.training)

    def _show(self, **rows: Tensor) -> None:
        """Keep the first images of a validation batch, or a volume's three cuts, for the rows of the picture."""
        for name, images in rows.items():
            shown = images[:2] if images.ndim == 3 else [central_sections(images[0], 0)]
            self._examples.setdefault(name, []).extend(image.detach().float() for image in shown)

    def _score(self, estimate: Tensor, truth: Tensor) -> None:
        peak, dims = float(truth.max()) or 1, truth.ndim - 1
        self._record(psnr_db=psnr(estimate, truth, data_range=peak, dims=dims).mean())
        if min(truth.shape[1:]) >= SSIM_WINDOW:
            self._record(ssim=ssim(estimate, truth, data_range=peak, dims=dims).mean())

    def on_validation_epoch_end(self) -> None:
        """Log one picture. Its tag names its rows from the top, and all have the grey scale of the first."""
        examples, self._examples = self._examples, {}
        if examples and isinstance(self.logger, TensorBoardLogger):
            rows = [torch.stack(images[:_EXAMPLES]) for images in examples.values()]
            scale = 0, float(rows[0].max()) or 1
            grid = make_grid(torch.cat(rows)[:, None], len(rows[0]), normalize=True, value_range=scale, pad_value=0.5)
            self.logger.experiment.add_image(f"validation/{'_above_'.join(examples)}", grid, self.global_step)


class DenoiserTraining(_Training):
    """Train ``network(noisy, sigma)`` on `NoisyImages`. The loss is the logarithm of each image's squared error.

    Parameters
    ----------
    network : Module
        Such as `Denoiser`: from (batch, 1, *shape) and (batch,) to (batch, 1, *shape).
    learning_rate : float
        At its peak. It falls to zero at the trainer's last step.

    Examples
    --------
    >>> from torchtomo.learned import Denoiser
    >>> module = DenoiserTraining(Denoiser())
    """

    def training_step(self, batch: Batch) -> Tensor:
        return self._loss(self._denoise(batch), batch)

    def validation_step(self, batch: Batch, index: int) -> None:
        estimate = self._denoise(batch)
        self._loss(estimate, batch)
        self._score(estimate, batch["image"])
        self._show(truth=batch["image"], noisy=batch["noisy"], denoised=estimate)

    def _denoise(self, batch: Batch) -> Tensor:
        return self(batch["noisy"][:, None], batch["sigma"])[:, 0]

    def _loss(self, estimate: Tensor, batch: Batch) -> Tensor:
        error = (estimate - batch["image"]).square().flatten(1).mean(1) / batch["sigma"].square()
        # The constant keeps blank images, whose error can fall without end, from taking over.
        loss = (error + 0.02).log().mean()
        self._record(loss=loss, noise_removed_db=-10 * error.log10().mean())
        return loss


class ShapeTraining(_Training):
    """Train a shape prior on `ShapeScans`, on the very estimates that it meets in `label_energies`.

    A pool holds reconstructions in progress. Each step starts one batch, takes seven older ones a round further, and
    learns from the cross-entropy of all eight. The pool is not part of a checkpoint: it refills in 64 steps. Of
    volumes, or of 32 slices or more, a step takes two batches, and every third or fourth step starts one.

    Parameters
    ----------
    network : Module
        Such as `ShapePrior`.
    learning_rate : float
        As for `DenoiserTraining`.

    Examples
    --------
    >>> from torchtomo.learned import ShapePrior
    >>> module = ShapeTraining(ShapePrior())
    """

    def on_train_start(self) -> None:
        self._pool: list[tuple[Belief, Tensor]] = []

    def training_step(self, batch: Batch) -> Tensor:
        rng, pool = np.random.default_rng([self.global_rank, self.global_step]), self._pool
        if not pool:
            size = getattr(getattr(self.trainer, "datamodule", None), "batch_size", len(batch["layers"]))
            self._plan = _POOLS["volumes" if batch["A"].grid.ndim == 3 else "slices" if size < _MANY else "many slices"]
        most, interval, count = self._plan
        new = [(_belief(batch), batch["layers"])] if self.global_step % interval == 0 or len(pool) < count else []
        work = [*new, *(pool[i] for i in rng.permutation(len(pool))[: count - len(new)])]
        features = [belief.features() for belief, _ in work]
        answers = self(torch.cat(features)).split([len(one) for one in features])
        log_odds = torch.cat([belief.revise(one).flatten(0, 1) for (belief, _), one in zip(work, answers, strict=True)])
        pool += new
        if len(pool) > most:
            pool.pop(rng.integers(most))
        return self._loss(log_odds, torch.cat([layers.flatten(0, 1) for _, layers in work]))

    def validation_step(self, batch: Batch, index: int) -> None:
        belief = _belief(batch)
        for _ in range(_ROUNDS):
            log_odds = belief.revise(self(belief.features()))
        self._loss(log_odds.flatten(0, 1), batch["layers"].flatten(0, 1))
        self._show(truth=batch["layers"].mean(1), probability=belief.probabilities.mean(1))

    def _loss(self, log_odds: Tensor, layers: Tensor) -> Tensor:
        entropy = functional.binary_cross_entropy_with_logits(log_odds, layers, reduction="none")
        excess = (entropy + layers.xlogy(layers) + (1 - layers).xlogy(1 - layers)).flatten(1).mean(1)
        # The root keeps hopeless scans from drowning those that can be got right. A volume is mostly plain air.
        loss = (excess + (0.003 if layers.ndim == 3 else 0.0005)).sqrt().mean()
        self._record(loss=loss, wrong_pixel_share=((log_odds > 0) != (layers > 0.5)).float().mean())
        return loss


class ReconstructionTraining(_Training):
    """Train ``network(A, b)`` through the projector, with ground truth or without.

    Parameters
    ----------
    network : Module
        Such as `FBPUNet` or `PrimalDual`: from a projector and (batch, *A.data_shape) to (batch, *A.image_shape).
    A : Projector
        The one that made the sinograms.
    held_out : float, optional
        Learn without images, as from `MeasuredScans`: each step hides this part of the views from the network, and
        the loss is its error in predicting them. By default the loss is the error against `SimulatedScans`' images.
        Both are mean squares, relative to that of the target.
    learning_rate : float
        As for `DenoiserTraining`.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(10) * torch.pi / 10, 24), tt.Grid((16, 16)))
    >>> module = ReconstructionTraining(tt.learned.FBPUNet(), A, held_out=0.2)
    """

    def __init__(
        self, network: nn.Module, A: LinearOperator, *, held_out: float | None = None, learning_rate: float = 3e-3
    ) -> None:
        super().__init__(network, learning_rate=learning_rate)
        if held_out is not None and not (0 < held_out < 1 and A.n_views > 1):
            raise ValueError(
                f"held_out is a part between 0 and 1 of two or more views, but it is {held_out!r} of {A.n_views}."
            )
        self.A, self.held_out = A, held_out

    def forward(self, b: Tensor) -> Tensor:  # type: ignore[override]
        """Reconstruct from all the views."""
        return self.network(self.A, b)

    def training_step(self, batch: Batch) -> Tensor:
        return self._loss(batch, np.random.default_rng([self.global_rank, self.global_step]))

    def validation_step(self, batch: Batch, index: int) -> None:
        self._loss(batch, np.random.default_rng(index))
        estimate = self(batch["sinogram"])
        if "image" in batch:
            self._score(estimate, batch["image"])
        self._show(**({"truth": batch["image"]} if "image" in batch else {}), reconstruction=estimate)

    def _loss(self, batch: Batch, rng: np.random.Generator) -> Tensor:
        b = batch["sinogram"]
        if b.shape[1:] != self.A.data_shape:
            raise ValueError(
                f"each scan has shape {tuple(b.shape[1:])}, but A's data have {self.A.data_shape}. Give MeasuredScans "
                "a stack of whole scans, such as b[None] for one."
            )
        if self.held_out is not None:
            views = torch.from_numpy(rng.permutation(self.A.n_views)).to(b.device)
            count = min(max(1, round(self.held_out * len(views))), len(views) - 1)
            hidden, shown = views[:count], views[count:].sort().values
            given, target = (b.index_select(1 + self.A.view_axis, part) for part in (shown, hidden))
            answer = self.A.subset(hidden)(self.network(self.A.subset(shown), given))
            answer, target = _sharpened(answer), _sharpened(target)
        elif "image" in batch:
            answer, target = self(b), batch["image"]
        else:
            raise ValueError("these scans come without images. Pass held_out=0.2 to learn from their views alone.")
        if answer.shape != target.shape:
            raise ValueError(f"the network must return (batch, *A.image_shape), but gave {answer.ndim} dimensions.")
        loss = (answer - target).square().mean() / (target.square().mean() or 1)
        self._record(loss=loss)
        return loss


def _sharpened(b: Tensor) -> Tensor:
    """Filter by the root of the ramp. A sinogram's squares then weigh detail as those of its image do."""
    bins = b.shape[-1]
    ramp = torch.fft.rfftfreq(2 * bins, device=b.device) + 0.25 / bins
    return torch.fft.irfft(torch.fft.rfft(b, 2 * bins) * ramp.sqrt())


def _belief(batch: Batch) -> Belief:
    return Belief(batch["A"], batch["sinogram"], batch["noise"], batch["levels"], batch["outline"])
