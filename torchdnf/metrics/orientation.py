"""A map of oriented filters, measured as the visual cortex is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdnf.core.grid import wrap
from torchdnf.maps.base import Map
from torchdnf.maps.layers.sheet import HebbianSheet
from torchdnf.maps.rules.dsom import DSOM

NO_IMAGE_SHAPE = "a HebbianSheet knows the shape of its fields: leave out image_shape"
_PADDING = 4  # of a picture before its Fourier transform, for a finer spectrum


class OrientationMap(NamedTuple):
    """What ``orientation_map`` returns.

    Attributes:
        angle: of each unit's stripes, from 0 (lying) counterclockwise to pi, in the map's shape.
        selectivity: from 0, for a flat or round filter, to 1, for a grating.
        pinwheels: ``(count, 2)``, the row and column of each point that all angles meet in.
        signs: for each pinwheel, 1 if the angle rises counterclockwise round it, and else -1.
        spacing: the distance in units over which an angle recurs, from the map's mean frequency.
        density: pinwheels per squared spacing. In cortex it is about pi (Kaschube et al. 2010).
    """

    angle: Tensor
    selectivity: Tensor
    pinwheels: Tensor
    signs: Tensor
    spacing: float
    density: float


def orientation_map(
    som: Map | HebbianSheet, image_shape: Sequence[int] | None = None
) -> OrientationMap:
    """Each prototype's orientation, from the mean of ``exp(2i theta)`` over its power spectrum.

    A map of a single angle, with a ``period``, holds its orientations already. Only a map with
    two axes has pinwheels. Of a ``HebbianSheet`` it measures the ON weights minus the OFF weights.

    Args:
        image_shape: as for ``torchdnf.plot.receptive_fields``.
    """
    som, image_shape = as_map(som, image_shape)
    prototypes = som.flat_prototypes.detach().cpu()
    if som.period and som.in_features == 1:
        z = torch.exp(2j * math.pi / som.period * prototypes[:, 0].double())
    else:
        shape = shape_of_images(som, image_shape)
        if min(shape[1:]) < 2:
            raise ValueError(f"{som.in_features} features make no square image: pass image_shape")
        z = tunings(prototypes.view(-1, *shape))
    z = (z * som.alive.flatten().cpu()).view(som.shape)
    angle = z.angle() / 2 % math.pi
    if len(som.shape) != 2 or min(som.shape) < 2:
        return OrientationMap(angle, z.abs(), torch.zeros(0, 2), torch.zeros(0), math.nan, math.nan)
    circular = som.unit_lattice.circular
    turns = _turns(z, circular)
    spacing = _spacing(z, som.lattice == "hexagonal")
    area = turns.numel() * (math.sqrt(3) / 2 if som.lattice == "hexagonal" else 1)
    signs = turns[turns != 0]
    density = len(signs) * spacing**2 / area
    return OrientationMap(angle, z.abs(), turns.nonzero() + 0.5, signs, spacing, density)


def as_map(
    som: Map | HebbianSheet, image_shape: Sequence[int] | None
) -> tuple[Map, Sequence[int] | None]:
    """A map as it is, and a sheet as a map of its receptive fields."""
    if not isinstance(som, HebbianSheet):
        return som, image_shape
    if image_shape is not None:
        raise ValueError(NO_IMAGE_SHAPE)
    fields = som.signed_fields().cpu()
    boundary = getattr(som.cell, "boundary", "zeros")
    other = DSOM(fields.shape[:2], fields[0, 0].numel(), boundary=boundary, device="meta")
    other.prototypes = fields.flatten(2)
    other.alive = torch.ones(other.shape, dtype=torch.bool, device="cpu")
    return other, tuple(fields.shape[2:])


def shape_of_images(som: Map, given: Sequence[int] | None) -> tuple[int, ...]:
    """``(channels, height, width)``: as given, or a gray or color square, or else a column."""
    features = som.in_features
    if given is None:
        sides = {colors: math.isqrt(features // colors) for colors in (1, 3)}
        squares = [(c, side, side) for c, side in sides.items() if c * side**2 == features]
        return squares[0] if squares else (1, features, 1)
    if len(given) not in (2, 3) or math.prod(given) != features:
        raise ValueError(
            f"image_shape must be (height, width) or (channels, height, width) with "
            f"{features} values, got {given}"
        )
    return (1, *given)[-3:]


def tunings(images: Tensor) -> Tensor:
    """For each of ``(N, channels, height, width)``, the mean of ``exp(2i theta)`` over its power.

    That is a weighted sum of the image's autocorrelation, which a transform of twice its size holds
    whole. So the weights of the finer spectrum are carried over to that one, with the same result.
    """
    height, width = images.shape[2:]
    side = _PADDING * max(height, width)
    sizes = (2 * height, 2 * width)
    down, across = torch.meshgrid(
        *[torch.fft.fftfreq(side, dtype=torch.float64)] * 2, indexing="ij"
    )
    stripes = torch.atan2(across, down)  # at right angles to the wave, with rows running down
    by_lag = torch.fft.fft2(torch.stack([(2 * stripes).cos(), (2 * stripes).sin(), 0 * down + 1]))
    rows, columns = (torch.fft.fftfreq(size, 1 / size).round().long() for size in sizes)
    weights = torch.fft.rfft2(by_lag.real[:, rows[:, None], columns]).real
    weights[..., 1:-1] *= 2  # for the half of the spectrum that a real transform leaves out
    weights = weights.flatten(1).T.repeat_interleave(2, 0).to(images.dtype)
    sums = []
    for some in images.split(64):
        plain = some - some.mean((2, 3), keepdim=True)
        largest = some.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-30)
        rounding = max(1e-7, 8 * torch.finfo(some.dtype).eps)
        spectra = torch.fft.rfft2(nn.functional.hardshrink(plain / largest, rounding), sizes)
        sums.append((torch.view_as_real(spectra).square_().flatten(2) @ weights).sum(1).double())
    cos, sin, power = torch.cat(sums).T
    return torch.complex(cos, sin) / power.clamp(min=1e-300)


def _turns(z: Tensor, circular: Sequence[bool]) -> Tensor:
    """How often the phase goes round, counterclockwise about each square of four units."""
    corners = [z.roll((-down, -right), (0, 1)) for down, right in ((0, 0), (1, 0), (1, 1), (0, 1))]
    phases = torch.stack(corners).angle()
    turns = wrap(phases.roll(-1, 0) - phases, 2 * math.pi).sum(0) / (2 * math.pi)
    turns = turns.round().long() * (torch.stack(corners) != 0).all(0)
    return turns[: None if circular[0] else -1, : None if circular[1] else -1]


def _spacing(z: Tensor, hexagonal: bool) -> float:
    """Power counts squared, so that the spectrum's peak outweighs the tail from sharp edges."""
    z = z.sgn() - z.sgn().mean()
    sides = [_PADDING * size for size in z.shape]
    weights = torch.fft.fft2(z, sides).abs() ** 4
    down = torch.fft.fftfreq(sides[0], math.sqrt(3) / 2 if hexagonal else 1.0)
    frequency = torch.hypot(down[:, None], torch.fft.fftfreq(sides[1]))
    return float(weights.sum() / (weights * frequency).sum())
