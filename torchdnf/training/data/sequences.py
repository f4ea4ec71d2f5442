"""The user's own sequences, for a filter."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdnf.core import checks
from torchdnf.readers.npz import in_cells
from torchdnf.readers.sequences import Frames, SequenceFile, read_sequences
from torchdnf.training.data.batches import (
    FRAMES_AHEAD,
    BatchOrder,
    SeededData,
    joined_by_file,
    seeded,
)


class SequenceData(SeededData):
    """Windows of the sequences in ``.npz`` files, for ``FilterModule``.

    A file holds ``inputs`` of ``(T, ...)`` and ``positions`` of ``(T, ndim)``, or both with a first
    axis for several sequences. A position that is unknown is NaN. A batch is inputs, positions in
    cells, and a mask that is false where a short sequence has been padded. With a velocity or with
    times it has a fourth part, a dictionary with the filter's ``velocity`` and ``dt``.

    To predict, a file needs no positions. All frames come in order, one sequence at a time.

    Args:
        path: a file, a folder of them, or a list of either.
        length: the frames in a training window. Validation windows are five times as long.
        validation: the share of all frames, counted from the end, that is held out.
        inputs, positions: the names of the two arrays.
        cell_size, origin: a position is ``origin + cell_size * cells``. A number, or one per axis.
        batch_size: per process.
        seed: of where the windows start, which is anew in each epoch.
        channels: the number of targets, for positions of ``(T, channels, ndim)``.
        velocity: the name of an array like the positions, or of ``(T, ndim)`` for all channels. It
            is in the units of the positions for each frame, or with ``times`` for each of their
            units, and describes the move into its frame.
        times: the name of a ``(T,)`` array, for frames that are not evenly spaced.
        time_step: the time that counts as one step of the filter, in the units of ``times``.
        stacked: a file with neither positions nor times has a first axis for several sequences.
    """

    _files: list[SequenceFile] | None = None  # an earlier release kept none
    _no_labels: str | None = None  # why it cannot train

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
        *,
        channels: int | None = None,
        velocity: str | None = None,
        times: str | None = None,
        time_step: float = 1.0,
        stacked: bool = False,
    ) -> None:
        super().__init__(batch_size, seed)
        self.length = checks.whole("length", length)
        channels = None if channels is None else checks.whole("channels", channels)
        if checks.positive("time_step", time_step) != 1 and times is None:
            raise ValueError("time_step is in the units of times, so name that array too")
        names = {"inputs": inputs, "positions": positions, "velocity": velocity, "times": times}
        named = {role: name for role, name in names.items() if name is not None}
        self._files = read_sequences(path, named, channels, stacked)
        sequences = []
        for file in self._files:
            for given in file.sequences:
                if file.has_positions:
                    given["positions"] = in_cells(given["positions"], cell_size, origin)
                    sequences.append(given)
                _to_steps(given, time_step, cell_size)
        frames = sum(len(each["inputs"]) for each in sequences)
        left = frames - len(self._split(frames, validation)[1])
        self._training: list[Frames] = []  # a sequence once for each window that it gives
        self._validation: list[Frames] = []
        for own in sequences:
            count = len(own["inputs"])
            cut = min(max(left, 0), count)
            self._training += [_window(own, 0, cut)] * math.ceil(cut / length)
            starts = range(cut, count, 5 * length)
            self._validation += [_window(own, start, 5 * length) for start in starts]
            left -= count
        if unlabeled := [file.path for file in self._files if not file.has_positions]:
            self._no_labels = (
                f"{unlabeled[0]} has no array {positions!r}, so it can only be predicted"
            )
        elif all(np.isnan(each["positions"]).any(-1).all() for each in self._training):
            self._no_labels = f"{positions} holds no known position to train on"

    def train_dataloader(self) -> Any:
        self._require_labels()
        return self._loader(self._training_batch, len(self._training), shuffle=True)

    def val_dataloader(self) -> Any:
        self._require_labels()
        held = len(self._validation)
        return self._loader(self._validation_batch, held) if held else []

    def predict_dataloader(self) -> Any:
        """All frames, with labels or without."""
        if self._files is None:
            return super().predict_dataloader()
        size = max(5 * self.length, FRAMES_AHEAD)
        windows = []
        files = []
        continues = []
        each_once = {file.path: file for file in self._files}
        for file in self._own_share(list(each_once.values())):
            for sequence in file.sequences:
                for start in range(0, len(sequence["inputs"]), size):
                    windows.append(_window(sequence, start, size))
                    files.append(str(file.path))
                    continues.append(start > 0)
        batch_order = BatchOrder(partial(self._by_file, files), continues)
        return self._in_order(partial(_batch_of, windows), batch_order)

    def _by_file(self, files: list[str], results: list[Tensor]) -> dict[str, Tensor]:
        found = joined_by_file(files, [result[0] for result in results])
        stacks = {str(file.path): file for file in self._files or () if file.is_stacked}
        for name in stacks.keys() & found.keys():
            length = len(stacks[name].sequences[0]["inputs"])
            if len(found[name]) % length == 0:
                found[name] = found[name].unflatten(0, (-1, length))
        return found

    def _require_labels(self) -> None:
        if self._no_labels is not None:
            raise ValueError(self._no_labels)

    def _training_batch(self, epoch: int, rows: Tensor) -> list[Any]:
        windows = []
        for row in rows.tolist():
            starts = max(1, len(self._training[row]["inputs"]) - self.length + 1)
            start = int(torch.randint(starts, (), generator=seeded(self.seed, epoch, row)))
            windows.append(_window(self._training[row], start, self.length))
        return _padded(windows)

    def _validation_batch(self, epoch: int, rows: Tensor) -> list[Any]:
        return _batch_of(self._validation, epoch, rows)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in ("_training", "_validation"):  # an earlier release kept pairs
            for index, each in enumerate(state[name]):
                if type(each) is tuple:
                    state[name][index] = {"inputs": each[0], "positions": each[1]}
        vars(self).update(state)


def _to_steps(frames: Frames, time_step: float, cell_size: Any) -> None:
    """In place, the velocity and the times come to count cells and steps of the filter."""
    if "velocity" in frames:
        frames["velocity"] = time_step * in_cells(frames["velocity"], cell_size, 0.0)
    if "times" in frames:  # the first frame follows nothing, and counts as one step
        gaps = np.diff(frames.pop("times")).astype(float)
        frames["dt"] = np.concatenate([[1.0], gaps / time_step])


def _batch_of(windows: list[Frames], epoch: int, rows: Tensor) -> list[Any]:
    return _padded([windows[row] for row in rows.tolist()])


def _window(frames: Frames, start: int, length: int) -> Frames:
    return {role: array[start : start + length] for role, array in frames.items()}


def _padded(windows: list[Frames]) -> list[Any]:
    parts = {
        role: pad_sequence([torch.from_numpy(w[role].astype(np.float32)) for w in windows], True)
        for role in windows[0]
    }
    mask = pad_sequence([torch.ones(len(w["inputs"]), dtype=torch.bool) for w in windows], True)
    batch = [parts.pop("inputs"), parts.pop("positions"), mask]
    return [*batch, parts] if parts else batch
