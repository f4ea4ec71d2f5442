"""Pictures of what fields have learned."""

import math
from collections.abc import Iterator, Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from torch import Tensor, nn

from torchdnf.core.cross_channel import connects_channels
from torchdnf.core.grid import Boundary, center
from torchdnf.core.kernels import Kernel
from torchdnf.core.weights import resize
from torchdnf.fields.cell import Cell
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.metrics.receptive import Unit, receptive_fields
from torchdnf.plot import tiles
from torchdnf.plot.canvas import array, axes
from torchdnf.plot.fields import curves
from torchdnf.plot.scales import own_norm

_MOST_SLICES = 9
_FAINT = 0.05  # of a receptive field's peak


def kernel(
    kernel: Kernel | Cell | NormalizedFieldCell,
    shape: Sequence[int],
    boundary: Boundary = "circular",
    *,
    norm: Normalize | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A kernel's weights on a field of this shape, with offset 0 in the middle.

    Each channel and sublayer is a signed tile, cut to where its weights vary, or in 3-D a row of
    slices. In 1-D it is a curve, and so is a kernel that lies along one row. A kernel between
    channels has a row of tiles for each receiver, and a column for each sender.

    Args:
        kernel: a kernel, or a cell for its lateral kernel, on the cell's own boundary.
        norm: the scale, for pictures that are to be compared.
    """
    if isinstance(kernel, Kernel):
        taps = kernel.taps(shape, boundary)
        taps = taps if connects_channels(kernel) else taps[:, None]
    else:
        taps = kernel.kernel_taps(shape).get("kernel", torch.empty(0))
    if taps.numel() == 0:
        raise ValueError(f"this {type(kernel).__name__} has no lateral kernel")
    if connects_channels(getattr(kernel, "kernel", kernel)):
        return draw_cross_taps(taps, radius_of(taps), norm, axes(ax))
    row = middle_row(taps)
    along_row = row.count_nonzero() == taps.count_nonzero() and radius_of(row) > 0
    return draw_taps(row if along_row else taps, radius_of(taps), norm, axes(ax))


def parameters(module: nn.Module, *, ax: Axes | None = None) -> Axes:
    """The values of each parameter as a histogram, one above the other, and widths not as logs."""
    ax = axes(ax)
    named = dict(plain_parameters(module))
    for row, values in enumerate(named.values()):
        values = values.cpu().double().flatten()
        counts, edges = torch.histogram(values[values.isfinite()], 24)
        if edges[-1] > edges[0] and values.min() < values.max():
            heights = row - 0.8 * counts / counts.max()
            ax.stairs(array(heights), array(edges), baseline=row, fill=True, color="C0")
        else:
            ax.plot([float(values[0])] * 2, [row, row - 0.8], color="C0")
    ax.set_yticks(range(len(named)), named)
    ax.set(xlabel="value", ylim=(len(named) - 0.8, -1), title="parameters")
    ax.grid(axis="y")
    return ax


def input_fields(
    model: nn.Module,
    layer: nn.Module,
    x: Tensor,
    units: Sequence[Unit] | int = 16,
    *,
    norm: Normalize | None = None,
    ax: Axes | None = None,
) -> Axes:
    """``torchdnf.metrics.receptive_field`` of several units, each as a tile or a curve.

    A tile is cut to its unit's field, and without ``norm`` scaled by its own peak.
    An input with three channels is drawn in color, about gray. Of other channels, or of frames,
    the strongest is drawn.

    Args:
        units: the units, or how many to spread evenly over the channels.
        norm: the scale, for pictures that are to be compared.
    """
    return draw_input_fields(*receptive_fields(model, layer, x, units), norm, axes(ax))


def draw_input_fields(units: list[Unit], fields: Tensor, norm: Normalize | None, ax: Axes) -> Axes:
    fields = fields.cpu().double()
    if fields.ndim >= 4:
        shown = _cropped(tiles.strongest(fields))
        size = f"{shown.shape[1]} x {shown.shape[2]} round each field"
        if norm is None:
            peaks = shown.flatten(1).abs().amax(1).clamp(min=1e-300)
            shown = (shown.movedim(0, -1) / peaks).movedim(-1, 0)
            size = f"{size}, over its own peak"
        labels = [str(unit) for unit in units]
        tiles.draw(ax, tiles.wrapped(shown), norm or Normalize(-1, 1), labels=labels)
        ax.set_xlabel(size)
    else:
        lines = tiles.strongest(fields.reshape(len(fields), 1, -1, 1, fields.shape[-1]))[:, 0]
        curves(ax, torch.arange(lines.shape[1]), lines, norm)
        ax.set(xlabel="input", ylabel="gradient")
    ax.set_title("receptive fields in the input")
    return ax


def _cropped(fields: Tensor) -> Tensor:
    """``(count, height, width, ...)``, each cut to its own window. All windows have one size."""
    strength = fields.abs().reshape(*fields.shape[:3], -1).amax(3)
    visible = strength > _FAINT * strength.amax((1, 2), keepdim=True)
    for axis, hit in ((1, visible.any(2)), (2, visible.any(1))):
        size = fields.shape[axis]
        hit = hit.byte()
        first = hit.argmax(1)
        stop = size - hit.flip(1).argmax(1)
        # The median, so that one field that is spread all over does not shrink the others.
        spans = (stop - first)[hit.any(1).bool()]
        length = min(size, max(5, int(spans.median()) + 2)) if len(spans) else size
        peaks = strength.amax(3 - axis).argmax(1)
        middle = torch.where(stop - first <= length, (first + stop) // 2, peaks)
        starts = (middle - length // 2).clamp(0, size - length).tolist()
        pairs = zip(fields, starts, strict=True)
        fields = torch.stack([field.narrow(axis - 1, start, length) for field, start in pairs])
    return fields


def draw_taps(taps: Tensor, radius: int, norm: Normalize | None, ax: Axes) -> Axes:
    """``(C, sublayers, *offsets)``. Tiles reach ``radius`` cells either way, and at least 2."""
    taps = taps.detach().cpu().double()
    channels, sublayers, *sizes = taps.shape
    ax.set_title("lateral kernel")
    if len(sizes) == 1:
        ax.axhline(0, color="0.7", linewidth=0.8)
        curves(ax, torch.arange(sizes[0]) - center(sizes[0]), taps.flatten(0, 1), norm)
        ax.set(xlabel="offset (cells)", ylabel="weight")
        return ax
    radius = max(2, radius)
    taps = resize(taps, tuple(min(size, 2 * radius + 1) for size in sizes))
    norm = norm or own_norm(taps, True)
    each = "channel" if sublayers == 1 else "sublayer"
    height, width = taps.shape[-2:]
    if len(sizes) == 3:
        depths = torch.arange(taps.shape[2]) - center(taps.shape[2])
        kept = depths % math.ceil(len(depths) / _MOST_SLICES) == 0
        slices = taps[:, :, kept].flatten(0, 1)
        rows = tiles.wrapped(slices).flatten(1, 2) if len(slices) > 16 else slices
        tiles.draw(ax, rows, norm)
        ax.set_xticks(range(slices.shape[1]), map(str, depths[kept].tolist()))
        ax.set(xlabel=f"offset in depth; a slice is {height} x {width} cells", ylabel=each)
        return ax
    many = channels > 1 and sublayers > 1
    grid = taps if many and channels <= 16 else tiles.wrapped(taps.flatten(0, 1))
    tiles.draw(ax, grid, norm)
    each = "channel and sublayer" if many else each
    size = f"{height} x {width} cells"
    ax.set_xlabel(f"{size} for each {each}" if channels * sublayers > 1 else size)
    return ax


def draw_cross_taps(taps: Tensor, radius: int, norm: Normalize | None, ax: Axes) -> Axes:
    """``(receivers, senders, *offsets)``. A tile holds one row in 1-D, and a slice in 3-D."""
    sizes = tuple(min(size, 2 * max(2, radius) + 1) for size in taps.shape[2:])
    taps = resize(taps.detach().cpu().double(), sizes)
    each = " x ".join(map(str, sizes[-2:]))
    norm = norm or own_norm(taps, True)
    if len(sizes) == 1:
        taps = taps[:, :, None].expand(-1, -1, sizes[0], -1)
    elif len(sizes) == 3:
        taps = taps[:, :, center(sizes[0])]
        each = f"the middle {each}"
    tiles.draw(ax, taps, norm)
    ticks = range(0, len(taps), math.ceil(len(taps) / 16))
    ax.set(xticks=ticks, yticks=ticks, title="lateral kernel", ylabel="receiving channel")
    ax.set_xlabel(f"sending channel; a tile is {each} cells")
    return ax


def middle_row(taps: Tensor) -> Tensor:
    while taps.ndim > 3:
        taps = taps[:, :, center(taps.shape[2])]
    return taps


def radius_of(taps: Tensor) -> int:
    """Beyond it, along any axis, the weights are all but the same."""
    flat = taps.detach().cpu().flatten(0, 1).flatten(1)
    spans = [(torch.arange(size) - center(size)).abs() for size in taps.shape[2:]]
    radii = torch.stack(torch.meshgrid(*spans, indexing="ij")).amax(0).flatten()
    local = (flat - flat[:, radii == radii.max()].median(1, keepdim=True).values).abs()
    varies = (local > 0.01 * local.amax(1, keepdim=True)).any(0)
    return int((radii * varies).max())


def plain_parameters(module: nn.Module, trained: bool = False) -> Iterator[tuple[str, Tensor]]:
    for name, parameter in module.named_parameters():
        if parameter.numel() and (parameter.requires_grad or not trained):
            value = parameter.detach()
            yield name.replace("log_", ""), value.exp() if "log_" in name else value
