"""The evidence that a tracker would see in a labeled clip, if it were put back when it strayed."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdnf import stimuli
from torchdnf.video.cues import SIDE
from torchdnf.video.target import CELLS, SAFE, Target, View, bump_near, place_of

# A new run starts from the truth this often, and lasts this long. So a frame is seen with young
# and with old models of its target, and with the errors that those have gathered.
_APART = 100
LONGEST = 300
PICTURE = 64
_STRAYED = 13  # cells
_MIDDLE = torch.full((2,), (SIDE - 1) / 2)


class Sighting(NamedTuple):
    """One frame of one run. Boxes are a center's row and column, a height and a width, in cells.

    Attributes:
        evidence: ``(channels, SIDE, SIDE)``.
        truth: the labeled box, or NaN.
        guess: the box on which the online models have settled.
        carry: where this view lies in the last: its zoom, and its shift in half widths.
        picture: the view, ``(3, PICTURE, PICTURE)`` bytes.
    """

    evidence: Tensor
    truth: Tensor
    guess: Tensor
    carry: Tensor
    picture: Tensor


class _Run:
    def __init__(self, start: int, target: Target) -> None:
        self.start = start
        self.target = target
        self.window = target.first.window

    def follow(self, pixels: np.ndarray, box: np.ndarray) -> Sighting:
        target = self.target
        last = self.target.center
        self.window, before = target.windows_after(self.window)
        view = target.look(pixels, self.window)
        expected = stimuli.blob(_MIDDLE, (SIDE, SIDE), 7.0, boundary="zeros")
        activity = bump_near(view.scores, view.scores * expected)
        if activity.max() > 0:
            target.move_to(self.window, activity)
        # It makes its own mistakes, from which the filter learns, while the truth stays in view.
        if (target.in_cells(self.window, box.tolist())[:2] - _MIDDLE).abs().max() > _STRAYED:
            target.center = place_of(box.tolist())[0].clip(0, target.shape)
            last = target.center
            activity = 0 * activity
        target.came_from(last)
        if activity.max() > SAFE:
            target.adapt(view)
        return self.sighting(view, box, self.window.within(before, CELLS / SIDE))

    def sighting(self, view: View, box: np.ndarray, carry: Tensor) -> Sighting:
        assert view.evidence is not None
        truth = self.target.in_cells(view.window, box.tolist())
        guess = self.target.in_cells(view.window)
        side = PICTURE * CELLS // SIDE
        rim = PICTURE * (CELLS - SIDE) // SIDE // 2
        picture = F.adaptive_avg_pool2d(view.image[0].cpu(), side)[:, rim:-rim, rim:-rim]
        return Sighting(view.evidence.half(), truth, guess, carry, (255 * picture).byte())


@torch.no_grad()
def sightings(
    frames: Iterable[np.ndarray], boxes: np.ndarray, backbone: nn.Module, device: torch.device
) -> Iterator[tuple[int, Sighting]]:
    """Each with the frame at which its run began. It reads each frame once, and keeps none."""
    runs: list[_Run] = []
    for number, (box, pixels) in enumerate(zip(boxes, frames, strict=False)):
        runs = [run for run in runs if number < run.start + LONGEST]
        for run in runs:
            yield run.start, run.follow(pixels, box)
        center = place_of(box.tolist())[0]
        inside = (center >= 0).all() and (center <= pixels.shape[:2]).all()  # and so not NaN
        if inside and (not runs or number >= runs[-1].start + _APART):
            run = _Run(number, Target(backbone, device, pixels, box.tolist(), cues=True))
            runs.append(run)
            yield number, run.sighting(run.target.first, box, torch.tensor([1.0, 0, 0]))
