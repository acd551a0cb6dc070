"""An endless supply of batches. Each depends on the seed and its number alone, not on workers or interruptions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from lightning import LightningDataModule, Trainer
from numpy.random import Generator
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from ..arguments import check_count

Batch = dict[str, Any]

_VALIDATION_BATCHES = 4


class Batches(LightningDataModule):
    """Cuts the supply into epochs. A subclass draws one batch in `_batch`."""

    def __init__(self, batch_size: int, epoch_steps: int, workers: int, seed: int) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.epoch_steps = check_count("epoch_steps", epoch_steps)
        self.workers = check_count("workers", workers, least=0)
        self.seed = check_count("seed", seed, least=0)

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
        return DataLoader(dataset, None, sampler=sampler, num_workers=workers, persistent_workers=workers > 0)


class _Numbered(Dataset):
    def __init__(self, source: Batches, length: int, training: bool) -> None:
        self.source, self.length, self.training = source, length, training

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        number = index if self.training else index % self.length
        return self.source._batch(np.random.default_rng([self.source.seed, self.training, number]), self.training)


class _Onwards(DistributedSampler):
    """Each epoch goes on counting where the last one stopped."""

    trainer: Trainer | None = None

    def __iter__(self) -> Iterator[int]:
        # The epoch that Lightning announces is one too high after a resumption, but its count of steps is right.
        trainer = self.trainer
        done = trainer.global_step * trainer.accumulate_grad_batches if trainer else self.epoch * len(self)
        return (done * self.num_replicas + index for index in super().__iter__())
