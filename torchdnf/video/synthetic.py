"""Made-up clips with exact boxes: a jointed figure, cut from one picture, moves over another.

A few labeled clips show a few objects, and a network that has seen only those learns them by heart.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_SIDE = 176


def puppet_clip(
    pictures: Sequence[Tensor], length: int, generator: torch.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """Frames and ``(x, y, width, height)`` boxes, from ``(3, H, W)`` pictures in [0, 1].

    Much changes within a short clip: the figure's shape, size and turn, the light, and the scenery.
    A twin may cross its path, and something else may pass in front.
    """
    draw = _Draws(pictures, length, generator)
    line = torch.arange(_SIDE) + 0.5 - _SIDE / 2
    points = torch.cartesian_prod(line, line).view(_SIDE, _SIDE, 2)
    scenery = draw.texture()
    camera = draw.between(0, 130) * draw.walk(2)
    figure = _Figure(draw)
    path = 14 * draw.walk(2)
    sweep = torch.linspace(1, -1, length)[:, None]
    path = path + draw.between(0, 2) ** 2 * torch.randn(length, 2, generator=generator)
    cast = [(figure, path, 0)]
    if draw.between(0, 1) < 0.35:
        cast.insert(0, (figure, path + 50 * draw.direction() * sweep + 18 * draw.direction(), 3))
    if draw.between(0, 1) < 0.35:
        cast.append(
            (_Figure(draw), path + 70 * draw.direction() * sweep + 14 * draw.direction(), 0)
        )
    light = 0.15 * draw.walk(3) + 0.2 * draw.walk(1)
    slack = draw.between(0.95, 1.1)
    pixels = round(_SIDE * min(1, draw.between(0.35, 1.2)))  # a small target is a blurred one
    frames = []
    boxes = []
    for time in range(length):
        image = _sampled(scenery, (points + camera[time]) / _SIDE)
        for actor, way, ahead in cast:
            image, covered = actor.over(image, points - way[time], (time + ahead) % length)
            if way is path:
                low, high = covered.nonzero().float().aminmax(dim=0)
                extent = slack * (high + 1 - low)
                boxes.append([*((low + high + 1 - extent) / 2).flip(0), *extent.flip(0)])
        image = F.interpolate(image[None], pixels, mode="bilinear", antialias=True)
        image = image + 0.01 * torch.randn(image.shape, generator=generator)
        image = F.interpolate(image, _SIDE, mode="bilinear")[0] * light[time].exp()[:, None, None]
        frames.append((255 * image.clamp(0, 1)).byte().permute(1, 2, 0).numpy())
    return frames, np.array(boxes, float)


class _Draws:
    def __init__(self, pictures: Sequence[Tensor], length: int, generator: torch.Generator) -> None:
        self._pictures = pictures
        self._length = length
        self._generator = generator

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * float(torch.rand((), generator=self._generator))

    def direction(self) -> Tensor:
        return F.normalize(torch.randn(2, generator=self._generator), dim=0)

    def walk(self, axes: int) -> Tensor:
        """``(length, axes)``: smooth, from 0, and about 1 away by the end."""
        steps = torch.randn(1, axes, 4, generator=self._generator)
        steps = F.interpolate(steps, self._length, mode="linear", align_corners=True)[0].T
        return 2 * (steps.cumsum(0) - steps[0]) / self._length

    def texture(self, largest: float = 1.0) -> Tensor:
        """A part of a picture, in other colors."""
        picture = self._pictures[int(self.between(0, len(self._pictures)))]
        side = max(2, round(min(picture.shape[1:]) * largest * self.between(0.3, 1)))
        top, left = (int(self.between(0, n - side + 1)) for n in picture.shape[1:])
        colors = torch.randperm(3, generator=self._generator)
        part = picture[colors, top : top + side, left : left + side]
        part = part.lerp(part.mean(0, keepdim=True), self.between(0, 0.9))
        part = (part - part.mean()) * self.between(0.4, 1.2) + self.between(0.1, 0.8)
        return part.rot90(int(self.between(0, 4)), (1, 2))


class _Figure:
    def __init__(self, draw: _Draws) -> None:
        pace = draw.between(0.2, 1.2)
        limbs = max(0, int(draw.between(-2, 7)))
        body = draw.between(0.4, 0.8) if limbs else 0.9
        self._parts = [_BodyPart(draw, pace, body, index > 0) for index in range(1 + limbs)]
        tall = draw.between(0, 1) < 0.5
        aspect = draw.between(1.2, 1.8) if tall else math.exp(draw.between(-0.4, 0.3))
        changes = (pace * (0.2 * draw.walk(1) + 0.22 * draw.walk(2))).clamp(-0.7, 0.7)
        self._sizes = 16 * torch.tensor([aspect, 1 / aspect]) * changes.exp()
        self._turn = 0.6 * pace * draw.between(0, 1) ** 2 * draw.walk(1)[:, 0]

    def over(self, image: Tensor, points: Tensor, time: int) -> tuple[Tensor, Tensor]:
        """The image with the figure in front, and what it covers."""
        own = _turned(points, self._turn[time]) / self._sizes[time]
        near = own.abs().amax(2) < 1.8
        own = own[near]
        paint = image[:, near]
        cover = torch.zeros(())
        for part in self._parts:
            color, alpha = part.drawn(own, time)
            paint = paint.lerp(color, alpha)
            cover = cover.maximum(alpha)
        return image.masked_scatter(near, paint), near.masked_scatter(near, cover > 0.5)


class _BodyPart:
    """A body, or a limb that swings round a joint on it."""

    def __init__(self, draw: _Draws, pace: float, body: float, is_limb: bool) -> None:
        self._texture = draw.texture(0.25)
        self._slide = 0.6 * pace * draw.walk(2)
        self._power = draw.between(1.6, 4)
        # A body draws as many numbers as a limb, on which cached clips depend.
        start = draw.between(0, 2 * math.pi)
        swing = 0.7 * pace * draw.walk(1)[:, 0]
        limb = [draw.between(0.3, 0.6), draw.between(0.1, 0.4)]
        toward = torch.tensor([math.cos(start), -math.sin(start)])
        self._angle = start + swing if is_limb else torch.zeros_like(swing)
        self._joint = 0.6 * body * toward if is_limb else torch.zeros(2)
        self._axes = torch.tensor(limb if is_limb else [body, body])
        self._middle = torch.tensor([0.7 if is_limb else 0.0, 0.0])

    def drawn(self, points: Tensor, time: int) -> tuple[Tensor, Tensor]:
        own = _turned(points - self._joint, self._angle[time]) / self._axes - self._middle
        alpha = (6 * (1 - own.abs().pow(self._power).sum(1))).clamp(0, 1)
        return _sampled(self._texture, 0.6 * own[None] + self._slide[time])[:, 0], alpha


def _turned(points: Tensor, angle: Tensor) -> Tensor:
    cos = angle.cos()
    sin = angle.sin()
    return points @ torch.stack([cos, sin, -sin, cos]).view(2, 2)


def _sampled(texture: Tensor, points: Tensor) -> Tensor:
    grid = points.flip(2)[None]
    return F.grid_sample(texture[None], grid, padding_mode="reflection", align_corners=False)[0]
