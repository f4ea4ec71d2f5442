"""The pictures and numbers that go to TensorBoard, by tag."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import AsinhNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor, nn

from torchdnf import metrics, plot
from torchdnf.core.modules import tensors
from torchdnf.core.rates import Sigmoid
from torchdnf.engine import health, host
from torchdnf.fields.cell import Cell
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.maps import Map
from torchdnf.maps.layers.sheet import HebbianSheet
from torchdnf.maps.rules.field import SILENCE
from torchdnf.metrics.orientation import as_map, shape_of_images, tunings
from torchdnf.metrics.receptive import Unit
from torchdnf.plot import weights
from torchdnf.plot.canvas import color_bar
from torchdnf.plot.examples import Examples
from torchdnf.plot.maps import as_images, draw_orientations, draw_sheet, unit_values
from torchdnf.plot.scales import Scales, limits

_LEAST_SIDE = 5  # fewer features that happen to make a square are taken for a table's columns
_ORIENTED = 0.2  # a selectivity. Round blobs have about 0.1, and edges or strokes 0.4 or more.
_MOST_CHANNELS = 16
_MOST_NEURONS = 100
_MOST_PLANES = 64  # more could be neither labeled nor told apart
_MOST_FIELDS = 12  # of a sheet, along an axis
# TensorBoard shrinks a picture to some 330 pixels, so figures are about 5 inches wide for their
# text to stay readable, and have enough dots for a closer look.
_DPI = 130
_BAR = 0.7  # the inches that a color bar takes, right of its picture
_MOST_PROJECTED_SAMPLES = 500
_MOST_PROJECTED_UNITS = 4096
_MOST_PROJECTED_AXES = 64


class Embedding(NamedTuple):
    """The arguments of ``SummaryWriter.add_embedding``."""

    mat: np.ndarray
    metadata: list[list[str]]
    metadata_header: list[str]
    label_img: Tensor | None


# A tensor stands for its histogram.
Item = Figure | float | Tensor | Embedding
Items = Iterator[tuple[str, Item]]
Field = Cell | NormalizedFieldCell


def image_shape_of(som: Map, given: Sequence[int] | None) -> Sequence[int] | None:
    """Of prototypes that are to be drawn as images."""
    shape = shape_of_images(som, given)
    return shape if given or (min(shape[1:]) >= _LEAST_SIDE and not som.period) else None


def of_prototypes(
    som: Map,
    x: Tensor,
    image_shape: Sequence[int] | None,
    scales: Scales,
    examples: Examples | None,
) -> Items:
    """The scales come from the samples, since the first prototypes say little of the last."""
    som, x = host.twin(som, x)
    yield from _of_prototypes(som, x, _some_rows(som, x), image_shape, scales, examples)


def _of_prototypes(
    som: Map,
    x: Tensor,
    rows: Tensor,
    image_shape: Sequence[int] | None,
    scales: Scales,
    examples: Examples | None,
) -> Items:
    if image_shape is not None:
        draw = partial(plot.receptive_fields, som, image_shape, norm=_shades(rows, scales))
        yield "receptive_fields", _drawn(draw, scales, (5, 5), right=0.15)
    elif examples is not None and examples.images is not None:
        draw = partial(plot.nearest_samples, som, examples.samples.cpu(), examples.images)
        yield "nearest_samples", _drawn(draw, scales, (5, 5), right=0.15)
    elif som.in_features <= _MOST_PLANES:
        yield from _of_features(som, x, rows, scales)


def of_sheet(sheet: HebbianSheet, scales: Scales) -> Items:
    # The weights of a unit sum to 1, and a learned field peaks at some eight times their mean.
    top = 8 / sheet.weights[0, 0].numel()
    draw = partial(draw_sheet, sheet, _MOST_FIELDS, Normalize(-top, top))
    yield "receptive_fields", _drawn(draw, scales, (5, 5.2), right=0.15)
    if sheet.kernel_size > 1:
        yield from _of_orientations(*as_map(sheet, None), scales)
    yield "histograms/threshold", sheet.threshold


def _of_orientations(som: Map, image_shape: Sequence[int] | None, scales: Scales) -> Items:
    found = metrics.orientation_map(som, image_shape)
    yield (
        "orientation_map",
        _drawn(partial(draw_orientations, som, found), scales, (5, 4.7), right=_BAR),
    )
    yield "selectivity", float(found.selectivity.mean())
    yield "pinwheels", float(len(found.pinwheels))


def _some_rows(som: Map, x: Tensor) -> Tensor:
    return som.in_prototype_units(x[:: 1 + len(x) // 1000]).nan_to_num().float()


def _of_labels(som: Map, examples: Examples, scales: Scales) -> Items:
    if examples.labels is None:
        return
    known = examples.labels >= 0
    labels = examples.labels[known].long()
    if 1 < len(labels.unique()) <= max(20, len(labels) // 2):  # or else they number the items
        draw = partial(plot.label_map, som, examples.samples.cpu()[known], labels)
        yield "label_map", _drawn(draw, scales, (4.6, 4), right=0.85)


def of_map(
    som: Map,
    x: Tensor,
    image_shape: Sequence[int] | None,
    scales: Scales | None = None,
    examples: Examples | None = None,
) -> Items:
    som, x = host.twin(som, x)
    scales = scales or Scales()
    units = int(som.alive.sum())
    rows = _some_rows(som, x)
    yield from _of_prototypes(som, x, rows, image_shape, scales, examples)
    if (som.period and som.in_features == 1) or _are_oriented(som, image_shape):
        yield from _of_orientations(som, image_shape, scales)
    if examples is not None:
        yield from _of_labels(som, examples, scales)
    gaps = metrics.u_matrix(som)
    draw = partial(unit_values, som, gaps, "U-matrix", "bone_r", _ridges(som, gaps, rows, scales))
    yield "u_matrix", _drawn(draw, scales, (4.6, 4), right=_BAR)
    nearest, distances = som.nearest_units(x, min(2, units))
    shares = nearest[:, 0].bincount(minlength=som.alive.numel()) * (units / len(x))
    draw = partial(unit_values, som, shares, "hits, over an even share", "viridis", Normalize(0, 4))
    yield "hit_map", _drawn(draw, scales, (4.6, 4), right=_BAR)
    yield "quantization_error", float(distances.double().mean())
    if units > 1:
        yield "topographic_error", float((~som.unit_lattice.adjacent(*nearest.T)).double().mean())
    yield "histograms/prototypes", som.flat_prototypes[:: 1 + som.prototypes.numel() // 2**20]


def _are_oriented(som: Map, image_shape: Sequence[int] | None) -> bool:
    """Whether the typical prototype is an image with stripes or an edge, by a sample of them."""
    if not image_shape or min(image_shape[-2:]) < 2:
        return False
    some = som.flat_prototypes[som.alive.flatten()][:: 1 + som.alive.numel() // 128]
    return bool(
        tunings(some.view(-1, *shape_of_images(som, image_shape))).abs().median() > _ORIENTED
    )


def _of_features(som: Map, x: Tensor, rows: Tensor, scales: Scales) -> Items:
    features = enumerate(som.in_data_units(rows).T)
    ranges = [scales.span(f"feature {index}", limits(values)) for index, values in features]
    ranges = [(-som.period / 2, som.period / 2)] * len(ranges) if som.period else ranges
    if som.in_features == 1:
        colors = "hsv" if som.period else "viridis"
        values = som.in_data_units(som.prototypes)
        draw = partial(unit_values, som, values, "prototypes", colors, Normalize(*ranges[0]))
        yield "receptive_fields", _drawn(draw, scales, (5, 4.4), right=_BAR)
        return
    draw = partial(plot.component_planes, som, ranges=ranges)
    yield "component_planes", _drawn(draw, scales, (5, 4.4), right=_BAR)
    if som.in_features == 2:
        yield "receptive_fields", _drawn(partial(plot.mesh, som, x), scales, (5, 5))


def _shades(rows: Tensor, scales: Scales) -> Normalize:
    values = rows.flatten()[:: 1 + rows.numel() // 2**20]
    low, high = values.quantile(rows.new_tensor([0.005, 0.995])).tolist()
    if low < 0 and abs(values.mean()) < (high - low) / 100:  # then zero is the middle gray
        low, high = (low - high) / 2, (high - low) / 2
    return Normalize(*scales.span("prototypes", (low, high)))


def _ridges(som: Map, gaps: Tensor, rows: Tensor, scales: Scales) -> Normalize:
    """Units lie about as far apart as that many samples do, unless the data are thinner."""
    some = rows[:: max(1, len(rows) // som.alive.numel())]
    apart = som.sample_space.table(some, some).kthvalue(min(9, len(some))).values.quantile(0.75)
    usual = gaps.nanmedian() if som.samples_seen > 0 else 0.0
    return Normalize(*scales.span("u_matrix", (0.0, max(float(apart), 2 * float(usual)))))


def of_embedding(som: Map, x: Tensor, image_shape: Sequence[int] | None) -> Embedding:
    """Prototypes and samples together, each with the place of its unit."""
    som, x = host.twin(som, x)
    x = x[:: math.ceil(len(x) / _MOST_PROJECTED_SAMPLES)]
    units = som.alive.flatten().nonzero()[:, 0]
    units = units[:: math.ceil(len(units) / _MOST_PROJECTED_UNITS)]
    rows = torch.cat([som.flat_prototypes[units], som.in_prototype_units(x).nan_to_num()]).cpu()
    places = torch.cat([som.unit_lattice.indices(units), som.winner(x)]).tolist()
    kinds = ["prototype"] * len(units) + ["sample"] * len(x)
    metadata = [[kind, *map(str, place)] for kind, place in zip(kinds, places, strict=True)]
    header = ["kind", *["plane", "row", "column"][-len(som.shape) :]]
    square = image_shape is not None and image_shape[-1] == image_shape[-2] <= 64
    sprites = as_images(rows, shape_of_images(som, image_shape), None) if square else None
    points = rows.double()
    if min(points.shape) > _MOST_PROJECTED_AXES:
        points = (points - points.mean(0)) @ torch.pca_lowrank(points, _MOST_PROJECTED_AXES)[2]
    digits = 4 - int(np.log10(float((points - points.mean(0)).abs().median()) or 1))
    return Embedding(points.numpy().round(digits), metadata, header, sprites)


def of_field(
    cell: Field,
    x: Tensor | None,
    state: Any,
    scales: Scales | None = None,
    image: Tensor | None = None,
) -> Items:
    """Channels of a batch's first item, beside the model's input ``image``."""
    health.require_finite(cell, state, tensors(x))
    scales = scales or Scales()
    shown = {}
    if x is not None:
        # A map silences its gaps and lesions with an input that would swamp the scale.
        shown["input"] = x.masked_fill(x < SILENCE / 2, torch.nan)
    if isinstance(cell, NormalizedFieldCell):
        shown["belief"] = state.u.exp()
    else:
        shown |= {"potential": state.u, "rate": cell.output_of(state)}
    panels = len(shown) if image is None else len(shown) + 1
    size = 5.4, 2.5 * math.ceil(panels / 2)
    tiles = math.prod(state.u.shape[1 : -cell.ndim])  # channels, and sublayers if it has any
    stride = min(state.u.shape[1], math.ceil(tiles / _MOST_CHANNELS))
    figure = _figure(*size) if cell.ndim == 1 or stride > 1 else _laid_out(size, right=0.6)
    axes = [figure.add_subplot(math.ceil(panels / 2), 2, 1 + panel) for panel in range(panels)]
    if image is not None:
        picture = as_images(image[None], image.shape, None)[0].permute(1, 2, 0)
        ax = axes.pop(0)
        ax.imshow(picture.expand(-1, -1, 3).numpy())
        ax.set(xticks=[], yticks=[], title="the model's input")
    if stride > 1:
        figure.suptitle(f"one channel in {stride}")
    for ax, (title, value) in zip(axes, shown.items(), strict=True):
        fields = value[0, ::stride].reshape(-1, *value.shape[-cell.ndim :])
        signed = title in ("input", "potential")
        norm = scales.norm(title, fields, True) if signed else _output_norm(cell, fields, scales)
        plot.activity(fields.squeeze(0), ndim=cell.ndim, title=title, norm=norm, ax=ax)
    yield "activity", _noted(figure, scales)


def of_kernels(kernels: dict[str, Tensor], scales: Scales, across: Sequence[str]) -> Items:
    """Those that are named in ``across`` connect channels."""
    for name, taps in kernels.items():
        radius = scales.span(f"{name}/radius", (-1, 1.25 * weights.radius_of(taps)), 0.25)[1]
        tiles = weights.draw_cross_taps if name in across else weights.draw_taps
        draw = partial(tiles, taps, round(radius), scales.norm(name, taps, True))
        size = (5.4, 5) if taps.shape[0] * taps.shape[1] > 16 else (5, 4)
        has_ticks = name in across or taps.ndim != 4
        yield name, _drawn(draw, scales, size, name, right=None if has_ticks else _BAR)


def of_sequence(module: nn.Module, name: str, outputs: Tensor, scales: Scales) -> Figure:
    outputs = outputs.exp() if isinstance(module, NormalizedFieldCell) else outputs
    norm = _output_norm(module, outputs, scales, name)
    draw = partial(plot.activity_over_time, outputs, title=name, norm=norm)
    height = 0.7 * outputs.shape[1] + (1 if outputs.ndim == 3 else 0)
    return _drawn(draw, scales, (5.6, 1.3 + min(height, 6)))


def of_input_fields(root: str, units: list[Unit], fields: Tensor, scales: Scales) -> Figure:
    draw = partial(weights.draw_input_fields, units, fields, None)
    return _drawn(draw, scales, (5, 4.7), f"receptive fields in the input of {root}")


def of_measured_fields(fields: metrics.MeasuredFields, scales: Scales) -> Items:
    yield "measured_fields", _drawn(partial(plot.measured_fields, fields), scales, (4.8, 4.8))
    radius = fields.radii.nanmean()
    if not radius.isnan():
        yield "measured_radius", float(radius)


def of_parameters(module: nn.Module) -> Items:
    for name, values in weights.plain_parameters(module, trained=True):
        yield f"parameters/{name}", float(values.float().mean())
        if values.numel() > 1:
            yield f"histograms/{name}", values
    if isinstance(module, NormalizedFieldCell):
        yield "parameters/speed", float(module.shift.norm(dim=2).mean())
        yield "parameters/persistence", float(module.coupling.diagonal(dim1=1, dim2=2).mean())
        yield "parameters/jump", float(module.jump.mean())


def of_weights(learned: Tensor, scales: Scales) -> Figure:
    """``(receivers, senders)``, of the first trial and channel."""
    figure = _figure(5.4, 4.4)
    ax = figure.add_subplot()
    learned = learned.float().cpu()
    image = ax.imshow(learned, "RdBu_r", scales.norm("weights", learned, True), aspect="auto")
    color_bar(ax, image)
    ax.set(title="learned weights", xlabel="sender", ylabel="receiver")
    ax.locator_params(integer=True, min_n_ticks=1)
    return _noted(figure, scales)


def of_tuning_curves(rates: Tensor) -> Figure:
    """``(neurons, *space)``, each as a share of its highest. On a line they are sorted by that."""
    rates = rates.detach().float().cpu()
    highest, peaks = rates.flatten(1).max(1)
    shares = rates / highest.view(-1, *[1] * (rates.ndim - 1))
    ax = _figure(5.4, 4.8).add_subplot()
    if rates.ndim == 2:
        image = ax.imshow(
            shares[peaks.argsort(stable=True)], "magma", Normalize(0, 1), aspect="auto"
        )
        ax.figure.colorbar(image, ax=ax)
        ax.set(xlabel="place, in cells", ylabel="neuron, by its best place", yticks=[])
    else:
        plot.activity(shares[:_MOST_NEURONS], ndim=rates.ndim - 1, norm=Normalize(0, 1), ax=ax)
        ax.set(xlabel=f"a tile for each of the first {min(len(rates), _MOST_NEURONS)} neurons")
    ax.set_title("rate, as a share of each neuron's highest")
    return cast(Figure, ax.figure)


def of_belief(belief: Tensor, path: Tensor, boundary: Sequence[str]) -> Figure:
    """A ``(T, *space)`` belief along each axis over time, and the ``(T, ndim)`` true path."""
    figure = _figure(5.6, 0.7 + 1.5 * len(boundary))
    axes = figure.subplots(len(boundary), sharex=True, squeeze=False)[:, 0]
    for axis, (ax, edge) in enumerate(zip(axes, boundary, strict=True)):
        along = belief.movedim(1 + axis, 0)[..., None].flatten(2).sum(2).float().cpu()
        # One scale at every step, on which a broad belief still shows.
        image = ax.imshow(along, "magma", PowerNorm(0.5, 0, 1), aspect="auto", origin="lower")
        true = path[:, axis].float().cpu()
        true = (true + 0.5) % len(along) - 0.5 if edge == "circular" else true
        ax.plot(true.numpy(), ".", color="cyan", markersize=3, label="true position")
        ax.set(ylabel=f"axis {axis}, in cells")
    axes[0].legend(loc="upper right")
    axes[-1].set(xlabel="frame")
    figure.colorbar(image, ax=axes, label="belief")
    return figure


def of_keypoints(beliefs: Tensor, found: Tensor, labels: Tensor) -> Figure:
    """``(stages, keypoints, H, W)`` beliefs. A line joins each position to its label."""
    figure = _figure(0.9 + 1.6 * len(beliefs), 2.4)
    labels = labels.float().cpu()
    axes = figure.subplots(1, len(beliefs), subplot_kw={"xticks": [], "yticks": []})
    titles = "detector", "after the field", "after the filter"
    for ax, title, belief, places in zip(axes, titles, beliefs, found.float().cpu(), strict=False):
        image = ax.imshow(belief.amax(0).float().cpu().numpy(), "magma", PowerNorm(0.4, 0, 0.5))
        rows, columns = torch.stack([labels, places]).numpy().transpose(2, 0, 1)
        ax.plot(columns, rows, color="white", linewidth=1)
        ax.plot(columns[0], rows[0], "+", color="cyan", label="label")
        ax.plot(columns[1], rows[1], ".", color="lime", label="found")
        ax.set_title(title)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.colorbar(image, ax=axes, label="belief")
    return figure


def of_views(pictures: Tensor, belief: Tensor, truth: Tensor, boxes: Tensor) -> Figure:
    """Up to four views of a video, with the true box and ours, above the belief in each."""
    rows = range(0, len(pictures), math.ceil(len(pictures) / 4))
    figure = _figure(5.6, 3.0)
    edge = belief.shape[1] - 0.5
    grid = figure.subplots(2, len(rows), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for row, (above, below) in zip(rows, grid.T, strict=True):
        above.imshow(pictures[row].permute(1, 2, 0).byte().numpy(), extent=(-0.5, edge, edge, -0.5))
        image = below.imshow(belief[row].float().numpy(), "magma", PowerNorm(0.4, 0, 0.5))
        for ax, box, color in (
            (above, truth, "cyan"),
            (above, boxes, "red"),
            (below, truth, "cyan"),
        ):
            y, x, height, width = box[row].tolist()
            corner = x - width / 2, y - height / 2
            ax.add_patch(Rectangle(corner, width, height, fill=False, color=color))
    figure.suptitle("The true box in cyan, and the tracker's in red")
    figure.colorbar(image, ax=grid[1], label="belief")
    return figure


def log(writers: Sequence[Any], tag: str, item: Item, step: int) -> None:
    """Each writer has the methods of a ``SummaryWriter``."""
    pixels = _rendered(item) if isinstance(item, Figure) else None
    for writer in writers:
        if pixels is not None:
            writer.add_image(tag, pixels, step, dataformats="HWC")
        elif isinstance(item, Embedding):
            writer.add_embedding(**item._asdict(), global_step=step, tag=tag)
        elif isinstance(item, Tensor):
            writer.add_histogram(tag, item.detach().cpu().double().numpy(), step, bins=30)
        else:
            writer.add_scalar(tag, item, step)


def _rendered(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _output_norm(
    module: nn.Module, values: Tensor, scales: Scales, name: str = "rate"
) -> Normalize:
    if isinstance(module, NormalizedFieldCell):  # on which a broad belief still shows
        return AsinhNorm(0.003, 0, 1)
    bounded = (
        type(getattr(module, "rate", None)) is Sigmoid and 0 <= values.min() <= values.max() <= 1
    )
    return Normalize(0, 1) if bounded else scales.norm(name, values)


def _drawn(
    draw: Callable[..., Any],
    scales: Scales,
    size: tuple[float, float],
    title: str = "",
    right: float | None = None,
) -> Figure:
    """``right`` is the margin of a picture with no ticks, whose layout needs no search."""
    figure = _figure(*size) if right is None else _laid_out(size, right)
    ax = draw(ax=figure.add_subplot())
    ax.set_title(title or ax.get_title(), y=None if right is None else 1)
    return _noted(figure, scales)


def _laid_out(size: tuple[float, float], right: float) -> Figure:
    """With margins in inches, since matplotlib's search for them takes half of a picture's time."""
    width, height = size
    figure = Figure(size, dpi=_DPI)
    figure.set_layout_engine("none")  # whatever the user's own style asks for
    figure.subplots_adjust(0.15 / width, 0.45 / height, 1 - right / width, 1 - 0.35 / height, 0.3)
    return figure


def _noted(figure: Figure, scales: Scales) -> Figure:
    if scales.widened:
        figure.supxlabel("The values outgrew their scale, which is wider from here on.", size=9)
    scales.widened = False
    return figure


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=_DPI, layout="compressed")
