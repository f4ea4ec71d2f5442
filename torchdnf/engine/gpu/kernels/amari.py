"""The step of ``gpu.amari``, and its adjoint. The state stays in registers throughout."""

import triton
import triton.language as tl

from torchdnf.core import weights
from torchdnf.engine.gpu import amari
from torchdnf.engine.gpu.kernels.common import RESETS, RUNS, kernel, places, spread

SIGMOID, PEAK = tl.constexpr(amari.SIGMOID), tl.constexpr(amari.PEAK)
PEAK_FROM = tl.constexpr(weights.PEAK_FROM)


@triton.jit
def _rate(v, switch, low, high):
    """And its slope."""
    if (switch & SIGMOID) != 0:
        rate = 1 / (1 + tl.exp(tl.minimum(-v, 80.0)))
        slope = rate * (1 - rate)
    else:
        rate = tl.minimum(tl.maximum(v, low), high)
        slope = tl.where((v > low) & (v < high), 1.0, 0.0)
    return rate, slope


@kernel
def forward(
    results, tape, drive, start, fresh, timing, room, rows, columns, keeps, peaks,
    fields, channels, kinds, terms, height, width, frames, hold, drives, timed, every, taped,
    switch, low, high, H: tl.constexpr, W: tl.constexpr,
):  # fmt: skip
    field = tl.program_id(0).to(tl.int64)
    at, inside = places(height, width, H, W)
    units, kind = height * width, field % kinds
    at, all_fields, line = at + field * units, fields.to(tl.int64) * units, room + field * units
    keep, peak, v = tl.load(keeps + kind), tl.load(peaks + kind), tl.load(start + at, inside, 0.0)
    for frame in range(frames):
        what = tl.load(timing + frame * (fields // channels) + field // channels)
        if (what & RESETS) != 0:
            v = tl.load(fresh + at, inside, 0.0)
        given = tl.load(drive + timed * frame * all_fields + at, inside, 0.0)
        for step in range(hold):
            if taped != 0:
                tl.store(tape + (frame * hold + step) * all_fields + at, v, inside)
            if (what & RUNS) != 0:
                rate, _ = _rate(v, switch, low, high)
                rate = tl.where(inside, rate, 0.0)
                v = keep * v + given
                for term in range(terms):
                    index = kind * terms + term
                    v += spread(rate, rows, columns, index, line, height, width, False, H, W)
                if (switch & PEAK) != 0:
                    v += peak * tl.maximum(tl.max(rate) - PEAK_FROM, 0.0)
        if (1 - every) * (frames - 1 - frame) == 0:  # every frame, or the last
            tl.store(results + every * frame * all_fields + at, v, inside)


@kernel
def backward(
    of_start, of_fresh, of_steps, drive, of_results, tape, timing, room,
    rows, columns, keeps, peaks,
    fields, channels, kinds, terms, height, width, frames, hold, drives, timed, every, taped,
    switch, low, high, H: tl.constexpr, W: tl.constexpr,
):  # fmt: skip
    field = tl.program_id(0).to(tl.int64)
    at, inside = places(height, width, H, W)
    units, kind = height * width, field % kinds
    at, all_fields, line = at + field * units, fields.to(tl.int64) * units, room + field * units
    keep, peak = tl.load(keeps + kind), tl.load(peaks + kind)
    of_v, of_resets = tl.zeros((H, W), tl.float32), tl.zeros((H, W), tl.float32)
    for left in range(frames):
        frame = frames - 1 - left
        what = tl.load(timing + frame * (fields // channels) + field // channels)
        if (1 - every) * left == 0:
            of_v += tl.load(of_results + every * frame * all_fields + at, inside, 0.0)
        if (what & RUNS) != 0:
            for back in range(hold):
                then = (frame * hold + hold - 1 - back) * all_fields + at
                tl.store(of_steps + then, of_v, inside)
                rate, slope = _rate(tl.load(tape + then, inside, 0.0), switch, low, high)
                of_rate = tl.zeros((H, W), tl.float32)
                for term in range(terms):
                    index = kind * terms + term
                    of_rate += spread(of_v, rows, columns, index, line, height, width, True, H, W)
                if (switch & PEAK) != 0:  # the highest rates share its gradient
                    top = tl.max(tl.where(inside, rate, 0.0))
                    tops = tl.where(inside & (rate == top) & (rate > PEAK_FROM), 1.0, 0.0)
                    of_rate += tops * (peak * tl.sum(of_v) / tl.maximum(tl.sum(tops), 1.0))
                of_v = keep * of_v + of_rate * slope
        if (what & RESETS) != 0:
            of_resets += of_v
            of_v = tl.zeros((H, W), tl.float32)
    tl.store(of_start + at, of_v, inside)
    tl.store(of_fresh + at, of_resets, inside)
