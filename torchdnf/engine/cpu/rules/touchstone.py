"""Become the kernel, centered where it correlates best with the drive."""

from torchdnf.engine.cpu.lateral.sums import lateral_sums
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.moves import copy, fill
from torchdnf.engine.cpu.structs import Ints, call


def step(model: Model, work: Work, channel: int, seed: int, crew: Ints) -> None:
    call(model.gather, (model, work, channel, work.drive))
    lateral_sums(model, work, channel)
    match, best = work.sums, 0
    for y in range(model.height):
        for i in range(y * model.stride, y * model.stride + model.width):
            if match[i] > match[best]:
                best = i
    # A drive that is NaN must show, as it does in every other field.
    fill(work.sources, model.size, 0 * work.totals[0])
    work.sources[best] = work.totals[0] = work.sources[best] + 1
    lateral_sums(model, work, channel)
    copy(work.state, work.sums, model.size)
