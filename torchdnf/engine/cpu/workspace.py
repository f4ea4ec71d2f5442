"""The memory of one thread."""

import functools

from torchdnf.engine.cpu.lateral.method import Method
from torchdnf.engine.cpu.layout import Geometry, Model, Work, padded
from torchdnf.engine.cpu.packing import Packed, address_of, aligned


def workspace(
    geometry: Geometry,
    model: Model,
    forward: Method,
    backward: Method | None = None,
    *,
    states: int = 0,
    order: int = 0,
    segment: int = 0,
    afferent: Packed | None = None,
) -> Packed:
    """A ``Work`` in one block of zeros.

    Args:
        states: how many ``Work.stages`` holds.
        order: the units of an asynchronous step.
        segment: how many states the tape leaves out at a time.
    """
    tally = model.tallies * geometry.lanes + model.plain_tallies if backward else 0
    scratch = max(forward.scratch, backward.scratch if backward else 0)
    counts: tuple[int, ...]
    counts = model.layers, model.drives, model.sources, model.curves * model.mixed, model.sums
    counts += ((model.layers - model.sublayers + 1) * model.gain_size,)
    starts, size = _starts(
        geometry, counts, states, segment, scratch, forward.indices + order, tally
    )
    block = aligned(geometry.precision, size)
    base = address_of(block)
    work = Work._make([*[base + start for start in starts], afferent])
    return Packed(work, geometry.precision, block)


@functools.lru_cache(64)
def _starts(
    geometry: Geometry,
    counts: tuple[int, ...],
    states: int,
    segment: int,
    scratch: int,
    indices: int,
    tally: int,
) -> tuple[list[int], int]:
    """Where each member starts, in bytes, and how many numbers they all take."""
    layers, drives, sources, mixed, sums, gains = counts
    maps = {"state": layers, "drive": drives, "rates": mixed, "sources": sources, "sums": sums}
    maps |= {"spare": 1, "stages": states * layers, "probe": 0 if tally else 2 * layers}
    if tally:
        maps |= {"after": layers, "state_adjoint": layers, "gain_adjoint": layers}
        maps |= {"drive_adjoint": drives, "held_adjoint": drives, "fresh_adjoint": layers}
        maps |= {"rate_adjoint": mixed, "source_adjoint": sources, "sum_adjoint": sums}
    sizes = {name: count * geometry.size for name, count in maps.items()} | {
        "gains": gains,
        "totals": sources + 1,
        "scratch": scratch,
        "indices": indices * 8 // geometry.precision.itemsize,
        "tally": tally,
        "segment": segment * layers * geometry.height * geometry.width,
    }
    starts, size = [], 0
    for name in Work._fields[:-1]:  # rates that are not mixed start where the sources do
        starts.append(size * geometry.precision.itemsize)
        size += padded(sizes.get(name, 0), geometry.precision)
    return starts, size + geometry.stride + 4 * geometry.lanes  # loops may read a little further
