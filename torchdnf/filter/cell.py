"""A field whose step is a step of a Bayes filter."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.core.contained import self_contained
from torchdnf.core.derived import exponential
from torchdnf.core.grid import Grid, boundaries, circular_axes, directions, with_axes
from torchdnf.core.modules import in_kind, internal, one_node, tensors
from torchdnf.core.parameters import MIN_LOG_WIDTH, PerAxis, log_width, stored
from torchdnf.core.resetting import Device, placed
from torchdnf.core.weights import outer
from torchdnf.engine import health
from torchdnf.engine.prepared import single_step
from torchdnf.engine.protocol import Clip, State
from torchdnf.engine.spec import Equation, Field, FieldModule, Filter, Pace
from torchdnf.fields import shapes
from torchdnf.fields.state import FieldState, state_dtype
from torchdnf.filter.motion import lasting, motion, moved

# Stands for the logarithm of zero. Its square, and any sum of it, is still finite in float32.
IMPOSSIBLE = -(2.0**40)
_EXACT = "exact_moments"
_LEAST_JUMP = -40  # as a logarithm
_BACKENDS = ("auto", "conv", "separable", "triton")  # an FFT's rounding drowns a belief's tails


@self_contained
class NormalizedFieldCell(FieldModule):
    """One step of a field with exponential rates and divisive inhibition (Rao 2004).

    Its potential is the logarithm of a distribution ``p`` over ``K`` sublayers and ``N`` units::

        predicted[k] = (1 - jump) sum over j of coupling[k, j] (G[j] * p[j]) + jump / (K N)
        p = softmax over sublayers and units of (log predicted + x)

    Each ``G[j]`` is a bell whose mean is its own shift and whose deviation is its own width, also
    below one cell. It keeps all of a unit's mass, at an edge too. So a sublayer stands for a
    velocity. ``FieldFilter`` runs this cell over time, and describes ``velocity`` and ``dt``.

    Args:
        ndim: the number of spatial axes, 1 to 3. By default that of ``shape``, or else 2.
        sigma: how far the target moves in a step, in cells, at the start of training. The first
            sublayer stands still and is this wide. The others are 0.74 as wide, and move 0.8 times
            as far in evenly spread directions; on a line at 1, -1, 2, -2, ... times that speed.
        sublayers: how many. By default a still one, and two for each axis.
        boundary: ``"circular"`` or ``"zeros"``, one value or one per axis.
        channels: give each of this many channels its own parameters.
        backend: ``"auto"``, ``"conv"``, ``"separable"`` or ``"triton"``. It changes speed only.
        shape: the size of each spatial axis, as for ``Cell``.

    Attributes:
        sigma: ``(C or 1, sublayers, ndim or 1)``.
        shift: ``(C or 1, sublayers, ndim)``, in cells per step.
        coupling: ``(C or 1, sublayers, sublayers)``. Each column sums to 1.
        jump: ``(C or 1,)``, the chance of a jump to anywhere, by which a lost target is found.

    Shape:
        - Input: logits, ``(B, C, *space)``, or ``(B, C, sublayers, *space)`` to give each sublayer
          its own. Zeros or ``None`` are a missing observation, and ``-inf`` rules a unit out.
        - Output: ``log(sum over k of p[k])``, ``(B, C, *space)``, and the state. A unit that is
          ruled out has about -1e12, so that a loss stays finite.
        - State: ``u = log p``, ``(B, C, sublayers, *space)``. It starts uniform.

    Examples:
        >>> log_p, state = dnf.NormalizedFieldCell(ndim=1)(torch.randn(4, 1, 30))
        >>> log_p.exp().sum(2).mean().round().item(), state.u.shape
        (1.0, torch.Size([4, 1, 3, 30]))
    """

    state_type = FieldState
    shape: tuple[int, ...] | None = None

    def __init__(
        self,
        ndim: int | None = None,
        sigma: PerAxis = 1.0,
        sublayers: int | None = None,
        boundary: str | Sequence[str] = "circular",
        channels: int | None = None,
        *,
        backend: str = "auto",
        shape: Sequence[int] | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        ndim = checks.ndim_of(ndim, shape)
        self.ndim = ndim
        self.shape = None if shape is None else checks.sizes("shape", shape)
        self.sublayers = 1 + 2 * ndim if sublayers is None else checks.whole("sublayers", sublayers)
        self.boundary = boundaries(boundary, ndim)
        self.channels = None if channels is None else checks.whole("channels", channels)
        self.backend = checks.one_of("backend", backend, _BACKENDS)
        if isinstance(sigma, Tensor):
            device = device or sigma.device
            dtype = dtype or (sigma.dtype if sigma.is_floating_point() else None)

        still = log_width("sigma", sigma, "cpu", torch.float64).detach()
        still = still[:, None] if still.ndim == 2 else still.view(-1, 1, 1)
        if still.shape[2] not in (1, ndim):
            raise ValueError(
                f"sigma has values for {still.shape[2]} axes, but the field has {ndim}"
            )
        count = shapes.joint_extent("sigma", (channels or 1,), (len(still),), channels)[0]
        moving = directions(ndim, self.sublayers - 1)
        narrower = (still + math.log(0.74)).expand(-1, len(moving), -1)

        def parameter(value: Tensor) -> nn.Parameter:
            return nn.Parameter(placed(value.expand(count, *value.shape[1:]), device, dtype))

        self.log_sigma = parameter(torch.cat([still, narrower], 1))
        self.shift = parameter(0.8 * still.exp() * nn.functional.pad(moving, (0, 0, 1, 0)))
        self.coupling_logits = parameter(torch.diag_embed(still.new_full((1, self.sublayers), 3)))
        self.jump_logit = parameter(still.new_full((1,), 1e-4).logit())
        self._mark_kernels(exact=True)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self._mark_kernels(exact=True)

    def _mark_kernels(self, exact: bool) -> None:
        """A filter that was stored without this buffer keeps its kernels, which are Gaussians
        sampled at the cells. Only its presence counts, so no device has to be asked."""
        if exact != self._is_exact:
            mark = self.jump_logit.detach().new_ones(()) if exact else None
            self.register_buffer(_EXACT, mark)
        elif exact:
            self.get_buffer(_EXACT).fill_(1)

    @property
    def _is_exact(self) -> bool:
        return self._buffers.get(_EXACT) is not None

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "log_sigma" in saved or prefix + _EXACT in saved:
            self._mark_kernels(exact=prefix + _EXACT in saved)
        super()._load_from_state_dict(saved, prefix, *rest)

    @property
    def sigma(self) -> Tensor:
        """The width of each sublayer's kernel, in cells."""
        return exponential(self.log_sigma)

    @property
    def coupling(self) -> Tensor:
        """The chance of going from each sublayer (column) to each sublayer (row) in a frame."""
        return self.coupling_logits.softmax(1)

    @property
    def jump(self) -> Tensor:
        """The chance in each frame that the target jumps to any place."""
        return self.jump_logit.sigmoid()

    def initial_state(self, x: Tensor | None = None, *, batch_size: int = 1) -> FieldState:
        """The uniform state, for an input like ``x``. A cell with a ``shape`` needs no input."""
        if x is None:
            x = shapes.stand_in(self, self.shift, batch_size, len(self.shift), self.shape)
        shape = self._state_shape(x)
        level = -math.log(math.prod(shape[2:]))
        return FieldState(x.new_full(shape, level, dtype=state_dtype(x, self.shift)))

    @one_node
    def forward(
        self,
        x: Tensor | None = None,
        state: FieldState | None = None,
        *,
        velocity: Tensor | None = None,
        generator: torch.Generator | None = None,
        dt: Tensor | float | None = None,
    ) -> tuple[Tensor, FieldState]:
        inputs = {} if velocity is None else {"velocity": velocity}
        log_p, new = single_step(self, Clip(x, inputs), state, generator, dt)
        health.guard(self, log_p, x, state)
        return in_kind(log_p, x, self), new

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}, sublayers={self.sublayers}, boundary={self.boundary}"

    def describe_run(
        self, clip: Clip, state: FieldState | None, variant: str | None = None
    ) -> tuple[Field, Any]:
        """``engine.spec.Filter`` lists the variants."""
        variant = variant or "causal"
        frame = clip.frame(0) if clip.timed else clip
        inputs = frame.inputs
        if unknown := [name for name in inputs if name != "velocity"]:
            raise TypeError(f"{type(self).__name__} takes no {unknown[0]}")
        state = self._checked_state(frame.x, state)
        u = state.u
        backend = checks.one_of("backend", self.backend, _BACKENDS)
        grid = Grid.under(u, self.boundary)
        is_timed = bool(inputs) or clip.dt is not None
        if inputs:
            _check_velocity(clip.inputs["velocity"], clip.timed, u.shape[:2], grid.shape)
        return Field(
            module=self,
            grid=grid,
            dtype=u.dtype,
            update="sync",
            backend=backend,
            drive=partial(self._drive, u.new_zeros(())),
            kernels=lambda _: {},  # they come with the equation
            equation=lambda grid, _: self._equation(grid, variant),
            fresh=self._fresh,
            output=Filter.output,
            pace=None,
            variant=variant,
            in_time=partial(self._in_time, grid, u.shape[1]) if is_timed else None,
        ), state

    @internal
    def kernel_taps(self, shape: Sequence[int]) -> dict[str, Tensor]:
        """The sublayers' ``(C or 1, sublayers, *offsets)`` Gaussians, for pictures."""
        shift = self.shift
        circular = circular_axes(self.boundary, self.ndim)
        grid = Grid(tuple(shape), circular, shift.dtype, shift.device)
        profiles = self._filter(grid, "causal").profiles
        taps = outer(tuple(profile.flatten(0, 1) for profile in profiles))
        return {"kernel": taps.unflatten(0, shift.shape[:2])}

    @internal
    def check_input(self, given: object) -> None:
        """Name what is wrong with logits that gave a result which is not finite."""
        name = type(self).__name__
        clip = given if isinstance(given, Clip) else Clip(given, {})
        timed = clip.timed
        for x in tensors(clip.x):
            top = x.detach().flatten(3 if timed else 2).amax(-1)
            for wrong, fault in (
                (top.isnan(), "contains NaN"),
                (top.isposinf(), "contains +inf"),
                (top.isneginf(), "leaves no possible unit: all are -inf"),
            ):
                if wrong.any():
                    *time, item, _ = wrong.nonzero()[0].tolist()
                    where = f"frame {time[0]} of item {item}" if timed else f"item {item}"
                    raise ValueError(
                        f"the input of {name}, in {where}, {fault}. For a missing observation, "
                        f"pass zeros"
                    )

    def _place_of(self, name: str, value: Any) -> str | None:
        chances = {"jump": "jump_logit", "coupling": "coupling_logits"}
        return chances.get(name) or super()._place_of(name, value)

    def _as_stored(self, name: str, place: str, value: Any) -> Tensor:
        if name not in ("jump", "coupling"):
            new = super()._as_stored(name, place, value)
            return new[:, None] if name == "sigma" and new.ndim == 2 else new
        chance = stored(name, value, "cpu", torch.float64)
        if not ((chance > 0) & (chance < 1)).all():
            raise ValueError(f"{name} must be between 0 and 1, got {value!r}")
        return chance.logit() if name == "jump" else chance.log().view(-1, *self.coupling.shape[1:])

    def _fresh(self, frame: Clip, state: State) -> Any:
        return self.initial_state(state.u)

    def _equation(self, grid: Grid, variant: str) -> Equation:
        one = torch.ones((), dtype=grid.dtype, device=grid.device)
        return Equation.of_filter(self._filter(grid, variant), Pace(1, [one], [one]))

    def _filter(self, grid: Grid, variant: str, dt: Tensor | None = None) -> Filter:
        """``dt`` is ``(frames, B, C)``."""
        jump = self.jump_logit.to(grid.dtype).clamp(min=_LEAST_JUMP).sigmoid()
        coupling = self.coupling_logits.to(grid.dtype).softmax(1)
        shift = self.shift.to(grid.dtype)
        variance = (2 * self.log_sigma.to(grid.dtype).clamp(min=MIN_LOG_WIDTH)).exp()
        lead: Any = 1, 1, len(jump)
        if dt is not None:
            lead = tuple(dt.shape)
            time = dt[..., None, None]
            coupling, jump = lasting(coupling, jump, dt)
            jump = jump.clamp(min=math.exp(_LEAST_JUMP))
            coupling = coupling.flatten(0, 2)
            jump = jump.flatten(0, 2)
            variance = (variance * time).clamp(min=1e-12).flatten(0, 2)
            shift = (shift * time).flatten(0, 2)
        floor = jump / (self.sublayers * math.prod(grid.shape))
        # A weight that is lost in the rounding of the floor cannot matter.
        negligible = floor.detach() * torch.finfo(grid.dtype).eps
        profiles, scale = motion(variance, shift, negligible, grid, self._is_exact)
        table = coupling * (1 - jump).view(-1, 1, 1)
        step = partial(_step, grid)
        model = Filter(profiles, table, scale, floor, lead, IMPOSSIBLE, step, variant)
        if variant == "transposed":
            return model._replace(profiles=model.mirrored_profiles(), table=table.mT)
        return model

    def _in_time(self, grid: Grid, channels: int, model: Filter, clip: Clip) -> Filter:
        clip = clip if clip.timed else clip.map(lambda t: t[None])
        dt = None if clip.dt is None else clip.dt.to(grid.dtype)
        if dt is not None:
            by_field = dt[..., None].expand(clip.length, -1, channels)
            model = self._filter(grid, model.variant, by_field)
        if (velocity := clip.inputs.get("velocity")) is None:
            return model
        velocity = velocity[:, :, None] if velocity.ndim == 3 else velocity
        velocity = with_axes(velocity, 4 + grid.ndim - velocity.ndim)
        travel = velocity.to(grid.device, grid.dtype)
        travel = travel if dt is None else travel * with_axes(dt, 2 + grid.ndim)
        return model._replace(travel=travel)

    def _drive(self, bias: Tensor, clip: Clip) -> tuple[Tensor | None, Tensor]:
        x = clip.x
        shared = x is not None and x.ndim < self.ndim + 3 + clip.timed
        return x.unsqueeze(-1 - self.ndim) if shared else x, bias

    def _checked_state(self, x: Tensor | None, state: FieldState | None) -> FieldState:
        if state is None:
            return self.initial_state(x)
        (u,) = shapes.of_state(self, FieldState, x, state, self._state_shape, self.shift)
        return FieldState(u.clamp(min=2 * IMPOSSIBLE))

    def _state_shape(self, x: Tensor) -> tuple[int, ...]:
        extent = (len(self.shift), *[1] * self.ndim)
        return shapes.with_sublayers(
            x,
            self.ndim,
            self.sublayers,
            lambda x: shapes.of_input(type(self).__name__, x, extent, self.channels, self.shape),
        )


def evidence(x: Tensor) -> Tensor:
    """``(B, C, sublayers or 1, *space)`` logits, with the highest at 0 and none infinite."""
    highest = with_axes(x.detach().flatten(2).amax(2), x.ndim - 2)
    return (x - highest).clamp(min=IMPOSSIBLE)


def _check_velocity(
    velocity: Any, timed: bool, fields: Sequence[int], space: tuple[int, ...]
) -> None:
    if not isinstance(velocity, Tensor):
        raise TypeError(f"velocity must be a tensor, got {type(velocity).__name__}")
    batch, channels = fields
    ndim = len(space)
    given = tuple(velocity.shape[1:] if timed else velocity.shape)
    forms = {2: (batch, ndim), 3: (batch, channels, ndim), 3 + ndim: (*fields, ndim, *space)}
    full = forms.get(len(given), ())
    fits = all(size in (1, whole) for size, whole in zip(given, full, strict=False))
    if not (full and fits and given[min(2, len(given) - 1)] == ndim):
        time = "After its axis for time, it" if timed else "It"
        raise ValueError(
            f"velocity has the shape {tuple(velocity.shape)}. {time} must be (batch, axes), "
            f"(batch, channels, axes) or (batch, channels, axes, *space), here "
            f"{', '.join(map(str, forms.values()))}"
        )

    def refuse() -> None:
        if not velocity.isfinite().all():
            raise ValueError("velocity contains NaN or infinity. Where it is unknown, pass zeros")

    guards.check(refuse, velocity)


def _step(
    grid: Grid, model: Filter, u: Tensor, drive: Tensor, spread: Callable[[Tensor], Tensor]
) -> Tensor:
    def by_field(rows: Tensor) -> Tensor:
        return rows.view(*model.lead[1:], *rows.shape[1:])

    def mixed(p: Tensor) -> Tensor:
        return (by_field(model.table) @ p.flatten(3)).view(p.shape)

    def scaled(p: Tensor) -> Tensor:
        return p if model.scale is None else p * by_field(model.scale)

    def travelled(p: Tensor, transposed: bool) -> Tensor:
        return p if model.travel is None else moved(p, model.travel[0], grid, transposed)

    def normalized(logits: Tensor) -> Tensor:
        return logits.flatten(2).log_softmax(2).view(u.shape)

    log_p = normalized(u) if model.variant == "unnormalized" else u
    # The tails are held up, since their products would be denormal, which is very slow.
    p = log_p.clamp(min=math.log(torch.finfo(u.dtype).tiny) / 2).exp()
    if model.variant == "transposed":
        predicted = travelled(scaled(spread(mixed(p))), True)
    else:
        predicted = mixed(spread(scaled(travelled(p, False))))
    predicted = predicted + with_axes(by_field(model.floor), u.ndim - 2)
    logits = predicted.log() + evidence(drive) if drive.ndim else predicted.log()
    return logits if model.variant == "unnormalized" else normalized(logits)
