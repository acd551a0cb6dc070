"""An endless supply of batches. Each depends on the seed and its number alone, not on workers or interruptions."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from numpy.random import Generator
from torch.utils.data import DataLoader, Dataset, DistributedSampler, get_worker_info

from ..arguments import check_count
from ..devices import CPU

Batch = Mapping[str, Any]

_VALIDATION_BATCHES = 4


class Batches(LightningDataModule):
    """Cuts the supply into epochs. A subclass draws one batch in `_batch`, on `_device`."""

    _is_deferred = False  # whether a training passes over some batches, which then need not be drawn

    def __init__(self, batch_size: int, epoch_steps: int, workers: int, seed: int) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.epoch_steps = check_count("epoch_steps", epoch_steps)
        self.workers = check_count("workers", workers, least=0)
        self.seed = check_count("seed", seed, least=0)

    @property
    def _device(self) -> torch.device:
        """The device of the training. A worker draws on the CPU."""
        return self.trainer.strategy.root_device if self.trainer and not get_worker_info() else CPU

    def _batch(self, rng: Generator, training: bool) -> Batch:
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.epoch_steps, training=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader(_VALIDATION_BATCHES, training=False)

    def __getstate__(self) -> dict[str, Any]:
        # Workers that are spawned get a copy, and have no use for the trainer.
        return {**self.__dict__, "trainer": None}

    def _loader(self, steps: int, training: bool) -> DataLoader:
        processes, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        dataset = _Numbered(self, steps * processes, training)
        sampler = _Onwards(dataset, processes, rank, shuffle=False)
        sampler.trainer = self.trainer
        workers = self.workers if training else 0
        options: dict[str, Any] = {"num_workers": workers, "persistent_workers": workers > 0}
        return DataLoader(dataset, None, sampler=sampler, collate_fn=_as_it_is, **options)


def _as_it_is(batch: Any) -> Any:
    return batch


class _Deferred(Mapping[str, Any]):
    """A batch that is drawn when it is first read."""

    def __init__(self, draw: Callable[[], Batch]) -> None:
        self._draw = draw

    @cached_property
    def _contents(self) -> Batch:
        return self._draw()

    def __getitem__(self, name: str) -> Any:
        return self._contents[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._contents)

    def __len__(self) -> int:
        return len(self._contents)

    def to(self, *_: Any, **__: Any) -> "_Deferred":
        """Keep Lightning from reading it in order to move it. It will be drawn where it is needed."""
        return self


class _Numbered(Dataset):
    def __init__(self, source: Batches, length: int, training: bool) -> None:
        self.source, self.length, self.training = source, length, training

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        number = index if self.training else index % self.length
        source, rng = self.source, np.random.default_rng([self.source.seed, self.training, number])
        draw = partial(source._batch, rng, self.training)
        return _Deferred(draw) if source._is_deferred and source.trainer and not get_worker_info() else draw()


class _Onwards(DistributedSampler):
    """Each epoch goes on counting where the last one stopped."""

    trainer: Trainer | None = None

    def __iter__(self) -> Iterator[int]:
        # The epoch that Lightning announces is one too high after a resumption, but its count of steps is right.
        trainer = self.trainer
        done = trainer.global_step * trainer.accumulate_grad_batches if trainer else self.epoch * len(self)
        return (done * self.num_replicas + index for index in super().__iter__())
