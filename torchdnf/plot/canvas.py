"""What all plots share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from torch import Tensor


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that drawing on given axes needs no display

    return plt.subplots(layout="constrained")[1]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def color_bar(ax: Axes, colors: ScalarMappable) -> None:
    ax.figure.colorbar(colors, ax=ax, fraction=0.046, pad=0.02)


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")
