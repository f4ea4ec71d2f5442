"""From cells and tensors to the arrays of the compiled loops, and back."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from torchdnf._compiled import layout, spectra
from torchdnf._compiled.fourier import convolve_lines
from torchdnf._compiled.jit import spread
from torchdnf._compiled.layout import Array, Model
from torchdnf._compiled.rollout import rollout
from torchdnf.core.grid import Grid, center
from torchdnf.core.integrators import State, step_sizes
from torchdnf.core.rates import Ramp, Sigmoid
from torchdnf.core.weights import Weights
from torchdnf.fields import memo
from torchdnf.fields.program import Program

if TYPE_CHECKING:
    from torchdnf.fields.cell import Cell

# Multiplications per unit and step, above which torch's FFT is faster than matrix products.
_MOST_PRODUCTS = 1100
# A sheet has transforms of its own from this side up, for kernels of this many separable terms.
_LEAST_SIDE, _MOST_TERMS = 40, 24
# Unit updates that pay for starting a thread.
_WORK_PER_THREAD = 200_000


def as_array(tensor: Tensor) -> Array:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def model_of(cell: Cell, grid: Grid, asynchronous: bool) -> Model | None:
    """``build`` for the cell's own program, reusing the result for equal values."""
    if "_program" not in vars(type(cell)):
        return None

    def make() -> Model | None:
        program = cell._program(cell._kernels(grid))
        return None if program is None else build(cell, program, grid, asynchronous)

    return memo.recall(cell, (grid, asynchronous), cell._extent[0] * math.prod(grid.shape), make)


def build(cell: Cell, program: Program, grid: Grid, asynchronous: bool) -> Model | None:
    """The cell as arrays, or ``None`` where torch has to run it or would be faster."""
    rates = [_rate(module) for module in program.sources]
    per_unit = any(math.prod(constant.shape[1:]) > 1 for constant in program.constants)
    if None in rates or per_unit or (asynchronous and cell.integrator == "rk4"):
        return None
    height, width = math.prod(grid.shape[:-1]), grid.shape[-1]
    transforms = grid.ndim == 2 and not asynchronous and min(grid.shape) >= _LEAST_SIDE
    most_terms: float = max(_MOST_PRODUCTS // (height + width), _MOST_TERMS * transforms)
    most_terms = math.inf if asynchronous else most_terms
    terms: list[tuple[Array, Array]] = []
    routes: list[tuple[int, int]] = []
    for weights, source, target in program.couplings:
        factors = _factors(weights, grid, most_terms - len(terms))
        if factors is None:
            return None
        terms += factors
        routes += [(source, target)] * len(factors)

    dtype = np.dtype(np.float64 if grid.dtype == torch.float64 else np.float32)
    channels, stride = cell._channel_count(), layout.padded(width, dtype)
    # Row offsets into a vertical profile, which for a volume is a flattened plane of weights.
    spans = [2 * size - 1 for size in grid.shape[:-1]]
    positions = np.arange(math.prod(spans)).reshape(spans)[tuple(map(slice, grid.shape[:-1]))]
    positions = np.ravel(positions)
    vertical = np.empty((channels, len(terms), math.prod(spans)), dtype)
    horizontal = np.zeros((channels, len(terms), 2, width + stride), dtype)
    for index, (down, across) in enumerate(terms):
        vertical[:, index] = down.reshape(len(down), -1)
        horizontal[:, index, 0, : 2 * width - 1] = across
        horizontal[:, index, 1, : 2 * width - 1] = across[:, ::-1]

    sums = 1 + max(coupling.target for coupling in program.couplings)
    uniform = np.zeros((channels, sums, len(rates)), dtype)
    for weights, source, target in program.couplings:
        for weight in weights.uniform:
            uniform[:, target, source] += as_array(weight)
    bounds = (-np.inf, np.inf) if cell.clamp is None else as_array(cell.clamp)
    constants = [*bounds, *map(as_array, program.constants)]
    mix = [[1]] * len(rates) if program.mix is None else as_array(program.mix)
    plans, cost = [spectra.unused(dtype)] * 2, 0
    if transforms and terms:
        lines = (vertical, horizontal[:, :, 0, : 2 * width - 1])
        plans = list(map(spectra.plan, lines, grid.circular, (True, False)))
        cost = len(set(routes)) * spectra.cost(plans[0], plans[1], stride)
    return Model(
        equation=layout.EQUATIONS.index(program.equation),
        rk4=cell.integrator == "rk4",
        asynchronous=asynchronous,
        height=height,
        width=width,
        stride=stride,
        gains=_gains(cell, grid, channels, stride, dtype),
        constants=_table(constants, channels, dtype),
        rates=np.stack([_table(rate, channels, dtype) for rate in rates if rate], 1),
        mix=np.ascontiguousarray(mix, dtype),
        uniform=uniform,
        routes=np.array(routes, np.int64).reshape(-1, 2),
        vertical=vertical,
        horizontal=horizontal,
        rows=np.array([positions + positions[-1], positions, np.arange(height) * stride]),
        inside=(np.arange(stride) < width).astype(dtype),
        down=plans[0],
        across=plans[1],
        transform_cost=cost,
    )


def line_convolution(weights: Weights, grid: Grid) -> Callable[[Tensor], Tensor] | None:
    """For many lines that share a kernel. ``None`` where torch is as fast."""
    taps, (width,) = (
        as_array(weights.taps(grid.reach if weights.uniform else weights.support)),
        grid.shape,
    )
    if len(taps) > 1 or width < _LEAST_SIDE:
        return None
    if not taps.any():  # published models switch many connections off
        return lambda x: x.new_zeros(1, 1, width)
    plan, wrap = spectra.plan(_lines(taps, grid, 0)[:, None], grid.circular[0], halved=False), 0
    if grid.circular[0] and len(plan.roots) > width:
        # A ring of an awkward length is cheaper as a line that repeats its ends.
        wrap = taps.shape[1] // 2
        line = grid._replace(shape=(width + wrap,), circular=(False,))
        plan = spectra.plan(_lines(taps, line, 0)[:, None], circular=False, halved=False)
    pair = 2 * layout.padded(1, taps.dtype)
    scratch = [layout.aligned(taps.dtype, pair * n) for n in (len(plan.roots), max(pair, 13))]

    def apply(x: Tensor) -> Tensor:
        lines = x.detach().to(grid.dtype).contiguous().view(-1, width)
        assert len(lines) >= pair
        out = torch.empty_like(lines)
        convolve_lines(plan, lines.numpy(), out.numpy(), *scratch, wrap)
        return out.view(x.shape)

    return apply


def draw_seeds(steps: int, fields: int, generator: torch.Generator | None) -> Array:
    """One seed for the order of each asynchronous step, so that chunks draw what a whole does."""
    return torch.randint(2**62, (steps, fields), generator=generator, device="cpu").numpy()


def run(
    model: Model,
    state: State,
    drives: Tensor,
    frames: int,
    steps: int,
    outputs: Tensor,
    generator: torch.Generator | None,
) -> State:
    """Advance ``state``, and write the last ``len(outputs)`` frames.

    ``drives`` is ``(frames or 1, ...)``, and the rest of it broadcasts against ``state.u``.
    """
    u, units = state.u, model.height * model.width
    fields, ndim = u.shape[0] * u.shape[1], outputs.ndim - 3
    space = u.shape[-ndim:] if math.prod(drives.shape[-ndim:]) > 1 else [1] * ndim
    drives = drives.expand(len(drives), *u.shape[:2], *drives.shape[3:-ndim], *space)
    drives = drives.to(u.dtype).contiguous().view(len(drives), fields, -1, math.prod(space))
    stacked = torch.stack([variable.detach() for variable in state], 2).contiguous()
    seeds = draw_seeds(frames * steps, fields, generator) if model.asynchronous else None
    arrays = (
        stacked.numpy().reshape(fields, -1, units),
        drives.numpy(force=True),
        np.empty((0, 0), np.int64) if seeds is None else seeds,
        outputs.numpy().reshape(len(outputs), fields, units),
    )

    def job(start: int, stop: int) -> None:
        rollout(model, layout.workspace(model), *arrays, frames, steps, start, stop)

    worthwhile = u.numel() * frames * steps // _WORK_PER_THREAD
    spread(job, fields, min(torch.get_num_threads(), worthwhile))
    return type(state)(*[variable.contiguous() for variable in stacked.unbind(2)])


def _rate(module: nn.Module) -> list[float | Array] | None:
    """A known rate as: is it a sigmoid, slope, offset, lower bound, upper bound."""
    if type(module) is Sigmoid or type(module) is Ramp:
        slope = np.exp(as_array(module.log_slope).astype(np.float64))
        return [type(module) is Sigmoid, slope, -slope * as_array(module.threshold), 0, 1]
    if type(module) is nn.Hardtanh:
        return [False, 1, 0, module.min_val, module.max_val]
    fixed: dict[type, list[float | Array]] = {
        nn.Sigmoid: [True, 1, 0, 0, 1],
        nn.ReLU: [False, 1, 0, 0, np.inf],
        nn.Identity: [False, 1, 0, -np.inf, np.inf],
    }
    return fixed.get(type(module))


def _table(values: list[float | Array], channels: int, dtype: np.dtype[np.generic]) -> Array:
    table = np.zeros((channels, 5), dtype)
    for column, value in enumerate(values):
        table[:, column] = np.ravel(value)
    return table


def _gains(
    cell: Cell, grid: Grid, channels: int, stride: int, dtype: np.dtype[np.generic]
) -> Array:
    taus = cell.time_constants()
    gains = layout.aligned(dtype, channels, len(taus), *grid.shape[:-1], stride)
    sizes = step_sizes(cell.integrator, cell.dt.to(grid.dtype) / cell._substeps(), taus)
    for index, (size, tau) in enumerate(zip(sizes, taus, strict=True)):
        gain = as_array(size / tau)
        gain = gain.reshape(len(gain), *gain.shape[-grid.ndim :]) if gain.ndim else gain
        gains[:, index, ..., : grid.shape[-1]] = gain
    return gains.reshape(channels, len(taus), -1)


def _factors(weights: Weights, grid: Grid, most: float) -> list[tuple[Array, Array]] | None:
    """Up to ``most`` pairs of a vertical and a horizontal profile, by plain index difference."""
    pairs: list[tuple[Array, Array]] = []
    for term in weights.separable:
        *leading, last = map(as_array, term)
        down = reduce(lambda a, b: a[:, :, None] * b[:, None], leading) if leading else np.ones(1)
        pairs.append((down, last))
    for dense in weights.dense:
        taps = _trimmed(as_array(dense))
        if grid.ndim == 1:
            pairs.append((np.ones(1), taps))
            continue
        matrices = taps.reshape(len(taps), -1, taps.shape[-1]).astype(np.float64)
        if min(matrices.shape[1:]) > 4 * most:  # not worth factoring
            return None
        left, values, right = np.linalg.svd(np.nan_to_num(matrices), full_matrices=False)
        values += 0 * matrices.sum((1, 2))[:, None]  # a NaN weight stays one
        rank = (~(values <= np.finfo(taps.dtype).eps * values[:, :1])).sum(1).max()
        pairs += [
            (left[..., k].reshape(taps.shape[:-1]), values[:, k, None] * right[:, k])
            for k in range(rank)
        ]
    lines = [(_lines(down, grid, 0), _lines(across, grid, grid.ndim - 1)) for down, across in pairs]
    if grid.ndim == 1 and lines:
        lines = [(np.ones((1, 1)), reduce(np.add, [across for _, across in lines]))]
    return lines if len(lines) <= most else None


def _trimmed(taps: Array) -> Array:
    """Without the margins in which all taps are zero."""
    for axis, used in enumerate(np.nonzero(taps)[1:], 1):
        middle = center(taps.shape[axis])
        radius = np.abs(used - middle).max(initial=0)
        if radius < middle:
            taps = taps.take(range(middle - radius, middle + radius + 1), axis)
    return taps


def _lines(taps: Array, grid: Grid, first_axis: int) -> Array:
    """Centered taps along the axes from ``first_axis``, at each difference of two indices."""
    for index in range(1, taps.ndim):
        size, length = grid.shape[first_axis + index - 1], taps.shape[index]
        offsets = np.arange(1 - size, size)
        if grid.circular[first_axis + index - 1]:
            offsets = (offsets + center(size)) % size - center(size)
        at = offsets + center(length)
        present = ((at >= 0) & (at < length)).reshape(-1, *[1] * (taps.ndim - 1 - index))
        taps = taps.take(at, index, mode="clip") * present
    return taps
