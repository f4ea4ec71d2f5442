"""What a unit deep in a model responds to, in the model's own input."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core.modules import tensors
from torchdnf.core.observers import eagerly
from torchdnf.filter.layer import FieldFilter
from torchdnf.layers.recurrent import Recurrent
from torchdnf.maps.base import Map
from torchdnf.maps.layers.quantizer import MapQuantizer

Unit = int | Sequence[int]


def receptive_field(model: nn.Module, layer: nn.Module, x: Tensor, unit: Unit) -> Tensor:
    """The gradient of one unit's response with respect to the input, averaged over a batch.

    Behind linear layers it is exactly their combined filter. The model runs once, in ``eval()``,
    and neither it nor its gradients change.

    Args:
        model: called as ``model(x)``.
        layer: any module in it. The response is its output in its last call, and in the last frame
            of a sequence. That of a map or a ``MapQuantizer`` is minus the distance to a prototype.
        x: a batch of typical inputs.
        unit: a channel, or a map's row-major unit, at the middle of the layer's space; or
            ``(channel, *position)``; or for a map ``(row, column)``.

    Returns:
        A tensor like one item of ``x``.

    Examples:
        >>> model = nn.Sequential(nn.Conv2d(3, 8, 5), dnf.Settle(dnf.FieldCell(channels=8)))
        >>> dnf.metrics.receptive_field(model, model[1], torch.rand(4, 3, 32, 32), unit=2).shape
        torch.Size([3, 32, 32])
    """
    return receptive_fields(model, layer, x, [unit])[1][0]


def receptive_fields(
    model: nn.Module, layer: nn.Module, x: Tensor, units: Sequence[Unit] | int
) -> tuple[list[Unit], Tensor]:
    """Of these units, or of at most this many, evenly spread over the channels."""
    if not (isinstance(x, Tensor) and x.is_floating_point() and x.numel()):
        raise ValueError("x must be a batch of real numbers, with at least one item")
    with torch.inference_mode(False), torch.enable_grad(), evaluating(model):
        x = x.detach().clone().requires_grad_()
        given, response = _response(model, layer, x)
        if isinstance(units, int):
            channels = response[0].numel() if isinstance(layer, Map) else response.shape[1]
            units = torch.linspace(0, channels - 1, min(units, channels)).round().long().tolist()
        fields = []
        for unit in units:
            chosen = _chosen(response, unit, layer).sum()
            gradient = None
            if chosen.requires_grad:
                (gradient,) = torch.autograd.grad(chosen, x, retain_graph=True, allow_unused=True)
            if gradient is None:
                raise ValueError(f"no gradient leads from this {type(layer).__name__} back to x")
            fields.append(gradient.mean(batch_axis(layer, given, x)))
    return list(units), torch.stack(fields)


def batch_axis(layer: nn.Module, given: Sequence[int], x: Tensor) -> int:
    """Of a model's input ``x``, which reaches ``layer`` in the shape ``given``."""
    is_time_first = _is_sequence(layer) and not layer.batch_first
    return 1 if is_time_first and tuple(given[:2]) == x.shape[:2] else 0


def _is_sequence(layer: nn.Module) -> bool:
    return isinstance(layer, Recurrent | FieldFilter)


def last_call(model: nn.Module, layer: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """The layer's input in ``model(x)``, and its output. Of a sequence that is the last frame."""
    calls: list[tuple[list[Tensor], Tensor]] = []

    def keep(_: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        calls[:] = [(tensors(args, kwargs), tensors(output)[0].clone())]  # before an in-place ReLU

    with layer.register_forward_hook(keep, with_kwargs=True), eagerly():
        model(x.clone())
    if not calls:
        raise ValueError(f"model(x) does not call this {type(layer).__name__}")
    arguments, output = calls[0]
    given = arguments[0] if arguments else x
    if _is_sequence(layer) and getattr(layer, "record", None) != "last":
        output = output.select(1 if layer.batch_first else 0, -1)
    return given, output


def _response(model: nn.Module, layer: nn.Module, x: Tensor) -> tuple[Sequence[int], Tensor]:
    """The shape of the layer's input, and its ``(B, channels, *space)`` response."""
    given, output = last_call(model, layer, x)
    if isinstance(layer, Map):
        output = -layer.distances(given)
    elif isinstance(layer, MapQuantizer):
        table = layer.som.distances(given.movedim(1, -1).flatten(0, -2)).flatten(1)
        output = -table.unflatten(0, given[:, 0].shape).movedim(-1, 1)
    return given.shape, output


def _chosen(response: Tensor, unit: Unit, layer: nn.Module) -> Tensor:
    whole = not isinstance(unit, Sequence)
    response = response.flatten(1) if whole and isinstance(layer, Map) else response
    sizes = response.shape[1:]
    at: Any = tuple(unit) if isinstance(unit, Sequence) else (unit, *[n // 2 for n in sizes[1:]])
    if len(at) != len(sizes) or not all(-n <= i < n for i, n in zip(at, sizes, strict=True)):
        raise ValueError(f"unit must lie in the layer's {tuple(sizes)} units, got {unit}")
    return response.movedim(0, -1)[at]


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
