"""The pictures of ``torchdnf demo``."""

from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor
from torch.nn.functional import pad

from torchdnf import plot
from torchdnf.maps import Map
from torchdnf.maps.layers.sheet import HebbianSheet
from torchdnf.training.data.samples import DigitsData


class Chase(NamedTuple):
    """A clip's ``(T, H, W)`` input and field, and the ``(T, targets, 2)`` paths to follow."""

    frames: Tensor
    fields: Tensor
    paths: Tensor


class Journey(NamedTuple):
    """A ``(T, 2)`` velocity, the field's last rate, and the ``(T, 2)`` path of its bump."""

    velocity: Tensor
    field: Tensor
    path: Tensor


def four_kinds(one: Chase, four: Chase, journey: Journey, som: Map, digits: DigitsData) -> Figure:
    """A column for each kind of model, with its input above its answer."""
    figure = Figure((11, 6.3), layout="constrained")
    attention, local, velocity, learner = figure.subplots(2, 4).T
    _draw(one, 40, *attention)
    _draw(four, 40, *local)

    across, down = journey.velocity.flip(1)[::100].T
    row, column = torch.unravel_index(torch.arange(len(across)), (5, 5))
    velocity[0].quiver(column, row, across, down, angles="xy", pivot="mid", width=0.015, scale=22)
    velocity[0].set(xlim=(-1, 5), ylim=(5, -1), aspect="equal")
    velocity[1].imshow(journey.field, cmap="magma")
    velocity[1].plot(*journey.path.flip(1).T, color="cyan")

    samples = torch.cat([x for x, _ in digits.val_dataloader()]).view(-1, 8, 8)
    for ax, images in zip(learner, (samples, som.prototypes[::2, ::2]), strict=True):
        tiles = pad(images.reshape(-1, 8, 8)[:49], (0, 0, 0, 1)).view(7, 7, 9, 8)
        ax.imshow(tiles.transpose(1, 2).reshape(63, 56), cmap="gray", extent=(0, 1, 1, 0))

    for (above, below), name, given, done in (
        (attention, "Attention field", "a target (ring) among look-alikes", "holds the target"),
        (local, "Local inhibition", "four targets, on a larger sheet", "holds all four"),
        (velocity, "Velocity field", "one velocity after another", "adds them up to a path"),
        (learner, "Self-organizing map", "digits with no labels", "sorts them by likeness"),
    ):
        above.set_title(name, fontsize=16, fontweight="bold")
        above.set_xlabel(given, fontsize=11.5)
        below.set_xlabel(done, fontsize=14)
    attention[0].set_ylabel("Input", fontsize=16)
    attention[1].set_ylabel("The model", fontsize=16)
    for ax in figure.axes:
        ax.set(xticks=[], yticks=[])
    return figure


def a_layer(digit: Chase) -> Figure:
    figure = Figure((10, 5.6), layout="constrained")
    figure.suptitle("Behind a CNN, a field follows one 3 (ring) among other digits")
    for time, (above, below) in zip((10, 20, 30, 40), figure.subplots(2, 4).T, strict=True):
        _draw(digit, time, above, below)
        above.set_title(f"frame {time}")
    return figure


def a_map(som: Map, digits: DigitsData) -> Figure:
    x, labels = (torch.cat(part) for part in zip(*digits.train_dataloader(), strict=True))
    figure = Figure((13, 4), layout="constrained")
    fields, distances, classes = figure.subplots(1, 3)
    plot.receptive_fields(som, ax=fields)
    plot.u_matrix(som, ax=distances)
    plot.label_map(som, x.flatten(1), labels, ax=classes)
    return figure


def a_cortex(sheet: HebbianSheet) -> Figure:
    figure = Figure((13, 6.4), layout="constrained")
    fields, orientations = figure.subplots(1, 2)
    plot.receptive_fields(sheet, ax=fields)
    plot.orientation_map(sheet, ax=orientations)
    return figure


def _draw(chase: Chase, time: int, above: Axes, below: Axes) -> None:
    for ax, shown in ((above, chase.frames[time]), (below, chase.fields[time])):
        ax.imshow(shown, cmap="magma", vmin=0, vmax=min(1, float(shown.max())))
        ax.set(xticks=[], yticks=[], autoscale_on=False)
        for row, column in chase.paths[time].tolist():
            ax.add_patch(Circle((column, row), 4.5, color="cyan", fill=False, linewidth=2))
