"""What a field computes, worked out once: its trace, and how its numbers follow from its tensors.

Building the kernels and tracing the equation take longer than a short run. So both are logged. From
then on a ``History`` gives each kernel's weights and each operand from the parameters as they are.
Self-contained code is not run again at all. Code of the user's runs in every call, but is only
checked against its log, which takes a fraction of the time of a trace.
"""

import contextlib
import weakref
from collections.abc import Callable
from types import MethodType
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchdnf.core import contained, internals
from torchdnf.core.backends import full_precision
from torchdnf.core.kernels import Kernel
from torchdnf.core.modules import replaced, tensors
from torchdnf.core.weights import Weights
from torchdnf.engine import purity
from torchdnf.engine.cache import Cache, TensorWatch, can_watch
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.codegen.trace import Structure, Symbol, checked_trace
from torchdnf.engine.log import Call, Check, Log, has_tag, is_same
from torchdnf.engine.protocol import Clip, State, Untraceable
from torchdnf.engine.recipe import History, Recipe
from torchdnf.engine.spec import Equation, Field, Filter

T = TypeVar("T")
FilterStructure = TypeVar("FilterStructure")  # a filter is not traced, and each path has its own
# A subclass may define these, and still has our kernels and our pace.
_HARMLESS = frozenset(
    ["derivative", "state_type", "initial_state", "reset_parameters", "extra_repr"]
)
# What these say of a tensor does not depend on its values.
_FACTS = frozenset(["shape", "size", "ndim", "dim", "numel", "__len__", "dtype", "device"])
_FACTS |= {"requires_grad", "is_cpu", "is_cuda", "is_meta", "is_floating_point", "is_complex"}
_VIEWS = frozenset(["T", "mT", "data"])
_MOST_BYTES = 2**23  # of the tensors in the logs of the user's code


class Terms(NamedTuple, Generic[FilterStructure]):
    """A field as a runner takes it.

    Attributes:
        structure, operands: as in a ``Trace``.
        kernels: by the names that the structure has for them.
        equation: it has no ``function``, since that would keep the module alive.
        bias: the drive, where there is no input.
    """

    structure: Structure | FilterStructure
    operands: list[Operand]
    kernels: dict[str, Weights]
    equation: Equation
    bias: Tensor


# A filter's runner gives its structure, its operands and its kernels.
DescribeFilter = Callable[[Filter], tuple[FilterStructure, list[Operand], dict[str, Weights]]]


class _Section(NamedTuple):
    """Code that was logged: what it was given, the calls that it made, and what it returned."""

    given: Any
    calls: list[Call]
    results: Any


class Formula(Generic[FilterStructure]):
    """For states like this one. It raises ``Unsupported`` if torch has to take the steps.

    Attributes:
        terms: their tensors are those of the ``history``, which can bring them up to date.
        bounds: on a CPU, those of each variable as numbers.
        values: the bytes of all leaves. It stays the same object for as long as they are the same.
        is_fixed: whether it holds whatever those values are, so that it needs no ``refresh``.
        reads_trained: whether a tensor that needs a gradient takes part, even under ``no_grad``.
        has_own_drive: whether code of the user's may take part in the pace or the drive.
    """

    terms: Terms[FilterStructure]

    def __init__(
        self,
        field: Field,
        state: State,
        cache: Cache,
        describe_filter: DescribeFilter[FilterStructure],
    ) -> None:
        is_open = _open_sections(field, state, cache)
        self._has_own_output = _has_own_output(field.module, cache)
        # A checkpoint round the caller must not count these tensors. It would miss them next time.
        with full_precision(field.grid.device), internals.unhooked_saving():
            logs, sections = self._record(field, state, cache, describe_filter, is_open)
        given = tensors([(call.args, call.kwargs) for log in logs.values() for call in log.calls])
        self.reads_trained = any(type(t) is not Symbol and t.requires_grad for t in given)
        self.has_own_drive = is_open["equation"]
        self._sections = {name: sections[name] for name in is_open if is_open[name]}
        is_filter = self.terms.equation.filter is not None  # whose function holds its tensors
        self._function = _weakly(None if is_filter else self.terms.equation.function)
        self._output = _weakly(field.output)
        self.terms = self.terms._replace(equation=_numbers_of(self.terms.equation))
        self._guards: list[Call] = []
        self._watch: TensorWatch | None = None
        self.values = cache.values
        self.history = History()
        self._recipe: Recipe | None = None
        lasting = field.in_time is None
        self._is_repeatable = lasting and cache.is_kept and self._keep_history(logs, cache)
        # Without a history, the terms themselves hold until a number changes.
        is_trained = any(tensor.requires_grad for tensor in tensors(self.terms))
        self._holds = self._is_repeatable or (cache.is_self_contained() and not is_trained)
        self.is_fixed = self._is_repeatable and not (self._sections or self._guards or self._watch)

    @property
    def may_be_kept(self) -> bool:
        return self._holds

    def refresh(self, cache: Cache, describe: Callable[[], Field]) -> bool:
        """Whether it still holds. If not, it never will again."""
        self._holds = self._holds and self._has_same_guards(cache) and self._runs_alike(describe)
        return self._holds

    def evaluated(self) -> Terms[FilterStructure]:
        """The terms with the values that the leaves have now, in torch and with their graph."""
        if self._recipe is None:
            self._names = tensors(self.terms)
            self._recipe = self.history.recipe(self._names)
        found = self._recipe.run(self._recipe.leaves)
        terms: Terms[FilterStructure] = replaced(
            self.terms, dict(zip(map(id, self._names), found, strict=True))
        )
        equation = terms.equation._replace(function=self._function())
        if equation.filter is not None:
            equation = Equation.of_filter(equation.filter, equation.pace)
        return terms._replace(equation=equation)

    def _record(
        self,
        field: Field,
        state: State,
        cache: Cache,
        describe_filter: DescribeFilter[FilterStructure],
        is_open: dict[str, bool],
    ) -> tuple[dict[str, Log], dict[str, _Section]]:
        grid = field.grid
        logs: dict[str, Log] = {}

        def equation_and_bias() -> tuple[Equation, Tensor]:
            return field.equation(grid, kernels), field.drive(Clip(None, {}))[1]

        kernels, logs["kernels"] = _logged(lambda: field.kernels(grid), field, is_open["kernels"])
        (equation, bias), logs["equation"] = _logged(equation_and_bias, field, is_open["equation"])
        sections = {
            "kernels": _Section((), logs["kernels"].calls, kernels),
            "equation": _Section(kernels, logs["equation"].calls, (_numbers_of(equation), bias)),
        }
        with Log() as logs["ours"]:
            is_for_cpu = grid.device.type == "cpu" and field.backend != "triton"
            pairs = equation.bounds if is_for_cpu else ()
            self.bounds = tuple([pair and (pair[0].item(), pair[1].item()) for pair in pairs])
            if equation.filter is not None:
                self.terms = Terms(*describe_filter(equation.filter), equation, bias)
        if equation.filter is None:
            trace, run = checked_trace(field, equation, state, cache)
            self.terms = Terms(*trace, equation.kernels, equation, bias)
            self._snapshot = run.snapshot
            logs["trace"] = run.log
            given = run.state, run.drive
            sections["trace"] = _Section(given, run.log.calls, run.results)
            if not self._has_own_output:
                calls = run.log.calls[run.first :]
                sections["trace"] = _Section(given, calls, (None, run.results[1]))
        return logs, sections

    def _keep_history(self, logs: dict[str, Log], cache: Cache) -> bool:
        """``False`` if the logs cannot stand for the code."""
        if not all(log.is_repeatable for log in logs.values()):
            return False
        if any(logs[name].changes_gradient_mode() for name in self._sections):
            return False
        calls = [call for log in logs.values() for call in log.calls if call.is_real]
        theirs = [call for name in self._sections for call in logs[name].calls if call.is_real]
        if sum(t.nbytes for call in theirs for t in tensors(call.result)) > _MOST_BYTES:
            return False
        history = History(calls)
        if any(map(_is_opaque, history.calls)):
            return False
        own = set(map(id, cache.tensors))
        used = tensors(self.terms, [*history.leaves.values()])
        outside = {id(t): t for t in used if history.is_leaf(t) and id(t) not in own}
        if not can_watch([*outside.values()]) or Symbol in map(type, outside.values()):
            return False

        guards = [call for call in history.calls if _reads_values(call)]
        guards += [call for call in theirs if _may_change_shape(call, history)]
        # What was made has a graph, which must not be kept. It gives way to a copy with none.
        names = {id(t): t.detach().requires_grad_(t.requires_grad) for t in history.made()}
        kept = calls, guards, self.terms, self._sections
        calls, self._guards, self.terms, self._sections = replaced(kept, names)
        self.history = History(calls)
        self._guarded = tensors([(guard.args, guard.kwargs) for guard in self._guards])
        self._guard_recipe = self.history.recipe(self._guarded)
        if outside:
            self._outside = [(tensor, tensor.requires_grad) for tensor in outside.values()]
            self._watch = TensorWatch([*outside.values()])
            self.values = None
        return True

    def _has_same_guards(self, cache: Cache) -> bool:
        """A *guard* is a call through which the code has learned something of a tensor's values."""
        values = cache.values
        if self._watch is not None:
            outside = self._watch.values()
            if outside is None or any(t.requires_grad != flag for t, flag in self._outside):
                return False
            values = outside + (values or b"")
        if cache.is_plain and (values is self.values or values == self.values):
            return True
        if not self._is_repeatable:
            return False
        if self._guards:
            with torch.no_grad():
                found = self._guard_recipe.run(self._guard_recipe.leaves)
                others = dict(zip(map(id, self._guarded), found, strict=True))
                if not all(_gives_the_same(guard, others) for guard in self._guards):
                    return False
        self.values = values
        return True

    def _runs_alike(self, describe: Callable[[], Field]) -> bool:
        """Whether the user's code does what it did."""
        function = self._function()
        for name, (given, calls, results) in self._sections.items():
            check = Check(calls)
            try:
                if name == "trace":
                    found = self._checked_equation(function, given, check)
                elif name == "kernels":
                    field = describe()
                    with check:
                        found = field.kernels(field.grid)
                else:
                    field = describe()
                    with check:
                        equation = field.equation(field.grid, given)
                        found = _numbers_of(equation), field.drive(Clip(None, {}))[1]
                    function = equation.function
            except Exception:  # if the code is at fault, recording it anew will show that
                return False
            if not (check.has_passed() and is_same(found, results)):
                return False
        return True

    def _checked_equation(self, function: Any, given: Any, check: Check) -> Any:
        output = self._output()

        def run() -> Any:
            with check:
                shown = output(given[0]) if self._has_own_output else None
                return shown, function(*given, check.lateral)

        if self._snapshot is not None and self._snapshot.holds():
            return run()
        # With other values the code may take another way, which might have side effects.
        found, self._snapshot = purity.watched(run, function, output)
        return found


def _logged(work: Callable[[], T], field: Field, is_open: bool) -> tuple[T, Log]:
    """Code with side effects is run once in each call, so its log is never checked or repeated."""
    if is_open:
        with contextlib.suppress(Untraceable), Log() as log:
            return purity.computed(work, field.module), log
    with Log() as log:
        result = work()
    if is_open:
        log.is_repeatable = False
    return result, log


def has_own_start(module: nn.Module) -> bool:
    """Whether code of the user's may take part in checking a state, or in making the first."""
    unrelated = (_HARMLESS - {"initial_state"}) | {"time_constants"}
    return bool(contained.overridden(module) - unrelated)


def _has_own_output(module: nn.Module, cache: Cache) -> bool:
    """Whether code of the user's may take part in making the rate that the field shows."""
    return cache.is_open(cache.parts) or bool(contained.overridden(module) - _HARMLESS)


def _open_sections(field: Field, state: State, cache: Cache) -> dict[str, bool]:
    """For each section, whether code of the user's may take part in it."""
    module = field.module
    is_open = cache.is_open([module, *cache.parts])
    overridden = contained.overridden(module) - _HARMLESS if is_open else set()
    kernels = [each for part in cache.parts if isinstance(part, Kernel) for each in part.modules()]
    # The pace of a field with sublayers depends on its kernel and its rate.
    has_sublayers = state[0].ndim > 2 + field.grid.ndim
    sections = {
        "kernels": cache.is_open(kernels) or bool(overridden - {"time_constants"}),
        "equation": bool(overridden) or (is_open and has_sublayers),
    }
    return sections | {"trace": is_open} if field.traced else sections


def _numbers_of(equation: Equation) -> Equation:
    """Without the functions, which hold the module."""
    return equation._replace(function=None, called=None)  # type: ignore[arg-type]


def _weakly(function: Any) -> Callable[[], Any]:
    return weakref.WeakMethod(function) if isinstance(function, MethodType) else lambda: function


def _is_opaque(call: Call) -> bool:
    """Whether it may reach something besides a tensor's values, as ``grad`` and ``data_ptr`` do."""
    is_attribute = call.function.__name__ == "__get__"
    return call.result is None or (is_attribute and call.name not in _FACTS | _VIEWS)


def _reads_values(call: Call) -> bool:
    return not tensors(call.result) and call.name not in _FACTS


def _may_change_shape(call: Call, history: History) -> bool:
    """Whether the shape of its result may depend on values: masks, indices or counts."""
    if not any(map(history.is_made, tensors(call.result))):
        return False
    if not all(tensor.is_floating_point() for tensor in tensors(call.args, call.kwargs)):
        return True
    is_tagged = has_tag(call.name, torch.Tag.dynamic_output_shape)
    return is_tagged or call.name in ("arange", "range", "where", "unique", "argwhere")


def _gives_the_same(guard: Call, others: dict[int, Tensor]) -> bool:
    args, kwargs = replaced((guard.args, guard.kwargs), others)
    found = guard.function(*args, **kwargs)
    if made := tensors(guard.result):
        return [tensor.shape for tensor in tensors(found)] == [tensor.shape for tensor in made]
    return is_same(found, guard.result)
