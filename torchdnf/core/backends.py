"""Three ways to compute the same lateral sum, and the rule that picks among them."""

import itertools
import math
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import cross_sums
from torchdnf.core.cross_sums import Operator
from torchdnf.core.grid import Grid, center
from torchdnf.core.padding import fft_periods, padded
from torchdnf.core.weights import PEAK_FROM, Weights, toeplitz_line


def convolution(weights: Weights, grid: Grid, backend: str) -> Operator:
    """The map ``f -> sum over y of w(x - y) f(y)`` on ``(B, C, *grid.shape)`` tensors."""
    terms = []
    if weights.support:
        way = choose(weights, grid) if backend == "auto" else backend
        terms.append(_BUILDERS[way](weights, grid))
    if weights.cross:
        taps = weights.cross_taps()
        way = cross_sums.choose(taps, grid) if backend == "auto" else backend
        terms.append(cross_sums.BUILDERS[way](taps, grid))
    if weights.uniform:
        terms.append(_global(weights, grid))
    if len(terms) <= 1:
        return terms[0] if terms else torch.zeros_like
    return lambda x: reduce(torch.add, [term(x) for term in terms])


def _global(weights: Weights, grid: Grid) -> Operator:
    uniform = reduce(torch.add, weights.uniform).view(-1, *[1] * grid.ndim)
    peak = reduce(torch.add, weights.peak).view(-1, *[1] * grid.ndim) if weights.peak else None
    space = tuple(range(-grid.ndim, 0))

    def apply(x: Tensor) -> Tensor:
        everywhere = uniform * x.sum(space, keepdim=True)
        if peak is not None:
            everywhere = everywhere + peak * (x.amax(space, keepdim=True) - PEAK_FROM).relu()
        return everywhere.expand_as(x)

    return apply


class Lateral:
    """A cell's kernels as operators: ``lateral(f)``, or ``lateral(f, "name")`` for a second one."""

    def __init__(
        self,
        kernels: dict[str, Weights],
        grid: Grid,
        backend: str,
        ready: dict[str, Operator] | None = None,
    ) -> None:
        self._operators = {name: convolution(w, grid, backend) for name, w in kernels.items()}
        self._operators.update(ready or {})

    def __call__(self, rate: Tensor, kernel: str = "kernel") -> Tensor:
        if kernel not in self._operators:
            raise ValueError(f"the cell has no kernel {kernel!r}, only {list(self._operators)}")
        return self._operators[kernel](rate)


def choose(weights: Weights, grid: Grid) -> str:
    """The backend that ``"auto"`` stands for: the fewest multiplications, roughly weighted."""
    on_cpu = grid.device.type == "cpu"
    # An open axis is padded for the transform, which makes the transform dearer.
    padding = math.prod(fft_periods(weights.support, grid)) / math.prod(grid.shape)
    products = sum(grid.shape) * (len(weights.separable) if grid.ndim > 1 else 1)
    if not weights.dense and products <= (200 if on_cpu else 512) * padding:
        return "separable"
    # cuDNN may round a convolution to TF32, so a GPU takes the transform for small kernels too.
    return "conv" if on_cpu and math.prod(weights.support) <= 25 else "fft"


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Keep autocast from lowering lateral sums, which stalls a field before it settles."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def _conv(weights: Weights, grid: Grid) -> Operator:
    support = weights.support
    # torch correlates, so the taps are mirrored.
    taps = weights.local_taps(support).flip(tuple(range(1, grid.ndim + 1)))[:, None]
    correlate = cross_sums.correlation(grid.ndim)

    def apply(x: Tensor) -> Tensor:
        channels = x.shape[1]
        return correlate(
            padded(x, support, grid), taps.expand(channels, 1, *support), groups=channels
        )

    return apply


def matrices(weights: Weights, grid: Grid) -> list[Tensor]:
    """For each axis, the ``(C, terms, receiver, sender)`` matrices of the terms with taps."""
    terms = [term.scaled() for term in weights.separable]
    for taps in weights.dense:
        terms += _slices(taps)
    return [_matrices([term[axis] for term in terms], grid, axis) for axis in range(grid.ndim)]


def product(matrices: list[Tensor], grid: Grid) -> Operator:
    """The sum over terms of each axis's matrix times the rates."""
    if grid.ndim == 1:
        matrix = matrices[0].sum(1).mT
        if len(matrix) == 1:
            return lambda x: x @ matrix[0]
        return lambda x: (x.transpose(0, 1) @ matrix).transpose(0, 1)

    gather, spread = sides(matrices[0], matrices[-1])
    count = matrices[0].shape[1]
    first, *rest = grid.shape

    def apply(x: Tensor) -> Tensor:
        lead = x.shape[:2]
        y = x.flatten(2, -2) @ spread
        if grid.ndim == 3:
            y = y.view(*lead, first, rest[0], count, rest[1]).transpose(3, 4)
            y = matrices[1][:, None] @ y
        return (gather @ y.reshape(*lead, first * count, math.prod(rest))).view(x.shape)

    return apply


def sides(rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The product on the right lays the terms side by side, and that on the left sums them."""
    left = rows.permute(0, 2, 3, 1).flatten(2)
    right = columns.permute(0, 3, 1, 2).flatten(2)
    left = left[0] if len(left) == 1 else left
    right = right[0] if len(right) == 1 else right
    return left, right


def separable(weights: Weights, grid: Grid, transposed: bool = False) -> Operator:
    """The sum by matrices. If ``transposed``, senders and receivers change places."""
    return product([each.mT if transposed else each for each in matrices(weights, grid)], grid)


def _matrices(profiles: list[Tensor], grid: Grid, axis: int) -> Tensor:
    """``(C, terms, receiver, sender)`` matrices for one axis."""
    size = grid.shape[axis]
    lines = [toeplitz_line(profile, size, grid.circular[axis]) for profile in profiles]
    stacked = torch.stack(torch.broadcast_tensors(*lines), 1)
    # Each row is a window of the line. The gradient of ``gather`` would not be repeatable on CUDA.
    return stacked.unfold(2, size, 1).flip(3)


def _slices(taps: Tensor) -> list[tuple[Tensor, ...]]:
    """Any taps are a sum of separable terms: each of their rows, moved into place by impulses."""
    impulses = [torch.eye(n, dtype=taps.dtype, device=taps.device) for n in taps.shape[1:-1]]
    rows = taps.movedim(0, -2)
    terms = []
    for place in itertools.product(*map(range, taps.shape[1:-1])):
        moves = [eye[i, None] for eye, i in zip(impulses, place, strict=True)]
        terms.append((*moves, rows[place]))
    return terms


def fft(weights: Weights, grid: Grid, transposed: bool = False) -> Operator:
    """The same sum by a Fourier transform."""
    shape = fft_periods(weights.support, grid)
    space = tuple(range(-grid.ndim, 0))
    taps = weights.local_taps(shape).roll([-center(n) for n in shape], space)
    spectrum = torch.fft.rfftn(taps, dim=space)
    spectrum = spectrum.conj_physical() if transposed else spectrum
    field: Any = (..., *map(slice, grid.shape))

    def apply(x: Tensor) -> Tensor:
        if x.numel() == 0:  # which the FFT libraries refuse
            return x * taps.sum()
        y = torch.fft.irfftn(torch.fft.rfftn(x, shape, space) * spectrum, shape, space)
        return y if shape == grid.shape else y[field]

    return apply


_BUILDERS = {"conv": _conv, "separable": separable, "fft": fft}
BACKENDS = ("auto", *_BUILDERS)
CELL_BACKENDS = (*BACKENDS, "triton")  # which runs a whole field, and no lateral sum by itself
