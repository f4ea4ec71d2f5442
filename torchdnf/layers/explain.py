"""What would run a call, and why nothing faster would."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core.internals import tree_map_only
from torchdnf.core.modules import tensors
from torchdnf.engine import dispatch


def explain(layer: nn.Module | Callable[..., Any], *args: Any, **kwargs: Any) -> str:
    """Say what runs each field in the call ``layer(*args, **kwargs)``, and why nothing faster does.

    To find out, it makes the call once, in the present ``torch.no_grad()`` or outside it. Buffers,
    inputs and random streams are as before afterwards, so a map has learned nothing.

    Args:
        layer: any module with fields in it, or a method of one, such as ``som.learn_sequence``.

    Examples:
        >>> x = torch.rand(4, 1, 16, 16)
        >>> print(dnf.explain(dnf.Settle(dnf.FieldCell()), x))
        cell (FieldCell): compiled loops on the CPU
        >>> print(dnf.explain(dnf.Settle(dnf.FieldCell(update="blocks")), x))
        cell (FieldCell): steps in torch, because it has update="blocks"
    """
    model = getattr(layer, "__self__", layer)
    if not isinstance(model, nn.Module):
        raise TypeError(f"explain expects a module or one of its methods, got {layer!r}")
    args, kwargs = tree_map_only(Tensor, Tensor.clone, (args, kwargs))
    args, kwargs = tree_map_only(torch.Generator, torch.Generator.clone_state, (args, kwargs))
    places = {t.device for t in tensors(args, kwargs, [*model.parameters()]) if t.is_cuda}
    with _restored(model), torch.random.fork_rng(list(places)), dispatch.explaining() as choices:
        layer(*args, **kwargs)
    names = {id(part): name for name, part in model.named_modules()}
    lines = []
    for part, choice in choices:
        name = names.get(id(part))
        kind = type(part).__name__
        lines.append(f"{name} ({kind}): {choice}" if name else f"{kind}: {choice}")
    plain = f"{type(model).__name__}: operations in torch, since this call steps no field"
    return "\n".join(dict.fromkeys(lines)) or plain


@contextlib.contextmanager
def _restored(model: nn.Module) -> Iterator[None]:
    """Within the block the model has copies of its buffers, and afterwards its own again."""
    before = [(part, dict(vars(part)), dict(part._buffers)) for part in model.modules()]
    for part, _, buffers in before:
        for name, buffer in buffers.items():
            if buffer is not None and not nn.parameter.is_lazy(buffer):
                part._buffers[name] = buffer.clone()
    try:
        yield
    finally:
        for part, attributes, buffers in before:
            part._buffers.update(buffers)
            vars(part).update({k: v for k, v in attributes.items() if isinstance(v, bool)})
