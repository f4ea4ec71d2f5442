"""Loaders whose batches follow from a seed and the epoch, so that a resumed run sees the same."""

from collections.abc import Callable, Iterator
from typing import Any

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torchdnf.core import checks


def seeded(*numbers: int) -> torch.Generator:
    seed = 0
    for number in numbers:
        seed = (seed * 1_000_003 + number + 1) % 2**63
    return torch.Generator().manual_seed(seed)


class _Batches(DistributedSampler):
    """``(epoch, rows)`` for each batch. Under DDP the processes split every global batch.

    Lightning leaves a ``DistributedSampler`` alone, and tells it the epoch.
    """

    def __init__(self, rows: Tensor | int, data: "SeededData", shuffle: bool) -> None:
        self.rows = torch.arange(rows) if isinstance(rows, int) else rows
        self.data, self.shuffle, self.epoch = data, shuffle, 0
        trainer = data.trainer
        self.rank, self.ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)

    def __len__(self) -> int:
        # The last few rows are left out if they are too few to give each process one.
        return (len(self.rows) - self.ranks) // (self.data.batch_size * self.ranks) + 1

    def __iter__(self) -> Iterator[tuple[int, Tensor]]:
        rows, size = self.rows, self.data.batch_size * self.ranks
        trainer = self.data.trainer
        # A resumed run makes its first iterator before it sets the epoch.
        epoch = trainer.current_epoch if trainer else self.epoch
        if self.shuffle:
            rows = rows[torch.randperm(len(rows), generator=seeded(self.data.seed, epoch))]
        for start in range(0, len(self) * size, size):
            yield epoch, rows[start : start + size][self.rank :: self.ranks]


class _Fetched(torch.utils.data.Dataset):
    def __init__(self, fetch: Callable[[int, Tensor], Any]) -> None:
        self.fetch = fetch

    def __getitem__(self, key: tuple[int, Tensor]) -> Any:
        return self.fetch(*key)


class SeededData(L.LightningDataModule):
    """``batch_size`` is per process."""

    def __init__(self, batch_size: int, seed: int) -> None:
        super().__init__()
        self.batch_size = checks.whole("batch_size", batch_size)
        self.seed = checks.whole("seed", seed, 0)

    def _loader(
        self,
        fetch: Callable[[int, Tensor], Any],
        rows: Tensor | int,
        shuffle: bool = False,
        workers: int = 0,
    ) -> DataLoader:
        return DataLoader(
            _Fetched(fetch),
            batch_size=None,
            sampler=_Batches(rows, self, shuffle),
            num_workers=workers,
            generator=seeded(self.seed),
        )

    def _split(self, count: int, validation: float) -> tuple[Tensor, Tensor]:
        if not 0 <= validation < 1:
            raise ValueError(f"validation must be a share in [0, 1), got {validation}")
        rows, held = torch.randperm(count, generator=seeded(self.seed)), int(validation * count)
        return rows[held:], rows[:held]
