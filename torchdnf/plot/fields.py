"""Pictures of fields."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torchdnf.core.grid import Boundary, center
from torchdnf.core.kernels import Kernel
from torchdnf.plot.canvas import array, axes, color_bar


def activity(field: Tensor, *, title: str = "", ax: Axes | None = None) -> Axes:
    """One field: a curve, an image, or a volume's maximum over its depth.

    Args:
        field: ``(*space)``, such as ``rate[0, 0]``. Negative values get a scale centered on zero.
    """
    if not 1 <= field.ndim <= 3:
        raise ValueError(f"expected one field, (*space), got {tuple(field.shape)}; use rate[0, 0]")
    ax, values = axes(ax), array(field.amax(0) if field.ndim == 3 else field)
    if values.ndim == 1:
        ax.plot(values)
        ax.set_xlabel("unit")
    else:
        limit = np.abs(values[np.isfinite(values)]).max(initial=1e-12)
        signed = (values < 0).any()
        image = ax.imshow(values, "RdBu_r" if signed else "magma", vmin=-limit * signed, vmax=limit)
        color_bar(ax, image)
        ax.set(xticks=[], yticks=[])
    ax.set_title(title)
    return ax


def kernel(
    kernel: Kernel, shape: Sequence[int], boundary: Boundary = "circular", *, ax: Axes | None = None
) -> Axes:
    """A kernel's weights along the last axis of a field of this shape, one curve per channel."""
    ax, taps = axes(ax), array(kernel.taps(shape, boundary))
    lines = taps
    while lines.ndim > 2:
        lines = lines[:, center(lines.shape[1])]
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(np.arange(lines.shape[1]) - center(lines.shape[1]), lines.T)
    ax.set(xlabel="offset (cells)", ylabel="weight", title="lateral kernel")
    return ax
