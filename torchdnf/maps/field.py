"""A map in which a neural field chooses who learns."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.core.grid import boundaries
from torchdnf.core.kernels import Gaussian, Uniform
from torchdnf.core.lattice import Lattice
from torchdnf.core.modules import one_node
from torchdnf.core.parameters import Device
from torchdnf.engine.dispatch import choose, compiled
from torchdnf.engine.protocol import ONE_STEP, Clip, Request, Runner
from torchdnf.fields.amari import FieldCell
from torchdnf.fields.cell import Cell
from torchdnf.layers.rollout import roll_out
from torchdnf.maps.base import Map, Reduce, Samples, Update
from torchdnf.maps.gates import ExcitationGate

# The input of a lesioned unit, and of the gaps in a hexagonal lattice's grid.
SILENCE = -100.0
_CHUNK = 2**24  # rates over time that exist at once


class FieldMap(Map):
    """A map whose units learn where a field's bump forms. No arg-max takes part in learning.

    Each sample is held for ``steps`` steps, with ``tuning(distances)`` as the field's input, and
    in each step ``dw = learning_rate * gate(rate, state) * (x - w)``.

    With ``reset=True`` (Rougier & Detorakis 2011) each sample finds the field at rest and its
    input stays fixed, so the samples of a batch settle in parallel. With ``reset=False`` (Alecu et
    al. 2011) one stream of activity runs through the samples in order, and the input follows the
    prototypes from step to step. Either way a batch moves each unit toward its weighted mean.

    Args:
        cell: the field, with one channel. By default a rectified one with narrow excitation and
            global inhibition. The map takes its boundary, device and dtype from it. On a hexagonal
            lattice it runs on twice the columns: a column is 0.5 units wide and a row 0.87 high.
        tuning: a function of ``(B, units)`` distances; by default ``ContrastTuning(4, nearest=4)``.
        gate: a function of the field's rate and state; by default an ``ExcitationGate``.
        reset: start each sample from rest.
        steps: how long each sample is held.
        learning_rate: per step.
        options: those of ``Map``.

    Examples:
        >>> som = dnf.FieldMap((10, 12), in_features=64)
        >>> som.learn(torch.rand(32, 64))
        >>> som(torch.rand(5, 64)).shape
        torch.Size([5, 1, 10, 12])
    """

    activity: Tensor | None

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
        **options: Any,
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
            device, dtype = device or cell.dt.device, dtype or cell.dt.dtype
        super().__init__(
            shape, in_features, boundary=boundary or "zeros", device=device, dtype=dtype, **options
        )
        like, lattice = self.prototypes, self.unit_lattice
        self.cell = _competition(lattice, self.boundary, like.dtype) if cell is None else cell
        if tuning is not None:
            del self.tuning  # torch would not let a plain function replace a module
            self.tuning = tuning
        if gate is None:
            # The default tuning's bump is smaller than others', which a wider gate makes up for.
            height, width = (0.85, 0.84) if tuning is None else (1.0, 0.8)
            around = Gaussian(height, lattice.in_field_cells(width), dtype=like.dtype)
            gate = ExcitationGate(around).requires_grad_(False)
        self.gate = gate
        if not (callable(self.tuning) and callable(gate)):
            raise TypeError(f"tuning and gate must be modules or functions, got {tuning}, {gate}")
        self.reset, self.steps = bool(reset), checks.whole("steps", steps)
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
            drive = self._input(self._table(self.in_prototype_units(x)))
            state = None if self.activity is None else self._carried(self.activity, drive.shape[0])
            rate, _ = roll_out(self.cell, Clip(drive, {}), state, request, generator, "auto")
        return self._as_output(self._on_units(rate), x)

    def _pull(
        self, x: Tensor, state: Update, generator: torch.Generator | None, reduce: Reduce
    ) -> tuple[Tensor, Update]:
        table = self._table(x, state["prototypes"])

        def in_loops() -> tuple[Tensor, Update]:
            from torchdnf.maps.loops import calls

            return calls.field_pulls(self, calls.FieldRule(*self._rule()), table, state, generator)

        if checks.is_eager_cpu(x) and (result := compiled(self, in_loops, " for learning")):
            return result
        if self.reset:
            return self._pull_from_rest(table, generator), {}
        return self._pull_in_turn(table, state["activity"], generator)

    def _pull_from_rest(self, table: Tensor, generator: torch.Generator | None) -> Tensor:
        frame = Clip(self._input(table), {})
        linear = type(self.gate) is ExcitationGate  # so it is applied once, to the sum
        runner, state = self._runner(frame, None, single=not linear)
        total: Any = 0
        span = max(1, _CHUNK // max(1, frame.x.numel())) if linear else 1
        for left in range(self.steps, 0, -span):
            clip = frame._replace(length=min(span, left))
            rates, state = runner.run(state, clip, Request(), generator)
            total = total + (rates.sum(0) if linear else self._gated(rates[0], state))
        return self.learning_rate * self._on_units(self._gated(total, state) if linear else total)

    def _pull_in_turn(
        self, table: Tensor, activity: Tensor, generator: torch.Generator | None
    ) -> tuple[Tensor, Update]:
        state, pull = self._carried(activity, 1), torch.zeros_like(table)
        runner, state = self._runner(Clip(state.u, {}), state)
        for row in range(len(table)):
            remaining = torch.ones_like(table[:1])  # the part of each distance not yet learned away
            for _ in range(self.steps):
                frame = Clip(self._input(table[row] * remaining), {})
                rate, state = runner.run(state, frame, ONE_STEP, generator)
                share = self.learning_rate * self._on_units(self._gated(rate, state))
                remaining = remaining * (1 - share.clamp(0, 1))
            pull[row] = -remaining[0].clamp(min=1e-30).log()
        return pull, {"activity": torch.cat(list(state))[:, 0]}

    @property
    def _is_sequential(self) -> bool:
        return not self.reset or self.cell.update in ("async", "random")

    def _saturate(self, total: Tensor) -> Tensor:
        return -torch.expm1(-total)

    def _compiled(self, x: Tensor, state: Update, generator: torch.Generator | None) -> Update:
        from torchdnf.maps.loops import calls

        return calls.field_sequence(self, calls.FieldRule(*self._rule()), x, state, generator)

    def _rule(self) -> tuple[Any, ...]:
        return (
            self.cell,
            self.tuning,
            self.gate,
            self.reset,
            self.steps,
            self.learning_rate,
            SILENCE,
        )

    def _runner(self, frame: Clip, state: Any, single: bool = True) -> tuple[Runner, Any]:
        field, state = self.cell.describe_run(frame, state)
        return choose(field, state, frame, single=single), state

    def _input(self, table: Tensor) -> Tensor:
        tuned = self.tuning(self._lesioned_last(table)).masked_fill(~self.alive.flatten(), SILENCE)
        lattice = self.unit_lattice
        if lattice.hexagonal:
            gaps = tuned.new_full((tuned.shape[0], 2 * lattice.units), SILENCE)
            tuned = gaps.index_copy(1, lattice.sites(tuned.device), tuned)
        return tuned.unflatten(1, (1, *lattice.field_shape))

    def _on_units(self, field: Tensor) -> Tensor:
        flat, lattice = field.flatten(1), self.unit_lattice
        return flat[:, lattice.sites(flat.device)] if lattice.hexagonal else flat

    def _gated(self, rate: Tensor, state: Any) -> Tensor:
        if isinstance(self.gate, ExcitationGate):
            return self.gate(rate, state, self.boundary)
        return self.gate(rate, state)

    def _carried(self, activity: Tensor, batch_size: int) -> Any:
        variables = activity.to(self._dtype).clone()
        return self.cell.state_type(*[v.expand(batch_size, 1, *v.shape) for v in variables])

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, reset={self.reset}, steps={self.steps}"


def _competition(lattice: Lattice, boundary: Sequence[str], dtype: torch.dtype) -> Cell:
    """A field that leaves one small bump on the best input, whatever its size."""
    sigma, ndim = 0.75, len(lattice.shape)
    peak = 2.15 / (math.sqrt(2 * math.pi) * sigma) ** ndim
    kernel = Gaussian(peak, lattice.in_field_cells(sigma), dtype=dtype) + Uniform(
        -1.14 * peak, dtype=dtype
    )
    cell = FieldCell(kernel, ndim=ndim, boundary=boundary, rate=nn.ReLU(), resting=0.0, dt=0.3)
    return cell.requires_grad_(False)
