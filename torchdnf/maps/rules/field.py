"""A map in which a neural field chooses who learns."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards, observers
from torchdnf.core.grid import boundaries
from torchdnf.core.kernels import Gaussian, Uniform
from torchdnf.core.lattice import Lattice
from torchdnf.core.modules import internal, one_node
from torchdnf.core.parameters import Device
from torchdnf.engine import host
from torchdnf.engine.dispatch import choose, compiled
from torchdnf.engine.protocol import ONE_STEP, Clip, Request
from torchdnf.engine.spec import Field
from torchdnf.fields.amari import FieldCell
from torchdnf.fields.cell import Cell
from torchdnf.layers.rollout import roll_out
from torchdnf.maps.base import Generator, Map, Means, Samples, Update
from torchdnf.maps.gates import ExcitationGate
from torchdnf.maps.job import CardRule, FieldRule, LearningJob
from torchdnf.maps.warm_up import first_width

# The input of a lesioned unit, and of the gaps in a hexagonal lattice's grid, in a rectified field.
SILENCE = -100.0
_CHUNK = 2**24  # rates over time that exist at once
_GATE_WIDTH = 0.84  # by default, in units
# A first fit ends with a gate of this width. Its rate starts and ends at these times the map's own.
_LAST_WIDTH = 0.7
_FIRST_RATE = 3.75
_LAST_RATE = 0.47


class FieldMap(Map):
    """A map whose units learn where a field's bump forms. No arg-max takes part in learning.

    Each sample is held for ``steps`` steps, with ``tuning(distances)`` as the field's input, and
    in each step ``dw = learning_rate * gate(rate, state) * (x - w)``.

    With ``reset=True`` (Rougier & Detorakis 2011) each sample finds the field at rest and its
    input stays fixed, so the samples of a batch settle in parallel. With ``reset=False`` (Alecu et
    al. 2011) one stream of activity runs through the samples in order, and the input follows the
    prototypes from step to step. Either way a batch moves each unit toward its weighted mean.

    Its other arguments are those of ``Map``.

    Args:
        cell: the field, with one channel. By default a rectified one with narrow excitation and
            global inhibition. The map takes its boundary, device and dtype from it. On a hexagonal
            lattice it runs on twice the columns: a column is 0.5 units wide and a row 0.87 high.
        tuning: a function of ``(B, units)`` distances; by default ``ContrastTuning(4, nearest=4)``.
        gate: a function of the field's rate and state; by default an ``ExcitationGate``.
        reset: start each sample from rest.
        steps: how long each sample is held.
        learning_rate: per step.

    Examples:
        >>> som = dnf.FieldMap((10, 12), in_features=64)
        >>> som.learn(torch.rand(32, 64))
        >>> som(torch.rand(5, 64)).shape
        torch.Size([5, 1, 10, 12])
    """

    activity: Tensor | None
    _carried = ("activity",)
    _is_lesioned = False  # as last known, for where reading ``alive`` would be a wait

    def __init__(
        self,
        shape: Sequence[int],
        in_features: int,
        cell: Cell | None = None,
        tuning: nn.Module | Callable[[Tensor], Tensor] | None = None,
        gate: nn.Module | Callable[[Tensor, Any], Tensor] | None = None,
        reset: bool = True,
        steps: int = 40,
        *,
        learning_rate: float = 0.005,
        boundary: str | Sequence[str] | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
        lattice: str = "rectangular",
        distance: str = "euclidean",
        period: float | None = None,
        missing: bool = False,
        standardize: bool | str = False,
        generator: torch.Generator | None = None,
    ) -> None:
        ndim = len(checks.sizes("shape", shape))
        if cell is not None:
            if not isinstance(cell, Cell) or cell.ndim != ndim or cell.channels_needed() != 1:
                raise ValueError(
                    f"cell must be a Cell with ndim={ndim} and one channel, got {cell}"
                )
            boundary = boundary or cell.boundary
            if boundaries(boundary, ndim) != cell.boundary:
                raise ValueError(f"boundary differs from the cell's, which is {cell.boundary}")
            device = device or cell.dt.device
            dtype = dtype or cell.dt.dtype
        super().__init__(
            shape,
            in_features,
            boundary=boundary or "zeros",
            device=device,
            dtype=dtype,
            lattice=lattice,
            distance=distance,
            period=period,
            missing=missing,
            standardize=standardize,
            generator=generator,
        )
        like = self.prototypes
        units = self.unit_lattice
        self.cell = _competition(units, self.boundary, like.dtype) if cell is None else cell
        if tuning is not None:
            del self.tuning  # torch would not let a plain function replace a module
            self.tuning = tuning
        if gate is None:
            # The default tuning's bump is smaller than others', which a wider gate makes up for.
            height, width = (0.85, _GATE_WIDTH) if tuning is None else (1.0, 0.8)
            around = Gaussian(height, units.in_field_cells(width), dtype=like.dtype)
            gate = ExcitationGate(around).requires_grad_(False)
        self.gate = gate
        if not (callable(self.tuning) and callable(gate)):
            raise TypeError(f"tuning and gate must be modules or functions, got {tuning}, {gate}")
        self.reset = bool(reset)
        self.steps = checks.whole("steps", steps)
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.to(like.device, like.dtype)
        self.register_buffer("activity", None if reset else self._at_rest())

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self.activity is not None:
            self.activity.copy_(self._at_rest())

    def _at_rest(self) -> Tensor:
        zeros = self.prototypes.new_zeros(1, 1, *self.unit_lattice.field_shape)
        return torch.cat(list(self.cell.initial_state(zeros)))[:, 0].detach().to(zeros.dtype)

    @one_node
    def forward(self, x: Samples, *, generator: torch.Generator | None = None) -> Tensor:
        """The field's rate after ``steps`` steps. Each sample starts from the same state."""
        request = Request(checks.whole("steps", self.steps), last=True)
        with guards.together():
            table = self._table(self.in_prototype_units(x))
            cell = self._field()
            state = None
            if self.activity is not None:
                state = self._state_of(self.activity.expand(table.shape[0], *self.activity.shape))
            clip = Clip(self._input(table, cell), {})
            rate, state = roll_out(cell, clip, state, request, generator, "auto")
        if cell is not self.cell and observers.is_watched():
            observers.notify(self.cell, self._input(table, self.cell), state)
        return self._as_output(self._on_units(rate), x)

    def lesion(self, mask: Tensor) -> None:
        super().lesion(mask)
        self._is_lesioned = bool(torch.as_tensor(mask).any())

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(saved, prefix, *rest)
        if checks.is_eager(alive := saved.get(prefix + "alive", self.alive)):
            self._is_lesioned = not alive.all()

    @contextmanager
    def widened(self, zoom: float) -> Iterator[None]:
        own = self.gate
        lattice = self.unit_lattice
        like = self.prototypes
        height = 1.0
        if isinstance(own, ExcitationGate):
            height = float(own.kernel.taps(lattice.field_shape, self.boundary).detach().max())
        wide = Gaussian(height, lattice.in_field_cells(zoom), device=like.device, dtype=like.dtype)
        del self.gate  # torch would not let a module and a plain function replace each other
        try:
            self.gate = ExcitationGate(wide).requires_grad_(False)
            yield
        finally:
            del self.gate
            self.gate = own

    @contextmanager
    def annealed(self, progress: float) -> Iterator[None]:
        """Its own gate and rate come back afterwards, so that it can go on learning for life."""
        if (kernel := self._default_gate_kernel()) is None:
            yield
            return
        log_sigma = kernel.log_sigma.detach()
        own_log_sigma = log_sigma.clone()
        own_rate = self.learning_rate
        first = first_width(self.shape)
        width = self.unit_lattice.in_field_cells(first * (_LAST_WIDTH / first) ** progress)
        try:
            log_sigma.copy_(log_sigma.new_tensor(width).log())
            self.learning_rate = own_rate * _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** progress
            yield
        finally:
            log_sigma.copy_(own_log_sigma)
            self.learning_rate = own_rate

    def _default_gate_kernel(self) -> Gaussian | None:
        """``None`` if the map is not the one that the schedule was made for."""
        if not self.reset or not getattr(self.tuning, "is_default", False):
            return None
        if type(self.gate) is not ExcitationGate or type(self.gate.kernel) is not Gaussian:
            return None
        sigma = self.gate.kernel.sigma
        default = sigma.new_tensor(self.unit_lattice.in_field_cells(_GATE_WIDTH))
        return self.gate.kernel if torch.allclose(sigma, default, rtol=0.01) else None

    def _pulls(
        self, chunks: Sequence[Tensor], state: Update, means: Means
    ) -> Iterator[tuple[Tensor, Update]]:
        for x in chunks:
            table = self._table(x, state["prototypes"])
            if means.on_card is None:
                pull, own = self._pull(table, state, means.generator)
            else:
                pull, own = means.on_card.pulls(table, state)
            state = state | own
            yield pull, own

    def _pull(self, table: Tensor, state: Update, generator: Generator) -> tuple[Tensor, Update]:
        def in_loops() -> tuple[Tensor, Update]:
            from torchdnf.maps.loops import calls

            return calls.field_pulls(self, self._rule(), table, state, generator)

        if checks.is_eager_cpu(table) and (result := compiled(self, in_loops, " for learning")):
            return result
        if self.reset:
            return self._pull_from_rest(table, generator)[0], {}
        activity = state["activity"][None]
        pulls = torch.zeros_like(table)
        for row in range(len(table)):
            pulls[row : row + 1], own = self._pull_carried(table[row, None], activity, generator)
            activity = own["activity"]
        return pulls, {"activity": activity[0]}

    def _pull_in_streams(
        self, table: Tensor, state: Update, generator: Generator
    ) -> tuple[Tensor, Update]:
        if self.reset:
            return self._pull_from_rest(table, generator)
        return self._pull_carried(table, state["activity"], generator)

    def _pull_from_rest(self, table: Tensor, generator: Generator) -> tuple[Tensor, Update]:
        cell = self._field()
        frame = Clip(self._input(table, cell), {})
        linear = type(self.gate) is ExcitationGate  # so it is applied once, to the sum
        field, state = _described(cell, frame, None)
        runner = choose(field, state, frame, single=not linear)
        span = 1
        if linear:  # a trace would fix the number of pieces, and with it the batch size
            traced = torch.compiler.is_compiling()
            span = self.steps if traced else max(1, _CHUNK // max(1, frame.x.numel()))
        total: Any = 0
        for left in range(self.steps, 0, -span):
            clip = frame._replace(length=min(span, left))
            rates, state = runner.run(state, clip, Request(), generator)
            total = total + (rates.sum(0) if linear else self._gated(rates[0], state))
        pull = self.learning_rate * self._on_units(self._gated(total, state) if linear else total)
        return pull, {"response": self._on_units(rates[-1])}

    def _pull_carried(
        self, table: Tensor, activity: Tensor, generator: Generator
    ) -> tuple[Tensor, Update]:
        """Each row has its own field, which starts from its ``activity``."""
        cell = self._field()
        frame = Clip(self._input(table, cell), {})
        field, state = _described(cell, frame, self._state_of(activity))
        # A gate's gradient reaches the field's input only from the second step on.
        gradient = any(parameter.requires_grad for parameter in self.parameters())
        runner = choose(field, state, frame, single=True, gradient=gradient)
        remaining = torch.ones_like(table)  # the part of each distance not yet learned away
        for _ in range(self.steps):
            frame = Clip(self._input(table * remaining, cell), {})
            rate, state = runner.run(state, frame, ONE_STEP, generator)
            share = self.learning_rate * self._on_units(self._gated(rate, state))
            remaining = remaining * (1 - share.clamp(0, 1))
        own = {"activity": torch.cat(list(state), 1), "response": self._on_units(rate)}
        return -remaining.clamp(min=1e-30).log(), own

    def _is_sequential(self, is_large: bool) -> bool:
        update = self.cell.update
        return not self.reset or update == "async" or (update == "random" and not is_large)

    def _saturate(self, total: Tensor) -> Tensor:
        return -torch.expm1(-total)

    def _job(
        self, x: Tensor, state: Update, generator: Generator, responses: Tensor | None
    ) -> LearningJob:
        from torchdnf.maps.loops import calls

        return calls.field_sequence(self, self._rule(), x, state, generator, responses)

    @internal
    def rule_on_card(self) -> CardRule:
        from torchdnf.maps.card.field_rule import ByField

        return ByField(self, self._rule())

    def _rule(self) -> FieldRule:
        cell = self._field()
        settings = self.reset, self.steps, self.learning_rate, self._silence(cell)
        return FieldRule(cell, self.tuning, self.gate, *settings)

    def _field(self) -> Cell:
        """The cell, or a copy in which dead units and the gaps of a lattice act on no other."""
        cell = self.cell
        alive = self.alive
        lattice = self.unit_lattice
        is_lesioned = not alive.all() if checks.is_eager_cpu(alive) else self._is_lesioned
        if not (is_lesioned or lattice.hexagonal) or _is_silenced_by_input(cell):
            return cell
        return cell.with_holes(self._on_field(alive.flatten()[None], False)[0, 0])

    def _silence(self, cell: Cell) -> float:
        """The input of those places. A copy needs none, and its afferent kernel would spread it."""
        return SILENCE if cell is self.cell else 0.0

    def _input(self, table: Tensor, cell: Cell) -> Tensor:
        silence = self._silence(cell)
        inputs = self.tuned(table).masked_fill(~self.alive.flatten(), silence)
        return self._on_field(inputs, silence)

    def _on_field(self, values: Tensor, in_gaps: float) -> Tensor:
        lattice = self.unit_lattice
        if lattice.hexagonal:
            gaps = values.new_full((values.shape[0], 2 * lattice.units), in_gaps)
            values = gaps.scatter(1, lattice.sites(values.device).expand_as(values), values)
        return values.unflatten(1, (1, *lattice.field_shape))

    def _on_units(self, field: Tensor) -> Tensor:
        flat = field.flatten(1)
        lattice = self.unit_lattice
        return flat[:, lattice.sites(flat.device)] if lattice.hexagonal else flat

    def _gated(self, rate: Tensor, state: Any) -> Tensor:
        if isinstance(self.gate, ExcitationGate):
            return self.gate(rate, state, self.boundary)
        return self.gate(rate, state)

    def _state_of(self, activity: Tensor) -> Any:
        """From ``(B, variables, *field)``."""
        return self.cell.state_type(*activity.to(self._dtype).clone().split(1, 1))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, reset={self.reset}, steps={self.steps}"


def _described(cell: Cell, frame: Clip, state: Any) -> tuple[Field, Any]:
    """Many fields on a device stay there, for which a random update has to be one by blocks."""
    field, state = cell.describe_run(frame, state)
    if field.update == "random" and not frame.x.is_cpu and frame.x.shape[0] >= host.MANY:
        field = field._replace(update="blocks")
    return field, state


def _is_silenced_by_input(cell: Cell) -> bool:
    """Whether a unit whose input is ``SILENCE`` gives nothing to any kernel, from the start."""
    is_plain = type(cell) is FieldCell and type(cell.rate) is nn.ReLU and cell.afferent is None
    return is_plain and not (checks.is_eager_cpu(cell.resting) and (cell.resting > 0).any())


def _competition(lattice: Lattice, boundary: Sequence[str], dtype: torch.dtype) -> Cell:
    """A field that leaves one small bump on the best input, whatever its size."""
    sigma = 0.75
    ndim = len(lattice.shape)
    peak = 2.15 / (math.sqrt(2 * math.pi) * sigma) ** ndim
    excitation = Gaussian(peak, lattice.in_field_cells(sigma), dtype=dtype)
    kernel = excitation + Uniform(-1.14 * peak, dtype=dtype)
    cell = FieldCell(kernel, ndim=ndim, boundary=boundary, rate=nn.ReLU(), resting=0.0, dt=0.3)
    return cell.requires_grad_(False)
