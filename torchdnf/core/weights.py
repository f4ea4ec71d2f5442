"""A kernel's weights on one grid, in the structured form that the backends exploit."""

import operator
from functools import reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core.grid import center, with_axes
from torchdnf.core.parameters import MIN_LOG_WIDTH

PEAK_FROM = 0.5
# A bell's tails are cut here, since their products would be denormal, which is very slow.
FAINTEST_TAP = 1e-18


class Bell(NamedTuple):
    """Profiles of the form ``exp(exponent / sigma²)``, which are symmetric about offset 0.

    The compiled loops build these themselves, and find the gradient of the width with no autograd.

    Attributes:
        log_sigma: ``()``, ``(C,)`` or ``(C or 1, axes)``.
        exponents: for each axis, ``-d² / 2`` at each tap. Axes that are alike share one tensor.
        normalize: whether each profile is divided by its sum.
    """

    log_sigma: Tensor
    exponents: tuple[Tensor, ...]
    normalize: bool

    def profiles(self) -> tuple[Tensor, ...]:
        precision = (-2 * self.log_sigma.clamp(min=MIN_LOG_WIDTH)).exp()
        per_axis = precision.ndim == 2
        profiles: list[Tensor] = []
        for axis, exponents in enumerate(self.exponents):
            if axis and not per_axis and exponents is self.exponents[axis - 1]:
                profiles.append(profiles[-1])
                continue
            sharpness = precision[:, axis, None] if per_axis else precision.reshape(-1, 1)
            logits = sharpness * exponents
            profile = logits.softmax(1) if self.normalize else logits.exp()
            profiles.append(torch.threshold(profile, FAINTEST_TAP, 0.0))
        return tuple(profiles)


class Separable(NamedTuple):
    """A ``(C,)`` scale times the outer product of one ``(C, taps)`` profile per axis.

    Where a profile is negligible beside its peak, so is its gradient, as in the tails of a bell.
    If they are those of a ``bell``, it stands beside them.
    """

    scale: Tensor
    profiles: tuple[Tensor, ...]
    bell: Bell | None = None

    def scaled(self) -> tuple[Tensor, ...]:
        return self.scale[:, None] * self.profiles[0], *self.profiles[1:]


class Weights(NamedTuple):
    """A sum of terms. Each tensor has channels first (or 1), and its taps centered on offset 0.

    Attributes:
        separable: outer products.
        dense: ``(C, *taps)`` tensors.
        uniform: ``(C,)`` weights between all pairs of units.
        peak: ``(C,)`` weights from the highest rate, as far as it exceeds ``PEAK_FROM``, to all
            units. They come with uniform ones, and are no part of the taps.
        cross: ``(receivers, senders, *taps)`` tensors. All other terms act within each channel.
    """

    separable: tuple[Separable, ...] = ()
    dense: tuple[Tensor, ...] = ()
    uniform: tuple[Tensor, ...] = ()
    peak: tuple[Tensor, ...] = ()
    cross: tuple[Tensor, ...] = ()

    def plus(self, other: "Weights") -> "Weights":
        return Weights._make(map(operator.add, self, other))

    def times(self, factor: float) -> "Weights":
        return Weights(
            tuple(term._replace(scale=factor * term.scale) for term in self.separable),
            tuple(factor * taps for taps in self.dense),
            tuple(factor * weight for weight in self.uniform),
            tuple(factor * weight for weight in self.peak),
            tuple(factor * taps for taps in self.cross),
        )

    @property
    def support(self) -> tuple[int, ...]:
        """The number of taps along each axis that holds the separable and the dense terms."""
        shapes = [tuple(profile.shape[1] for profile in term.profiles) for term in self.separable]
        shapes += [tuple(taps.shape[1:]) for taps in self.dense]
        return tuple(max(lengths) for lengths in zip(*shapes, strict=True))

    def total(self, units: int) -> Tensor | float:
        """What a unit far from any edge gets from a rate of 1 in all ``units``, by channel."""
        terms = [units * weight for weight in self.uniform]
        terms += [taps.flatten(1).sum(1) for taps in self.dense + self.cross]
        terms += [reduce(torch.mul, [p.sum(1) for p in term.scaled()]) for term in self.separable]
        return sum(terms, 0.0)

    def local_taps(self, support: tuple[int, ...]) -> Tensor:
        """The separable and the dense terms, as one ``(C, *support)`` tensor."""
        terms = [outer(term.scaled()) for term in self.separable] + list(self.dense)
        return reduce(torch.add, [resize(term, support) for term in terms])

    def cross_taps(self) -> Tensor:
        """The terms between channels, as one tensor that holds the widest of them."""
        support = tuple(map(max, zip(*[taps.shape[2:] for taps in self.cross], strict=True)))
        return reduce(torch.add, [resize(taps, support) for taps in self.cross])

    def taps(self, support: tuple[int, ...]) -> Tensor:
        """All terms as one tensor: ``(C, *support)``, or with ``cross`` ``(C, C, *support)``."""
        terms = [w.view(-1, *[1] * len(support)).expand(-1, *support) for w in self.uniform]
        if self.support:
            terms.append(self.local_taps(support))
        if self.cross:
            across = resize(self.cross_taps(), support)
            own = torch.eye(len(across), dtype=across.dtype, device=across.device)
            terms = [across, *[with_axes(own, len(support)) * term for term in terms]]
        return reduce(torch.add, terms)

    def positive_part(self, reach: tuple[int, ...]) -> "Weights":
        """Their sum, with its negative taps set to 0. A uniform term has ``reach`` taps."""
        shapes = [self.support, *[taps.shape[2:] for taps in self.cross]]
        widest = tuple(map(max, zip(*filter(None, shapes), strict=True)))
        taps = self.taps(reach if self.uniform else widest).relu()
        return Weights(cross=(taps,)) if self.cross else Weights(dense=(taps,))


def outer(profiles: tuple[Tensor, ...]) -> Tensor:
    """The outer product of ``(C, taps)`` profiles, channel by channel."""
    product = profiles[0]
    for profile in profiles[1:]:
        product = product[..., None] * profile.view(len(profile), *[1] * (product.ndim - 1), -1)
    return product


def resize(taps: Tensor, support: tuple[int, ...]) -> Tensor:
    """Pad the last axes with zeros or crop them, keeping offset 0 at the center."""
    padding: list[int] = []
    for have, want in zip(reversed(taps.shape), reversed(support), strict=False):
        before = center(want) - center(have)
        padding += [before, want - have - before]
    return F.pad(taps, padding) if any(padding) else taps


def toeplitz_line(profile: Tensor, size: int, circular: bool) -> Tensor:
    """The weight for each plain index difference from ``1 - size`` to ``size - 1``."""
    if not circular:
        return resize(profile, (2 * size - 1,))
    start = center(size) + 1
    return resize(profile, (size,)).repeat(1, 3)[:, start : start + 2 * size - 1]
