"""Modules that remember the values that they were built with."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torchdnf.core.handles import give_handle
from torchdnf.core.internals import is_fsdp_asking

Device = torch.device | str | None

# The attribute that holds a module's first values, which no ``.to()`` changes or loses. They are
# tensors on the CPU, or lists in a module that an earlier release stored.
FIRST = "_first_values"
_MOST_EXACT = 1024  # numbers that are kept in float64. More are kept as the module holds them.
# From the memory of a placed tensor to its values, which a tensor on the meta device does not have.
_placed = WeakIdKeyDictionary()


def placed(values: Tensor, device: Device, dtype: torch.dtype | None) -> Tensor:
    """A copy. A ``Resettable`` that registers it, or a view of it, can go back to these values."""
    tensor = values.to(
        device=device or torch.get_default_device(),
        dtype=dtype or torch.get_default_dtype(),
        copy=True,
        memory_format=torch.contiguous_format,
    )
    if not values.is_meta:
        _placed[tensor.untyped_storage()] = values
    return tensor


def expanded(tensor: Tensor, *shape: int) -> Tensor:
    """A placed tensor, repeated."""
    values = _placed.get(tensor.untyped_storage(), tensor).reshape(tensor.shape)
    return placed(values.expand(shape), tensor.device, tensor.dtype)


class Resettable(nn.Module):
    # A slot is left out of copies, pickles and saved files. See ``engine.cache`` and ``handles``.
    __slots__ = ("_engine_cache", "_handle")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        setattr(self, FIRST, {})
        give_handle(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        give_handle(self)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._remember(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        self._remember(name, tensor)

    def named_parameters(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Parameter]]:
        if not recurse and not torch.compiler.is_compiling() and is_fsdp_asking():
            for parameter in self._parameters.values():
                if parameter is not None and parameter.ndim == 0:
                    parameter.data = parameter.data[None]
        return super().named_parameters(prefix, recurse, remove_duplicate)

    def reset_parameters(self) -> None:
        """Go back to the values that it was built with, in place, and so do the modules in it.

        As in torch, a subclass with parameters of its own extends this method for them.
        """
        for part in self.modules():
            _first_values(part)  # which raises before anything has changed
        with torch.no_grad():
            for tensor, values in _first_values(self):
                tensor.copy_(torch.as_tensor(values, dtype=tensor.dtype, device="cpu"))
        waiting = list(self.children())
        for part in waiting:  # which grows meanwhile
            if hasattr(part, "reset_parameters"):
                part.reset_parameters()  # type: ignore[operator]
            else:
                waiting += part.children()

    def _remember(self, name: str, tensor: Tensor | None) -> None:
        first = vars(self).get(FIRST)
        if first is not None and name not in first and type(tensor) in (Tensor, nn.Parameter):
            assert tensor is not None
            if (values := _placed.pop(tensor.untyped_storage(), None)) is not None:
                dtype = values.dtype if values.numel() <= _MOST_EXACT else tensor.dtype
                first[name] = _kept(values.reshape(tensor.shape), dtype)


def start_from_here(module: nn.Module) -> None:
    """Make the present values the first ones, for a module that is built from trained parts."""
    for part in module.modules():
        tensors = [*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)]
        if isinstance(part, Resettable):
            setattr(part, FIRST, {name: _kept(tensor, tensor.dtype) for name, tensor in tensors})


def _kept(values: Tensor, dtype: torch.dtype) -> Tensor:
    return values.detach().to("cpu", dtype, copy=True, memory_format=torch.contiguous_format)


def _first_values(module: nn.Module) -> list[tuple[Tensor, Any]]:
    if not isinstance(module, Resettable):
        return []
    name = type(module).__name__
    own = module._parameters | module._buffers
    first = vars(module).get(FIRST)
    if first is None and any(tensor is not None for tensor in own.values()):
        raise RuntimeError(
            f"this {name} comes from a file that does not hold its first values: build a new one"
        )
    if lost := [key for key in first or () if key not in own]:
        raise RuntimeError(f"cannot reset {name}.{lost[0]}, which is pruned or parametrized")
    pairs = [(own[key], values) for key, values in (first or {}).items()]
    return [(tensor, values) for tensor, values in pairs if tensor is not None]
