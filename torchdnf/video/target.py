"""What is known of one target: where it is, how large, and how it looks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdnf import stimuli
from torchdnf.core import checks, fallback
from torchdnf.readout import decode
from torchdnf.video import evidence
from torchdnf.video.cues import SIDE, Cues
from torchdnf.video.size import SizeFilter
from torchdnf.video.window import Window

Box = tuple[float, float, float, float]

# The target is scaled to 32 pixels, and its window is 5 times as wide. The backbone sees only the
# middle: the rim would cost half as much again, and adds no precision. A field has two units for
# each position of the filter.
_TARGET = 32
_PIXELS = 160
_VIEW = 128
CELLS = 40
_RIM = (_PIXELS - _VIEW) // 2
RIM_CELLS = (CELLS - SIDE) // 2
SAFE = 0.22  # the least height of a bump at which the filter may adapt
# The outline changes only the box that is reported: fed back, its errors add up.
_SMOOTHING = 0.55
_LINE = np.arange(SIDE)
_FRAMES_PER_FIT = 4
_FRAMES_PER_LESSON = 8


class View(NamedTuple):
    """One window of one frame.

    Attributes:
        scores: the filter's, ``(SIDE, SIDE)``, on the CPU.
        evidence: those and the cues, ``(channels, SIDE, SIDE)``, if the target has cues.
    """

    window: Window
    image: Tensor
    coarse: Tensor
    fine: Tensor | None
    scores: Tensor
    evidence: Tensor | None


class Target:
    """``center``, ``size`` and ``velocity`` are rows and columns, in pixels."""

    def __init__(
        self,
        backbone: nn.Module,
        device: torch.device,
        pixels: np.ndarray,
        box: Sequence[float],
        cues: bool,
    ) -> None:
        self._backbone = backbone
        self._device = device
        self._adapted = 0
        self.shape = pixels.shape[:2]
        self.velocity = np.zeros(2)
        self._change = np.zeros(4)
        self.center, self.size = place_of(_checked(box, pixels.shape))
        window = self.window()
        image = self._crop(pixels, window)
        extent = self.size / window.side
        maps = evidence.feature_maps(backbone, _middle(_variations(image)))
        samples = evidence.joined(maps, _VIEW // evidence.STRIDE)
        labels = self._label(window).repeat(len(samples), 1, 1)
        labels[1] = labels[1].flip(1)
        self._filter = evidence.OnlineFilter(samples, labels)
        self._sizer = SizeFilter((float(extent[0]), float(extent[1])), device)
        self._sizer.learn(self._sizer.measure(image, self._within(window)))
        maps = [each[:1] for each in maps]
        self._cues = None
        if cues:
            given = _middle(image), samples[:1], evidence.joined(maps[:1], SIDE)
            self._cues = Cues(*given, self.in_cells(window).to(device))
        self.first = self._view(window, image, maps)

    def window(self, center: np.ndarray | None = None) -> Window:
        # A long, thin target still has to fit.
        length = max(math.sqrt(self.size.prod()), self.size.max() / 2.5)
        return Window.around(self.center if center is None else center, length * _PIXELS / _TARGET)

    def windows_after(self, last: Window) -> tuple[Window, Window]:
        """The next window and the last, both moved on by the target's recent velocity."""
        lead = self.velocity.round().astype(int).tolist()
        return self.window().moved(lead), last.moved(lead)

    def look(self, pixels: np.ndarray, window: Window) -> View:
        if pixels.shape[:2] != self.shape:
            raise ValueError(
                f"the frames were {self.shape} pixels, and this one is {pixels.shape[:2]}"
            )
        image = self._crop(pixels, window)
        return self._view(window, image, evidence.feature_maps(self._backbone, _middle(image)))

    def best_within(self, pixels: np.ndarray, wide: Window) -> tuple[np.ndarray, float]:
        """The place and the height of the highest score in a window of two views' width."""
        maps = evidence.feature_maps(self._backbone, self._crop(pixels, wide, 2 * _VIEW))
        scores = self._scores(evidence.joined(maps, 2 * _VIEW // evidence.STRIDE))
        peak = np.array(np.unravel_index(int(scores.argmax()), scores.shape))
        return wide.to_pixels(peak, len(scores)).clip(0, self.shape), float(scores.max())

    def double_view(self) -> float:
        return 2 * self.window().side * _VIEW / _PIXELS

    def move_to(self, window: Window, activity: Tensor) -> None:
        """Go to the highest bump, should an old one still be fading."""
        top, left = (max(0, at - 4) for at in divmod(int(activity.argmax()), activity.shape[1]))
        cell = decode(activity[top : top + 9, left : left + 9], 2, "zeros").numpy() + (top, left)
        self.center = window.to_pixels(cell, len(activity)).clip(0, self.shape)

    def came_from(self, last: np.ndarray) -> None:
        self.velocity += 0.2 * (self.center - last - self.velocity)

    def adapt(self, view: View) -> None:
        spectrum = self._sizer.measure(view.image, self._within(view.window))
        growth = self._sizer.growth(spectrum) ** 0.7
        growth = float(
            np.clip(growth, min(1, 6 / self.size.min()), max(1, min(self.shape / self.size)))
        )
        self.size = self.size * growth
        self._sizer.learn(spectrum, growth)
        self._adapted += 1
        if self._adapted % _FRAMES_PER_FIT == 0:
            self._filter.remember(view.coarse[0], self._label(view.window))
            self._filter.fit(3)
        if self._cues and view.fine is not None and self._adapted % _FRAMES_PER_LESSON == 2:
            box = self.in_cells(view.window).to(self._device)
            self._cues.learn(_middle(view.image), view.coarse, view.fine, box)

    def in_cells(self, window: Window, box: Sequence[float] | None = None) -> Tensor:
        """Its own box or another, as the center's row and column, height and width in a view."""
        center, size = (self.center, self.size) if box is None else place_of(box)
        place = window.to_cells(center, CELLS) - RIM_CELLS
        return torch.tensor([*place, *size * CELLS / window.side], dtype=torch.float32)

    def reshape(self, change: np.ndarray) -> None:
        """Take an outline: the center's shift in sizes, and the logarithm of the growth."""
        self._change += _SMOOTHING * (change - self._change)

    def box(self) -> Box:
        size = self.size * np.exp(self._change[2:])
        top, left = self.center + self._change[:2] * self.size - size / 2
        rows, columns = size
        return float(left), float(top), float(columns), float(rows)

    def _view(self, window: Window, image: Tensor, maps: list[Tensor]) -> View:
        coarse = evidence.joined(maps, _VIEW // evidence.STRIDE)
        scores = self._scores(coarse)
        if self._cues is None:
            return View(window, image, coarse, None, scores, None)
        fine = evidence.joined(maps[:1], SIDE)
        cues = self._cues(_middle(image), coarse, fine).cpu()
        return View(window, image, coarse, fine, scores, torch.cat([scores[None], cues]))

    def _scores(self, coarse: Tensor) -> Tensor:
        return F.interpolate(self._filter(coarse)[None], scale_factor=2, mode="bicubic")[0, 0].cpu()

    def _crop(self, pixels: np.ndarray, window: Window, size: int = _PIXELS) -> Tensor:
        return window.crop(pixels, size).to(self._device)

    def _within(self, window: Window) -> tuple[float, float]:
        row, column = (2 * window.to_cells(self.center, 1)).tolist()
        return row, column

    def _label(self, window: Window) -> Tensor:
        at = window.to_cells(self.center, _PIXELS // evidence.STRIDE) - _RIM // evidence.STRIDE
        center = torch.tensor(at, dtype=torch.float32)
        cells = _VIEW // evidence.STRIDE
        return stimuli.blob(center, (cells, cells), 0.8, boundary="zeros").to(self._device)


def bump_near(scores: Tensor, preference: Tensor) -> Tensor:
    """The hill of the scores that lies where ``preference`` is highest, on a field's scale."""
    hill = (scores.numpy() - 0.12) * 1.2
    preferred = preference.numpy()
    for _ in range(2):  # the second time round the hill's own top
        row, column = divmod(int(preferred.argmax()), SIDE)
        near = (_LINE[:, None] - row) ** 2 + (_LINE - column) ** 2 < 10
        preferred = np.where(near, hill, -np.inf)
    return F.pad(torch.from_numpy(hill.clip(0) * near), [RIM_CELLS] * 4)


def place_of(box: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    size = np.array([box[3], box[2]], float)
    return np.array([box[1], box[0]]) + size / 2, size


def _middle(images: Tensor) -> Tensor:
    return images[..., _RIM:-_RIM, _RIM:-_RIM]


def _variations(image: Tensor) -> Tensor:
    """The first window as it is, mirrored, blurred and turned: all that is known of the target."""
    angles = torch.tensor([-12.0, 12, -35, 35], device=image.device).deg2rad()
    turns = torch.stack(
        [angles.cos(), -angles.sin(), 0 * angles, angles.sin(), angles.cos(), 0 * angles], 1
    )
    grid = F.affine_grid(turns.view(-1, 2, 3), [len(angles), *image.shape[1:]], False)
    turned = fallback.grid_sample(image.expand(len(angles), -1, -1, -1), grid)
    blurred = F.avg_pool2d(image, 5, 1, 2, count_include_pad=False)
    return torch.cat([image, image.flip(3), blurred, turned])


def _checked(box: Sequence[float], shape: tuple[int, ...]) -> Box:
    if len(box) != 4 or not all(map(math.isfinite, box)):
        raise ValueError(f"a box is four numbers, x, y, width and height, got {box!r}")
    x = float(box[0])
    y = float(box[1])
    width, height = (checks.positive("the box's size", float(length)) for length in box[2:])
    if not (0 <= x + width / 2 <= shape[1] and 0 <= y + height / 2 <= shape[0]):
        raise ValueError(
            f"the box {x:g},{y:g},{width:g},{height:g} is outside the frame, which is {shape[1]} "
            f"pixels wide and {shape[0]} high"
        )
    return x, y, width, height
