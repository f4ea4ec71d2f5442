"""A map's rule as the compiled loops and the card take it. It needs neither numba nor Triton."""

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from torchdnf.fields.cell import Cell

if TYPE_CHECKING:
    from torchdnf.engine.cpu.runtime.packing import Array, Precision
    from torchdnf.engine.cpu.runtime.threads import Prepacked

# New values of a map's buffers, by name. Nothing is stored until all of them are known to be good.
Update = dict[str, Tensor]


class CardRule(abc.ABC):
    """A map's learning rule as Triton kernels, with the settings that it has now.

    Attributes:
        kind: is equal for rules that run the same kernel.
    """

    kind: Hashable

    @abc.abstractmethod
    def pulls(
        self, table: Tensor, state: Update, apart: Tensor | None = None
    ) -> tuple[Tensor, Update]:
        """Each sample's pull on each unit, and the rule's new buffers.

        With ``apart``, the squared distances between the samples, it learns online. It then
        overwrites the table, and a pull is the share of the way that a prototype goes.
        """

    @abc.abstractmethod
    def learn_sequence(self, x: Tensor, state: Update) -> Update:
        """The online rule on each row in turn."""


class Elastic(NamedTuple):
    """How a ``DSOM`` learns. ``rules.dsom`` explains the last three, which are its limits."""

    learning_rate: float
    is_automatic: bool  # whether the elasticity is
    memory: float  # the samples over which the usual distance is averaged
    stretch: float
    far: float
    outlier: float


class FieldRule(NamedTuple):
    """How a ``FieldMap`` learns."""

    cell: Cell
    tuning: Callable[[Tensor], Tensor]
    gate: Callable[..., Tensor]
    reset: bool
    steps: int
    learning_rate: float
    silence: float


class LearningJob(NamedTuple):
    """The arguments of ``threads.launch``, and what reads the map's new buffers afterwards.

    Attributes:
        renew: readies a job of one sample, which has run, to go on with another. It takes an array
            of that sample's canonical features, and the count of the samples before it.
    """

    loop: Callable[[Any], None]
    packed: "Prepacked"
    precision: "Precision"
    threads: int
    work: float
    result: Callable[[], Update]
    renew: Callable[["Array", int], None]

    def run(self) -> Update:
        from torchdnf.engine.cpu.runtime import threads

        threads.launch(self.loop, self.packed, self.precision, self.threads, self.work)
        return self.result()


def run_together(jobs: Sequence[LearningJob]) -> None:
    """Jobs of one map, each on one thread."""
    from torchdnf.engine.cpu.runtime import threads

    if jobs:
        work = sum(job.work for job in jobs)
        threads.launch_each(jobs[0].loop, [job.packed for job in jobs], jobs[0].precision, work)
