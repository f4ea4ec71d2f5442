"""Receptive fields as a physiologist measures them: show probes, and record each response."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdnf import stimuli
from torchdnf.core import checks
from torchdnf.core.grid import wrap
from torchdnf.metrics.receptive import evaluating, last_call

_VALUES_AT_ONCE = 2**18  # of probes


class Probes(NamedTuple):
    """Stimuli, each with its place in the input space. The places should be evenly spread.

    Attributes:
        inputs: a batch for the model, ``(P, ...)``.
        places: ``(P, axes)``, such as the row and column of a spot of light, or of a touch.
        period: after which the places repeat, if the input space is a torus.
    """

    inputs: Tensor
    places: Tensor
    period: float | None = None

    @staticmethod
    def spots(shape: Sequence[int], count: int = 16, amplitude: float = 1.0) -> "Probes":
        """Gaussian spots on zeros, for inputs of ``(channels, *space)``, in all channels at once.

        They lie on a grid with up to ``count`` places along each axis, and neighbors overlap.
        """
        space = checks.sizes("the space of shape", shape[1:])
        count = checks.whole("count", count)
        steps = [max(1.0, size / count) for size in space]
        lines = [
            (torch.arange(min(n, count)) + 0.5) * d - 0.5 for n, d in zip(space, steps, strict=True)
        ]
        places = torch.cartesian_prod(*lines).view(-1, len(space))
        spots = stimuli.blob(places, space, steps, amplitude=amplitude, boundary="zeros")
        return Probes(spots[:, None].expand(-1, *shape), places)


class MeasuredFields(NamedTuple):
    """A unit's field is the probes that raise it more than half as far as its best one does.

    Attributes:
        responses: ``(*units, P)``, above the unit's median response.
        centers: ``(*units, axes)``, the field's center of mass. NaN if no probe raises the unit.
        radii: ``(*units)``, of the disc or the interval that is as spread out as the field.
        probes: those that it was measured with.
    """

    responses: Tensor
    centers: Tensor
    radii: Tensor
    probes: Probes


@torch.no_grad()
def measured_fields(model: nn.Module, layer: nn.Module, probes: Probes) -> MeasuredFields:
    """Each unit's receptive field, from its responses to probes through all that comes before it.

    Competition in a field makes these much smaller than a map's prototypes, or than the gradient
    of ``receptive_field``. The model runs in ``eval()``, and does not change.

    Args:
        model: called as ``model(probes.inputs)``, a part of the batch at a time.
        layer: the model or any module in it. Its units are its output's ``(channels, *space)``. Of
            a sequence the last frame counts.

    Examples:
        >>> model = nn.Sequential(nn.AvgPool2d(2), dnf.Settle(dnf.FieldCell(), steps=20))
        >>> probes = dnf.metrics.Probes.spots((1, 24, 24), count=12, amplitude=2.0)
        >>> dnf.metrics.measured_fields(model, model[1], probes).centers[0, 3, 8].round(decimals=1)
        tensor([ 6.2000, 16.8000])
    """
    inputs, places, period = probes
    if places.ndim != 2 or len(places) != len(inputs) or len(places) < 2:
        raise ValueError(
            f"expected at least 2 probes, with places of (probes, axes), got inputs of "
            f"{tuple(inputs.shape)} and places of {tuple(places.shape)}"
        )
    like = next(
        (t for t in (*model.parameters(), *model.buffers()) if t.is_floating_point()), inputs
    )
    parts = []
    with evaluating(model):
        for some in inputs.split(max(1, _VALUES_AT_ONCE // inputs[0].numel())):
            parts.append(last_call(model, layer, some.to(like))[1].float().cpu())
            if len(parts[-1]) != len(some):
                raise ValueError(f"{len(some)} probes gave a batch of {len(parts[-1])} responses")
    responses = torch.cat(parts).movedim(0, -1)
    responses = responses - responses.median(-1, keepdim=True).values
    best = responses.amax(-1, keepdim=True)
    # Rounding in a field's sums is no response.
    inside = ((responses > best / 2) & (best > 1e-5 * best.max())).float()
    weights = inside * responses
    places = places.float().cpu()
    weights = weights / weights.sum(-1, keepdim=True)
    if period is None:
        centers = weights @ places
    else:
        angles = places * (2 * math.pi / period)
        turn = torch.atan2(weights @ angles.sin(), weights @ angles.cos()) / (2 * math.pi)
        centers = turn % 1 * period
    squares = torch.zeros_like(inside[..., 0])
    for axis in range(places.shape[1]):
        offsets = places[:, axis] - centers[..., axis, None]
        squares += (inside * (offsets if period is None else wrap(offsets, period)) ** 2).sum(-1)
    # A ball in n dimensions has a mean squared distance of n / (n + 2) times its squared radius.
    radii = (squares / inside.sum(-1) * (1 + 2 / places.shape[1])).sqrt()
    return MeasuredFields(responses, centers, radii, probes)
