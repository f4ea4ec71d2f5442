"""The step of ``gpu.normalized``, and its adjoint.

All sublayers together outgrow the registers, so they lie in the program's own room, in the cache.
A barrier stands wherever one thread may read what another has written.
"""

import triton
import triton.language as tl

from torchdnf.engine.gpu.kernels.common import RESETS, RUNS, kernel, places, spread


@triton.jit
def _copy(source, target, at, inside, terms, units):
    tl.debug_barrier()
    for layer in range(terms):
        tl.store(target + layer * units + at, tl.load(source + layer * units + at, inside), inside)
    tl.debug_barrier()


@triton.jit
def _mix(source, target, table, at, inside, terms, units, BACK: tl.constexpr):
    for layer in range(terms):
        total = tl.zeros(at.shape, tl.float32)
        for other in range(terms):
            weight = tl.load(table + (other * terms + layer if BACK else layer * terms + other))
            total += weight * tl.load(source + other * units + at, inside, 0.0)
        tl.store(target + layer * units + at, total, inside)
    tl.debug_barrier()


@triton.jit
def _predict(
    p, spare, line, rows, columns, tables, scales, kind, terms, height, width, mix_first,
    BACK: tl.constexpr, H: tl.constexpr, W: tl.constexpr,
):  # fmt: skip
    """Scale, spread and mix ``p`` in place, or the other way round: each is the other's adjoint."""
    at, inside = places(height, width, H, W)
    units, table = height * width, tables + kind * terms * terms
    tl.debug_barrier()
    source, target = p, spare
    if mix_first:
        _mix(p, spare, table, at, inside, terms, units, BACK)
        source, target = spare, p
    for layer in range(terms):
        index = kind * terms + layer
        scale = tl.load(scales + index * units + at, inside, 0.0)
        f = tl.load(source + layer * units + at, inside, 0.0) * tl.where(mix_first, 1.0, scale)
        f = spread(f, rows, columns, index, line, height, width, BACK, H, W)
        tl.store(target + layer * units + at, f * tl.where(mix_first, scale, 1.0), inside)
    tl.debug_barrier()
    if mix_first == 0:
        _mix(spare, p, table, at, inside, terms, units, BACK)


@triton.jit
def _exponentiate(u, p, at, inside, terms, units, lowest):
    tl.debug_barrier()
    for layer in range(terms):
        value = tl.load(u + layer * units + at, inside, 0.0)
        tl.store(p + layer * units + at, tl.exp(tl.where(value < lowest, lowest, value)), inside)


@triton.jit
def _logits(p, given, floor, layer, at, inside, units, drives):
    predicted = tl.load(p + layer * units + at, inside, 1.0) + floor
    return tl.log(predicted) + tl.load(given + layer % drives * units + at, inside, 0.0), predicted


@triton.jit
def _normalizer(p, given, floor, at, inside, terms, units, drives):
    """The logarithm of the sum of all. The evidence peaks at 0, so the floor keeps it above 0."""
    total = tl.zeros(at.shape, tl.float32)
    for layer in range(terms):
        logits, _ = _logits(p, given, floor, layer, at, inside, units, drives)
        total += tl.where(inside, tl.exp(logits), 0.0)
    return tl.log(tl.sum(total))


@kernel
def forward(
    results, tape, drive, start, fresh, timing, room, rows, columns, tables, scales, floors,
    fields, channels, kinds, terms, height, width, frames, hold, drives, timed, every, taped,
    switch, lowest, _unused, H: tl.constexpr, W: tl.constexpr,
):  # fmt: skip
    field = tl.program_id(0).to(tl.int64)
    at, inside = places(height, width, H, W)
    units, kind = height * width, field % kinds
    size, floor = terms * units, tl.load(floors + kind)
    u = room + field * 4 * size
    p, spare, line = u + size, u + 2 * size, u + 3 * size
    _copy(start + field * size, u, at, inside, terms, units)
    for frame in range(frames):
        what = tl.load(timing + frame * (fields // channels) + field // channels)
        if (what & RESETS) != 0:
            _copy(fresh + field * size, u, at, inside, terms, units)
        given = drive + (timed * frame * fields.to(tl.int64) + field) * drives * units
        for step in range(hold):
            if taped != 0:
                then = ((frame * hold + step) * fields.to(tl.int64) + field) * size
                _copy(u, tape + then, at, inside, terms, units)
            if (what & RUNS) != 0:
                _exponentiate(u, p, at, inside, terms, units, lowest)
                _predict(
                    p, spare, line, rows, columns, tables, scales, kind, terms, height, width,
                    switch != 0, False, H, W,
                )  # fmt: skip
                normalizer = _normalizer(p, given, floor, at, inside, terms, units, drives)
                for layer in range(terms):
                    logits, _ = _logits(p, given, floor, layer, at, inside, units, drives)
                    tl.store(u + layer * units + at, logits - normalizer, inside)
        if (1 - every) * (frames - 1 - frame) == 0:  # every frame, or the last
            result = results + (every * frame * fields.to(tl.int64) + field) * size
            _copy(u, result, at, inside, terms, units)


@triton.jit
def _add(source, target, at, inside, terms, units):
    tl.debug_barrier()
    for layer in range(terms):
        place = layer * units + at
        value = tl.load(source + place, inside, 0.0) + tl.load(target + place, inside, 0.0)
        tl.debug_barrier()  # threads that hold the same unit must all have read it
        tl.store(target + place, value, inside)
    tl.debug_barrier()


@kernel
def backward(
    of_start, of_fresh, of_steps, drive, of_results, tape, timing, room, rows, columns, tables,
    scales, floors,
    fields, channels, kinds, terms, height, width, frames, hold, drives, timed, every, taped,
    switch, lowest, _unused, H: tl.constexpr, W: tl.constexpr,
):  # fmt: skip
    field = tl.program_id(0).to(tl.int64)
    at, inside = places(height, width, H, W)
    units, kind = height * width, field % kinds
    size, floor = terms * units, tl.load(floors + kind)
    of_u, p = of_start + field * size, room + field * 4 * size
    of_p, spare, line = p + size, p + 2 * size, p + 3 * size
    for left in range(frames):
        frame = frames - 1 - left
        what = tl.load(timing + frame * (fields // channels) + field // channels)
        if (1 - every) * left == 0:
            result = of_results + (every * frame * fields.to(tl.int64) + field) * size
            _add(result, of_u, at, inside, terms, units)
        given = drive + (timed * frame * fields.to(tl.int64) + field) * drives * units
        if (what & RUNS) != 0:
            for back in range(hold):
                then = ((frame * hold + hold - 1 - back) * fields.to(tl.int64) + field) * size
                _copy(of_u, of_steps + then, at, inside, terms, units)
                _exponentiate(tape + then, p, at, inside, terms, units, lowest)
                _predict(
                    p, spare, line, rows, columns, tables, scales, kind, terms, height, width,
                    switch != 0, False, H, W,
                )  # fmt: skip
                normalizer = _normalizer(p, given, floor, at, inside, terms, units, drives)
                totals = tl.zeros((H, W), tl.float32)
                for layer in range(terms):
                    totals += tl.load(of_u + layer * units + at, inside, 0.0)
                total = tl.sum(totals)
                for layer in range(terms):
                    logits, predicted = _logits(p, given, floor, layer, at, inside, units, drives)
                    of_logits = tl.load(of_u + layer * units + at, inside, 0.0)
                    of_logits -= total * tl.exp(tl.where(inside, logits - normalizer, 0.0))
                    tl.store(of_p + layer * units + at, of_logits / predicted, inside)
                _predict(
                    of_p, spare, line, rows, columns, tables, scales, kind, terms, height, width,
                    switch == 0, True, H, W,
                )  # fmt: skip
                for layer in range(terms):
                    place = layer * units + at
                    u = tl.load(tape + then + place, inside, 0.0)
                    of_it = tl.load(of_p + place, inside, 0.0) * tl.exp(u)
                    tl.store(of_u + place, tl.where(u < lowest, 0.0, of_it), inside)
        if (what & RESETS) != 0:
            _add(of_u, of_fresh + field * size, at, inside, terms, units)
            for layer in range(terms):
                tl.store(of_u + layer * units + at, 0.0, inside)
