"""What all maps share: prototypes on a lattice, and one way to move them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, Self

import torch
import torch.distributed as dist
from torch import Tensor

from torchdnf.core import checks, guards, observers, random
from torchdnf.core.backends import full_precision
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import boundaries, circular_axes
from torchdnf.core.lattice import Lattice
from torchdnf.core.modules import internal, one_node, shallow_copy
from torchdnf.core.parameters import Device
from torchdnf.core.resetting import Resettable
from torchdnf.engine import dispatch, host
from torchdnf.engine.protocol import Unsupported
from torchdnf.maps import blocks, fitting, initialization, samples, scaling
from torchdnf.maps import warm_up as warming
from torchdnf.maps.card import choice as card
from torchdnf.maps.job import CardRule, LearningJob, Update
from torchdnf.maps.samples import Samples
from torchdnf.maps.space import DISTANCES, Space
from torchdnf.maps.tunings import default_tuning

Reduce = Callable[[Tensor, str], Tensor]
Generator = torch.Generator | None

# Elements per chunk of samples, or of their distances to all units.
_CHUNK = 2**21
_BATCH_CHUNK = 2**22


class Means(NamedTuple):
    """What a rule learns from a batch with.

    Attributes:
        reduce: takes the ``"sum"`` or the ``"max"`` of a tensor over all processes.
        on_card: the rule as kernels, if the map's device can run those.
    """

    generator: Generator
    reduce: Reduce
    on_card: CardRule | None


class Map(Resettable):
    """Base class of self-organizing maps: a prototype for each unit of a lattice.

    Calling a map never changes it; ``fit``, ``learn`` and ``learn_sequence`` do.

    Args:
        shape: the lattice, with 1 to 3 axes.
        in_features: the length of a sample.
        boundary: ``"zeros"`` for a plane, ``"circular"`` for a torus, or one value per axis.
        lattice: ``"rectangular"``, or in two dimensions ``"hexagonal"``.
        distance: ``"euclidean"``, ``"manhattan"`` or ``"cosine"``.
        period: the features are angles that repeat after this much.
        missing: take NaN for a missing value and leave it out, where it would be refused.
        standardize: shift and scale each feature by the mean and deviation that
            ``initialize`` finds. Prototypes and distances are then in those units. ``"robust"``
            takes the median and the quartiles, and ``"log"`` first shortens long tails.
        generator: draws the first prototypes.

    Attributes:
        prototypes: a ``(*shape, in_features)`` buffer.
        alive: a ``shape`` buffer, false for the units that ``lesion`` silenced.
        samples_seen: how many samples the map has learned from.
        tuning: turns a sample's distances into the units' activity, or into a field's input.

    Shape:
        - Input: ``(B, in_features)``.
        - Output: each unit's activity, ``(B, 1, *shape)``, differentiable in the input.
    """

    prototypes: Tensor
    alive: Tensor
    samples_seen: Tensor
    center: Tensor | None
    scale: Tensor | None
    tuning: Callable[[Tensor], Tensor]
    # That ``samples_seen`` is known to be above 0, with no wait for a device.
    _has_learned = False
    _scaling = "standard"
    # The buffers that its rule changes, besides the prototypes and the count of samples.
    _carried: tuple[str, ...] = ()

    def __init__(
        self,
        shape: Sequence[int],
        in_features: int,
        *,
        boundary: str | Sequence[str] = "zeros",
        lattice: str = "rectangular",
        distance: str = "euclidean",
        period: float | None = None,
        missing: bool = False,
        standardize: bool | str = False,
        generator: torch.Generator | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shape = checks.sizes("shape", shape)
        self.in_features = checks.whole("in_features", in_features)
        self.boundary = boundaries(boundary, len(self.shape))
        self.lattice = checks.one_of("lattice", lattice, ("rectangular", "hexagonal"))
        self.distance = checks.one_of("distance", distance, DISTANCES)
        self.period = None if period is None else checks.positive("period", period)
        self.missing = bool(missing)
        if lattice == "hexagonal" and (
            len(self.shape) != 2 or (self.boundary[0] == "circular" and self.shape[0] % 2)
        ):
            raise ValueError(
                f"a hexagonal lattice needs two axes, and on a torus an even number of rows, "
                f"got shape {self.shape}"
            )
        if period and (distance == "cosine" or standardize):
            raise ValueError("period cannot be combined with the cosine distance or standardize")
        source = device if generator is None else generator.device
        start = torch.rand(
            *self.shape, in_features, generator=generator, device=source, dtype=dtype
        )
        self.register_buffer("prototypes", (initialization.JITTER * start).to(device))
        device = self.prototypes.device
        self.register_buffer("alive", torch.ones(self.shape, dtype=torch.bool, device=device))
        self.register_buffer("samples_seen", torch.zeros((), dtype=torch.int64, device=device))
        blank = self.prototypes.new_zeros(in_features)  # a scale of 0 means not yet measured
        self.register_buffer("center", blank if standardize else None)
        self.register_buffer("scale", blank.clone() if standardize else None)
        if isinstance(standardize, str):
            self._scaling = checks.one_of("standardize", standardize, ("robust", "log"))
        if standardize == "log":
            self.register_buffer("knee", blank.clone())
        self.tuning = default_tuning()
        self._revise(True)

    def reset_parameters(self) -> None:
        """Forget all that it has learned, and draw new first prototypes."""
        super().reset_parameters()
        self.prototypes.uniform_(0, initialization.JITTER)
        self.alive.fill_(True)
        self._revise(True)
        self._has_learned = False
        for blank in (self.samples_seen, self.center, self.scale, self._knee):
            if blank is not None:
                blank.zero_()

    @one_node
    def forward(self, x: Samples, *, generator: torch.Generator | None = None) -> Tensor:
        """Each unit's activity. Only a field with noise or a random update uses ``generator``."""
        return self._as_output(self.tuned(self._table(self.in_prototype_units(x))), x)

    def distances(self, x: Samples) -> Tensor:
        """``(B, *shape)`` from each sample to each prototype; infinite for a lesioned unit."""
        table = self._table(self.in_prototype_units(x)).unflatten(1, self.shape)
        return table.masked_fill(~self.alive, math.inf)

    def winner(self, x: Samples) -> Tensor:
        """``(B, ndim)``: the row and column of the prototype nearest to each sample."""
        return self.unit_lattice.indices(self.nearest_units(x)[0][:, 0])

    @torch.no_grad()
    def fit(
        self,
        x: Samples,
        updates: int | None = None,
        *,
        warm_up: int = 0,
        generator: torch.Generator | None = None,
    ) -> Self:
        """Train on the rows of ``x``, in shuffled passes, and return the map.

        A new map starts from the main axes of the data. A ``FieldMap`` with its default gate and
        tuning then goes from wide, quick learning to fine, slow learning. A map that has learned
        before goes on from where it is, by its own rule.

        Args:
            x: ``(N, in_features)``.
            updates: how many samples it learns from. By default one pass over the data, but from
                100 to 500 for each unit, and at least the rest of a ``KohonenMap``'s schedule.
            warm_up: over this many first samples, a field map or a DSOM learns in a neighborhood
                that shrinks from a quarter of its side. That unfolds a large map.

        Examples:
            >>> x = torch.rand(500, 3)
            >>> som = dnf.FieldMap((6, 8), in_features=3).fit(x)
            >>> dnf.metrics.quantization_error(som, x) < 0.2
            True
        """
        x = self._as_rows(x)
        if len(x) == 0:
            raise ValueError("fit needs at least one sample")
        updates = self._updates_for(len(x)) if updates is None else checks.whole("updates", updates)
        warm_up = warming.checked(self, warm_up, updates)
        for _ in self._chunks(x, self.in_features, self._checked):
            pass  # a bad row is refused before anything is learned
        generator = random.on_host(generator)
        if self.is_new():
            self.initialize(x, generator=generator)
        for _ in fitting.train(self, x, updates, generator, warm_up):
            pass
        return self

    @torch.no_grad()
    def learn(
        self,
        x: Samples,
        *,
        generator: torch.Generator | None = None,
        process_group: Any = None,
    ) -> None:
        """One update from a batch, ``(B, in_features)``. A batch of one is the online rule.

        With a ``torch.distributed`` ``process_group``, the batch is that of all its ranks together.
        """
        x = self._as_rows(x)
        # All ranks must take the same way, whatever the size of their own batch.
        is_large = process_group is not None or len(x) >= host.MANY
        on_card = card.rule_of(self)
        if on_card is None and self._is_sequential(is_large) and host.can_leave(self):
            seeded = random.on_host(generator)
            learn = partial(type(self).learn, generator=seeded, process_group=process_group)
            self._on_host(x, learn)
            return
        means = Means(generator, _reducer(process_group), on_card)
        with guards.together(), full_precision(self.prototypes.device):
            x = self.in_prototype_units(x)
            if len(x) or process_group is not None:
                self._store(self._update(x, self._buffers_now(), means))
        self._has_learned |= len(x) > 0

    @torch.no_grad()
    def learn_sequence(self, x: Samples, *, generator: torch.Generator | None = None) -> None:
        """The online rule on each row in turn, in a compiled loop on the CPU or on a CUDA card."""
        x = self._as_rows(x)
        learn = self._learner_on_device(len(x), generator)
        if learn is None and host.can_leave(self):
            self._on_host(
                x, partial(type(self).learn_sequence, generator=random.on_host(generator))
            )
            return
        learn = learn or partial(self._sequence, generator=generator)
        state = self._buffers_now()
        with guards.together(), full_precision(self.prototypes.device):
            for rows in self._chunks(x, max(self.in_features, getattr(self, "steps", 1))):
                if len(rows):
                    state |= learn(rows, state)
            self._store(state)
        self._has_learned |= len(x) > 0

    @torch.no_grad()
    def initialize(
        self, x: Samples, method: str = "pca", *, generator: torch.Generator | None = None
    ) -> None:
        """Set the prototypes from data.

        Args:
            x: ``(N, in_features)``. The prototypes come from at most 10,000 of its rows.
            method: ``"pca"`` spreads them over the main axes; ``"sample"`` draws rows.
        """
        checks.one_of("method", method, initialization.METHODS)
        if len(x) == 0:
            raise ValueError("initialize needs at least one sample")
        x = self._as_rows(x)
        rows = self._checked(initialization.subset(x, generator))
        update = {}
        if self.center is not None:
            chunks = self._chunks(x, self.in_features, self._checked)
            update = scaling.measured(self._scaling, chunks, rows)
            rows = (scaling.bent(rows, update.get("knee")) - update["center"]) / update["scale"]
        guards.settle()
        start = initialization.METHODS[method](rows, self.unit_lattice, generator)
        self._store(update | {"prototypes": self.sample_space.canonical(start)})

    def lesion(self, mask: Tensor) -> None:
        """Silence the units where ``mask`` is true: they neither respond, win nor learn.

        It replaces any earlier lesion, so an all-false mask revives every unit.
        """
        mask = torch.as_tensor(mask)
        if mask.shape != self.shape or mask.dtype != torch.bool:
            raise ValueError(
                f"mask must be {self.shape} booleans, got {mask.dtype} {tuple(mask.shape)}"
            )
        if mask.all():
            raise ValueError("the mask must leave at least one unit alive")
        self.alive.copy_(~mask)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, in_features={self.in_features}"

    @property
    def _is_revised(self) -> bool:
        return self._buffers.get("revision") is not None

    def _revise(self, revised: bool) -> None:
        """The buffer is a float, since code that averages state dicts may expect nothing else."""
        if revised and self._is_revised:
            self.get_buffer("revision").fill_(1)
            return
        self.register_buffer("revision", self.prototypes.new_ones(()) if revised else None)
        if not hasattr(self, "tuning") or getattr(self.tuning, "is_default", False):
            self.tuning = default_tuning(revised)

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Prototypes come with the default tuning of their day, and give the outputs they gave."""
        if prefix + "prototypes" in saved:
            self._revise(prefix + "revision" in saved)
            self._has_learned = False
        super()._load_from_state_dict(saved, prefix, *rest)

    # What a learning rule defines.

    def _pulls(
        self, chunks: Sequence[Tensor], state: Update, means: Means
    ) -> Iterator[tuple[Tensor, Update]]:
        """For each chunk of a batch, its samples' pulls on each unit and the rule's new buffers."""
        raise NotImplementedError

    def _pull_in_streams(
        self, table: Tensor, state: Update, generator: Generator
    ) -> tuple[Tensor, Update]:
        """The same for one sample in each stream, from its distances to that stream's prototypes.

        A rule that finds the ``"response"`` on its way returns that too.
        """
        raise NotImplementedError

    def _attraction(self, x: Tensor, state: Update, means: Means) -> tuple[Tensor, Tensor, Update]:
        """Each unit's sums of ``pull * (x - prototype)`` and of ``pull``, and new buffers."""
        chunks = self._split(x)
        sums = None
        for rows, (pull, own) in zip(chunks, self._pulls(chunks, state, means), strict=True):
            # Pulls this weak change nothing, and their products would be denormal and very slow.
            pull = torch.threshold(pull, 1e-15, 0.0)
            space = card.products_for(self.sample_space, rows, pull) or self.sample_space
            toward, total = space.attraction(rows, state["prototypes"], pull)
            if sums is not None:
                toward = toward + sums[0]
                total = total + sums[1]
            sums = toward, total, own
        assert sums is not None
        return sums

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        """A batch in chunks, so that no table of all its samples by all units is ever made."""
        return x.split(max(1, _BATCH_CHUNK // max(self.in_features, self.alive.numel())))

    @property
    def _starts_at_data(self) -> bool:
        return False

    def _is_sequential(self, is_large: bool) -> bool:
        """Whether a batch, which may be a large one, is a long chain of small steps."""
        return False

    def _saturate(self, total: Tensor) -> Tensor:
        """The share of the way to the weighted mean that a unit goes under this much pull."""
        return total.clamp(max=1)

    def _job(
        self, x: Tensor, state: Update, generator: Generator, responses: Tensor | None
    ) -> LearningJob:
        """The online rule as a job for a compiled loop, which also fills ``responses``."""
        raise Unsupported("its rule is one of your own")

    @internal
    def rule_on_card(self) -> CardRule:
        raise Unsupported("its rule is one of your own")

    @internal
    def widened(self, zoom: float) -> AbstractContextManager[None]:
        """Within the block, a sample moves the units up to about ``zoom`` units from its winner."""
        raise ValueError(
            f"a {type(self).__name__} takes no warm-up. That is for field maps and DSOM, which "
            f"have no schedule of their own"
        )

    @internal
    def annealed(self, progress: float) -> AbstractContextManager[None]:
        """Within the block it learns as is due this far through its first ``fit``, from 0 to 1."""
        return nullcontext()

    def _updates_for(self, samples: int) -> int:
        return fitting.updates_for(samples, self.shape)

    # Learning

    def _update(self, x: Tensor, state: Update, means: Means) -> Update:
        reduce = means.reduce
        if not self._has_learned:
            near = initialization.near(x, state, reduce, self._starts_at_data)
            state = state | {"prototypes": near}
        toward, total, own = self._attraction(x, state, means)
        toward = reduce(toward, "sum")
        total = reduce(total, "sum").clamp(min=1e-20)
        share = self._saturate(total) / total * self.alive.view(-1, 1)
        moved = torch.addcmul(state["prototypes"], toward, share)
        seen = state["samples_seen"] + reduce(torch.full_like(self.samples_seen, len(x)), "sum")
        return own | {"prototypes": self.sample_space.canonical(moved), "samples_seen": seen}

    @internal
    def compiled_job(
        self, x: Tensor, state: Update, generator: Generator, responses: Tensor | None = None
    ) -> LearningJob:
        seen = state["samples_seen"]
        job = self._job(x, self._started(x, state), generator, responses)
        return job._replace(result=lambda: job.result() | {"samples_seen": seen + len(x)})

    @internal
    def block_job(
        self, table: Tensor, apart: Tensor, state: Update, generator: Generator
    ) -> LearningJob:
        """From the squared distances of a block's samples: from the units, and from each other."""
        block = {"prototypes": table, "kept": table.new_ones(len(table))}
        return self._job(apart, state | block, generator, None)

    @internal
    def without_prototypes(self) -> Self:
        """A copy that stands for its rule, and is quick to take to the CPU."""
        other = shallow_copy(self)
        vars(other)["_buffers"] = self._buffers | {"prototypes": self.prototypes[..., :0]}
        return other

    def _started(self, x: Tensor, state: Update) -> Update:
        """A new map moves to its first sample."""
        start = initialization.moved_to(
            x[0].nan_to_num(), state["prototypes"], state["samples_seen"], self._starts_at_data
        )
        return state | {"prototypes": start}

    @internal
    def step_streams(self, x: Tensor, state: Update, generator: Generator) -> Update:
        """The online rule in torch, for a ``state`` that has one map for each row of ``x``."""
        seen = state["samples_seen"]
        alive = self.alive.flatten()
        start = initialization.moved_to(
            x.nan_to_num(), state["prototypes"], seen, self._starts_at_data
        )
        table = self.sample_space.between(x[:, None], start)
        pull, own = self._pull_in_streams(table, state, generator)
        share = self._saturate(torch.threshold(pull, 1e-15, 0.0)) * alive
        response = own["response"] if "response" in own else self.tuned(table)
        moved = self.sample_space.toward(x[:, None], start, share[..., None])
        return own | {"prototypes": moved, "samples_seen": seen + 1, "response": response * alive}

    @property
    @internal
    def carried_buffers(self) -> list[str]:
        return [name for name in self._carried if self._buffers[name] is not None]

    def _sequence(self, x: Tensor, state: Update, generator: Generator) -> Update:
        def in_loop() -> Update:
            update: Update = {}
            done = 0
            if blocks.are_faster(self, len(x)):
                update, done = blocks.learn(self, x, self._started(x, state), generator)
            if done < len(x):
                now = state | update if done else state
                update |= self.compiled_job(x[done:], now, generator).run()
            return update

        if checks.is_eager_cpu(x) and (update := dispatch.compiled(self, in_loop, " for learning")):
            return update
        means = Means(generator, _reducer(None), None)
        for row in x.split(1):
            state = state | self._update(row, state, means)
        return state

    def _learner_on_device(
        self, count: int, generator: Generator
    ) -> Callable[[Tensor, Update], Update] | None:
        """The online rule for so many samples, if it can leave the prototypes on their device."""
        started = (lambda _, state: state) if self._has_learned else self._started
        if rule := card.rule_of(self):
            return lambda x, state: rule.learn_sequence(x, started(x, state))
        if not (blocks.are_faster(self, count) and host.can_leave(self)):
            return None
        twin, _ = host.twin(self.without_prototypes(), ())
        table = torch.ones(self.alive.numel(), 1, dtype=self._dtype, device="cpu")
        buffers = dict(twin.named_buffers(recurse=False))
        trial = partial(twin.block_job, table, table[:1], buffers, torch.Generator())
        if not dispatch.compiled(self, trial, " for learning, with products on the device"):
            return None
        seeded = random.on_host(generator)
        return lambda x, state: blocks.learn(twin, x, started(x, state), seeded)[0]

    def _buffers_now(self) -> Update:
        buffers = self.named_buffers(recurse=False)
        state = {name: b.to(self._dtype) if b.is_floating_point() else b for name, b in buffers}
        return state | {"prototypes": self.flat_prototypes}

    def _store(self, update: Update) -> None:
        new = {name: value.to(self.get_buffer(name).dtype) for name, value in update.items()}

        def refuse() -> None:
            if not checks.is_finite(new.values()):
                raise RuntimeError(
                    f"{type(self).__name__} is unchanged, because this update is not finite: "
                    f"either the data overflow {self.prototypes.dtype}, or the field diverged "
                    f"(lower its dt or weaken its kernel)"
                )

        guards.check(refuse, *new.values())
        clear = guards.all_clear()  # on a device the refusal comes later, and must find no change
        for name, value in new.items():
            buffer = self.get_buffer(name)
            value = value.view(buffer.shape)
            if clear is None:
                buffer.copy_(value)
            else:
                torch.where(clear, value, buffer, out=buffer)

    def _on_host(self, x: Samples, learn: Callable[["Map", Samples], None]) -> None:
        x = self._as_rows(x)
        if observers.is_watched():
            self.in_prototype_units(x)
        twin, (rows,) = host.twin(self, [x])
        learn(twin, rows)
        learned = host.moved(dict(twin.named_buffers(recurse=False)), self.prototypes.device)
        for name, value in learned.items():
            self.get_buffer(name).copy_(value)
        self._has_learned |= len(x) > 0

    # Samples and distances

    @property
    @internal
    def unit_lattice(self) -> Lattice:
        circular = circular_axes(self.boundary, len(self.shape))
        return Lattice(self.shape, circular, self.lattice == "hexagonal")

    @property
    @internal
    def sample_space(self) -> Space:
        return Space(self.distance, self.period, self.missing)

    @property
    def _knee(self) -> Tensor | None:
        return self._buffers.get("knee")

    @property
    def _dtype(self) -> torch.dtype:
        return promoted(self.prototypes.dtype)

    @property
    @internal
    def flat_prototypes(self) -> Tensor:
        return self.prototypes.flatten(0, -2).to(self._dtype)

    @internal
    def in_prototype_units(self, x: Samples, first_row: int = 0) -> Tensor:
        """In the units of the prototypes."""
        center = self.center
        scale = self.scale

        def refuse() -> None:
            if scale is not None and scale[0] == 0:
                raise RuntimeError(
                    "with standardize=True, call initialize(x) first to measure the data"
                )

        with guards.together():
            x = self._checked(x, first_row)
            observers.notify(self, x)
            if center is None or scale is None:
                return x
            guards.check(refuse, scale, probe=scale.log)
        return (scaling.bent(x, self._knee) - center) / scale

    @internal
    def is_new(self) -> bool:
        """Whether it has neither learned nor been initialized."""
        if self._has_learned:
            return False
        new = initialization.is_new(self.prototypes, self.samples_seen)
        return bool(new if self.scale is None else new | (self.scale[0] == 0))

    @internal
    def in_data_units(self, prototypes: Tensor) -> Tensor:
        if self.center is None or self.scale is None:
            return prototypes
        spread = prototypes * self.scale.masked_fill(self.scale == 0, 1)
        return scaling.straightened(spread + self.center, self._knee)

    @internal
    def distances_to(self, prototypes: Tensor, x: Tensor) -> Tensor:
        """``(B, units)``, with no check: for a layer, which may be called before it has learned."""
        if self.center is not None and self.scale is not None:
            scale = self.scale.masked_fill(self.scale == 0, 1)
            x = (scaling.bent(x, self._knee) - self.center) / scale
        return self._table(x, prototypes).masked_fill(~self.alive.flatten(), math.inf)

    def _checked(self, x: Samples, first_row: int = 0) -> Tensor:
        """Checked, in the map's precision and on its device."""
        x = self._as_rows(x)
        x = samples.as_tensor(x).to(self._dtype).to(self.prototypes.device).contiguous()
        samples.require_values(x, self.missing, first_row)
        return x

    def _as_rows(self, x: Samples) -> Samples:
        return samples.rows_of(x, self.in_features, type(self).__name__)

    def _chunks(
        self, x: Samples, width: int, convert: Callable[[Samples, int], Tensor] | None = None
    ) -> Iterator[Tensor]:
        x = self._as_rows(x)
        size = max(1, _CHUNK // width)
        for start in range(0, max(1, len(x)), size):
            yield (convert or self.in_prototype_units)(x[start : start + size], start)

    def _table(self, x: Tensor, prototypes: Tensor | None = None) -> Tensor:
        if prototypes is None:
            prototypes = self.flat_prototypes
        if products := card.products_for(self.sample_space, x, prototypes):
            return products.distances(x, prototypes)
        with full_precision(x.device):
            return self.sample_space.table(x, prototypes)

    def _as_output(self, activity: Tensor, x: Samples) -> Tensor:
        """A half-precision map answers a half-precision input in kind, as a cell does."""
        alike = isinstance(x, Tensor) and x.dtype == self.prototypes.dtype
        activity = activity.unflatten(1, (1, *self.shape)) * self.alive
        return activity.to(self.prototypes.dtype) if alike else activity

    @internal
    def tuned(self, table: Tensor) -> Tensor:
        """From ``(B, units)`` distances to the activity, or to the input of a field."""
        tuning = self.tuning if hasattr(self, "tuning") else default_tuning(revised=False)
        return tuning(self._lesioned_last(table))

    def _lesioned_last(self, table: Tensor) -> Tensor:
        """Lesioned units as far as the farthest living one, so that they set no contrast."""
        dead = ~self.alive.flatten()
        return torch.where(dead, table.masked_fill(dead, 0).amax(1, keepdim=True), table)

    def _best(self, table: Tensor) -> Tensor:
        return table.masked_fill(~self.alive.flatten(), math.inf).min(1).indices

    @internal
    @torch.no_grad()
    def nearest_units(self, x: Samples, count: int = 1) -> tuple[Tensor, Tensor]:
        """The ``count`` nearest units, ``(N, count)``, and the exact distance to the first."""
        x = self._as_rows(x)
        units = self.samples_seen.new_empty(len(x), count)
        distances = self.flat_prototypes.new_empty(len(x))
        start = 0
        with guards.together():
            for rows in self._chunks(x, max(self.in_features, self.alive.numel())):
                table = self._table(rows).masked_fill(~self.alive.flatten(), math.inf)
                best = table.topk(count, largest=False).indices
                stop = start + len(rows)
                nearest = self.sample_space.between(rows, self.flat_prototypes[best[:, 0]])
                units[start:stop] = best
                distances[start:stop] = nearest
                start = stop
        return units, distances


def _reducer(group: Any) -> Reduce:
    def reduce(value: Tensor, operation: str) -> Tensor:
        if group is not None:
            # A map that learns on the host still belongs to a group of GPUs.
            device = "cuda" if value.is_cpu and dist.get_backend(group) == "nccl" else value.device
            total = value.to(device, copy=True, memory_format=torch.contiguous_format)
            dist.all_reduce(total, getattr(dist.ReduceOp, operation.upper()), group)
            value = total.to(value.device)
        return value

    return reduce
