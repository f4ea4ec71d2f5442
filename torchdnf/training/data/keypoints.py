"""The user's own heat maps and labels, for ``KeypointModule``."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torchdnf.core import checks
from torchdnf.readers import keypoints, npz
from torchdnf.training.data.batches import BatchOrder, SeededData, joined_by_file, seeded

_LEAST_CONFIDENCE = 1e-4
_WHOLE_WINDOW = 100  # the frames that are validated or predicted at a time


class _Recording(NamedTuple):
    """Heat maps as they were stored, labels in cells, and the frames that are for training."""

    maps: keypoints.Array
    cells: keypoints.Array
    is_log: bool
    training_frames: int
    file: str = ""
    has_animals: bool = True


class KeypointData(SeededData):
    """A detector's heat maps, with labels for some frames, from ``.npz`` files.

    A file is one video. It holds ``heat_maps`` of ``(T, keypoints, H, W)`` and ``positions`` of
    ``(T, keypoints, 2)``. Both may have an axis for animals after ``T``, each with its own crop.
    A missing label is NaN, and a file with no labels needs no ``positions``.

    A batch is log heat maps ``(B, T, keypoints, H, W)`` and positions in cells, as (row, column).
    To predict, all frames of all files come in order, 100 at a time, with the animals as the batch.

    Args:
        path: a file, a folder of them, or a list of either.
        length: the frames in a training window, which lies round a labelled frame.
        validation: the share of each file's labelled frames, from the end, that is held out.
        heat_maps, positions: the names of the two arrays.
        scale: the heat maps are multiplied by this first, for maps that are stored as integers.
        log: whether they are then logits or log probabilities, and not confidences from 0 to 1.
            By default their range decides, and the log says how.
        cell_size, origin: a position is ``origin + cell_size * cells``. A number, or one per axis.
        xy: positions are (x, y), and not (row, column).
        windows: the training windows in an epoch.
        batch_size: per process.
        seed: of the windows, which are drawn anew in each epoch.
    """

    def __init__(
        self,
        path: npz.Paths,
        length: int = 4,
        validation: float = 0.2,
        heat_maps: str = "heat_maps",
        positions: str = "positions",
        scale: float = 1.0,
        log: bool | None = None,
        cell_size: float | Sequence[float] = 1.0,
        origin: float | Sequence[float] = 0.0,
        xy: bool = False,
        windows: int = 100,
        batch_size: int = 4,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self.windows = checks.whole("windows", windows)
        self.scale = scale
        checks.positive("the size of scale", abs(scale))
        self._names = heat_maps, positions
        self._recordings: list[_Recording] = []
        for file in npz.archives(path):
            arrays = npz.named_arrays(file, self._names, optional=[positions])
            maps, labels = keypoints.as_tracks(file, arrays[heat_maps], arrays.get(positions))
            first = (self._recordings[0].maps if self._recordings else maps).shape[2:]
            if maps.shape[2:] != first:
                raise ValueError(f"{file} has frames of {maps.shape[2:]}, the first file {first}")
            npz.warn_of_placeholders(file, labels)
            is_log = keypoints.holds_logarithms(file, maps, scale, log)
            cells = npz.in_cells(labels, cell_size, origin)
            cells = cells[..., ::-1] if xy else cells
            keypoints.check_labels(file, maps, cells, scale)
            labelled = np.flatnonzero(_has_label(cells).any(1))
            held = len(self._split(len(labelled), validation)[1])
            training_frames = labelled[-held] if held else len(maps)
            has_animals = arrays[heat_maps].ndim == 5
            self._recordings.append(
                _Recording(maps, cells, is_log, training_frames, str(file), has_animals)
            )
            kind = "logarithms" if is_log else "confidences"
            rank_zero_info(f"{file}: {len(maps)} frames of {kind}, {len(labelled)} with labels")
        self._labelled = [
            (recording, frame, animal)
            for recording in self._recordings
            for frame, animal in np.argwhere(_has_label(recording.cells))
            if frame < recording.training_frames
        ]
        shortest = min((each.training_frames for each, *_ in self._labelled), default=length)
        self.length = min(checks.whole("length", length), shortest)

    def train_dataloader(self) -> Any:
        if not self._labelled:
            raise ValueError(f"no file has a label to train on, in an array {self._names[1]!r}")
        return self._loader(self._training_batch, self.windows)

    def val_dataloader(self) -> Any:
        windows = [
            (each, frames)
            for each in self._recordings
            for frames in _whole_windows(each, each.training_frames)
            if _has_label(each.cells[frames]).any()
        ]
        fetch = partial(self._whole_batch, windows)
        return self._loader(fetch, len(windows), batch_size=1) if windows else []

    def predict_dataloader(self) -> Any:
        """All frames, with labels or without."""
        own = self._own_share(self._recordings)
        windows = [(each, frames) for each in own for frames in _whole_windows(each, 0)]
        continues = [frames.start > 0 for _, frames in windows]
        batch_order = BatchOrder(
            partial(_by_file, [recording for recording, _ in windows]), continues
        )
        return self._in_order(partial(self._whole_batch, windows), batch_order)

    def _training_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        windows = []
        for row in rows.tolist():
            which, place = torch.rand(2, generator=seeded(self.seed, epoch, row)).double().tolist()
            recording, frame, animal = self._labelled[int(which * len(self._labelled))]
            start = frame - int(place * self.length)
            start = min(max(start, 0), recording.training_frames - self.length)
            frames = slice(start, start + self.length)
            animals = slice(animal, animal + 1)
            windows.append(self._window(recording, frames, animals))
        return [torch.cat(part) for part in zip(*windows, strict=True)]

    def _whole_batch(
        self, windows: list[tuple[_Recording, slice]], epoch: int, rows: Tensor
    ) -> list[Tensor]:
        return self._window(*windows[rows[0]], slice(None))

    def _window(self, recording: _Recording, frames: slice, animals: slice) -> list[Tensor]:
        maps, cells = (
            torch.from_numpy(part[frames, animals].astype(np.float32)).transpose(0, 1)
            for part in (recording.maps, recording.cells)
        )
        maps = self.scale * maps
        return [maps if recording.is_log else maps.clamp(min=_LEAST_CONFIDENCE).log(), cells]


def _whole_windows(recording: _Recording, first: int) -> list[slice]:
    starts = range(first, len(recording.maps), _WHOLE_WINDOW)
    return [slice(start, start + _WHOLE_WINDOW) for start in starts]


def _by_file(recordings: list[_Recording], results: list[Tensor]) -> dict[str, Tensor]:
    """With the axes of the file: frames first, and then animals if it has them."""
    frames = [
        result.transpose(0, 1) if recording.has_animals else result[0]
        for recording, result in zip(recordings, results, strict=False)
    ]
    return joined_by_file([recording.file for recording in recordings], frames)


def _has_label(cells: keypoints.Array) -> keypoints.Array:
    """For each frame and animal."""
    return np.isfinite(cells[..., 0]).sum(2) > 0
