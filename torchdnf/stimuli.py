"""Batched inputs for fields. Positions and widths are in cells, in axis order."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.grid import Boundary, circular_axes, with_axes, wrap
from torchdnf.core.parameters import MIN_LOG_WIDTH
from torchdnf.core.random import drawn
from torchdnf.core.weights import outer

__all__ = [
    "add_distractors",
    "add_noise",
    "annulus",
    "bars",
    "blob",
    "circular_path",
    "moving_target",
    "random_walk",
]


def blob(
    center: Tensor | Sequence[float],
    shape: Sequence[int],
    sigma: float | Sequence[float],
    *,
    amplitude: float | Tensor = 1.0,
    boundary: Boundary = "circular",
) -> Tensor:
    """Gaussian blobs: ``(..., ndim)`` centers give ``(..., *shape)``, differentiably.

    Args:
        center: where each blob lies.
        shape: the size of the field.
        sigma: the width, shared or per axis.
        amplitude: the height, shared or ``(...)``.
        boundary: on a circular axis a blob continues across the seam.

    Examples:
        >>> dnf.stimuli.blob(torch.tensor([[[5.0, 20.0]]]), (30, 40), sigma=2.0).shape
        torch.Size([1, 1, 30, 40])
    """
    shape = checks.sizes("shape", shape)
    center = torch.as_tensor(center)
    center = center if center.is_floating_point() else center.to(torch.get_default_dtype())
    blobs = outer(_profiles(center, shape, sigma, boundary)).view(*center.shape[:-1], *shape)
    if isinstance(amplitude, Tensor):
        amplitude = with_axes(amplitude, len(shape))
    return amplitude * blobs


def add_noise(x: Tensor, variance: float, *, generator: torch.Generator | None = None) -> Tensor:
    """``x`` plus independent Gaussian noise of this variance."""
    deviation = math.sqrt(checks.positive("variance", variance, or_zero=True))
    white = drawn(torch.randn, x.shape, generator=generator, dtype=x.dtype, device=x.device)
    return x + deviation * white


def add_distractors(
    x: Tensor,
    count: int,
    sigma: float,
    *,
    ndim: int = 2,
    amplitude: float = 1.0,
    boundary: Boundary = "circular",
    generator: torch.Generator | None = None,
) -> Tensor:
    """``x`` plus ``count`` blobs, at fresh uniform positions in each of its ``ndim``-D fields."""
    shape = x.shape[-ndim:]
    count = checks.whole("count", count, 0)
    if count == 0:
        return x.clone()
    size = (*x.shape[:-ndim], count, ndim)
    at = drawn(torch.rand, size, generator=generator, dtype=x.dtype, device=x.device)
    *leading, last = _profiles(at * x.new_tensor(shape) - 0.5, shape, sigma, boundary)
    rows = outer(tuple(leading)) if leading else last.new_ones(len(last), 1)
    total = rows.view(-1, count, math.prod(shape[:-1])).mT @ last.view(-1, count, shape[-1])
    return x + amplitude * total.view(x.shape)


def circular_path(
    length: int,
    shape: Sequence[int],
    *,
    radius: float | None = None,
    degrees: float = 3.0,
    phase: float | Tensor = 0.0,
) -> Tensor:
    """Positions ``(length, *phase.shape, 2)`` on a circle round the middle of a 2-D field.

    Args:
        length: the number of frames.
        shape: the size of the field.
        radius: in cells; a third of the shorter side by default.
        degrees: the advance per frame.
        phase: the first angle of each path, in degrees.
    """
    shape = checks.sizes("shape", shape)
    if len(shape) != 2:
        raise ValueError(f"a circular path needs a 2-D field, got shape {shape}")
    phase = torch.as_tensor(phase) * 1.0
    time = torch.arange(length, dtype=phase.dtype, device=phase.device)
    angle = torch.deg2rad(phase + degrees * time.view(-1, *[1] * phase.ndim))
    radius = min(shape) / 3 if radius is None else radius
    return phase.new_tensor(shape) / 2 + radius * torch.stack([angle.sin(), angle.cos()], -1)


def random_walk(
    length: int,
    batch_size: int,
    shape: Sequence[int],
    *,
    speed: float = 0.5,
    persistence: float = 20.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Smooth random positions ``(length, batch_size, ndim)`` that wrap round the field.

    Args:
        length: the number of frames.
        batch_size: the number of walks.
        shape: the size of the field.
        speed: the root mean square of the speed, in cells per frame.
        persistence: the frames over which a velocity is forgotten.
    """
    return random_walks(length, batch_size, shape, speed, [generator], persistence)[:, 0]


def random_walks(
    length: int,
    count: int,
    shape: Sequence[int],
    speed: float,
    generators: Sequence[torch.Generator | None],
    persistence: float = 20.0,
) -> Tensor:
    """``(length, generators, count, ndim)``: what ``random_walk`` gives for each generator."""
    size = torch.tensor(checks.sizes("shape", shape))
    keep = math.exp(-1 / checks.positive("persistence", persistence))
    start = torch.stack([torch.rand(count, len(size), generator=g) for g in generators]) * size
    kicks = torch.stack([torch.randn(length, count, len(size), generator=g) for g in generators], 1)
    velocity = [*kicks[:1]]
    for kick in math.sqrt(1 - keep**2) * kicks[1:]:
        velocity.append(keep * velocity[-1] + kick)
    moves = torch.stack(velocity) if velocity else kicks
    return (start + (moves * speed / math.sqrt(len(size))).cumsum(0)) % size


def moving_target(
    path: Tensor,
    shape: Sequence[int],
    sigma: float,
    *,
    distractors: int = 0,
    variance: float = 0.0,
    clean: int = 0,
    visible: Tensor | None = None,
    boundary: Boundary = "circular",
    generator: torch.Generator | None = None,
) -> Tensor:
    """Frames ``(T, B, 1, *shape)`` of a blob that follows ``path``, ``(T, B, ndim)``.

    As in Rougier & Vitay (2006), each frame gets ``distractors`` identical blobs at fresh
    positions, then noise of this ``variance``, and is clipped to [0, 1]. The first ``clean``
    frames show the target alone. Where ``visible``, ``(T, B)``, is false, the target is left out.
    """
    if path.ndim != 3:
        raise ValueError(f"path must be (time, batch, ndim), got {tuple(path.shape)}")
    frames = blob(
        path, shape, sigma, amplitude=1.0 if visible is None else visible, boundary=boundary
    )[:, :, None]
    clean = checks.whole("clean", clean, 0)
    cluttered = add_distractors(
        frames[clean:],
        distractors,
        sigma,
        ndim=path.shape[2],
        boundary=boundary,
        generator=generator,
    )
    if variance:
        cluttered = add_noise(cluttered, variance, generator=generator)
    return torch.cat([frames[:clean], cluttered.clamp(0, 1)])


def annulus(count: int, *, generator: torch.Generator | None = None) -> Tensor:
    """``(count, 2)`` points spread evenly over ``0.5 <= |x| < 1``, for maps (Alecu et al. 2011)."""
    area, turn = torch.rand(2, checks.whole("count", count), generator=generator)
    return torch.view_as_real(torch.polar((0.25 + 0.75 * area).sqrt(), 2 * math.pi * turn))


def bars(
    batch_size: int,
    shape: Sequence[int],
    count: int | None = None,
    *,
    length: float = 4.95,
    width: float = 1.06,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Images ``(batch_size, 1, *shape)`` of bright bars, at uniform places and angles.

    A bar is a Gaussian of height 1, and an image is the maximum of its bars (Stevens et al. 2013).

    Args:
        batch_size: the number of images.
        shape: their height and width.
        count: the bars in an image. By default one for each 24 x 24 pixels.
        length, width: a bar's standard deviations along and across it, in pixels.
    """
    shape = checks.sizes("shape", shape)
    if len(shape) != 2:
        raise ValueError(f"bars need a height and a width, got shape {shape}")
    if count is None:
        count = max(1, round(math.prod(shape) / 24**2))
    size = (checks.whole("count", count, 0), 3, checks.whole("batch_size", batch_size, 0), 1, 1)
    length = checks.positive("length", length)
    width = checks.positive("width", width)
    device = None if generator is None else generator.device
    rows = torch.arange(shape[0], device=device)[:, None] + 0.5
    columns = torch.arange(shape[1], device=device) + 0.5
    # Each pixel's squared distance from its nearest bar, in that bar's deviations. The start keeps
    # the far tails from becoming denormal numbers, which are very slow.
    nearest = torch.full((batch_size, *shape), 60.0, device=device)
    for row, column, turn in torch.rand(size, generator=generator, device=device):
        down = rows - row * shape[0]
        right = columns - column * shape[1]
        cos = torch.cos(math.pi * turn)
        sin = torch.sin(math.pi * turn)
        along = right * (cos / length) - down * (sin / length)
        across = right * (sin / width) + down * (cos / width)
        nearest = torch.minimum(nearest, along**2 + across**2)
    return torch.exp(-nearest / 2)[:, None]


def _profiles(
    center: Tensor, shape: Sequence[int], sigma: float | Sequence[float], boundary: Boundary
) -> tuple[Tensor, ...]:
    """Each blob's ``(blobs, size)`` bell curve along each axis."""
    widths = sigma if isinstance(sigma, Sequence) else [sigma] * len(shape)
    if center.shape[-1:] != (len(shape),) or len(widths) != len(shape):
        raise ValueError(
            f"a field of size {shape} needs centers (..., {len(shape)}) and one sigma or one per "
            f"axis, got {tuple(center.shape)} and {sigma}"
        )
    profiles = []
    for axis, circular in enumerate(circular_axes(boundary, len(shape))):
        cells = torch.arange(shape[axis], dtype=center.dtype, device=center.device)
        offset = cells - center[..., axis].reshape(-1, 1)
        width = max(checks.positive("sigma", widths[axis], or_zero=True), math.exp(MIN_LOG_WIDTH))
        scaled = (wrap(offset, shape[axis]) if circular else offset) / width
        profiles.append(torch.threshold(torch.exp(-0.5 * scaled**2), 1e-18, 0.0))
    return tuple(profiles)
