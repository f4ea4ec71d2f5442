"""Tuning curves that are learned from the filter's own belief: with no labels, and with few.

``--data`` holds the recordings of ``head_direction`` and of ``place_cells``.
"""

import itertools
import math
import statistics
from collections.abc import Iterable

import torch
from scipy.ndimage import gaussian_filter1d
from sklearn.manifold import Isomap
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report, seeded
from experiments.studies import head_direction, place_cells
from experiments.studies import spike_decoders as decoders
from experiments.studies.spike_decoders import Recording

UNITS, TRUST = 40, 0.5
SMOOTHINGS = (1, 2, 4, 8)  # in bins


def relearned(
    curves: dnf.TuningCurves, layer: dnf.FieldFilter, counts: Tensor, rounds: int, **given: Tensor
) -> dnf.TuningCurves:
    """``given`` may hold the logits of ``labels``, and a ``reset``."""
    labels = given.pop("labels", 0)
    for _ in range(rounds):
        log_p, _ = layer(TRUST * curves(counts[:, None]) + labels, **given)
        curves.fit(counts, log_p[:, 0, 0].exp())
    return curves


def decoded(
    data: Recording, curves: dnf.TuningCurves, layer: dnf.FieldFilter, bins: Tensor
) -> Tensor:
    log_p, _ = layer(TRUST * curves(data.counts[bins, None]))
    return dnf.decode(log_p[:, 0, 0].exp(), len(data.shape), data.boundary)


def features(counts: Tensor, smoothing: float) -> Tensor:
    roots = torch.from_numpy(gaussian_filter1d(counts.numpy(), smoothing, axis=0)).sqrt()
    return (roots - roots.mean(0)) / roots.std(0)


def angles(points: Tensor) -> Tensor:
    """``(N, 1)`` cells on the ring."""
    points = points - points.mean(0)
    return torch.atan2(points[:, :1], points[:, 1:2]) * UNITS / (2 * math.pi) % UNITS


def principal(points: Tensor) -> Tensor:
    return angles(points @ torch.linalg.svd(points, full_matrices=False).Vh[:2].T)


@torch.no_grad()
def compass(report: Report) -> None:
    data = head_direction.read(report, UNITS)
    every, layer = torch.arange(len(data.counts)), dnf.FieldFilter(1, 0.7, bidirectional=True)

    def error(cells: Tensor, bins: Tensor = every) -> float:
        """With no labels, neither the zero nor the sense of the ring can be known."""
        both = (head_direction.turns(data, sign * cells, bins) for sign in (1, -1))
        return min(map(head_direction.least_error, both))

    def learned(start: Tensor) -> tuple[float, float]:
        curves = decoders.curves_of(data._replace(cells=start), every)
        relearned(curves, layer, data.counts, report.size(30, 3))
        likelihood = layer.log_likelihood(TRUST * curves(data.counts[:, None])).mean()
        return float(likelihood), error(decoded(data, curves, layer, every))

    smoothings = report.size(SMOOTHINGS, SMOOTHINGS[2:3])
    points = [features(data.counts, smoothing) for smoothing in smoothings]
    some, isomap = every[::10], []
    for each, neighbors in itertools.product(points, report.size((5, 10, 30, 100), (10,))):
        embedded = Isomap(n_neighbors=neighbors).fit_transform(each[some].numpy())
        isomap.append(error(angles(torch.from_numpy(embedded)), some))
    errors = {
        "PCA": min(error(principal(each)) for each in points),
        "Isomap": min(isomap),
        "Filter, no labels": max(learned(principal(each)) for each in points)[1],
        "Filter, all labels": error(decoded(data, decoders.curves_of(data, every), layer, every)),
    }
    report.table("compass", "Mean error, degrees").row("Head direction", errors, ".1f")


def rat(report: Report, name: str, data: Recording) -> None:
    folds = list(torch.arange(len(data.counts)).tensor_split(10))
    layer = dnf.FieldFilter(2, 1.0, place_cells.SUBLAYERS, True, "zeros").requires_grad_(False)
    errors: dict[str, list[float]] = {}

    def with_few_labels(seed: int) -> Recording:
        unknown = torch.rand(len(data.cells), 1, generator=seeded(seed)) >= 0.05
        return data._replace(cells=data.cells.masked_fill(unknown, math.nan))

    def gru_error(index: int, settings: decoders.Settings, seconds: float) -> float:
        bins = place_cells.without(folds, index)
        gru = decoders.trained_gru(with_few_labels(index), bins, settings, True, seconds)
        return data.error(gru, folds[index])

    # The GRU may choose its settings and its time by all labels of two folds that it is scored on.
    def best_of(
        tries: Iterable[tuple[decoders.Settings, float]],
    ) -> tuple[decoders.Settings, float]:
        return min(tries, key=lambda each: gru_error(2, *each) + gru_error(7, *each))

    chosen = decoders.SEARCH[0], 0.5
    if not report.quick:
        settings, _ = best_of((each, 5.0) for each in decoders.SEARCH)
        chosen = best_of((settings, seconds) for seconds in (2.0, 5.0, 10.0, 20.0))
    for index in range(report.size(10, 1)):
        bins, few = place_cells.without(folds, index), with_few_labels(index)
        known = ~few.cells[bins].isnan().any(1)
        labels = torch.zeros(len(bins), *data.shape)
        labels[known] = decoders.near(data, data.cells[bins[known]], 0.6).clamp(min=1e-30).log()
        given = {"labels": labels[:, None, None], "reset": bins.diff(prepend=bins[:1])[:, None] > 1}
        learned = relearned(
            decoders.curves_of(few, bins[known]), layer, data.counts[bins], 6, **given
        )
        for column, curves in (
            ("The labels alone", decoders.curves_of(few, bins[known])),
            ("With unlabelled frames", learned),
            ("All labels", decoders.curves_of(data, bins)),
        ):
            apart = data.distance(
                decoded(data, curves, layer, folds[index]), data.cells[folds[index]]
            )
            errors.setdefault(column, []).append(data.cell_size * float(apart.mean()))
        errors.setdefault("GRU", []).append(gru_error(index, *chosen))
    means = {column: statistics.mean(values) for column, values in errors.items()}
    means["All labels"] = means.pop("All labels")
    report.table("rats", "Mean error, cm").row(name, means, ".1f")
    report.table("search", "The GRU's choice").row(
        name, {"Settings": str(chosen[0]), "Seconds": chosen[1]}
    )


def run(report: Report) -> None:
    torch.set_num_threads(1)
    compass(report)
    for name, data in place_cells.recordings(report).items():
        rat(report, name, data)
