"""The streaming tracker."""

import itertools
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from torchdnf.core import checks
from torchdnf.core.parameters import Device
from torchdnf.video import evidence, follower
from torchdnf.video.attention import Attention, FieldAttention, TrainedAttention
from torchdnf.video.target import CELLS, SAFE, Box, Target
from torchdnf.video.window import Window, as_rgb

_SEEN = 0.05  # the least height of a bump that counts as seeing the target
# Shares of the bump's usual height. Below the first the target is lost, and below the second the
# bump may be on something else, so the frame is searched.
_FADED = 0.15
_DOUBTED = 0.5
# The share that a bump found there must reach. It falls with each frame of searching, since a
# target that comes back later, before another background, looks less like itself.
_FOUND_AT_ONCE = 0.9
_FOUND_LATE = 0.6
_FALL = 0.02


class Estimate(NamedTuple):
    """``box`` is ``(x, y, width, height)`` in pixels from 0; while ``lost``, the last known one.

    ``confidence`` is the height of the field's bump, cut off at 1.
    """

    box: Box
    confidence: float
    lost: bool


class Tracker:
    """Follows one target from frame to frame, in constant memory.

    A filter on a backbone's features gives evidence in a window round the target. A field takes it
    as input and keeps one bump. The bump's place is the target's and centers the next window, and
    its height says whether the filter may adapt. While the bump is weak or gone the frame is
    searched, a part per frame, for evidence strong enough to raise a new one.

    Args:
        backbone: the name of a timm model, or a module that maps ImageNet-normalized images to one
            or more feature maps. It is put in evaluation mode.
        cell: replaces the field. Its input is ``(1, 1, 40, 40)`` evidence of up to about 1, in
            which the target is 8 cells wide.
        steps: the field's steps per frame.
        device: of the backbone and the filter. The field runs on the CPU.
        checkpoint: a ``VideoModule`` or its checkpoint. Its filter then takes the field's place,
            and the box's width and height follow the target separately.

    Attributes:
        activity: the field's rate after the last frame.
        window: where in the frame the field lies, ``(top, left, side)``.

    Examples:
        >>> frame = torch.zeros(120, 160, 3)
        >>> frame[40:60, 50:70, 0] = 1
        >>> tracker = dnf.video.Tracker(nn.Conv2d(3, 32, 8, stride=4, padding=2))
        >>> tracker.init(frame, (50, 40, 20, 20))
        >>> x, y, width, height = tracker.update(frame.roll(6, 1)).box
        >>> 54 < x < 58
        True
    """

    def __init__(
        self,
        backbone: str | nn.Module = evidence.DEFAULT_BACKBONE,
        *,
        cell: nn.Module | None = None,
        steps: int = 24,
        device: Device = "cpu",
        checkpoint: str | os.PathLike[str] | nn.Module | None = None,
    ) -> None:
        self._device = checks.device(device or "cpu")
        self._attention: Attention
        if checkpoint is None:
            self._attention = FieldAttention(cell, steps)
        elif cell is not None:
            raise ValueError("give either a cell or a checkpoint")
        else:
            trained, learned_on = follower.load(checkpoint)
            self._attention = TrainedAttention(trained)
            if learned_on and backbone == evidence.DEFAULT_BACKBONE:
                backbone = learned_on
        if isinstance(backbone, str):
            backbone = evidence.pretrained(backbone, self._device)
        self._backbone = backbone.eval().to(self._device)
        self.activity = torch.zeros(CELLS, CELLS)
        self.window: Window | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_attention" not in state:  # an older pickle, which holds all its parts side by side
            attention = object.__new__(FieldAttention)
            attention._field = state.pop("_field")
            attention._gain = state.pop("_gain")
            state["_attention"] = attention
            if state["window"] is not None:
                target = object.__new__(Target)
                for name in ("shape", "size", "center", "velocity"):
                    setattr(target, name, state.pop(f"_{name}"))
                for name in ("_adapted", "_filter", "_sizer"):
                    setattr(target, name, state.pop(name))
                target._backbone = state["_backbone"]
                target._device = state["_device"]
                target._change = np.zeros(4)
                target._cues = None
                state["_target"] = target
        self.__dict__.update(state)

    @torch.inference_mode()
    def init(self, frame: Any, box: Sequence[float]) -> None:
        """Start on the target in ``box``, ``(x, y, width, height)``, forgetting any earlier one.

        A frame is an RGB or gray image: an array or a tensor, of bytes or in [0, 1], or Pillow's.
        """
        cues = self._attention.needs_cues
        target = Target(self._backbone, self._device, as_rgb(frame), box, cues)
        self._target = target
        self.window = target.first.window
        self._searched = 0
        self.activity, self._state = self._attention.start(target.first)
        self._usual_height = float(self.activity.max())

    @torch.inference_mode()
    def update(self, frame: Any) -> Estimate:
        """Find the target in the next frame."""
        if self.window is None:
            raise RuntimeError("call init(frame, box) before update")
        pixels = as_rgb(frame)
        target = self._target
        usual = self._usual_height
        last = target.center
        window, before = target.windows_after(self.window)
        view = target.look(pixels, window)
        self.activity, self._state = self._attention.step(view, self._state, before)
        self.window = window
        height = float(self.activity.max())
        seen = height > max(_SEEN, _FADED * usual)
        if seen:
            target.move_to(window, self.activity)
        target.came_from(last)
        if seen and height > SAFE:
            self._usual_height += 0.03 * (height - usual)
            target.adapt(view)
        if seen:
            self._attention.outline(view, target)
        if seen and height > _DOUBTED * usual:
            self._searched = 0
        elif found := self._search(pixels):
            height = found
            seen = True
        return Estimate(target.box(), min(1.0, height), not seen)

    def _search(self, pixels: np.ndarray) -> float | None:
        """Look at one double view, nearest first. Returns the height of a bump that it raises."""
        target = self._target
        side = target.double_view()
        axes = [np.linspace(0, n, 2 * math.ceil(n / (0.8 * side)) + 1)[1::2] for n in target.shape]
        tiles = sorted(
            map(np.array, itertools.product(*axes)), key=lambda at: np.hypot(*at - target.center)
        )
        places = [target.center, *tiles] if len(tiles) > 1 else tiles
        wide = Window.around(places[self._searched % len(places)], side)
        self._searched += 1
        place, score = target.best_within(pixels, wide)
        if score < SAFE:
            return None
        window = target.window(place)
        activity, state = self._attention.start(target.look(pixels, window))
        share = max(_FOUND_LATE, _FOUND_AT_ONCE - _FALL * self._searched)
        height = float(activity.max())
        if height < max(SAFE, share * self._usual_height):
            return None
        self.activity = activity
        self._state = state
        self.window = window
        self._searched = 0
        target.move_to(window, activity)
        return height
