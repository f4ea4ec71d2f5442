"""Pictures of what fields do."""

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from torch import Tensor

from torchdnf.core import checks
from torchdnf.plot import tiles
from torchdnf.plot.canvas import array, axes, color_bar, round_ticks
from torchdnf.plot.scales import own_norm

_MOST_FRAMES = 6
_MOST_ROWS = 16


def activity(
    field: Tensor,
    *,
    ndim: int | None = None,
    title: str = "",
    norm: Normalize | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A field: a curve, an image, or a volume's maximum over its depth. Channels become tiles.

    Args:
        field: ``(*space)``, such as ``rate[0, 0]``. Negative values get a scale centered on zero.
        ndim: the number of spatial axes, where channels come before them, as in ``rate[0]``. Two
            leading axes are the rows and columns of the tiles.
        norm: the scale, for pictures that are to be compared.
    """
    ndim = field.ndim if ndim is None else checks.whole("ndim", ndim)
    if not (1 <= ndim <= 3 and 0 <= field.ndim - ndim <= 2):
        raise ValueError(
            f"expected one field, (*space), got {tuple(field.shape)}; use rate[0, 0], or for all "
            f"channels rate[0] with ndim="
        )
    ax = axes(ax)
    field = field.detach().cpu().double()
    field = field.amax(-3) if ndim == 3 else field
    if ndim == 1:
        curves(ax, torch.arange(field.shape[-1]), field.reshape(-1, field.shape[-1]), norm)
        ax.set_xlabel("unit")
    elif field.ndim == 2:
        norm = norm or own_norm(field)
        color_bar(ax, ax.imshow(array(field), "RdBu_r" if (norm.vmin or 0) < 0 else "magma", norm))
        ax.set(xticks=[], yticks=[])
    else:
        tiles.draw(ax, field if field.ndim == 4 else tiles.wrapped(field), norm or own_norm(field))
    ax.set_title(title)
    return ax


def activity_over_time(
    fields: Tensor, *, title: str = "", norm: Normalize | None = None, ax: Axes | None = None
) -> Axes:
    """One sequence, with time running to the right and a row for each of up to 16 channels.

    Args:
        fields: ``(T, C, *space)``, such as ``rates[:, 0]``. A line shows every frame, and a sheet
            or a volume six of them.
        norm: as for ``activity``.
    """
    if not 3 <= fields.ndim <= 5 or not fields.numel():
        raise ValueError(
            f"expected one sequence, (time, channels, *space), got {tuple(fields.shape)}; "
            f"use rates[:, 0]"
        )
    ax = axes(ax)
    channels = _spread(fields.shape[1], _MOST_ROWS)
    fields = fields.detach().cpu()[:, channels]
    length = len(fields)
    norm = norm or own_norm(fields)
    if fields.ndim == 3:
        tiles.draw(ax, fields.permute(1, 2, 0)[:, None], norm)
        frames = _spread(length, 6)
        ax.set_xticks([(frame + 0.5) / length - 0.5 for frame in frames], map(str, frames))
        ax.set_aspect("auto")
    else:
        frames = _spread(length, _MOST_FRAMES)
        shown = fields[frames].transpose(0, 1)
        tiles.draw(ax, shown.amax(2) if shown.ndim == 5 else shown, norm)
        ax.set_xticks(range(len(frames)), map(str, frames))
    ax.set_yticks(range(len(channels)), map(str, channels))
    ax.set(xlabel="frame", ylabel="channel", title=title)
    return ax


def curves(ax: Axes, x: Tensor, lines: Tensor, norm: Normalize | None) -> None:
    """``(count, length)`` lines, with the scale of ``norm`` as their height."""
    if len(lines) > 10:
        ax.set_prop_cycle(color=colormaps["viridis"](torch.linspace(0, 1, len(lines)).numpy()))
    ax.plot(array(x), array(lines).T, marker="o" if len(x) == 1 else None)
    if isinstance(norm, AsinhNorm):
        ax.set_yscale("asinh", linear_width=norm.linear_width)
        ax.set_yticks(round_ticks(norm), [f"{tick:g}" for tick in round_ticks(norm)])
        ax.minorticks_off()
    if norm is not None:
        ax.set_ylim(norm.vmin, norm.vmax)


def _spread(size: int, most: int) -> list[int]:
    return torch.linspace(0, size - 1, min(size, most)).round().long().tolist()
