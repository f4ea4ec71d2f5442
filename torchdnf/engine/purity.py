"""Runs code of the user's only as far as it does nothing but compute.

One call of an equation stands for all steps of a rollout, and one call of a readout for all frames.
That is wrong for code that counts its calls, keeps what it is given or draws random numbers. Such
code must not even be tried, since that would be one call too many.

So each Python function is looked at as it is entered, before any of it has run. It may go on only
if it stores no attribute and no global, and if all that it can ``reach`` is in plain view. What it
has put into a container is taken out again afterwards. Whatever is not known to be safe is refused.
"""

import dis
import functools
import gc
import sys
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdnf.core.modules import tensors
from torchdnf.engine.log import draws, has_tag, writes
from torchdnf.engine.protocol import Untraceable
from torchdnf.engine.reach import Impure, Reach, Snapshot

T = TypeVar("T")
_STORES = "has side effects: it stores something"
# All that this code does shows in its calls to torch, and in the user's functions that it calls.
_TRUSTED = (
    *("torchdnf.", "torch.nn.", "torch.functional.", "torch._tensor.", "torch.overrides."),
    *("torch.autograd.", "torch.amp.", "torch.utils._contextlib.", "torch._jit_internal."),
    *("torch.compiler.", "torch.jit.", "torch._functorch.", "numpy._core.", "namedtuple_"),
    *("contextlib.", "typing.", "abc.", "enum."),
)
_LIBRARIES = frozenset(["torch", "torchdnf", "numpy", *sys.stdlib_module_names]) - {"__main__"}
_NEW_TENSORS = frozenset(["clone", "zeros", "ones", "full", "tensor", "sum", "mean", "__rsub__"])


class _Names(NamedTuple):
    """What a function's instructions mention, and whether one stores or deletes a name."""

    globals: frozenset[str]
    attributes: frozenset[str]
    imports: frozenset[str]
    stores: bool


def watched(function: Callable[[], T], *callables: Any) -> tuple[T, Snapshot]:
    """The result, and all that it depended on besides tensors.

    Args:
        callables: those of the user's that ``function`` calls.

    Raises:
        Untraceable: if the code may do more than compute. It has then had no effect.
    """
    watch = _CodeWatch()
    debugger = sys.gettrace()
    collects_garbage = gc.isenabled()
    gc.disable()  # the collector calls code of its own, which would be taken for the user's
    try:
        try:
            watch.reach.add(callables)
            sys.settrace(watch.enter)
            result = function()
        finally:
            sys.settrace(debugger)
            if collects_garbage:
                gc.enable()
            watch.frames.clear()  # they lead back to this one
            if watch.reach.snapshot.restore():
                raise Impure(_STORES)
        if watch.refusal is not None:  # the code has caught it
            raise Impure(watch.refusal)
    except Impure as reason:
        raise Untraceable(f"its equation {reason}") from None
    return result, watch.reach.snapshot


def computed(function: Callable[[], T], *callables: Any) -> T:
    """As ``watched``, for code that gets real tensors."""
    with OnlyComputing():
        return watched(function, *callables)[0]


class _CodeWatch:
    def __init__(self) -> None:
        self.reach = Reach()
        self.refusal: str | None = None
        self.frames: set[FrameType] = set()
        self._codes: set[CodeType] = set()

    def enter(self, frame: FrameType, event: str, _: Any) -> None:
        """Python calls this whenever a function starts, or a generator goes on."""
        module = f"{frame.f_globals.get('__name__')}."
        if module.startswith(_TRUSTED) or frame in self.frames:
            return
        if frame.f_back not in self.frames and module.partition(".")[0] in _LIBRARIES:
            return  # a library calls it for its own ends
        self.frames.add(frame)
        try:
            self._look_at(frame)
        except Impure as reason:
            self.refusal = str(reason)
        except Exception as error:
            self.refusal = f"could not be checked for side effects ({error!r})"
        if self.refusal is not None:
            raise Impure(self.refusal)

    def _look_at(self, frame: FrameType) -> None:
        code = frame.f_code
        if code not in self._codes:
            self._codes.add(code)
            names = _names_in(code)
            if names.stores:
                raise Impure(_STORES)
            self.reach.add_attributes(names.attributes)
            for name in names.globals:
                self.reach.add_global(frame.f_globals, name)
                if name not in frame.f_globals:
                    self.reach.add(frame.f_builtins.get(name))
            for name in names.imports:
                if name not in sys.modules:
                    raise Impure(f"imports {name}")
                self.reach.add((sys.modules[name], sys.modules[name.partition(".")[0]]))
        if not self._is_inner(frame):
            for value in [*frame.f_locals.values()]:
                self.reach.add(value)

    def _is_inner(self, frame: FrameType) -> bool:
        """Whether a function that was entered made this one, and so gave it all that it holds."""
        return any(frame.f_code in code.co_consts for code in self._codes)


@functools.lru_cache(1024)
def _names_in(code: CodeType) -> _Names:
    named_globals = set()
    imports = set()
    attributes = set()
    stores = False
    for instruction in dis.get_instructions(code):
        kind = instruction.opname
        if instruction.opcode not in dis.hasname:
            continue
        if not kind.startswith(("LOAD_", "IMPORT_")):
            stores = True
        elif kind == "IMPORT_NAME":
            imports.add(instruction.argval)
        elif kind.endswith(("ATTR", "METHOD", "FROM")):
            attributes.add(instruction.argval)
        else:
            named_globals.add(instruction.argval)
    attributes |= named_globals & {"getattr", "vars", "attrgetter"}
    return _Names(frozenset(named_globals), frozenset(attributes), frozenset(imports), stores)


class OnlyComputing(TorchFunctionMode):
    """For watched code with real tensors. It may neither draw any, nor change an older one."""

    def __init__(self) -> None:
        super().__init__()
        self._new: dict[int, Tensor] = {}

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = function.__name__
        if draws(name) and kwargs.get("training", True):
            raise Impure("draws random numbers")
        is_in_place = writes(name) or kwargs.get("inplace")
        targets = tensors(kwargs.get("out"), args[:1] if is_in_place else ())
        if any(id(target) not in self._new for target in targets):
            raise Impure("has side effects: it changes a tensor in place")
        result = function(*args, **kwargs)
        is_factory = name in _NEW_TENSORS or name.endswith("_like")
        is_new = is_factory or has_tag(name, torch.Tag.pointwise)
        if is_new and all(result is not each for each in args):
            self._new[id(result)] = result
        return result
