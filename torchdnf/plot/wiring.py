"""The diagram of an architecture."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from torchdnf.architecture import Architecture, Convolve, Hebbian, MemoryTrace, Product, Scale
from torchdnf.core.grid import center
from torchdnf.fields.cell import Cell
from torchdnf.plot.canvas import axes, literal

_COLORS = {1: "tab:green", -1: "tab:red", 0: "0.75"}


def wiring(model: Architecture, *, ax: Axes | None = None) -> Axes:
    """Fields and sources round a circle, with an arrow for each chain of projections.

    An arrow is green if the chain excites at offset 0, red if it inhibits, and gray if it is off.
    """
    ax = axes(ax)
    wires = model.resolved_wires()
    kinds = (Cell, MemoryTrace, Hebbian, Product)
    nodes = [
        name for name, part in model.items() if isinstance(part, kinds) or not wires[name].sources
    ]

    def senders(name: str, sign: int, passed: frozenset[str]) -> Iterator[tuple[str, int]]:
        for source, _ in wires[name].sources:
            if source in nodes:
                yield source, sign
            elif source not in passed:
                onward = sign * _sign(model[source], wires[source].input_shape)
                yield from senders(source, onward, passed | {source})

    angles = np.pi / 2 + 2 * np.pi * np.arange(len(nodes)) / max(1, len(nodes))
    places = dict(zip(nodes, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    boxes = {}
    for name in nodes:
        style = {
            "boxstyle": "round",
            "facecolor": "lightblue" if isinstance(model[name], Cell) else "white",
        }
        text = f"{literal(name)}\n{' x '.join(map(str, wires[name].output_shape))}"
        size = 9 if len(nodes) < 16 else 5
        x, y = places[name]
        boxes[name] = ax.text(x, y, text, ha="center", va="center", size=size, bbox=style, zorder=4)
    for name in nodes:
        for source, sign in dict.fromkeys(senders(name, 1, frozenset())):
            arrow = {
                "arrowstyle": "-|>",
                "color": _COLORS[sign],
                "patchB": boxes[name].get_bbox_patch(),
            }
            start = places[source]
            end = places[name]
            bend = 0.15 + 0.07 * sign
            if source == name:  # a loop on the outer side
                start, end = (1.12 * start + side * start[::-1] * [1, -1] for side in (0.08, -0.08))
                bend = 2.2 + 0.5 * sign
            ax.annotate("", end, start, arrowprops=arrow | {"connectionstyle": f"arc3,rad={bend}"})
    ax.set(xlim=(-1.45, 1.45), ylim=(-1.4, 1.4), aspect="equal")
    ax.set_axis_off()
    return ax


def _sign(part: object, shape: tuple[int, ...]) -> int:
    if isinstance(part, Convolve):
        taps = part.kernel.taps(shape, part.boundary).flatten(0, -len(shape) - 1)[0]
        return int(taps[tuple(map(center, taps.shape))].sign())
    return int(part.amplitude.mean().sign()) if isinstance(part, Scale) else 1
