"""Chooses the cheapest lateral method for a kernel, forward and backward.

Each planner says what it would cost, from the sizes of the terms alone and in the prices of
``method.PRICES``. The steps in torch are the last entry of that list. The choice is remembered, so
a kernel whose numbers have changed only has its tables filled anew.
"""

import functools
import math
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchdnf.core.parameters import MIN_LOG_WIDTH
from torchdnf.core.weights import FAINTEST_TAP
from torchdnf.engine.cpu.lateral import taps
from torchdnf.engine.cpu.lateral.direct.bells import Bells
from torchdnf.engine.cpu.lateral.direct.stencils import Stencils
from torchdnf.engine.cpu.lateral.fft.spectra import Spectra
from torchdnf.engine.cpu.lateral.method import (
    SHARED,
    Convolution,
    Extent,
    Method,
    Needs,
    Outer,
    Planner,
    Taps,
    Window,
)
from torchdnf.engine.cpu.lateral.separable import products
from torchdnf.engine.cpu.lateral.separable.matrices import Matrices
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Array
from torchdnf.engine.protocol import Unsupported

PLANNERS: tuple[type[Planner], ...] = (Bells, Matrices, Stencils, Spectra)
# What a step in torch costs: for a whole batch, and for each unit and each doubling of their count.
_TORCH_STEP = 500_000
_TORCH_UNIT = 4.0
# In training each call transforms the kernel and its gradient, which so many steps have to repay.
_TRANSFORMING = 3_000_000
_USUAL_STEPS = 50
# Two planners take longer to fill than one, so a second must save this share of its direction.
_WORTH_A_SECOND = 0.15
# Below this cost for each vector, no other method repays its factors.
_CHEAP = 45
_CHEAP_DENSE = 135
_CHEAP_IN_TRAINING = 135
_MOST_TERMS = 24
_TOO_WIDE = "its kernel is so wide that torch's FFT is faster"

# What is known of a kernel's use. A source that is *sparse* can be exactly zero, which the products
# exploit. With *tails* the logarithm of the sum is taken, so every tap that is not zero matters.
DENSE, SPARSE, TAILS, IN_TURN = range(4)


class PlannerChoice(NamedTuple):
    """The planner for each direction.

    Attributes:
        cost: of a call forward.
        limit: the cost forward beyond which torch's steps are faster.
        tries_products: whether those may be cheaper: always, or while most units are silent.
    """

    forward: type[Planner]
    backward: type[Planner]
    cost: float
    limit: float
    tries_products: bool


class Loading(NamedTuple):
    """What a thread's workspace takes of a kernel.

    Attributes:
        words: the members of a ``Convolution`` that all threads share.
        owner: holds the memory of the method that goes back.
    """

    words: "array[int]"
    needs: Needs
    owner: Method


class _Profile(NamedTuple):
    """A bell along one axis.

    Attributes:
        logits: the logarithms of its taps, before they are normalized.
        log_sigma, column: the bell's widths, and which of them is this axis's.
    """

    taps: Array
    logits: Array
    window: Window
    normalize: bool
    log_sigma: Array
    column: int


class KernelPlan:
    """A kernel's taps as arrays, with the methods that apply them to so many ``fields``.

    ``weights`` are ``core.weights.Weights`` that hold arrays. It raises ``Unsupported`` if torch
    would be faster. In ``training`` a dense tap counts even if it is zero, unless it
    ``is_rectified`` and so gets no gradient.

    Attributes:
        cost: of a call forward.
        sums: how many numbers a field hands back for ``gradients``.
    """

    def __init__(
        self,
        weights: Any,
        geometry: Geometry,
        use: int,
        training: bool,
        fields: int,
        is_rectified: bool,
    ) -> None:
        self._geometry = geometry
        self._profiles: dict[int, _Profile] = {}  # by the id of their taps
        separable = [self._with_profiles(term) for term in weights.separable]
        self._weights = Taps(tuple(separable), weights.dense)
        arrays = [*weights.dense]
        for term in separable:
            arrays += term.scale, *term.profiles
        self.channels = max(map(len, arrays))
        extents = [self._extent_of(term, use == TAILS) for term in separable]
        extents += [_extent_of_dense(each, training, is_rectified) for each in weights.dense]
        self._extents = tuple(extents)

        choice = cheapest(self._extents, geometry, use, training, fields)
        self._planners: dict[type[Planner], Planner] = {}
        self._choice = choice
        self._loadings: dict[bool, Loading] = {}
        self.cost = choice.cost
        self.forward = self._choose(use)
        self.sums = self._planner(choice.backward).sums if training else 0

    def loading(self, is_backward: bool) -> Loading:
        """A backward loop also takes steps forward, so it gets both methods."""
        if is_backward not in self._loadings:
            back = self.forward
            if is_backward:
                back = self._planner(self._choice.backward).method(backward=True)
            self._loadings[is_backward] = self._loading(back, is_backward)
        return self._loadings[is_backward]

    def gradients(self, sums: Array) -> Iterator[tuple[Array, Array]]:
        """From each channel's sums to the gradients of the given arrays. One may come twice."""
        of_profiles: dict[int, Array] = {}
        for values, gradient in self._planner(self._choice.backward).gradients(sums):
            if id(values) in of_profiles:
                of_profiles[id(values)] = of_profiles[id(values)] + gradient
            elif id(values) in self._profiles:
                of_profiles[id(values)] = gradient
            else:
                yield values, gradient
        for key, gradient in of_profiles.items():
            profile = self._profiles[key]
            yield profile.log_sigma, _of_width(profile, gradient)

    def _loading(self, back: Method, is_backward: bool) -> Loading:
        geometry = self._geometry
        forward = self.forward
        taps, channel_taps = _table_of(forward)
        taps_back, channel_taps_back = _table_of(back)
        convolution = Convolution(
            code=forward.code,
            tables=forward.tables.address,
            code_back=back.code,
            tables_back=back.tables.address,
            height=geometry.height,
            width=geometry.width,
            stride=geometry.stride,
            size=geometry.size,
            channels=self.channels,
            taps=taps,
            channel_taps=channel_taps,
            taps_back=taps_back,
            channel_taps_back=channel_taps_back,
            vectors=back.vectors if is_backward else 0,
            numbers=back.numbers if is_backward else 0,
            places=0 if back.places is None else back.places.buffer_info()[0],
            sums=self.sums,
        )
        scratch = max(forward.scratch, back.scratch)
        needs = Needs(scratch, forward.indices, convolution.vectors, convolution.numbers)
        return Loading(array("q", convolution[:SHARED]), needs, back)

    def _choose(self, use: int) -> Method:
        geometry = self._geometry
        choice = self._choice
        if use == IN_TURN:
            factors = taps.factors(self._weights, geometry, self.channels, math.inf)
            assert factors is not None
            self.cost = products.full_cost(factors.terms, geometry)
            return products.method(factors, geometry)
        factors = None
        if choice.tries_products:
            factors = taps.factors(self._weights, geometry, self.channels, _MOST_TERMS)
        full_cost = math.inf if factors is None else products.full_cost(factors.terms, geometry)
        self.cost = min(full_cost, choice.cost)
        if self.cost > choice.limit:
            raise Unsupported(_TOO_WIDE)
        if factors is not None and full_cost < choice.cost:
            return products.method(factors, geometry)
        regular = self._planner(choice.forward).method(backward=False)
        if factors is not None and use == SPARSE:
            return products.method(factors, geometry, regular, choice.cost)
        return regular

    def _planner(self, kind: type[Planner]) -> Planner:
        if kind not in self._planners:
            self._planners[kind] = kind(self._weights, self._extents, self._geometry, self.channels)
        return self._planners[kind]

    def _with_profiles(self, term: Any) -> Outer:
        """A bell comes with none. They are the same as those of ``core.weights.Bell``."""
        if term.bell is None:
            return Outer(term.scale, term.profiles)
        log_sigma, exponents, normalize = term.bell
        per_axis = log_sigma.ndim == 2
        widths = log_sigma if per_axis else log_sigma.reshape(-1, 1)
        precision = np.exp(-2 * np.maximum(widths, MIN_LOG_WIDTH, dtype=np.float64))
        profiles: list[Array] = []
        for axis, own in enumerate(exponents):
            if axis and not per_axis and own is exponents[axis - 1]:
                profiles.append(profiles[-1])
                continue
            column = axis if per_axis else 0
            logits = precision[:, column, None] * own
            values = np.exp(logits)
            window = _window_of_bell(values, self._geometry)
            if normalize:
                values /= np.add.reduce(values, 1, keepdims=True)
            values[values <= FAINTEST_TAP] = 0
            values = values.astype(self._geometry.precision)
            self._profiles[id(values)] = _Profile(
                values, logits, window, normalize, log_sigma, column
            )
            profiles.append(values)
        return Outer(term.scale, tuple(profiles), is_bell=True)

    def _extent_of(self, term: Outer, tails: bool) -> Extent:
        if term.is_bell:
            known = {id(profile): self._profiles[id(profile)].window for profile in term.profiles}
        else:  # axes that are alike share a profile
            distinct = {id(profile): profile for profile in term.profiles}
            known = {key: taps.window(p, p.ndim - 1, tails=tails) for key, p in distinct.items()}
        return Extent(
            is_dense=False,
            is_bell=term.is_bell,
            lengths=tuple([profile.shape[-1] for profile in term.profiles]),
            windows=tuple([known[id(profile)] for profile in term.profiles]),
            repeats=math.prod(term.profiles[0].shape[1:-1]),
        )


@functools.lru_cache(1024)
def cheapest(
    extents: tuple[Extent, ...], geometry: Geometry, use: int, training: bool, fields: int
) -> PlannerChoice:
    planners = [Stencils] if use == TAILS else PLANNERS
    costs = {kind: each for kind in planners if (each := kind.costs(extents, geometry))}
    if training and Spectra in costs:
        share = _TRANSFORMING / (2 * fields * _USUAL_STEPS)
        costs[Spectra] = costs[Spectra][0] + share, costs[Spectra][1] + share
    forward = min(costs, key=lambda kind: costs[kind][0])
    backward = min(costs, key=lambda kind: costs[kind][1])
    if training and costs[forward][0] > (1 - _WORTH_A_SECOND) * costs[backward][0]:
        forward = backward
    cost = costs[forward][0]
    if use == TAILS:  # for which a transform is not exact enough
        return PlannerChoice(forward, backward, cost, limit=math.inf, tries_products=False)

    units = math.prod(geometry.shape)
    padding = math.prod(1 if is_ring else 2 for is_ring in geometry.circular)
    limit = _TORCH_STEP / fields + _TORCH_UNIT * padding * units * math.log2(2 * units)
    if training:  # in which torch takes three times as long
        limit = 3 * limit - costs[backward][1]

    is_ring = geometry.height == 1
    has_dense = any(extent.is_dense for extent in extents)
    cheap: float = _CHEAP_DENSE if has_dense else _CHEAP
    if training:  # in which the factors are made anew in each call
        cheap = _CHEAP_IN_TRAINING if is_ring or has_dense else math.inf
    # Dense taps count as one term here, since factoring them is what may not be worth it.
    is_cheaper = products.full_cost(1 if is_ring else len(extents), geometry) < cost
    tries_products = cost > cheap * geometry.vectors and (use == SPARSE or is_cheaper)
    return PlannerChoice(forward, backward, cost, limit, tries_products)


def _table_of(method: Method) -> tuple[int, int]:
    """The address of its taps, and the step from one channel's to the next."""
    table = method.table
    if table is None:
        return 0, 0
    return table.ctypes.data, table.shape[1] if len(table) > 1 else 0


def _extent_of_dense(dense: Array, training: bool, is_rectified: bool) -> Extent:
    whole = training and not is_rectified
    windows = [taps.window(dense, axis, whole, tails=training) for axis in range(1, dense.ndim)]
    return Extent(is_dense=True, is_bell=False, lengths=dense.shape[1:], windows=tuple(windows))


def _window_of_bell(values: Array, geometry: Geometry) -> Window:
    """Its peak is 1, and it falls from there. NaN matters."""
    middle = (values.shape[1] - 1) // 2
    widest = np.maximum.reduce(values[:, middle:], 0)
    lost = np.count_nonzero(widest < taps.NEGLIGIBLE[geometry.precision.itemsize])
    count = len(widest) - int(lost)
    return max(1 - count, -middle), count


def _of_width(profile: _Profile, gradient: Array) -> Array:
    """From the gradient of a profile to that of its ``log_sigma``, for each channel."""
    of_logits = gradient * profile.taps
    if profile.normalize:
        of_logits -= profile.taps * np.add.reduce(of_logits, 1, keepdims=True)
    own = -2 * np.vecdot(of_logits, profile.logits)
    if profile.log_sigma.ndim < 2:
        return own
    by_axis = np.zeros((len(own), profile.log_sigma.shape[1]))
    by_axis[:, profile.column] = own
    return by_axis
