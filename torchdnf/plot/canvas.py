"""What all plots share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import AsinhNorm
from torch import Tensor


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that drawing on given axes needs no display

    return plt.subplots(layout="constrained")[1]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def color_bar(ax: Axes, colors: ScalarMappable) -> None:
    """With an arrow at an end that some values lie beyond."""
    values: np.ndarray = np.ma.asarray(colors.get_array()).filled(np.nan)
    norm = colors.norm
    low, high = colors.get_clim()
    ends = "neither"
    if (values < low).any():
        ends = "min"
    if (values > high).any():
        ends = "both" if ends == "min" else "max"
    bar = ax.figure.colorbar(colors, ax=ax, fraction=0.046, pad=0.02, extend=ends)
    if isinstance(norm, AsinhNorm):
        bar.set_ticks(round_ticks(norm), labels=[f"{tick:g}" for tick in round_ticks(norm)])
        bar.minorticks_off()


def round_ticks(norm: AsinhNorm) -> list[float]:
    even = norm.inverse(np.linspace(0.03 if norm.vmin else 0, 0.97, 7 if norm.vmin else 5))
    small = norm.linear_width / 100
    ticks = {float(f"{tick:.1g}") if abs(tick) > small else 0.0 for tick in even}
    return sorted(tick for tick in ticks if abs(tick) <= (norm.vmax or 0))


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")
