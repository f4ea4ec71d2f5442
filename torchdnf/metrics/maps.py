"""Measures of a map. Samples are ``(N, features)``: a tensor, an array, a DataFrame or lists."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.maps.base import Map, Samples


def quantization_error(som: Map, x: Samples) -> float:
    """The mean distance from a sample to its winner's prototype."""
    return float(outlier_scores(som, _some(x)).cpu().double().mean())


def topographic_error(som: Map, x: Samples) -> float:
    """The share of samples whose two best units do not touch.

    A unit touches 8 others on a rectangular sheet, and 6 on a hexagonal one.
    """
    if require_map(som).alive.sum() < 2:
        raise ValueError("the topographic error needs a map with at least two units")
    best, second = som.nearest_units(_some(x), 2)[0].unbind(1)
    return int((~som.unit_lattice.adjacent(best, second)).sum()) / len(x)


def outlier_scores(som: Map, x: Samples) -> Tensor:
    """``(N,)``: each sample's distance to its winner. Unusual samples score high."""
    return require_map(som).nearest_units(x)[1]


def hit_map(som: Map, x: Samples) -> Tensor:
    """How many samples each unit wins, in the map's shape."""
    return _winners(som, x).bincount(minlength=som.alive.numel()).view(som.shape)


def label_map(som: Map, x: Samples, labels: Any) -> Any:
    """The commonest label among the samples that each unit wins, in the map's shape.

    For whole numbers from 0 it is a tensor, with -1 where a unit wins none. For any other labels,
    such as text, it is an array of objects, with ``None`` there.
    """
    units = require_map(som).alive.numel()
    names, index = _labels(som, _some(x), labels)
    votes = (_winners(som, x) * len(names) + index).bincount(minlength=units * len(names))
    most, choice = votes.view(units, -1).max(1)
    choice = choice.masked_fill(most == 0, len(names)).view(som.shape)
    if all(isinstance(name, int) and name >= 0 for name in names):
        return choice.new_tensor([*names, -1])[choice]
    return np.array([*names, None], object)[choice.cpu().numpy()]


def label_accuracy(som: Map, unit_labels: Any, x: Samples, labels: Any) -> float:
    """The share of samples whose winner has their label in a ``label_map``."""
    names, index = _labels(som, _some(x), labels)
    numbers = {name: number for number, name in enumerate(names)}
    answers = index.new_tensor([numbers.get(name, -1) for name in unit_labels.flatten().tolist()])
    return int((answers[_winners(som, x)] == index).sum()) / len(x)


def u_matrix(som: Map) -> Tensor:
    """Each prototype's mean distance to those of the units it touches; NaN where lesioned."""
    flat = require_map(som).flat_prototypes
    alive = som.alive.flatten()
    a, b = _living_edges(som)
    once = a < b
    a = a[once]
    b = b[once]
    size = max(1, 2**18 // som.in_features)  # which stays in the cache
    pieces = zip(a.split(size), b.split(size), strict=True)
    lengths = torch.cat([som.sample_space.between(flat[i], flat[j]) for i, j in pieces])
    ends = torch.cat([a, b])
    means = flat.new_zeros(len(flat)).index_add(0, ends, lengths.repeat(2))
    means /= ends.bincount(minlength=len(flat)).clamp(min=1)
    return means.masked_fill(~alive, math.nan).view(som.shape)


def unit_clusters(som: Map, count: int) -> Tensor:
    """Group the units into ``count`` clusters by Ward's method; -1 where lesioned.

    Only touching units merge, so a cluster is one region of the map.
    """
    from scipy.sparse import coo_array
    from sklearn.cluster import AgglomerativeClustering

    alive = require_map(som).alive.flatten().cpu()
    points = som.flat_prototypes.cpu().double()
    if checks.whole("count", count) > alive.sum():
        raise ValueError(f"count must be at most the {int(alive.sum())} living units, got {count}")
    if som.period:
        angles = points * (2 * math.pi / som.period)
        points = torch.cat([angles.cos(), angles.sin()], 1)
    elif som.distance == "cosine":
        points = torch.nn.functional.normalize(points)
    clusters = torch.where(alive, 0, -1)
    if count > 1:
        rank = alive.cumsum(0) - 1
        a, b = (rank[ends.cpu()].numpy() for ends in _living_edges(som))
        links = coo_array(([1] * len(a), (a, b)), shape=(int(alive.sum()),) * 2)
        ward = AgglomerativeClustering(count, connectivity=links.tocsr())
        clusters[alive] = torch.as_tensor(ward.fit_predict(points[alive].numpy())).long()
    return clusters.view(som.shape).to(som.alive.device)


def require_map(som: Map) -> Map:
    if not hasattr(som, "prototypes"):
        raise TypeError(
            f"this needs a map such as FieldMap, in which each sample has a winner, got "
            f"{type(som).__name__}"
        )
    return som


def _living_edges(som: Map) -> tuple[Tensor, Tensor]:
    a, b = som.unit_lattice.edges(som.alive.device)
    keep = som.alive.flatten()[a] & som.alive.flatten()[b]
    return a[keep], b[keep]


def _winners(som: Map, x: Samples) -> Tensor:
    return require_map(som).nearest_units(x)[0][:, 0]


def _labels(som: Map, x: Samples, labels: Any) -> tuple[list[Any], Tensor]:
    """The distinct labels in order, and each sample's place among them."""
    given = labels.cpu().numpy() if isinstance(labels, Tensor) else np.asarray(labels)
    if given.shape != (len(x),):
        raise ValueError(f"labels must be {len(x)} values, one per sample, got {given.shape}")
    if given.dtype.kind == "f":
        if not (given % 1 == 0).all():
            raise ValueError("labels must be classes, but these hold fractions or NaN")
        given = given.astype(np.int64)
    try:
        names, index = np.unique(given, return_inverse=True)
    except TypeError as error:
        raise ValueError(
            f"labels must be all text or all numbers, with none missing: {error}"
        ) from error
    return names.tolist(), torch.as_tensor(index, device=som.alive.device)


def _some(x: Samples) -> Samples:
    if len(x) == 0:
        raise ValueError("expected at least one sample, got none")
    return x
