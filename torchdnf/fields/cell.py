"""The base class that turns an equation into a layer."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.backends import BACKENDS
from torchdnf.core.grid import Boundary, Grid, boundaries, circular_axes
from torchdnf.core.integrators import INTEGRATORS, State
from torchdnf.core.kernels import Kernel, brief, count_channels
from torchdnf.core.parameters import Channelwise, Device, PerChannel, channel_count, stored
from torchdnf.core.rates import Sigmoid
from torchdnf.core.weights import Weights
from torchdnf.fields.program import Program
from torchdnf.fields.rollout import UPDATES, Lateral, Rollout
from torchdnf.fields.state import FieldState

Part = TypeVar("Part", bound=nn.Module)
_AXES = {1: "length", 2: "height, width", 3: "depth, height, width"}


class Cell(nn.Module):
    """One step of a field. A subclass states its equation in ``derivative``.

    Batches, boundaries, integrators, update schemes and backends then come from here. A model with
    more variables than ``u`` also sets ``state_type`` to a NamedTuple that starts with ``u``.

    Args:
        kernel: the lateral weights.
        ndim: the number of spatial axes, 1 to 3.
        boundary: ``"circular"`` or ``"zeros"``, one value or one per axis.
        rate: any module that maps potentials to rates. ``Sigmoid(4.0)`` by default.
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
        update: ``"sync"``; ``"async"`` (each unit in turn in random order; CPU, no gradient);
            ``"blocks"`` (eight random groups in turn); or ``"random"`` (``"async"`` where it runs
            compiled, else ``"blocks"``).
        backend: ``"auto"``, ``"conv"``, ``"separable"`` or ``"fft"``. It changes speed only.
        shape: refuse any other spatial size. For parameters that suit one size only.

    Shape:
        - Input: ``(B, C, *space)``, or ``None`` for no input.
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
    clamp: Tensor | None
    noise: Tensor | None

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        ndim: int = 2,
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
        self.ndim = checks.whole("ndim", ndim)
        if ndim > 3:
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim}")
        self.boundary: Boundary = boundaries(boundary, ndim)
        self.integrator = checks.one_of("integrator", integrator, INTEGRATORS)
        self.update = checks.one_of("update", update, UPDATES)
        self.backend = checks.one_of("backend", backend, BACKENDS)
        self.channels = None if channels is None else checks.whole("channels", channels)
        self.shape = None if shape is None else checks.sizes("shape", shape)
        if self.shape is not None and len(self.shape) != ndim:
            raise ValueError(f"shape must have ndim={ndim} axes, got {shape!r}")
        # The leading axes that an input must have, as far as parameters fix them; 1 is free.
        self._extent = (self.channels or 1, *[1] * ndim)

        like = next(kernel.parameters(), None) if isinstance(kernel, Kernel) else None
        if like is not None:
            device, dtype = device or like.device, dtype or like.dtype
        self.register_buffer("dt", stored("dt", checks.positive("dt", dt), device, dtype))
        self.register_buffer("clamp", None if clamp is None else self._bounds(clamp))
        silent = noise is None or (not isinstance(noise, Tensor) and noise == 0)
        self.register_buffer("noise", None if silent else self._noise(noise))
        self.resting = self._parameter("resting", resting)
        self.log_tau = self._parameter("tau", tau, log=True)
        self.kernel = None if kernel is None else self._adopt("kernel", kernel, Kernel)
        self.afferent = None if afferent is None else self._adopt("afferent", afferent, Kernel)
        self.rate = self._adopt("rate", Sigmoid(4.0, dtype=dtype) if rate is None else rate)

    @property
    def tau(self) -> Tensor:
        return self.log_tau.exp()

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

    def forward(
        self,
        x: Tensor | None = None,
        state: State | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, State]:
        return self._single_step(x, state, {}, generator)

    def extra_repr(self) -> str:
        return (
            f"ndim={self.ndim}, boundary={self.boundary}, resting={brief(self.resting)}, "
            f"tau={brief(self.tau)}, dt={brief(self.dt)}, integrator={self.integrator!r}, "
            f"update={self.update!r}"
        )

    # What the built-in models may override, besides the public methods.

    def _kernels(self, grid: Grid) -> dict[str, Weights]:
        return {
            name: child._weights(grid)
            for name, child in self._modules.items()
            if isinstance(child, Kernel) and name != "afferent"
        }

    def _drive(self, x: Tensor | None) -> Tensor:
        return self.resting if x is None else x + self.resting

    def _jump(self, state: State, drive: Tensor, lateral: Lateral) -> State | None:
        """The next state, for a model that is not a differential equation."""
        return None

    def _constrain(self, state: State) -> State:
        if self.clamp is None:
            return state
        return state._replace(u=state.u.clamp(*self.clamp.to(state.u.dtype)))

    def _output(self, state: State) -> Tensor:
        u = state.u
        return self.rate(u.clone() if getattr(self.rate, "inplace", False) else u)

    def _substeps(self) -> int:
        return 1

    def _program(self, kernels: dict[str, Weights]) -> Program | None:
        """The same equation for the compiled loops. A subclass does not inherit it."""
        return None

    # Construction

    def _parameter(self, name: str, value: PerChannel, *, log: bool = False) -> nn.Parameter:
        """A parameter that broadcasts against ``(B, C, *space)``."""
        tensor = self._broadcastable(name, value, log=log)
        if self.channels is not None:
            tensor = tensor.expand(self.channels, *(tensor.shape[1:] or [1] * self.ndim)).clone()
        return nn.Parameter(tensor)

    def _broadcastable(self, name: str, value: Any, *, log: bool = False) -> Tensor:
        tensor = stored(name, value, self.dt.device, self.dt.dtype, log=log)
        if isinstance(value, Sequence) or tensor.ndim not in (0, 1, self.ndim + 1):
            raise ValueError(
                f"{name} must be a number, a (channels,) tensor or a (channels or 1, "
                f"{_AXES[self.ndim]}) tensor, got shape {tuple(tensor.shape)}"
            )
        if tensor.ndim == 1:
            tensor = tensor.view(-1, *[1] * self.ndim)
        self._require(name, tuple(tensor.shape) or (1,))
        return tensor

    def _require(self, name: str, extent: tuple[int, ...]) -> None:
        count = channel_count([self._extent[0], extent[0]])
        if self.channels not in (None, count):
            raise ValueError(f"{name} has {extent[0]} channels, but channels={self.channels}")
        try:
            space = torch.broadcast_shapes(self._extent[1:], extent[1:])
        except RuntimeError as error:
            raise ValueError(
                f"{name} is for a field of size {extent[1:]}, another parameter for "
                f"{self._extent[1:]}"
            ) from error
        self._extent = (count, *space)

    def _adopt(self, name: str, part: Part, kind: type[nn.Module] = nn.Module) -> Part:
        """Check a kernel or a rate, and give it this cell's channels, device and dtype."""
        if not isinstance(part, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, got {part!r}")
        self._require(name, (count_channels(part, self.ndim),))
        if self.channels is not None:
            part = copy.deepcopy(part)
            for module in part.modules():
                if isinstance(module, Channelwise):
                    module._repeat(self.channels, self.ndim)
        return part.to(self.dt.device, self.dt.dtype)

    def _bounds(self, clamp: tuple[float, float]) -> Tensor:
        try:
            low, high = map(float, clamp)
        except (TypeError, ValueError):
            low = high = 0.0
        if not low < high:
            raise ValueError(f"clamp must be a pair (low, high) with low < high, got {clamp!r}")
        return torch.tensor([low, high], device=self.dt.device, dtype=self.dt.dtype)

    def _noise(self, noise: Any) -> Tensor:
        strength = self._broadcastable("noise", noise)
        if not strength.is_meta and (strength < 0).any():
            raise ValueError(f"noise must be zero or positive, got {noise!r}")
        return strength

    # Calls

    def _begin(
        self,
        x: Tensor | None,
        state: State | None,
        inputs: dict[str, Tensor],
        generator: torch.Generator | None,
    ) -> tuple[Rollout, State]:
        """For many steps."""
        state = self._start(x, state, **inputs)
        return Rollout(self, x, state, inputs, generator, whole=True), state

    def _single_step(
        self,
        x: Tensor | None,
        state: State | None,
        inputs: dict[str, Tensor],
        generator: torch.Generator | None,
    ) -> tuple[Tensor, State]:
        state = self._start(x, state, **inputs)
        rollout = Rollout(self, x, state, inputs, generator, whole=False)
        return rollout.frame(x, state, inputs, steps=1)

    def _start(self, x: Tensor | None, state: State | None) -> State:
        """The checked state that a call with this input starts from."""
        if state is None:
            return self.initial_state(x)
        if not isinstance(state, tuple) or len(state) != len(self.state_type._fields):
            raise TypeError(
                f"{type(self).__name__} expects the state that it returned, a "
                f"{self.state_type.__name__}{self.state_type._fields}, got {type(state).__name__}"
            )
        like = state[0] if x is None else x
        expected = self._state_shape(like)
        if state[0].shape != expected:
            raise ValueError(
                f"the input needs a state of shape {expected}, got {tuple(state[0].shape)}; "
                f"pass state=None to start afresh"
            )
        dtype = torch.promote_types(self._state_dtype(like), state[0].dtype)
        return self.state_type(*[variable.to(dtype) for variable in state])

    def _zeros(self, x: Tensor | None, batch_size: int) -> Tensor:
        if x is None:
            if self.shape is None:
                raise ValueError(
                    f"{type(self).__name__} takes its size from its input: pass an input or a "
                    f"state, or build it with shape="
                )
            x = self.dt.expand(batch_size, self._extent[0], *self.shape)
        return x.new_zeros(self._state_shape(x), dtype=self._state_dtype(x))

    def _state_dtype(self, x: Tensor) -> torch.dtype:
        # In half precision small steps round away, and a field stalls short of its fixed point.
        return torch.promote_types(torch.promote_types(x.dtype, self.dt.dtype), torch.float32)

    def _state_shape(self, x: Tensor) -> tuple[int, ...]:
        name = f"{type(self).__name__}(ndim={self.ndim})"
        if not isinstance(x, Tensor) or x.is_complex():
            raise TypeError(f"{name} expects a real tensor, got {getattr(x, 'dtype', type(x))}")
        shape, missing = tuple(x.shape), self.ndim + 2 - x.ndim
        if missing or 0 in shape[1:]:
            hint = f"; use x[{', '.join(['None'] * missing)}]" if missing in (1, 2) else ""
            if missing < 0:
                hint = "; for a sequence use Recurrent, and for more axes raise ndim"
            raise ValueError(
                f"{name} expects (batch, channels, {_AXES[self.ndim]}), got {shape}{hint}"
            )
        if (self.channels or self._extent[0] > 1) and shape[1] != self._extent[0]:
            raise ValueError(f"{name} has parameters for {self._extent[0]} channels, got {shape}")
        free = zip(self._extent[1:], shape[2:], strict=True)
        space = self.shape or tuple(given if fixed == 1 else fixed for fixed, given in free)
        if shape[2:] != space:
            raise ValueError(f"{name} was built for a field of size {space}, got {shape}")
        return shape

    def _channel_count(self) -> int:
        return max(self._extent[0], count_channels(self, self.ndim))

    def _grid(self, u: Tensor) -> Grid:
        space = tuple(u.shape[-self.ndim :])
        return Grid(space, circular_axes(self.boundary, self.ndim), u.dtype, u.device)
