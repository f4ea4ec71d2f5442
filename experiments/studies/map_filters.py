"""Filters that a map learns without labels, scored with 200 labels on MNIST."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.cluster import KMeans
from sklearn.linear_model import RidgeClassifierCV
from torch import Tensor, nn

import torchdnf as dnf
from experiments.report import Report, panels, seeded
from experiments.studies import maps_on_mnist as mnist

SHAPE, SIZE, LABELS = (8, 8), 7, 200


def layer_of(kind: type[dnf.maps.Map]) -> dnf.MapConv2d:
    return dnf.MapConv2d(kind(SHAPE, SIZE**2), SIZE, stride=2, padding=3)


def learned(kind: type[dnf.maps.Map], x: Tensor, batches: int) -> nn.Module:
    layer = layer_of(kind)
    for rows in torch.randint(len(x), (batches, 32)):
        layer(x[rows])
    return layer


def patches(x: Tensor, count: int) -> Tensor:
    """As the layer sees them, and drawn by contrast as it draws them."""
    rows = F.unfold(x[:1000], SIZE, padding=3, stride=2).transpose(1, 2).flatten(0, 1)
    rows = rows - rows.mean(1, keepdim=True)
    rows = rows[torch.multinomial(rows.norm(dim=1), count, replacement=True)]
    return rows / (rows.square().sum(1, keepdim=True) + 0.1).sqrt()


def holding(filters: Tensor) -> nn.Module:
    layer = layer_of(dnf.KohonenMap)
    layer.som.prototypes.copy_(filters.view(*SHAPE, -1))
    return layer


def k_means(x: Tensor, batches: int) -> nn.Module:
    fit = KMeans(64, n_init=3, random_state=int(torch.randint(2**31, ())))
    return holding(torch.from_numpy(fit.fit(patches(x, 128 * batches).numpy()).cluster_centers_))


FILTERS: dict[str, Callable[[Tensor, int], nn.Module]] = {
    "`FieldMap`": partial(learned, dnf.FieldMap),
    "`DSOM`": partial(learned, dnf.DSOM),
    "k-means": k_means,
    "Random, in the same layer": lambda *_: holding(F.normalize(torch.randn(64, SIZE**2))),
    "Random, with ReLU": lambda *_: nn.Sequential(nn.Conv2d(1, 64, SIZE, 2, 3), nn.ReLU()),
}


@torch.no_grad()
def accuracy(build: Callable, batches: int, seed: int) -> tuple[float, nn.Module]:
    x, labels, held, held_labels = mnist.split(seed)
    x, held = x.view(-1, 1, 28, 28), held.view(-1, 1, 28, 28)
    torch.manual_seed(seed)
    layer, rows = build(x, batches).eval(), torch.randperm(len(x), generator=seeded(seed))[:LABELS]
    known, unknown = (F.adaptive_avg_pool2d(layer(part), 4).flatten(1) for part in (x[rows], held))
    ridge = RidgeClassifierCV(np.logspace(-4, 3, 15)).fit(known.double(), labels[rows])
    return ridge.score(unknown.double(), held_labels), layer


def run(report: Report) -> None:
    seeds, batches = range(report.size(10, 2)), report.size(400, 100)
    table = report.table("accuracy", f"Accuracy, {len(seeds)} seeds")
    figure, axes = panels(1, 3, height=3.8)
    for index, (name, build) in enumerate(FILTERS.items()):
        runs = [accuracy(build, batches, seed) for seed in seeds]
        scores = np.array([score for score, _ in runs])
        table.column(name, {"Mean": scores.mean(), "Worst seed": scores.min()}, ".1%")
        if index < len(axes):
            dnf.plot.receptive_fields(runs[0][1].som, ax=axes[index]).set_title(name.strip("`"))
    table.embolden("Mean", max)
    report.save("filters", figure)
