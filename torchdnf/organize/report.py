"""One HTML file that needs nothing else. All text in it is escaped."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from torchdnf import plot
from torchdnf.maps import Map
from torchdnf.organize.exports import Findings
from torchdnf.plot.maps import categories
from torchdnf.readers.dataset import Dataset

_MOST_PLANES = 24
_MOST_DRAWN = 100_000
_STYLE = """body { font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto;
padding: 0 1rem; color: #222; overflow-wrap: anywhere }
figure { display: inline-block; margin: .5rem; vertical-align: top; width: min-content }
figcaption { color: #555; font-size: .85rem; padding: 0 .5rem }
li { list-style: none; color: #222 } ul { padding: 0; columns: 2; margin: .3rem 0 }
table { border-collapse: collapse } td, th { padding: .2rem 1.5rem .2rem 0; text-align: left;
border-bottom: 1px solid #ddd }"""


def write_report(
    path: Path,
    title: str,
    som: Map,
    data: Dataset,
    found: Findings,
    errors: dict[str, float],
) -> None:
    known = found.known
    distances = found.distances
    samples = np.flatnonzero(known)
    facts = {
        "Samples": f"{len(known):,}",
        "Features": f"{som.in_features:,}" + ("" if som.center is None else ", standardised"),
        "Map": f"{type(som).__name__}, {' × '.join(map(str, som.shape))}, {som.lattice}",
        **{name: f"{value:.4g}" for name, value in errors.items()},
    }
    worst = distances.topk(min(10, len(distances)))
    outliers = [
        [row + 1, *(cells[row] for cells in data.text.values()), f"{distance:.4g}"]
        for row, distance in zip(samples[worst.indices.numpy()], worst.values, strict=True)
    ]
    roles = dict.fromkeys(data.features, "used")
    roles |= {name: f"not used: {why}" for name, why in data.unused.items()}
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        f"<style>{_STYLE}</style><h1>{escape(title)}</h1>",
        _table([], facts.items()),
        *(f"<p>{escape(note)}</p>" for note in data.notes),
        "<h2>The map</h2>",
        *_overview(som, data, found, samples[:: 1 + len(samples) // _MOST_DRAWN]),
        *_features(som, data),
        "<h2>The samples that fit worst</h2>",
        _table(["Sample", *data.text, "Distance"], outliers),
        "<h2>Columns</h2>" + _table([], roles.items()) if roles else "",
    ]
    path.write_text("\n".join(parts), encoding="utf-8", errors="replace")


def _overview(som: Map, data: Dataset, found: Findings, rows: np.ndarray) -> list[str]:
    x = data.values[rows]
    pictures = []
    if found.classes is not None:
        names, numbers = np.unique(found.classes, return_inverse=True)
        draw = partial(categories, som, torch.tensor(numbers), None, "labels")
        caption = f"The {data.label or 'class'} that each unit predicts."
        pictures.append(_picture(draw, caption, names=names.tolist()))
    return [
        _picture(partial(plot.u_matrix, som), "Dark ridges separate groups of similar samples."),
        _picture(partial(plot.hit_map, som, x), "The samples that fall on each unit."),
        *pictures,
        _picture(
            partial(categories, som, found.clusters, None, "clusters"), "Regions of similar units."
        ),
        _picture(
            partial(plot.outlier_scores, som, x), "Samples far to the right fit no unit well."
        ),
    ]


def _features(som: Map, data: Dataset) -> list[str]:
    if data.image_shape is not None:
        draw = partial(plot.receptive_fields, som, data.image_shape)
        return ["<h2>Prototypes</h2>", _picture(draw, "What each unit responds to.", 10)]
    names = data.features or [f"feature {index}" for index in range(som.in_features)]
    planes = [
        _picture(partial(plot.component_plane, som, index, title=""), name, 3.2)
        for index, name in enumerate(names[:_MOST_PLANES])
    ]
    which = "Each feature" if len(names) == len(planes) else "The first features"
    return [f"<h2>{which} across the map</h2>", *planes]


def _picture(
    draw: Callable[..., Axes], caption: str, width: float = 4.3, names: Sequence[str] = ()
) -> str:
    """``names`` replace the legend as text, since a browser has fonts for every script."""
    figure = Figure((width, 0.82 * width), layout="constrained")
    file = io.BytesIO()
    key = ""
    legend = draw(ax=figure.add_subplot()).get_legend()
    if names and legend is not None:
        colors = [to_hex(patch.get_facecolor()) for patch in legend.get_patches()]
        for color, name in zip(colors, names, strict=True):
            key += f'<li><span style="color: {color}">■</span> <bdi>{escape(name)}</bdi></li>'
        key = f"<ul>{key}</ul>"
        legend.remove()
    elif names:
        caption += f" prototypes.csv names the {len(names)} of them."
    figure.savefig(file, format="png", dpi=80, metadata={"Software": None})
    encoded = base64.b64encode(file.getvalue()).decode()
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{encoded}">'
    return f"<figure>{image}<figcaption>{escape(caption)}{key}</figcaption></figure>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"
