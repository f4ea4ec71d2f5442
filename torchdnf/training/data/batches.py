"""Loaders whose batches follow from a seed and the epoch, so that a resumed run sees the same."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, SequentialSampler

from torchdnf.core import checks

File = TypeVar("File")

FRAMES_AHEAD = 50  # of the next batch of a prediction, which a two-way filter gets to see
_TARGETS = ("label", "labels", "target", "targets", "y", "position", "positions")


def seeded(*numbers: int) -> torch.Generator:
    seed = 0
    for number in numbers:
        seed = (seed * 1_000_003 + number + 1) % 2**63
    return torch.Generator().manual_seed(seed)


def joined_by_file(files: Sequence[str], frames: Sequence[Tensor]) -> dict[str, Tensor]:
    """From the file and the frames of each batch. A prediction may have stopped early."""
    found: dict[str, list[Tensor]] = {}
    for file, some in zip(files, frames, strict=False):
        found.setdefault(file, []).append(some)
    return {file: torch.cat(each) for file, each in found.items()}


def parts(batch: Any) -> list[Any]:
    """A batch as a list. A dict gives its values in order, but for a label, which comes second."""
    if isinstance(batch, Mapping):
        others = [value for key, value in batch.items() if key not in _TARGETS]
        return [*others[:1], *(batch[key] for key in _TARGETS if key in batch), *others[1:]]
    return [batch] if isinstance(batch, Tensor) else list(batch)


class _Batches(DistributedSampler, SequentialSampler):
    """``(epoch, rows)`` for each batch. Under DDP the processes split every global batch.

    Lightning replaces a sampler that is not of these two kinds: under DDP, and when overfitting.
    """

    def __init__(
        self, rows: Tensor | int, data: "SeededData", shuffle: bool, size: int | None
    ) -> None:
        self._size = size
        self.rows = torch.arange(rows) if isinstance(rows, int) else rows
        self.data = data
        self.shuffle = shuffle
        self.epoch = 0
        trainer = data.trainer
        self.rank = trainer.global_rank if trainer else 0
        self.ranks = trainer.world_size if trainer else 1
        self.even = True
        self.resumed: tuple[int, int] | None = None  # at this epoch and batch

    @property
    def batch_size(self) -> int:
        return self._size or self.data.batch_size

    def __len__(self) -> int:
        # For even lengths, the last few rows are left out if they cannot give each process one.
        spare = self.ranks if self.even else self.rank + 1
        return (len(self.rows) - spare) // (self.batch_size * self.ranks) + 1

    def __iter__(self) -> Iterator[Any]:
        rows = self.rows
        size = self.batch_size * self.ranks
        trainer = self.data.trainer
        done = 0
        if self.resumed is not None:
            self.epoch, done = self.resumed
            self.resumed = None
        elif trainer is not None:
            self.epoch = _coming_epoch(trainer)
        overfits = bool(getattr(trainer, "overfit_batches", 0))
        epoch = 0 if overfits else self.epoch
        if self.shuffle and not overfits:
            rows = rows[torch.randperm(len(rows), generator=seeded(self.data.seed, epoch))]
        for start in range(done * size, len(self) * size, size):
            yield epoch, rows[start : start + size][self.rank :: self.ranks]


def _coming_epoch(trainer: Any) -> int:
    """A resumed run makes its first iterator before it has left the epoch that is over."""
    loop = getattr(trainer, "fit_loop", None)
    over = loop is not None and loop.epoch_loop.batch_progress.is_last_batch
    return loop.epoch_progress.current.ready if loop and over else trainer.current_epoch


class _Loader(DataLoader):
    """Lightning keeps a loader's state in its checkpoints."""

    sampler: _Batches
    dataset: "_Fetched"

    def state_dict(self) -> dict[str, int]:
        """From the trainer's count, since workers read ahead."""
        trainer = self.sampler.data.trainer
        if trainer is None:
            return {}
        progress: Any = trainer.fit_loop.epoch_loop.batch_progress.current
        epoch = trainer.current_epoch
        done = progress.processed
        if done < trainer.num_training_batches:
            return {"epoch": epoch, "done": done}
        has_stopped = epoch > self.sampler.epoch  # then Lightning has counted the epoch already
        return {"epoch": epoch if has_stopped else epoch + 1, "done": 0}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.sampler.resumed = (state["epoch"], state["done"]) if state else None


class BatchOrder(NamedTuple):
    """How the batches of a prediction follow from the user's files.

    Attributes:
        by_file: from the result of each batch to that of each file.
        continues: for each batch of sequences, whether its frames follow those of the one before.
    """

    by_file: Callable[[list[Tensor]], dict[str, Tensor]]
    continues: Sequence[bool] = ()


class _Fetched(torch.utils.data.Dataset):
    batch_order: BatchOrder | None = None

    def __init__(self, fetch: Callable[[int, Tensor], Any]) -> None:
        self.fetch = fetch

    def __getitem__(self, key: tuple[int, Tensor]) -> Any:
        return self.fetch(*key)


class SeededData(L.LightningDataModule):
    """``batch_size`` is per process."""

    num_workers = 0

    def __init__(self, batch_size: int, seed: int, num_workers: int = 0) -> None:
        super().__init__()
        self.num_workers = checks.whole("num_workers", num_workers, 0)
        self.batch_size = checks.whole("batch_size", batch_size)
        self.seed = checks.whole("seed", seed, 0)

    def __getstate__(self) -> dict[str, Any]:
        """Without the trainer, since a loader's worker that is not forked is sent a pickle."""
        return self.__dict__ | {"trainer": None}

    def test_dataloader(self) -> Any:
        """The held-out data, as for validation."""
        return self.val_dataloader()

    def predict_dataloader(self) -> Any:
        """The held-out data, each row once however many processes there are."""
        return self._every_row(self.val_dataloader())

    def _every_row(self, loader: Any, batch_order: BatchOrder | None = None) -> Any:
        if isinstance(loader, _Loader):
            loader.sampler.even = False
            loader.dataset.batch_order = batch_order
        return loader

    def _own_share(self, files: list[File]) -> list[File]:
        """Each process predicts whole files, so that it can carry a state through them."""
        self.allow_zero_length_dataloader_with_multiple_devices = True
        trainer = self.trainer
        return files if trainer is None else files[trainer.global_rank :: trainer.world_size]

    def _in_order(self, fetch: Callable[[int, Tensor], Any], batch_order: BatchOrder) -> Any:
        """A loader of this process's own batches, which ``fetch`` is asked for by number."""
        loader = self._loader(fetch, len(batch_order.continues), batch_size=1)
        loader.sampler.rank = 0
        loader.sampler.ranks = 1
        return self._every_row(loader, batch_order)

    def _loader(
        self,
        fetch: Callable[[int, Tensor], Any],
        rows: Tensor | int,
        shuffle: bool = False,
        workers: int | None = None,
        batch_size: int | None = None,
    ) -> _Loader:
        return _Loader(
            _Fetched(fetch),
            batch_size=None,
            sampler=_Batches(rows, self, shuffle, batch_size),
            num_workers=self.num_workers if workers is None else workers,
            generator=seeded(self.seed),
        )

    def _split(self, count: int, validation: float) -> tuple[Tensor, Tensor]:
        if not 0 <= validation < 1:
            raise ValueError(f"validation must be a share in [0, 1), got {validation}")
        rows = torch.randperm(count, generator=seeded(self.seed))
        held = int(validation * count)
        return rows[held:], rows[:held]
