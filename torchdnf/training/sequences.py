"""The user's own sequences, for a filter."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdnf.core import checks
from torchdnf.readers.npz import in_cells
from torchdnf.readers.sequences import Pair, read_sequences
from torchdnf.training.batches import SeededData, seeded


class SequenceData(SeededData):
    """Windows of the sequences in ``.npz`` files, for ``FilterModule``.

    A file holds ``inputs`` of ``(T, ...)`` and ``positions`` of ``(T, ndim)``, or both with a first
    axis for several sequences. A position that is unknown is NaN. A batch is inputs, positions in
    cells, and a mask that is false where a short sequence has been padded.

    Args:
        path: a file, a folder of them, or a list of either.
        length: the frames in a training window. Validation windows are five times as long.
        validation: the share of all frames, counted from the end, that is held out.
        inputs, positions: the names of the two arrays.
        cell_size, origin: a position is ``origin + cell_size * cells``. A number, or one per axis.
        batch_size: per process.
        seed: of where the windows start, which is anew in each epoch.
    """

    def __init__(
        self,
        path: str | Path | list[str | Path],
        length: int = 40,
        validation: float = 0.2,
        inputs: str = "inputs",
        positions: str = "positions",
        cell_size: float | Sequence[float] = 1.0,
        origin: float | Sequence[float] = 0.0,
        batch_size: int = 8,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self.length = checks.whole("length", length)
        sequences = read_sequences(path, inputs, positions)
        frames = sum(len(x) for x, _ in sequences)
        left = frames - len(self._split(frames, validation)[1])
        self._training: list[Pair] = []  # a sequence once for each window that it gives
        self._validation: list[Pair] = []
        for x, where in sequences:
            cut, cells = min(max(left, 0), len(x)), in_cells(where, cell_size, origin)
            self._training += [(x[:cut], cells[:cut])] * -(-cut // length)
            windows = [slice(start, start + 5 * length) for start in range(cut, len(x), 5 * length)]
            self._validation += [(x[window], cells[window]) for window in windows]
            left -= len(x)
        if all(np.isnan(cells).any(1).all() for _, cells in self._training):
            raise ValueError(f"{positions} holds no known position to train on")

    def train_dataloader(self) -> Any:
        return self._loader(self._training_batch, len(self._training), shuffle=True)

    def val_dataloader(self) -> Any:
        held = len(self._validation)
        return self._loader(self._validation_batch, held) if held else []

    def _training_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        windows = []
        for row in rows.tolist():
            x, cells = self._training[row]
            starts = max(1, len(x) - self.length + 1)
            start = int(torch.randint(starts, (), generator=seeded(self.seed, epoch, row)))
            windows.append((x[start : start + self.length], cells[start : start + self.length]))
        return _padded(windows)

    def _validation_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        return _padded([self._validation[row] for row in rows.tolist()])


def _padded(windows: list[Pair]) -> list[Tensor]:
    inputs, cells = (
        [torch.from_numpy(part.astype(np.float32)) for part in parts]
        for parts in zip(*windows, strict=True)
    )
    present = [torch.ones(len(x), dtype=torch.bool) for x in inputs]
    return [pad_sequence(part, batch_first=True) for part in (inputs, cells, present)]
