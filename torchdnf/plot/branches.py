"""Bifurcation diagrams."""

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torchdnf.analysis import Branch
from torchdnf.plot.canvas import array, axes


def branch(found: Branch, heights: Tensor | None = None, *, ax: Axes | None = None) -> Axes:
    """Steady states against their parameter: solid where stable, dashed where not.

    Dots mark the folds, and dotted lines the Hopf points.

    Args:
        found: from ``analysis.branch``. Several may share the axes.
        heights: ``(N,)``, what to show of each state. By default its highest potential.
    """
    ax = axes(ax)
    values = array(found.values)
    stable = array(found.stable) > 0
    shown = array(found.states.u.flatten(1).amax(1) if heights is None else heights)
    if shown.shape != values.shape:
        raise ValueError(f"heights must be {values.shape}, one for each point, got {shown.shape}")
    labels = ax.get_legend_handles_labels()[1]
    beside_unstable = np.convolve(~stable, [1, 1, 1])[1:-1] > 0  # so that the two lines meet
    turns = 1 + np.flatnonzero(np.diff(values)[1:] * np.diff(values)[:-1] < 0)
    for label, style, at in (
        ("stable", "C0-", stable),
        ("unstable", "C3--", beside_unstable),
        ("fold", "ko", np.isin(np.arange(len(values)), turns)),
    ):
        if at.any():
            ax.plot(
                values, np.where(at, shown, np.nan), style, label=None if label in labels else label
            )
    if found.hopf_points is not None:
        for value in array(found.hopf_points):
            is_new = "Hopf point" not in ax.get_legend_handles_labels()[1]
            ax.axvline(value, color="0.5", linestyle=":", label="Hopf point" if is_new else None)
    ax.set(xlabel=found.name, ylabel="highest potential" if heights is None else None)
    ax.legend()
    return ax
