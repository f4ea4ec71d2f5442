"""A quick look at a field after its last step, which spares most the checks in ``engine.health``.

Those suspect a field that ended all silent or all active. Two more steps show it to be healthy if
it stands still, or slows down on a straight way at whose end no unit has switched.
"""

import math

from torchdnf.engine.cpu.field.forward import Job, place_of, take_step
from torchdnf.engine.cpu.field.structs import Model, Work
from torchdnf.engine.cpu.runtime.jit import helper
from torchdnf.engine.cpu.runtime.simd import if_less, lanes, load, splat, store, total
from torchdnf.engine.cpu.runtime.structs import null


def check(job: Job, work: Work, field: int) -> None:
    model = job.model
    place = place_of(job, field)
    units = model.sublayers * model.height * model.width
    before = 0.0
    size, _, _, active, _ = _look(model, work, job.suspect[1])
    is_healthy = math.isfinite(size) and 0 < active < units
    for _probe in range(2 if math.isfinite(size) and not is_healthy else 0):
        take_step(job, work, place, job.frames - 1, job.hold - 1, False, null(job.tape))
        _, move, along, _, active_in_the_end = _look(model, work, job.suspect[1])
        straight = along >= 0.4 * before and move <= before and active_in_the_end == active
        is_healthy = straight or move <= 1e-8 * size
        before = move
    if not is_healthy:
        job.suspect[0] = 1


@helper
def _look(model: Model, work: Work, gain: float) -> tuple[float, float, float, float, float]:
    """Measure the state, and remember it and its move.

    Returns the squares of the state and of its move, that move's product with the one before, the
    active units, and those that would be active where the leak is taking them.
    """
    last = work.probe
    moves = work.probe + model.layers * model.size
    size = move = along = active = in_the_end = splat(last, 0)
    for layer in range(model.layers):
        for y in range(model.height):
            for x in range(0, model.stride, lanes(last)):
                i = y * model.stride + x
                inside = load(model.inside, x)
                j = layer * model.size + i
                u = if_less(0, inside, load(work.state, j), 0)
                size += u * u
                if layer < model.sublayers:
                    change = u - load(last, j)
                    move = move + change * change
                    along = along + change * load(moves, j)
                    active += if_less(0, u, 1, 0)
                    in_the_end += if_less(0, load(last, j) * gain + change, 1, 0)
                    store(last, j, u)
                    store(moves, j, change)
    return total(size), total(move), total(along), total(active), total(in_the_end)
