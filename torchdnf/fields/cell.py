"""The base class that turns an equation into a layer."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from torchdnf.core import checks, hooks
from torchdnf.core.backends import CELL_BACKENDS, Lateral, Operator
from torchdnf.core.derived import exponential
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Grid, boundaries, with_axes
from torchdnf.core.integrators import INTEGRATORS, State, step_sizes
from torchdnf.core.kernels import Kernel, brief, calling, count_channels, weights_of
from torchdnf.core.modules import internal, one_node
from torchdnf.core.parameters import Channelwise, Device, PerChannel, stored
from torchdnf.core.rates import Function, Sigmoid, leaves_its_argument
from torchdnf.core.resetting import expanded, placed
from torchdnf.core.weights import Weights
from torchdnf.engine.prepared import single_step
from torchdnf.engine.protocol import Clip
from torchdnf.engine.spec import UPDATES, Bounds, Equation, Field, FieldModule, Pace
from torchdnf.fields import shapes
from torchdnf.fields.state import FieldState, state_dtype

Part = TypeVar("Part", bound=nn.Module)


class Cell(FieldModule):
    """One step of a field. A subclass states its equation in ``derivative``.

    Batches, boundaries, integrators, update schemes and backends then come from here. A model with
    more variables than ``u`` also sets ``state_type`` to a NamedTuple that starts with ``u``.

    Args:
        kernel: the lateral weights, or a function for ``Kernel``.
        ndim: the number of spatial axes, 1 to 3. By default that of ``shape``, or else 2.
        boundary: ``"circular"`` or ``"zeros"``, one value or one per axis.
        rate: any module or function that maps potentials to rates. ``Sigmoid(4.0)`` by default.
        resting: the resting level: a number, ``(C,)`` or ``(C or 1, *space)``.
        tau: the time constant, in the same shapes.
        dt: the time that one step covers.
        channels: give each of this many channels its own parameters. The kernels and the rate are
            then copied. Without it, shared numbers serve any number of channels.
        afferent: a kernel that is applied to the input.
        clamp: the lowest and highest potential.
        noise: the strength of white noise. Each step adds ``noise * sqrt(dt) / tau`` times a
            standard normal number to ``u``.
        integrator: ``"euler"``, ``"exponential"`` (exact for the leak) or ``"rk4"``.
        update: ``"sync"``; ``"async"`` (each unit in turn in random order; no gradient);
            ``"blocks"`` (eight random groups in turn); or ``"random"`` (``"async"`` where it runs
            compiled, else ``"blocks"``).
        backend: ``"auto"``, ``"conv"``, ``"separable"``, ``"fft"`` or ``"triton"``. It changes
            speed only, except that with ``"triton"`` a random update is always by blocks.
        shape: the size of each spatial axis. The cell then refuses any other, and needs no input
            to make a state.

    Shape:
        - Input: ``(B, C, *space)``, or ``None`` for no input.
        - ``dt``: a number or ``(B,)``, in place of the cell's own for this step.
        - Output: the rate after the step, ``(B, C, *space)``, and the new state.

    Examples:
        >>> class Shunting(dnf.Cell):
        ...     def derivative(self, state, drive, lateral):
        ...         (u,) = state
        ...         total = drive + lateral(self.rate(u))
        ...         return dnf.FieldState((-u + (1 - u) * total) / self.tau)
        >>> rate, state = Shunting(dnf.Gaussian(0.1, 2.0), ndim=1)(torch.rand(4, 1, 30))
        >>> rate.shape
        torch.Size([4, 1, 30])
    """

    state_type: ClassVar[type[Any]] = FieldState
    dt: Tensor
    present: Tensor  # only in a copy from ``with_holes``
    clamp: Tensor | None
    noise: Tensor | None
    _is_preset = False
    _has_holes = False

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        ndim: int | None = None,
        boundary: str | Sequence[str] = "circular",
        rate: nn.Module | None = None,
        resting: PerChannel = 0.0,
        tau: PerChannel = 1.0,
        dt: float = 0.1,
        channels: int | None = None,
        afferent: Kernel | None = None,
        clamp: tuple[float, float] | None = None,
        noise: PerChannel | None = None,
        integrator: str = "euler",
        update: str = "sync",
        backend: str = "auto",
        shape: Sequence[int] | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        ndim = checks.ndim_of(ndim, shape)
        self.ndim = ndim
        self.boundary = boundaries(boundary, ndim)
        self.integrator = checks.one_of("integrator", integrator, INTEGRATORS)
        self.update = checks.one_of("update", update, UPDATES)
        self.backend = checks.one_of("backend", backend, CELL_BACKENDS)
        self.channels = None if channels is None else checks.whole("channels", channels)
        self.shape = None if shape is None else checks.sizes("shape", shape)
        # The leading axes that an input must have, as far as parameters fix them; 1 is free.
        self._extent = (self.channels or 1, *[1] * ndim)

        like = next(kernel.parameters(), None) if isinstance(kernel, Kernel) else None
        if like is not None:
            device = device or like.device
            dtype = dtype or like.dtype
        self.register_buffer("dt", stored("dt", checks.positive("dt", dt), device, dtype))
        self.register_buffer("clamp", None if clamp is None else self._clamp(clamp))
        silent = noise is None or (not isinstance(noise, Tensor) and noise == 0)
        self.register_buffer("noise", None if silent else self._noise(noise))
        self.resting = self._parameter("resting", resting)
        self.log_tau = self._parameter("tau", tau, log=True)
        self.kernel = None if kernel is None else self._adopt("kernel", kernel, Kernel)
        self.afferent = None if afferent is None else self._adopt("afferent", afferent, Kernel)
        self.rate = self._adopt("rate", Sigmoid(4.0, dtype=dtype) if rate is None else rate)

    @property
    def tau(self) -> Tensor:
        """The time constant. It is stored as ``log_tau``, so assign to it to change it."""
        return exponential(self.log_tau)

    def derivative(self, state: State, drive: Tensor, lateral: Lateral) -> State:
        """The rate of change of each variable.

        Args:
            state: the variables.
            drive: the resting level, plus the input after the afferent kernel, plus noise.
            lateral: ``lateral(f)`` convolves ``f`` with ``self.kernel``, and ``lateral(f, "name")``
                with the kernel ``self.name``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define derivative()")

    def time_constants(self) -> tuple[Tensor, ...]:
        """One for each variable, for the exponential integrator."""
        return (self.tau,) * len(self.state_type._fields)

    def initial_state(self, x: Tensor | None = None, *, batch_size: int = 1) -> State:
        """The state before the first step, for an input like ``x``: ``u`` at rest, the rest at 0.

        A cell with a ``shape`` needs no input, and makes ``batch_size`` fields.
        """
        zeros = self._zeros(x, batch_size)
        others = [torch.zeros_like(zeros) for _ in self.state_type._fields[1:]]
        return self.state_type(zeros + self.resting, *others)

    @one_node
    def forward(
        self,
        x: Tensor | None = None,
        state: State | None = None,
        *,
        generator: torch.Generator | None = None,
        dt: Tensor | float | None = None,
    ) -> tuple[Tensor, State]:
        """Take one step, from rest if there is no ``state``. Returns the rate and the new state."""
        return single_step(self, Clip(x, {}), state, generator, dt)

    def extra_repr(self) -> str:
        return (
            f"ndim={self.ndim}, boundary={self.boundary}, resting={brief(self.resting)}, "
            f"tau={brief(self.tau)}, dt={brief(self.dt)}, integrator={self.integrator!r}, "
            f"update={self.update!r}"
        )

    def describe_run(
        self, clip: Clip, state: State | None, variant: str | None = None
    ) -> tuple[Field, State]:
        frame = clip.frame(0) if clip.timed else clip
        x = frame.x
        state = self.checked_state(x, state, **frame.inputs)
        u = state[0]
        if getattr(self.rate, "inplace", False):  # it would overwrite the state
            self.rate.inplace = False  # type: ignore[assignment]
        field = Field(
            module=self,
            grid=Grid.under(u, self.boundary),
            dtype=self._output_dtype(u if x is None else x, x is None),
            update=checks.one_of("update", self.update, UPDATES),
            backend=checks.one_of("backend", self.backend, CELL_BACKENDS),
            drive=self._drive,
            kernels=self._kernels,
            equation=self._equation,
            fresh=self._fresh,
            output=self.output_of,
            pace=self._pace if self._jump is None else None,
            traced=(self, self.rate),
        )
        return field, state

    @internal
    def checked_state(self, x: Tensor | None, state: State | None) -> State:
        """The state that a call with this input starts from."""
        if state is None:
            return self.initial_state(x)
        return shapes.of_state(self, self.state_type, x, state, self._state_shape, self.dt)

    @internal
    def output_of(self, state: State) -> Tensor:
        u = state.u
        rate = self.rate(u if leaves_its_argument(self.rate) else u.clone())
        return rate * self.present if self._has_holes else rate

    @internal
    def with_holes(self, present: Tensor) -> Self:
        """A copy that shares its parameters, in which only the ``present`` units act on others."""
        buffers = {"present": present.to(self.dt.dtype)}
        return self._variant(buffers, _has_holes=True, _is_preset=False)

    @internal
    def kernel_taps(self, shape: Sequence[int]) -> dict[str, Tensor]:
        """Each kernel's weights for pictures: ``(C or 1, sublayers or senders, *offsets)``."""
        kernels = {name: part for name, part in self.named_children() if isinstance(part, Kernel)}
        taps = {name: part.taps(shape, self.boundary) for name, part in kernels.items()}
        return {
            name: each.reshape(len(each), -1, *each.shape[-self.ndim :])
            for name, each in taps.items()
        }

    @internal
    def channels_needed(self) -> int:
        """The channels that the parameters are made for; 1 means any."""
        return max(self._extent[0], count_channels(self, self.ndim))

    @property
    @internal
    def is_preset(self) -> bool:
        """Whether its numbers are a paper's, which suit a narrow range of inputs."""
        return self._is_preset

    @internal
    def mark_as_preset(self) -> None:
        self._is_preset = True

    @internal
    def step_ratio(self) -> float:
        return float(self.dt) / float(self.tau.detach().min()) / self._substeps()

    # What the built-in models may override, besides the public methods.

    # The next state, in place of ``derivative``, for a model that is not a differential equation.
    _jump: Callable[..., State] | None = None

    def _kernels(self, grid: Grid) -> dict[str, Weights]:
        return {
            name: weights_of(child, grid)
            for name, child in self._modules.items()
            if isinstance(child, Kernel)
        }

    def _drive(self, clip: Clip) -> tuple[Tensor | None, Tensor]:
        return clip.x, self.resting

    def _bounds(self, dtype: torch.dtype) -> list[Bounds]:
        first: Any = None
        if self.clamp is not None:  # weight averaging turns an infinite bound into NaN
            low, high = self.clamp.to(dtype).unbind()
            infinite = {"posinf": math.inf, "neginf": -math.inf}
            first = low.nan_to_num(-math.inf, **infinite), high.nan_to_num(math.inf, **infinite)
        return [first] + [None] * (len(self.state_type._fields) - 1)

    def _substeps(self) -> int:
        return 1

    def _parts(self, dt: Tensor) -> Tensor | None:
        """The substeps for each of these times, if steps are ever divided."""
        return None

    def _against_state(self, per_item: Tensor) -> Tensor:
        return with_axes(per_item, 1 + self.ndim)

    # Calls

    def _variant(self, buffers: dict[str, Tensor], **attributes: Any) -> Self:
        """A copy that shares all but these."""
        other = object.__new__(type(self))  # torch.compile cannot trace ``copy.copy`` of a module
        changed = attributes | {"_buffers": self._buffers | buffers}
        for name, value in (self.__dict__ | changed).items():
            object.__setattr__(other, name, value)
        return other

    def _output_dtype(self, given: Tensor, is_state: bool) -> torch.dtype:
        if is_state and given.dtype == torch.float32:  # as that of a half-precision model is
            return self.dt.dtype
        return promoted(given.dtype, self.dt.dtype)

    def _equation(self, grid: Grid, kernels: dict[str, Weights]) -> Equation:
        substeps = self._substeps()
        dt = self.dt.to(grid.dtype)
        is_ours = type(self).derivative.__module__.startswith("torchdnf.")
        is_ours = is_ours and "derivative" not in self.__dict__
        function = self._jump or self.derivative
        return Equation(
            function=self._round_holes if self._has_holes else function,
            integrator=None if self._jump else self.integrator,
            kernels=kernels,
            pace=self._paced(substeps, dt if substeps == 1 else dt / substeps),
            bounds=self._bounds(grid.dtype),
            called=partial(self._called, grid),
            is_foreign=not (is_ours and leaves_its_argument(self.rate)),
        )

    def _round_holes(self, state: State, drive: Tensor, lateral: Lateral) -> State:
        def from_present(rate: Tensor, kernel: str = "kernel") -> Tensor:
            return lateral(rate * self.present, kernel)

        return (self._jump or self.derivative)(state, drive, cast(Lateral, from_present))

    def _called(self, grid: Grid, backend: str) -> dict[str, Operator]:
        return {
            name: calling(part, grid, backend)
            for name, part in self._modules.items()
            if isinstance(part, Kernel) and hooks.is_listened_to(part)
        }

    def _pace(self, dt: Tensor) -> Pace:
        if (parts := self._parts(dt)) is None:
            return self._paced(1, self._against_state(dt))
        substeps = int(parts.max()) if parts.numel() else 1
        return self._paced(substeps, self._against_state(dt / parts))._replace(parts=parts)

    def _paced(self, substeps: int, dt: Tensor) -> Pace:
        integrator = checks.one_of("integrator", self.integrator, INTEGRATORS)
        taus = self.time_constants()
        noise = self.noise
        needs_them = integrator == "exponential" and len(taus) > 1
        if needs_them and not torch.compiler.is_compiling() and self._lacks_time_constants():
            warnings.warn(
                f'{type(self).__name__} has several variables, and integrator="exponential" takes '
                f"tau for the time constant of each. Define time_constants(), or one with another "
                f"time constant moves at a wrong speed",
                stacklevel=2,
            )
        if noise is not None:  # a step of no length adds none
            noise = noise * dt.clamp(min=1e-18).rsqrt()
        return Pace(substeps, step_sizes(integrator, dt, taus), taus, noise)

    def _lacks_time_constants(self) -> bool:
        return type(self).time_constants is Cell.time_constants

    def _fresh(self, frame: Clip, state: State) -> State:
        return self.initial_state(state.u if frame.x is None else frame.x)

    def _zeros(self, x: Tensor | None, batch_size: int) -> Tensor:
        if x is None:
            x = shapes.stand_in(self, self.dt, batch_size, self._extent[0], self.shape)
        return x.new_zeros(self._state_shape(x), dtype=state_dtype(x, self.dt))

    def _state_shape(self, x: Tensor) -> tuple[int, ...]:
        return shapes.of_input(type(self).__name__, x, self._extent, self.channels, self.shape)

    # Construction

    def _parameter(self, name: str, value: PerChannel, *, log: bool = False) -> nn.Parameter:
        """A parameter that broadcasts against ``(B, C, *space)``."""
        tensor = self._broadcastable(name, value, log=log)
        if self.channels is not None:
            tensor = expanded(tensor, self.channels, *(tensor.shape[1:] or [1] * self.ndim))
        return nn.Parameter(tensor)

    def _broadcastable(self, name: str, value: Any, *, log: bool = False) -> Tensor:
        tensor = stored(name, value, self.dt.device, self.dt.dtype, log=log)
        tensor = shapes.broadcastable(name, value, tensor, self.ndim)
        self._require(name, tuple(tensor.shape) or (1,))
        return tensor

    def _require(self, name: str, extent: tuple[int, ...]) -> None:
        self._extent = shapes.joint_extent(name, self._extent, extent, self.channels)

    def _adopt(self, name: str, part: Part, kind: type[nn.Module] = nn.Module) -> Part:
        """Check a kernel or a rate, and give it this cell's channels, device and dtype."""
        if callable(part) and not isinstance(part, nn.Module | type):
            part = Kernel(part) if kind is Kernel else Function(part)
        if not isinstance(part, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, got {part!r}")
        self._require(name, (count_channels(part, self.ndim),))
        if self.channels is not None:
            part = copy.deepcopy(part)
            for module in part.modules():
                if isinstance(module, Channelwise):
                    module.repeat_channels(self.channels, self.ndim)
        return part.to(self.dt.device, self.dt.dtype)

    def _as_stored(self, name: str, place: str, value: Any) -> Tensor:
        if name in ("clamp", "noise"):
            return self._clamp(value) if name == "clamp" else self._noise(value)
        return super()._as_stored(name, place, value)

    def _clamp(self, clamp: tuple[float, float]) -> Tensor:
        try:
            low, high = map(float, clamp)
        except (TypeError, ValueError):
            low = 0.0
            high = 0.0
        if not low < high:
            raise ValueError(f"clamp must be a pair (low, high) with low < high, got {clamp!r}")
        bounds = torch.tensor([low, high], dtype=torch.float64, device="cpu")
        return placed(bounds, self.dt.device, self.dt.dtype)

    def _noise(self, noise: Any) -> Tensor:
        strength = self._broadcastable("noise", noise)
        if not strength.is_meta and (strength < 0).any():
            raise ValueError(f"noise must be zero or positive, got {noise!r}")
        return strength
