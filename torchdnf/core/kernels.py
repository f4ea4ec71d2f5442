"""Kernels: the weight between two units as a function of their offset."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, hooks, observers
from torchdnf.core.backends import BACKENDS, Operator, convolution, full_precision
from torchdnf.core.contained import self_contained
from torchdnf.core.derived import exponential
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Boundary, Grid, circular_axes
from torchdnf.core.modules import in_kind, internal, one_node
from torchdnf.core.parameters import (
    Channelwise,
    Device,
    PerAxis,
    PerChannel,
    channel_count,
    log_width,
    per_channel,
    repeated,
    stored,
)
from torchdnf.core.resetting import FIRST, placed
from torchdnf.core.weights import Bell, Separable, Weights, resize


class Kernel(Channelwise):
    """Base class of kernels, which add, subtract and scale.

    A subclass defines ``profile``, or ``Kernel(function)`` takes a plain function for it.

    Calling a kernel convolves: ``kernel(f)[x] = sum over y of w(x - y) f[y]``.

    Examples:
        >>> class Cone(dnf.Kernel):
        ...     def profile(self, *offsets):
        ...         return (1 - sum(d**2 for d in offsets).sqrt() / 2).relu()
        >>> Cone().taps((5,))
        tensor([[0.0000, 0.5000, 1.0000, 0.5000, 0.0000]])
    """

    _profile: Callable[..., Tensor] | None = None

    def __init__(self, profile: Callable[..., Tensor] | None = None) -> None:
        super().__init__()
        if profile is not None:
            if not callable(profile) or isinstance(profile, nn.Module):
                raise TypeError(f"profile must be a plain function of the offsets, got {profile!r}")
            self._profile = profile

    def profile(self, *offsets: Tensor) -> Tensor:
        """The weights, ``(*taps)`` or ``(C, *taps)``, given one broadcastable offset per axis."""
        if self._profile is None:
            raise NotImplementedError(f"{type(self).__name__} must define profile(*offsets)")
        return self._profile(*offsets)

    @one_node
    def forward(self, x: Tensor, boundary: Boundary = "circular", backend: str = "auto") -> Tensor:
        """Convolve ``(B, C, *space)``. Only a ``CrossChannel`` connects different channels."""
        if not 3 <= x.ndim <= 5:
            raise ValueError(
                f"a kernel expects (batch, channels, *space) with 1 to 3 spatial axes, "
                f"got {tuple(x.shape)}"
            )
        ndim = x.ndim - 2
        channels = count_channels(self, ndim)
        if channels not in (1, x.shape[1]):
            raise ValueError(f"this kernel has {channels} channels, got input {tuple(x.shape)}")
        dtype = promoted(x.dtype)
        grid = Grid(tuple(x.shape[2:]), circular_axes(boundary, ndim), dtype, x.device)
        observers.notify(self, None, grid)
        with full_precision(x.device):
            backend = checks.one_of("backend", backend, BACKENDS)
            return in_kind(self._convolved(x.to(dtype), grid, backend), x, self)

    def _convolved(self, x: Tensor, grid: Grid, backend: str) -> Tensor:
        return convolution(self.weights_on(grid), grid, backend)(x)

    def taps(self, shape: Sequence[int], boundary: Boundary = "circular") -> Tensor:
        """The weight at every offset that a field of this shape has, as ``(C or 1, *offsets)``.

        Offset 0 lies at index ``(length - 1) // 2`` of each axis. With a ``CrossChannel`` in it,
        the shape is ``(receivers, senders, *offsets)``.
        """
        size = checks.sizes("shape", shape)
        like = next(self.parameters(), torch.empty(0))
        grid = Grid(size, circular_axes(boundary, len(size)), like.dtype, like.device)
        return weights_of(self, grid).taps(grid.reach)

    @internal
    def weights_on(self, grid: Grid) -> Weights:
        offsets = torch.meshgrid(*map(grid.offsets, range(grid.ndim)), indexing="ij")
        return Weights(dense=(self.profile(*offsets).to(grid.dtype).reshape(-1, *grid.reach),))

    def own_channels(self, ndim: int) -> int:
        # What the axes of a subclass's own parameters mean is not known here.
        return 1

    def repeat_channels(self, channels: int, ndim: int) -> None:
        return

    def __add__(self, other: "Kernel") -> "KernelSum":
        return KernelSum([self, other]) if isinstance(other, Kernel) else NotImplemented

    def __sub__(self, other: "Kernel") -> "KernelSum":
        return KernelSum([self, other], [1, -1]) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, factor: float) -> "KernelSum":
        return KernelSum([self], [factor]) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "KernelSum":
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self) -> "KernelSum":
        return KernelSum([self], [-1])


@self_contained
class KernelSum(Kernel):
    """What ``a + b``, ``a - b`` and ``2 * a`` return. Config files name it to combine kernels.

    Args:
        terms: the kernels, which are shared and not copied.
        signs: a fixed factor for each; all 1 by default.
    """

    # Whether its bells that have a cutoff all reach as far as the widest of them that is in use.
    _shares_support = False

    def __init__(self, terms: Sequence[Kernel], signs: Sequence[float] | None = None) -> None:
        super().__init__()
        signs = [1] * len(terms) if signs is None else signs
        if not terms or len(signs) != len(terms) or not all(map(math.isfinite, signs)):
            raise ValueError(f"expected a finite factor for each of {len(terms)} terms: {signs}")
        self.terms = nn.ModuleList()
        self.signs: tuple[float, ...] = ()
        for term, sign in zip(terms, signs, strict=True):
            sign = int(sign) if abs(sign) == 1 else float(sign)
            if isinstance(term, KernelSum) and not vars(term).get("_shares_support"):
                self.terms.extend(term.terms)
                self.signs += tuple(sign * inner for inner in term.signs)
            else:
                self.terms.append(term)
                self.signs += (sign,)

    @internal
    def share_support(self) -> None:
        self._shares_support = True

    def weights_on(self, grid: Grid) -> Weights:
        total = Weights()
        if self._shares_support:
            bells = [term for term in self.terms if isinstance(term, _Bell)]
            for bell in bells:
                bell.reach_as_far_as([each for each in bells if _is_on(each.amplitude)] or bells)
        for term, sign in zip(self.terms, self.signs, strict=True):
            assert isinstance(term, Kernel)
            weights = weights_of(term, grid)
            total = total.plus(weights if sign == 1 else weights.times(sign))
        return total

    def _convolved(self, x: Tensor, grid: Grid, backend: str) -> Tensor:
        if not hooks.is_listened_to(self.terms):
            return super()._convolved(x, grid, backend)
        pairs: Any = zip(self.terms, self.signs, strict=True)
        return reduce(torch.add, [sign * calling(term, grid, backend)(x) for term, sign in pairs])

    def extra_repr(self) -> str:
        return f"signs={self.signs}"


class _Scaled(Kernel):
    """A kernel with an amplitude, all of whose parameters can be per channel."""

    own_channels = Channelwise.own_channels
    repeat_channels = Channelwise.repeat_channels

    def __init__(
        self, amplitude: PerChannel, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.amplitude = per_channel("amplitude", amplitude, device, dtype)

    def _amplitudes(self, grid: Grid) -> Tensor:
        amplitude = self.amplitude.to(grid.dtype)
        return amplitude if amplitude.ndim else amplitude[None]

    def extra_repr(self) -> str:
        return f"amplitude={brief(self.amplitude)}"


@self_contained
class Uniform(_Scaled):
    """Global coupling: the same weight between all units, each unit and itself included.

    Args:
        amplitude: the weight; negative for global inhibition.
        most_units: for rates between 0 and 1, the largest field that this weight suits. A field of
            ``N`` units beyond that would be silenced by its own resting activity. There the weight
            is ``share = most_units / N`` times as large, and since a bump then hardly counts, all
            units also get ``0.15 amplitude most_units (1 - share) max(highest rate - 1/2, 0)``.
            That last term is not linear, and is no part of ``taps``.
    """

    # The buffer, as a number that can be read with no wait for a device.
    _most_units: int | None = None

    def __init__(
        self,
        amplitude: PerChannel,
        *,
        most_units: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(amplitude, device=device, dtype=dtype)
        self._limit(None if most_units is None else checks.whole("most_units", most_units))

    def reset_parameters(self) -> None:
        super().reset_parameters()
        first = vars(self)[FIRST].get("most_units")
        self._limit(None if first is None else float(first))

    def weights_on(self, grid: Grid) -> Weights:
        amplitude = self._amplitudes(grid)
        most = self._most_units
        if not most or (share := most / math.prod(grid.shape)) >= 1:
            return Weights(uniform=(amplitude,))
        return Weights(uniform=(share * amplitude,), peak=(0.15 * most * (1 - share) * amplitude,))

    def extra_repr(self) -> str:
        limit = "" if self._most_units is None else f", most_units={self._most_units}"
        return super().extra_repr() + limit

    def _assign(self, name: str, place: str, value: Any) -> None:
        if name == "most_units":
            self._limit(checks.whole(name, value))
        else:
            super()._assign(name, place, value)

    def _limit(self, most_units: float | None) -> None:
        """The buffer is a float, since code that averages state dicts may expect nothing else."""
        like = next(self.parameters())
        value = None
        if most_units is not None:
            value = placed(torch.tensor(most_units, device="cpu"), like.device, like.dtype)
        self._most_units = None if most_units is None else round(most_units)
        self.register_buffer("most_units", value)

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A weight comes with its limit or with none, so that it gives the outputs that it gave."""
        limit = saved.get(prefix + "most_units")
        if limit is None and prefix + "amplitude" in saved:
            self._limit(None)
        elif limit is not None and checks.is_eager(limit):
            self._limit(float(limit))
        super()._load_from_state_dict(saved, prefix, *rest)


class _Bell(_Scaled):
    """A product of one bell curve per axis."""

    # For cosivina's kernels, the radius in widths. A kernel in a sum may be cut by the sum.
    _cutoff: float | None = None
    _is_cut_alone = True

    def __init__(
        self,
        amplitude: PerChannel,
        sigma: PerAxis,
        normalize: bool = False,
        *,
        radius: int | Sequence[int] | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(amplitude, device=device, dtype=dtype)
        self.log_sigma = log_width("sigma", sigma, device, dtype)
        self.normalize = bool(normalize)
        self.radius: int | tuple[int, ...] | None = None
        if isinstance(radius, Sequence):
            self.radius = tuple(checks.whole("radius", cells, 0) for cells in radius)
        elif radius is not None:
            self.radius = checks.whole("radius", radius, 0)
        channel_count(len(p) for p in self.parameters() if p.ndim)

    @property
    def sigma(self) -> Tensor:
        """The width, in cells. It is stored as ``log_sigma``, so assign to it to change it."""
        return exponential(self.log_sigma)

    @internal
    def cut_at(self, widths: float, alone: bool = True) -> None:
        self._cutoff = widths
        self._is_cut_alone = alone
        self.reach_as_far_as([self])

    @internal
    def reach_as_far_as(self, bells: Sequence["_Bell"]) -> None:
        """Set the radius from their widths as they are now. A traced call keeps the last."""
        logs = [bell.log_sigma for bell in bells]
        if self._cutoff is not None and checks.is_eager(*logs):
            by_axis = [log.amax(0) if log.ndim == 2 else log.max().view(1) for log in logs]
            widths = reduce(torch.maximum, by_axis).detach().cpu().double().exp()
            # A width that was stored as a logarithm may come back a hair larger.
            radii = (widths * self._cutoff * (1 - 1e-6)).clamp(0, 1e9).ceil().long().tolist()
            self.radius = tuple(radii) if len(radii) > 1 else radii[0]

    def _distance(self, offsets: Tensor, size: int) -> Tensor:
        raise NotImplementedError

    def own_channels(self, ndim: int) -> int:
        given = {"sigma": self.log_sigma.shape[1] if self.log_sigma.ndim == 2 else ndim}
        given["radius"] = len(self.radius) if isinstance(self.radius, tuple) else ndim
        for name, count in given.items():
            if count != ndim:
                raise ValueError(f"{name} has values for {count} axes, but the field has {ndim}")
        return super().own_channels(ndim)

    def weights_on(self, grid: Grid) -> Weights:
        if self._cutoff is not None and self._is_cut_alone:
            self.reach_as_far_as([self])
        radii = self.radius if isinstance(self.radius, tuple) else (self.radius,) * grid.ndim
        layouts = list(zip(grid.shape, grid.circular, radii, strict=True))
        exponents: list[Tensor] = []
        for axis, layout in enumerate(layouts):
            if axis and layout == layouts[axis - 1]:
                exponents.append(exponents[-1])
            else:
                distance = self._distance(grid.offsets(axis, radii[axis]), grid.shape[axis])
                exponents.append(-0.5 * distance * distance)
        bell = Bell(self.log_sigma.to(grid.dtype), tuple(exponents), self.normalize)
        return Weights((Separable(self._amplitudes(grid), bell.profiles(), bell),))

    def extra_repr(self) -> str:
        text = f"{super().extra_repr()}, sigma={brief(self.sigma)}"
        text += ", normalize=True" if self.normalize else ""
        return text + ("" if self.radius is None else f", radius={self.radius}")


@self_contained
class Gaussian(_Bell):
    """``amplitude * exp(-d² / 2 sigma²)``, with the distance ``d`` in cells.

    Args:
        amplitude: the central weight, or with ``normalize`` the sum of the weights.
        sigma: the width in cells. Zero gives an impulse.
        normalize: divide by the discrete sum before applying the amplitude.
        radius: drop offsets beyond this many cells along each axis.

    Examples:
        >>> mexican_hat = dnf.Gaussian(1.0, sigma=2.0) - dnf.Gaussian(0.5, sigma=6.0)
        >>> mexican_hat.taps((30, 30)).max().item()
        0.5
    """

    def _distance(self, offsets: Tensor, size: int) -> Tensor:
        return offsets


@self_contained
class VonMises(_Bell):
    """The Gaussian's periodic counterpart: ``amplitude * exp(kappa (cos(theta) - 1))`` per axis.

    On an axis of ``N`` units, ``theta = 2 pi d / N`` and ``kappa = (N / 2 pi sigma)²``, so that
    ``sigma`` is in cells and the peak has the curvature of a Gaussian's. The arguments are those
    of ``Gaussian``.
    """

    def _distance(self, offsets: Tensor, size: int) -> Tensor:
        return torch.sin(offsets * (math.pi / size)) * (size / math.pi)  # the chord


@self_contained
class Learned(Kernel):
    """Free taps, all of them trainable.

    Args:
        weight: the initial taps, ``(*taps)`` or ``(C, *taps)``. Index ``(length - 1) // 2`` is
            offset 0, and a tap after it carries activity toward higher indices.

    Examples:
        >>> shift = dnf.Learned(torch.tensor([0.0, 0.0, 1.0]))
        >>> shift(torch.tensor([[[1.0, 0.0, 0.0, 0.0]]])).detach()
        tensor([[[0., 1., 0., 0.]]])
    """

    def __init__(
        self, weight: Tensor, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(stored("weight", weight, device, dtype))
        if not 1 <= self.weight.ndim <= 4 or self.weight.numel() == 0:
            raise ValueError(
                f"Learned expects a tensor of taps such as torch.zeros(5, 5), got {weight!r}"
            )

    def _with_channels(self, ndim: int) -> Tensor:
        if self.weight.ndim not in (ndim, ndim + 1):
            raise ValueError(
                f"a field with {ndim} axes needs taps with {ndim}, or {ndim + 1} with channels "
                f"first, got {tuple(self.weight.shape)}"
            )
        return self.weight if self.weight.ndim > ndim else self.weight[None]

    def own_channels(self, ndim: int) -> int:
        return len(self._with_channels(ndim))

    def repeat_channels(self, channels: int, ndim: int) -> None:
        trainable = self.weight.requires_grad
        self.weight = repeated(self._with_channels(ndim), channels)
        self.weight.requires_grad_(trainable)

    def weights_on(self, grid: Grid) -> Weights:
        taps = self._with_channels(grid.ndim).to(grid.dtype)
        return Weights(dense=(resize(taps, tuple(map(min, taps.shape[1:], grid.reach))),))

    def extra_repr(self) -> str:
        return f"shape={tuple(self.weight.shape)}"


def _is_on(amplitude: Tensor) -> bool:
    return not checks.is_eager(amplitude) or bool(amplitude.any())


def weights_of(kernel: Kernel, grid: Grid) -> Weights:
    hooks.recompute(kernel)
    return kernel.weights_on(grid)


def calling(kernel: Kernel, grid: Grid, backend: str) -> Operator:
    """The lateral sum as a call of the kernel, which its hooks see."""
    boundary = ["circular" if circular else "zeros" for circular in grid.circular]
    return lambda x: kernel(x, boundary, backend)


def count_channels(module: nn.Module, ndim: int) -> int:
    """The channels that the kernels and rates inside ``module`` are made for; 1 means any."""
    return channel_count(
        m.own_channels(ndim) for m in module.modules() if isinstance(m, Channelwise)
    )


def brief(value: Tensor) -> str:
    """A parameter as it appears in a module's ``repr``."""
    if value.numel() == 1 and checks.is_eager(value):
        return f"{value.item():.4g}"
    return f"<{' x '.join(map(str, value.shape))}>"
