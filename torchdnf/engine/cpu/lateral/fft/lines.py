"""One convolution of many lines that share a kernel, outside any rollout."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdnf.core.grid import Grid
from torchdnf.core.weights import Weights
from torchdnf.engine.cpu.lateral import taps
from torchdnf.engine.cpu.lateral.fft import spectra
from torchdnf.engine.cpu.lateral.fft.transform import Transform, backward, forward, get, put, times
from torchdnf.engine.cpu.runtime import threads
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Packed, aligned, as_array
from torchdnf.engine.cpu.runtime.simd import lanes, load, splat, store, transpose
from torchdnf.engine.cpu.runtime.structs import Ints, Reals, is_raised
from torchdnf.engine.cpu.runtime.threads import STOP
from torchdnf.engine.protocol import Unsupported

# The transform pays from this length up.
_LEAST_WIDTH = 40


class Lines(NamedTuple):
    counters: Ints
    plan: Transform
    lines: Reals
    out: Reals
    rows: int
    width: int
    wrap: int  # the padding repeats this many columns of each end, which closes a ring
    work: Reals
    spare: Reals


def line_convolution(weights: Weights, grid: Grid) -> Callable[[Tensor], Tensor]:
    """For at least two vectors' worth of lines, with no gradient."""
    geometry = Geometry.of(grid)
    (width,) = grid.shape
    precision = geometry.precision
    (circular,) = grid.circular
    if weights.cross:
        raise Unsupported("its kernel connects channels")
    kernel = as_array(weights.taps(grid.reach if weights.uniform else weights.support), precision)
    if len(kernel) > 1 or weights.peak or width < _LEAST_WIDTH:
        raise Unsupported("its line is short, or its kernel differs by channel")
    if not kernel.any():  # published models switch many connections off
        return lambda x: x.new_zeros(1, 1, width)
    start, stop = taps.window(kernel, 1)
    reach = max(-start, stop - 1)
    length = spectra.length_for(width, circular, reach)
    wrap = 0
    if circular and length > width:  # a ring of an awkward length is a line that repeats its ends
        length = spectra.length_for(width + reach, False, reach)
        wrap = reach
    line = geometry._replace(circular=(circular and length == width,))
    transform = spectra.transform(taps.lines(kernel, line, 0)[:, None], length, reach, halved=False)
    threads.loop_of(_convolve, precision)  # so that a failure to compile shows now
    plan = Packed(transform, precision)
    pair = 2 * geometry.lanes
    work = aligned(precision, pair * length)
    spare = aligned(precision, spectra.spare_size(pair))

    def apply(x: Tensor) -> Tensor:
        lines = x.detach().to(grid.dtype).contiguous().view(-1, width)
        assert len(lines) >= pair
        out = torch.empty_like(lines)
        job = Lines(threads.new_counters(), plan, lines, out, len(lines), width, wrap, work, spare)  # type: ignore
        threads.launch(_convolve, job, precision, 1, 10 * len(lines) * length)
        return out.view(x.shape)

    return apply


def _convolve(job: Lines) -> None:
    """Two rows to a lane, as real and imaginary. At the edges, some are done twice."""
    plan = job.plan
    lines = job.lines
    out = job.out
    work = job.work
    spare = job.spare
    width = job.width
    step = lanes(lines)
    for group in range(0, job.rows, 2 * step):
        if is_raised(job.counters, STOP):
            return
        top = min(group, job.rows - 2 * step)
        for column in range(0, width, step):
            x = min(column, width - step)
            for lane in range(step):
                at = (top + lane) * width + x
                put(spare, lane, (load(lines, at), load(lines, at + step * width)))
            for part in (0, step):
                transpose(work, 2 * step * x + part, spare, part)
        for x in range(width, plan.length):
            put(work, x, (splat(work, 0), splat(work, 0)))
        for x in range(job.wrap):
            put(work, width + x, get(work, x))
            put(work, plan.length - 1 - x, get(work, width - 1 - x))
        forward(plan, work, spare)
        for x in range(plan.length):
            put(work, x, times(get(work, x), (plan.spectra[x], plan.spectra[plan.length + x])))
        backward(plan, work, spare)
        for column in range(0, width, step):
            x = min(column, width - step)
            for part in (0, step):
                transpose(spare, part, work, 2 * step * x + part)
            for lane in range(step):
                at = (top + lane) * width + x
                first, second = get(spare, lane)
                store(out, at, first)
                store(out, at + step * width, second)
