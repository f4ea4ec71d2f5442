"""Learning that is ready for a compiled loop. numba is imported only when one runs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchdnf.fields.cell import Cell


class FieldRule(NamedTuple):
    """How a ``FieldMap`` learns."""

    cell: Cell
    tuning: Any
    gate: Any
    reset: bool
    steps: int
    learning_rate: float
    silence: float


class Job(NamedTuple):
    """The arguments of ``threads.launch``, and what reads the map's new buffers afterwards.

    Attributes:
        renew: readies a job of one sample, which has run, to go on with another. It takes an array
            of that sample's canonical features, and the count of the samples before it.
    """

    loop: Callable[[Any], None]
    packed: Any
    precision: Any
    threads: int
    work: float
    result: Callable[[], dict[str, Tensor]]
    renew: Callable[[Any, int], None]

    def run(self) -> dict[str, Tensor]:
        from torchdnf.engine.cpu.runtime import threads

        threads.launch(self.loop, self.packed, self.precision, self.threads, self.work)
        return self.result()


def run_together(jobs: Sequence[Job]) -> None:
    """Jobs of one map, each on one thread."""
    from torchdnf.engine.cpu.runtime import threads

    if jobs:
        work = sum(job.work for job in jobs)
        threads.launch_each(jobs[0].loop, [job.packed for job in jobs], jobs[0].precision, work)
