"""Every use of a private part of torch or of Python, each with its reason or its fallback.

A fallback may cost speed or a convenience, and never changes a result. Only a module's three
registries, ``_parameters``, ``_buffers`` and ``_modules``, are also read elsewhere.
"""

import functools
import importlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain, filterfalse
from operator import attrgetter
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

_EVERYWHERE = vars(nn.modules.module)
_FORWARD_HOOKS = ("_forward_pre_hooks", "_forward_hooks")
_HOOKS = (*_FORWARD_HOOKS, "_backward_pre_hooks", "_backward_hooks")


def _find(module: str, name: str, fallback: Any = None) -> Any:
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return fallback


def _map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    if isinstance(tree, dict):
        return {k: _map(function, v, *[other[k] for other in others]) for k, v in tree.items()}
    if isinstance(tree, (tuple, list)):
        parts = [_map(function, *nodes) for nodes in zip(tree, *others, strict=True)]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    return function(tree, *others)


def _map_only(kind: type, function: Callable[[Any], Any], tree: Any) -> Any:
    return _map(lambda leaf: function(leaf) if isinstance(leaf, kind) else leaf, tree)


def _leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    _map(found.append, tree)
    return found


tree_map = _find("torch.utils._pytree", "tree_map", _map)
tree_map_only = _find("torch.utils._pytree", "tree_map_only", _map_only)
tree_leaves = _find("torch.utils._pytree", "tree_leaves", _leaves)
register_namedtuple = _find("torch.utils._pytree", "_register_namedtuple", lambda *_, **__: None)
without_dispatch_modes = _find(
    "torch.utils._python_dispatch", "_disable_current_modes", nullcontext
)
cpu_has_bfloat16 = _find("torch.cpu", "_is_avx512_bf16_supported", lambda: False)
LIBRARY = _find("torch._C", "__file__")

_transforms = _find("torch._C", "_are_functorch_transforms_active")
_modes = _find("torch._C", "_len_torch_dispatch_stack")
_forward_ad = vars(torch.autograd.forward_ad)
_legacy_batched = _find("torch._C", "_functorch.is_legacy_batchedtensor")
_COUNTS_CHANGES = hasattr(Tensor, "_version")
_VERSION = attrgetter("_version")
_HOOK_TABLES = attrgetter(*_HOOKS)
_HAS_TABLES = all(map(vars(nn.Module()).__contains__, _HOOKS)) and all(
    f"_global{name}" in _EVERYWHERE for name in _FORWARD_HOOKS
)


def is_transformed(*tensors: Tensor) -> bool:
    """Whether ``torch.func``, forward-mode gradients or a dispatch mode are at work."""
    if _transforms is None or _modes is None or "_current_level" not in _forward_ad:
        return not all(map(_is_ordinary, (torch.empty(1, device="cpu"), *tensors)))
    return bool(_transforms() or _modes() or _forward_ad["_current_level"] >= 0)


def is_under_functorch() -> bool:
    """Whether ``torch.func`` or forward-mode gradients are at work, in a way that dynamo traces."""
    return _transforms is None or _transforms() or torch.autograd.forward_ad._current_level >= 0


@contextmanager
def with_autograd() -> Iterator[None]:
    """Within an operator torch switches autograd off. Within this block it works again."""
    keys = torch._C.DispatchKey
    excluding = torch._C._SetExcludeDispatchKeyGuard
    with excluding(keys.AutogradFunctionality, False), excluding(keys.ADInplaceOrView, False):
        yield


def changed_in_graph() -> list[Any] | None:
    """What existed before the graph that dynamo is tracing, and has been changed in it so far.

    A global stands there as a bare ``object``. ``None`` if this torch does not let us find out, or
    has no ``with_autograd``. Our operator is then not used.
    """
    try:
        with with_autograd():
            translator = _find("torch._dynamo.symbolic_convert", "InstructionTranslator")
        output = translator.current_tx().output
        effects = output.side_effects
        changed = []
        for value in effects.keepalive:
            variable = effects.id_to_variable.get(id(value))
            is_old = variable is not None and "Existing" in type(variable.mutation_type).__name__
            if is_old and effects.is_modified(variable):
                changed.append(value)
        inputs = [node.meta for node in output.root_tracer.graph.find_nodes(op="placeholder")]
        inputs = [each for each in inputs if isinstance(each["example_value"], Tensor)]
        versions = output.root_tracer._input_versions_at_beginning
        for each, version in zip(inputs, versions, strict=True):
            if each["example_value"]._version != version:
                changed.append(each["grapharg"].example)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return changed


def is_hooked(tensor: Tensor) -> bool:
    return bool(getattr(tensor, "_backward_hooks", True))


def is_batched(gradient: Tensor) -> bool:
    """Whether it comes from ``autograd.grad(..., is_grads_batched=True)``."""
    return not _is_ordinary(gradient) if _legacy_batched is None else _legacy_batched(gradient)


def _is_ordinary(tensor: Tensor) -> bool:
    try:
        plain = type(tensor) in (Tensor, nn.Parameter) and tensor.data_ptr() is not None
    except RuntimeError:  # a wrapper has no memory of its own
        return False
    return plain and unpack_dual(tensor).tangent is None


def watch(tensors: Iterable[Tensor]) -> Callable[[], bool]:
    """A test of whether one of them has since been changed in place."""
    watched = [*filterfalse(Tensor.is_inference, tensors)] if _COUNTS_CHANGES else []
    counts = [*map(_VERSION, watched)]
    return lambda: [*map(_VERSION, watched)] != counts


def unhooked_saving() -> AbstractContextManager[None]:
    """Within the block autograd saves tensors as they are, whatever hooks the caller has set."""
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def counter_of(tensor: Tensor) -> Tensor:
    """Something to ``watch`` in its place, which keeps neither its memory nor its graph alive."""
    twin = tensor.detach()
    if not twin.is_inference():
        twin.data = twin.new_empty(0)
    return twin


def is_fsdp_asking() -> bool:
    """Whether ``fully_shard`` is collecting parameters through the function that calls this.

    FSDP refuses a parameter with no axes, and offers a module no way to prepare for it. Giving
    every shared parameter an axis would change the state dicts that users have stored.
    """
    caller = _frame(3)
    return caller is not None and caller.f_code.co_name == "_get_managed_states"


def is_user_assigning() -> bool:
    """Whether the assignment that ``Assignable`` is looking at comes from outside the libraries.

    Constructors, pruning and Lightning all add attributes too, and nothing else tells them apart.
    """
    return _package_of(_frame(4)) not in ("torchdnf", "torch", "lightning", "pytorch_lightning")


def is_user_reading() -> bool:
    """Whether the property that has called ``derived.exponential`` is read from outside."""
    return _package_of(_frame(4)) != "torchdnf"


def _frame(depth: int) -> FrameType | None:
    """Depth 1 is the function that calls this one."""
    try:
        return sys._getframe(depth)
    except ValueError:  # the stack is not so deep
        return None


def _package_of(frame: FrameType | None) -> str:
    return "" if frame is None else str(frame.f_globals.get("__name__")).partition(".")[0]


def has_hooks(module: nn.Module) -> bool:
    """Whether skipping ``module(...)`` might skip something of the user's."""
    return not _HAS_TABLES or bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or _EVERYWHERE["_global_forward_hooks"]
        or _EVERYWHERE["_global_forward_pre_hooks"]
    )


def any_has_hooks(modules: Sequence[nn.Module]) -> bool:
    """The same for many, in a fraction of the time."""
    if not modules or has_hooks(modules[0]):  # which also sees the hooks on all modules
        return bool(modules)
    return any(chain.from_iterable(map(_HOOK_TABLES, modules)))


def forget_hooks(module: nn.Module) -> None:
    """Give it new, empty tables. A module that it is a shallow copy of keeps its hooks."""
    vars(module).update({name: type(getattr(module, name, {}))() for name in _HOOKS})


def hook_tables(module: nn.Module) -> list[dict[int, Any]]:
    """Its own hooks, with those that run before ``forward`` first."""
    return [getattr(module, name, {}) for name in _HOOKS]
