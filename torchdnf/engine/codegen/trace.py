"""Calls a field's equation on symbolic tensors, and returns what it did.

What it computes from real tensors alone, such as ``log_tau.exp()``, torch computes as usual. The
trace comes with a log of all calls, against which a later run of the equation can be checked.
"""

import functools
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core.modules import tensors
from torchdnf.core.weights import PEAK_FROM, Weights
from torchdnf.engine import purity, slips
from torchdnf.engine.cache import Cache
from torchdnf.engine.codegen import axes, functions
from torchdnf.engine.codegen.recording import Instruction, Operand, Recording, Value
from torchdnf.engine.log import Log, draws, writes
from torchdnf.engine.protocol import State, Unsupported, Untraceable
from torchdnf.engine.reach import Snapshot
from torchdnf.engine.spec import Equation, Field

# The first operands are set for each run: the bias, and then each variable's step size.
STEP_SIZES = 1
SIDE_EFFECTS = "its equation has side effects, or draws random numbers"
_CUTS = frozenset(["maximum", "minimum", "where", "less", "equal"])
_SMOOTH = frozenset(["sigmoid", "tanh", "exp", "lateral", "amax"])
_NO_MEMORY = torch.empty(0, device="meta")


class Structure(NamedTuple):
    """All of a traced equation but its numbers. Its integers are places among the instructions.

    Attributes:
        results: each variable's rate of change, or with no integrator its next value.
        output: the rate that the field shows.
        afferent: the input after the afferent kernel, if there is one.
    """

    instructions: tuple[Instruction, ...]
    sublayers: int
    integrator: str | None
    results: tuple[int, ...]
    output: int
    afferent: int | None

    @functools.lru_cache(256)  # noqa: B019
    def kernels(self) -> dict[str, bool]:
        """The kernels with taps. For each, whether its source may be exactly 0 in places."""
        found: dict[str, bool] = {}
        is_cut: list[bool] = []
        for op, args, setting in self.instructions:
            spreads = op in _SMOOTH or (op == "sum" and setting[1])  # which is one over space
            is_cut.append(op in _CUTS or (not spreads and any(is_cut[arg] for arg in args)))
            if op == "lateral" and (setting != "afferent" or self.afferent is not None):
                is_sparse = is_cut[args[0]] or self.instructions[args[0]][0] == "state"
                found[setting] = found.get(setting, False) or is_sparse
        return found


class Trace(NamedTuple):
    structure: Structure
    operands: list[Operand]


class Symbol(Tensor):
    """What the equation gets in place of a tensor. It has no memory, and stands for a ``value``.

    Attributes:
        shared: a real tensor in its place would share its memory with another.
    """

    value: Value
    shared: bool

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        raise RuntimeError(
            'this tensor stood for a state while an equation was traced. Use backend="conv" for an '
            "equation that keeps what it is given"
        )

    def __repr__(self) -> str:  # type: ignore[override]
        if self.value.recording.is_open:
            self.value.recording.refuse("its equation prints a tensor")
        return "<a traced tensor>"


class TracedRun(NamedTuple):
    """What the equation was given while it was traced, what it did, and what it returned.

    Attributes:
        first: the place of the equation's first call in the log. Those before it made the output.
        snapshot: of what code of the user's could read.
    """

    state: State
    drive: Symbol
    log: Log
    results: Any
    first: int
    snapshot: Snapshot | None = None


def checked_trace(
    field: Field, equation: Equation, state: State, cache: Cache
) -> tuple[Trace, TracedRun]:
    """For a state like this one. It raises ``Unsupported`` if torch has to take the steps."""
    if any(weights.cross for weights in equation.kernels.values()):
        raise Unsupported("its kernel connects channels, and a compiled loop takes one at a time")
    if not cache.is_open([field.module, *cache.parts]):
        return _trace(field, equation, state)
    called = equation.function, field.output, *field.traced[1:]
    (trace, run), snapshot = purity.watched(lambda: _trace(field, equation, state), *called)
    return trace, run._replace(snapshot=snapshot)


def _trace(field: Field, equation: Equation, state: State) -> tuple[Trace, TracedRun]:
    u = state[0]
    layered = u.ndim > 2 + field.grid.ndim
    grid = field.grid
    sizes = (*u.shape[:2], u.shape[2] if layered else 1, *grid.shape)
    recording = Recording(sizes, grid.dtype, grid.device)
    try:
        structure, run = _record(recording, field, equation, type(state), layered)
    except Untraceable:
        raise
    except Exception as error:  # if the equation is at fault, torch's steps will raise it again
        raise Untraceable(recording.refusal or f"tracing its equation raised {error!r}") from None
    finally:
        recording.is_open = False
    if recording.refusal:  # the equation caught the exception
        raise Untraceable(recording.refusal)
    operands = recording.operands
    recording.operands = []  # the symbols may be kept, and must not keep a graph alive
    return Trace(structure, operands), run


def _record(
    recording: Recording, field: Field, equation: Equation, kind: type[State], layered: bool
) -> tuple[Structure, TracedRun]:
    whole = axes.of_state(recording.sizes, layered)
    plain = axes.of_state(recording.sizes, layered=False)
    variables = range(len(equation.bounds))

    def leaf(name: str, index: int = 0) -> Value:
        return Value(recording, recording.add(name, (), index), whole, recording.dtype)

    def filtered(source: Any, name: str, weights: Weights) -> Value:
        if type(source) is not Value or (source.axes, source.dtype) != (plain, recording.dtype):
            raise Untraceable("its equation applies a kernel to something that is not a field")
        return _lateral_sum(source, name, weights)

    def lateral(rate: Tensor, kernel: str = "kernel") -> Tensor:
        source = _unwrapped(rate)
        earlier = len(tracer.calls)
        result = _symbol(filtered(source, kernel, equation.kernels[kernel]))
        del tracer.calls[earlier:]  # those were ours, and not the equation's
        tracer.add(None, (rate, kernel), {}, result, is_real=False)
        return result

    def place_of(result: Any, expected: axes.Axes) -> int:
        value = _unwrapped(result)
        value = value if type(value) is Value else recording.value_of(value, expected)
        if axes.broadcast(value.axes, expected) != expected:
            raise Untraceable("its equation returns another shape than that of its state")
        return value.index

    bias = recording.operand(Operand(0.0))
    for _ in variables:  # the places of their step sizes
        recording.operand(Operand(0.0))
    drive = _symbol(leaf("drive") + Value(recording, bias, (), recording.dtype))
    state = kind(*[_symbol(leaf("state", index), shared=True) for index in variables])
    tracer = _Tracer(recording)
    with tracer:
        output = field.output(state)
        first = len(tracer.calls)
        results = equation.function(state, drive, lateral)
    changes = slips.one_for_each(results, state)
    if type(output) is not Symbol or output.value.axes != plain:
        raise Untraceable("its equation or its rate returns another shape than that of its state")
    afferent = None
    if "afferent" in equation.kernels:
        afferent = filtered(leaf("input"), "afferent", equation.kernels["afferent"]).index
    places = tuple([place_of(result, whole) for result in changes])
    structure = Structure(
        instructions=tuple(recording.instructions),
        sublayers=recording.sizes[axes.SUBLAYER],
        integrator=equation.integrator,
        results=places,
        output=output.value.index,
        afferent=afferent,
    )
    return structure, TracedRun(state, drive, tracer, (output, results), first)


def _lateral_sum(source: Value, name: str, weights: Weights) -> Value:
    """As ``core.backends.convolution``. Only the taps are left to a lateral method."""
    recording = source.recording
    space = tuple(range(2, len(source.axes)))
    terms = [source.call("lateral", setting=name)] if weights.support else []
    for weight in weights.uniform:
        terms.append(functions.total(source, space, True) * recording.per_channel(weight))
    for weight in weights.peak:
        excess = functions.amax(functions.relu(source - PEAK_FROM), space, True)
        terms.append(excess * recording.per_channel(weight))
    # The terms that all units share come last, and are added up first.
    return functools.reduce(operator.add, reversed(terms)).with_axes(source.axes)


class _Tracer(Log):
    """Sees every call of torch while the equation runs."""

    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self._recording = recording
        self._results: dict[Any, Any] = {}

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = function.__name__
        kwargs = kwargs or {}
        try:
            if Symbol in types:
                result = self._traced(function, name, args, kwargs)
            else:
                result = self._real(function, name, args, kwargs)
        except Untraceable as reason:
            self._recording.refuse(str(reason))
        if Symbol in types and type(result) is Tensor and _converts(result, args):
            self.is_repeatable = False
        self.add(function, args, kwargs, result, is_real=Symbol not in types)
        return result

    def _real(self, function: Any, name: str, args: Any, kwargs: Any) -> Any:
        """The same call gives the same tensor, so that a rate that is taken twice is one value."""
        if draws(name) or writes(name) or kwargs.get("out") is not None or kwargs.get("inplace"):
            raise Untraceable(SIDE_EFFECTS)
        is_simple = args and not kwargs and isinstance(args[0], Tensor) and name != "__get__"
        key = (function, torch.is_grad_enabled(), *map(_identity, args)) if is_simple else None
        if key is None or key not in self._results:
            self._results[key] = function(*args, **kwargs)
        return self._results[key]

    def _traced(self, function: Any, name: str, args: Any, kwargs: Any) -> Any:
        if name == "__get__":
            name = function.__self__.__name__
        if torch.is_grad_enabled() != self.with_gradient:
            raise Untraceable("its equation has a part under no_grad, or an autograd.Function")
        if function is Tensor.where:
            args = args[1], args[0], *args[2:]
        options = {_KEYWORDS.get(key, key): _unwrapped(value) for key, value in kwargs.items()}
        in_place = options.pop("inplace", False) or (name.endswith("_") and not name.endswith("__"))
        definition = functions.FUNCTIONS.get(name.removesuffix("_") if in_place else name)
        if definition is None:
            raise Untraceable(_REASONS.get(name, f"its equation calls {name}"))
        values = [arg.value if type(arg) is Symbol else arg for arg in args]
        try:
            result = definition(*values, **options)
        except (TypeError, AttributeError):
            raise Untraceable(f"its equation calls {name} with unusual arguments") from None
        if isinstance(result, functions.Extreme):
            return functions.Extreme(*map(_symbol, result))
        if type(result) not in (Value, functions.PartialSum):
            return result
        if in_place:
            return _overwritten(args[0], result)
        is_view = name in functions.VIEWS
        if is_view and type(args[0]) is Symbol:
            args[0].shared = True
        if values and result is values[0]:
            return args[0]
        return _symbol(result, is_view)


_KEYWORDS = {"axis": "dim", "keepdims": "keepdim", "ord": "p"}
_REASONS = dict.fromkeys(
    ["__bool__", "__float__", "__int__", "item"], "its equation branches on its state, or reads it"
)


def _converts(result: Tensor, args: Any) -> bool:
    """Whether a call with a symbol made a real tensor from another, as ``real.to(u)`` may."""
    given = [each for each in tensors(args) if type(each) is not Symbol]
    return bool(given) and all(result is not each for each in given)


def _identity(arg: Any) -> Any:
    return (type(arg), arg) if type(arg) in (int, float) else id(arg)


def _symbol(value: Value, shared: bool = False) -> Symbol:
    symbol = _NO_MEMORY.as_subclass(Symbol)
    symbol.value = value
    symbol.shared = shared
    return symbol


def _unwrapped(given: Any) -> Any:
    return given.value if type(given) is Symbol else given


def _overwritten(target: Any, result: Value) -> Symbol:
    fits = type(target) is Symbol and not target.shared
    if not fits or (target.value.axes, target.value.dtype) != (result.axes, result.dtype):
        raise Untraceable("its equation changes its arguments, or a view, in place")
    target.value = result
    return target
