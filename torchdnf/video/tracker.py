"""The streaming tracker."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdnf import stimuli
from torchdnf.core import checks
from torchdnf.core.internals import tree_map_only
from torchdnf.core.kernels import Gaussian, Uniform
from torchdnf.core.parameters import Device
from torchdnf.fields.amari import FieldCell
from torchdnf.layers.recurrent import Recurrent
from torchdnf.readout import decode
from torchdnf.video import evidence
from torchdnf.video.size import SizeFilter
from torchdnf.video.window import Window, as_rgb

Box = tuple[float, float, float, float]

# The target is scaled to 32 pixels, and the field's window is 5 times as wide. The backbone sees
# only its middle: the rim would cost half as much again, and adds no precision. The field has two
# units for each position of the filter.
_TARGET, _PIXELS, _VIEW, _CELLS = 32, 160, 128, 40
_RIM = (_PIXELS - _VIEW) // 2
# Heights of the bump: the least that counts as seeing the target, and the least at which the
# filter may adapt.
_SEEN, _SAFE = 0.05, 0.22
# Shares of the bump's usual height. Below the first the target is lost, and below the second the
# bump may be on something else, so the frame is searched.
_FADED, _DOUBTED = 0.15, 0.5
# The share that a bump found there must reach. It falls with each frame of searching, since a
# target that comes back later, before another background, looks less like itself.
_FOUND_AT_ONCE, _FOUND_LATE, _FALL = 0.9, 0.6, 0.02
_FRAMES_PER_FIT = 4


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
    ) -> None:
        self._device = checks.device(device or "cpu")
        if isinstance(backbone, str):
            backbone = evidence.pretrained(backbone, self._device)
        self._backbone = backbone.eval().to(self._device)
        self._field = Recurrent(
            _field() if cell is None else cell, steps, record="last", check_finite=False
        )
        self._gain = _expectation() if cell is None else 1.0
        self.activity = torch.zeros(_CELLS, _CELLS)
        self.window: Window | None = None

    @torch.no_grad()
    def init(self, frame: Any, box: Sequence[float]) -> None:
        """Start on the target in ``box``, ``(x, y, width, height)``, forgetting any earlier one.

        A frame is an RGB or gray image: an array or a tensor, of bytes or in [0, 1], or Pillow's.
        """
        pixels = as_rgb(frame)
        x, y, width, height = _checked(box, pixels.shape)
        self._shape, self._size = pixels.shape[:2], np.array([height, width])
        self._center = np.array([y, x]) + self._size / 2
        self._searched = self._adapted = 0
        self._velocity = np.zeros(2)
        self.window = window = self._window()
        image, extent = self._crop(pixels, window), self._size / window.side
        samples = self._features(_variations(image))
        labels = self._label(window).repeat(len(samples), 1, 1)
        labels[1] = labels[1].flip(1)
        self._filter = evidence.OnlineFilter(samples, labels)
        self._sizer = SizeFilter((float(extent[0]), float(extent[1])), self._device)
        self._sizer.learn(self._sizer.measure(image, self._within(window)))
        self.activity, self._state = self._settle(samples[:1], None)
        self._usual_height = float(self.activity.max())

    @torch.no_grad()
    def update(self, frame: Any) -> Estimate:
        """Find the target in the next frame."""
        if self.window is None:
            raise RuntimeError("call init(frame, box) before update")
        pixels = as_rgb(frame)
        if pixels.shape[:2] != self._shape:
            raise ValueError(
                f"the frames were {self._shape} pixels, and this one is {pixels.shape[:2]}"
            )
        # The window and the bump in it are both moved on by the target's recent velocity.
        last, lead = self._center, self._velocity.round().astype(int).tolist()
        window, before = self._window().moved(lead), self.window.moved(lead)
        image = self._crop(pixels, window)
        sample = self._features(image)

        def carry(maps: Tensor) -> Tensor:
            return window.carry(maps, before) if maps.shape[-2:] == (_CELLS, _CELLS) else maps

        self.activity, self._state = self._settle(sample, tree_map_only(Tensor, carry, self._state))
        self.window, height = window, float(self.activity.max())
        usual = self._usual_height
        seen = height > max(_SEEN, _FADED * usual)
        if seen:
            self._move_to(window, self.activity)
        self._velocity += 0.2 * (self._center - last - self._velocity)
        if seen and height > _SAFE:
            self._usual_height += 0.03 * (height - usual)
            self._adapt(image, sample[0], window)
        if seen and height > _DOUBTED * usual:
            self._searched = 0
        elif found := self._search(pixels):
            height, seen = found, True
        (top, left), (rows, columns) = (self._center - self._size / 2).tolist(), self._size.tolist()
        return Estimate((left, top, columns, rows), min(1.0, height), not seen)

    def _window(self) -> Window:
        # A long, thin target still has to fit.
        length = max(math.sqrt(self._size.prod()), self._size.max() / 2.5)
        return Window.around(self._center, length * _PIXELS / _TARGET)

    def _crop(self, pixels: np.ndarray, window: Window, size: int = _PIXELS) -> Tensor:
        return window.crop(pixels, size).to(self._device)

    def _features(self, images: Tensor) -> Tensor:
        return evidence.features(self._backbone, images[..., _RIM:-_RIM, _RIM:-_RIM])

    def _within(self, window: Window) -> tuple[float, float]:
        row, column = (2 * window.to_cells(self._center, 1)).tolist()
        return row, column

    def _label(self, window: Window) -> Tensor:
        at = window.to_cells(self._center, _PIXELS // evidence.STRIDE) - _RIM // evidence.STRIDE
        center, cells = torch.tensor(at, dtype=torch.float32), _VIEW // evidence.STRIDE
        return stimuli.blob(center, (cells, cells), 0.8, boundary="zeros").to(self._device)

    def _evidence(self, sample: Tensor) -> Tensor:
        return F.interpolate(self._filter(sample)[None], scale_factor=2, mode="bicubic").cpu()

    def _settle(self, sample: Tensor, state: Any) -> tuple[Tensor, Any]:
        frames = 3 if state is None else 1  # from rest, a bump needs longer to reach its height
        drive = self._gain * F.pad(self._evidence(sample), [_RIM * _CELLS // _PIXELS] * 4)
        rate, state = self._field(drive.expand(frames, -1, -1, -1, -1), state)
        return rate[0, 0], state

    def _move_to(self, window: Window, activity: Tensor) -> None:
        """Go to the highest bump, should an old one still be fading."""
        top, left = (max(0, at - 4) for at in divmod(int(activity.argmax()), activity.shape[1]))
        cell = decode(activity[top : top + 9, left : left + 9], 2, "zeros").numpy() + (top, left)
        self._center = window.to_pixels(cell, len(activity)).clip(0, self._shape)

    def _adapt(self, image: Tensor, sample: Tensor, window: Window) -> None:
        spectrum = self._sizer.measure(image, self._within(window))
        growth = self._sizer.growth(spectrum) ** 0.7
        growth = float(
            np.clip(growth, min(1, 6 / self._size.min()), max(1, min(self._shape / self._size)))
        )
        self._size = self._size * growth
        self._sizer.learn(spectrum, growth)
        self._adapted += 1
        if self._adapted % _FRAMES_PER_FIT == 0:
            self._filter.remember(sample, self._label(window))
            self._filter.fit(3)

    def _search(self, pixels: np.ndarray) -> float | None:
        """Look at one double view, nearest first. Returns the height of a bump that it raises."""
        usual = self._window().side
        side = 2 * usual * _VIEW / _PIXELS
        axes = [np.linspace(0, n, 2 * math.ceil(n / (0.8 * side)) + 1)[1::2] for n in self._shape]
        tiles = sorted(
            map(np.array, itertools.product(*axes)), key=lambda at: np.hypot(*at - self._center)
        )
        places = [self._center, *tiles] if len(tiles) > 1 else tiles
        wide = Window.around(places[self._searched % len(places)], side)
        self._searched += 1
        scores = self._evidence(
            evidence.features(self._backbone, self._crop(pixels, wide, 2 * _VIEW))
        )[0, 0]
        peak = np.array(np.unravel_index(int(scores.argmax()), scores.shape))
        window = Window.around(wide.to_pixels(peak, len(scores)).clip(0, self._shape), usual)
        if scores.max() < _SAFE:
            return None
        activity, state = self._settle(self._features(self._crop(pixels, window)), None)
        share = max(_FOUND_LATE, _FOUND_AT_ONCE - _FALL * self._searched)
        if (height := float(activity.max())) < max(_SAFE, share * self._usual_height):
            return None
        self.activity, self._state, self.window, self._searched = activity, state, window, 0
        self._move_to(window, activity)
        return height


def _field() -> FieldCell:
    """Self-excitation a little above the leak, so that a rival must be clearly stronger to win.

    The wide excitation makes it easier for a near rival, which is the target after a fast move.
    """
    kernel = Gaussian(1.35, 1.2, normalize=True) + Gaussian(0.012, 7.0) + Uniform(-0.03)
    return FieldCell(
        kernel, boundary="zeros", rate=nn.ReLU(), resting=-0.07, dt=0.2, clamp=(-0.3, 2.0)
    ).requires_grad_(False)


def _expectation() -> Tensor:
    """The field's gain on the evidence, which is highest where the target's motion leads."""
    middle = torch.full((2,), (_CELLS - 1) / 2)
    return 0.36 + 0.24 * stimuli.blob(middle, (_CELLS, _CELLS), 6.0, boundary="zeros")


def _variations(image: Tensor) -> Tensor:
    """The first window as it is, mirrored, blurred and turned: all that is known of the target."""
    angles = torch.tensor([-12.0, 12, -35, 35], device=image.device).deg2rad()
    turns = torch.stack(
        [angles.cos(), -angles.sin(), 0 * angles, angles.sin(), angles.cos(), 0 * angles], 1
    )
    grid = F.affine_grid(turns.view(-1, 2, 3), [len(angles), *image.shape[1:]], False)
    turned = F.grid_sample(
        image.expand(len(angles), -1, -1, -1), grid, padding_mode="border", align_corners=False
    )
    blurred = F.avg_pool2d(image, 5, 1, 2, count_include_pad=False)
    return torch.cat([image, image.flip(3), blurred, turned])


def _checked(box: Sequence[float], shape: tuple[int, ...]) -> Box:
    if len(box) != 4 or not all(map(math.isfinite, box)):
        raise ValueError(f"a box is four numbers, x, y, width and height, got {box!r}")
    x, y = float(box[0]), float(box[1])
    width, height = (checks.positive("the box's size", float(length)) for length in box[2:])
    if not (0 <= x + width / 2 <= shape[1] and 0 <= y + height / 2 <= shape[0]):
        raise ValueError(
            f"the box {x:g},{y:g},{width:g},{height:g} is outside the frame, which is {shape[1]} "
            f"pixels wide and {shape[0]} high"
        )
    return x, y, width, height
