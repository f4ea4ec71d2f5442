"""The pictures of ``torchdnf demo``."""

from typing import NamedTuple

import torch
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Circle
from torch import Tensor

from torchdnf import plot
from torchdnf.maps import Map
from torchdnf.training.samples import DigitsData


class Chase(NamedTuple):
    """A clip's ``(T, H, W)`` input and field, and the target's ``(T, 2)`` path."""

    frames: Tensor
    fields: Tensor
    path: Tensor


def three_uses(digit: Chase, crowd: Chase, som: Map) -> Figure:
    figure = Figure((12.6, 4.5), layout="constrained")
    left, middle, right = figure.subfigures(1, 3, squeeze=False, wspace=0.04)[0]
    _draw(digit, left, "A layer in your model\nbehind a CNN, it follows one 3 (ring)")
    _draw(crowd, middle, "Trained with Lightning\nit holds one blob among 26")
    plot.receptive_fields(som, ax=right.add_subplot()).set_title("")
    right.suptitle("Receptive fields in TensorBoard\nhere of a map that a field organized")
    return figure


def a_map(som: Map, digits: DigitsData) -> Figure:
    x, labels = (torch.cat(part) for part in zip(*digits.train_dataloader(), strict=True))
    figure = Figure((13, 4), layout="constrained")
    fields, distances, classes = figure.subplots(1, 3)
    plot.receptive_fields(som, ax=fields)
    plot.u_matrix(som, ax=distances)
    plot.label_map(som, x.flatten(1), labels, ax=classes)
    return figure


def _draw(chase: Chase, panel: SubFigure, title: str) -> None:
    panel.suptitle(title)
    for time, pair in zip((10, 40), panel.subplots(2, 2).T, strict=True):
        for ax, shown, label in zip(pair, chase, ("input", "field"), strict=False):
            ax.imshow(shown[time], cmap="magma", vmin=0, vmax=min(1, float(shown[time].max())))
            row, column = chase.path[time].tolist()
            ax.set(xticks=[], yticks=[], ylabel=label if time == 10 else "", autoscale_on=False)
            ax.add_patch(Circle((column, row), 4.5, color="cyan", fill=False))
        pair[1].set_xlabel(f"frame {time}")
