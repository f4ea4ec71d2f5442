import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances

import torchdnf as dnf
from tests.support.reference import F64, close
from torchdnf import metrics
from torchdnf.maps import base


def random_map(shape=(4, 5), features=7, **options):
    som = dnf.DSOM(shape, features, **F64 | options)
    som.prototypes.uniform_()
    return som, som.prototypes.flatten(0, -2).numpy()


@pytest.mark.parametrize("features", [2, 7])
@pytest.mark.parametrize(
    ("distance", "theirs"), [("euclidean",) * 2, ("cosine",) * 2, ("manhattan", "cityblock")]
)
def test_distances_match_scipy(features, distance, theirs):
    (som, w), x = random_map(features=features, distance=distance), torch.rand(9, features, **F64)
    expected = torch.tensor(cdist(x, w, theirs))
    close(som.distances(x).flatten(1), expected)
    close(metrics.outlier_scores(som, x), expected.amin(1))


@pytest.mark.parametrize("features", [3, 7])
def test_missing_values_match_scikit_learn(features):
    (som, w), x = random_map(features=features, missing=True), torch.rand(9, features, **F64)
    x[::2, 0] = x[::3, 2] = math.nan
    close(som.distances(x).flatten(1), torch.tensor(nan_euclidean_distances(x, w)))


def test_distances_keep_their_precision_far_from_the_origin():
    som, w = random_map(dtype=torch.float32)
    som.prototypes += 10_000
    x = torch.rand(50, 7) + 10_000
    close(som.distances(x).flatten(1).double(), torch.tensor(cdist(x, w)), 1e-4)


def touching(lattice, boundary):
    rows, columns = np.divmod(np.arange(20), 5)
    x = columns + (rows % 2 / 2 if lattice == "hexagonal" else 0)
    dy, dx = abs(rows[:, None] - rows), abs(x[:, None] - x)
    if boundary == "circular":
        dy, dx = np.minimum(dy, 4 - dy), np.minimum(dx, 5 - dx)
    return (dy <= 1) & (dx <= 1) & (dy + dx > 0)


@pytest.mark.parametrize("lattice", ["rectangular", "hexagonal"])
@pytest.mark.parametrize("boundary", ["zeros", "circular"])
def test_errors_and_the_u_matrix_in_small_chunks(lattice, boundary, monkeypatch):
    monkeypatch.setattr(base, "_CHUNK", 200)
    (som, w), x = random_map(lattice=lattice, boundary=boundary), torch.rand(333, 7, **F64).numpy()
    sizes, table = [], som._table
    monkeypatch.setattr(som, "_table", lambda rows: sizes.append(len(rows)) or table(rows))
    d, near = cdist(x, w), touching(lattice, boundary)
    best, second = d.argsort(1)[:, :2].T
    assert near.sum(1).max() == (6 if lattice == "hexagonal" else 8)
    assert metrics.quantization_error(som, x) == pytest.approx(d.min(1).mean())
    assert metrics.topographic_error(som, x) == pytest.approx(1 - near[best, second].mean())
    assert max(sizes) == 10
    close(metrics.u_matrix(som).flatten(), torch.tensor((cdist(w, w) * near).sum(1) / near.sum(1)))


def test_labels_hits_and_clusters():
    som = dnf.DSOM((2, 3), 1)
    som.prototypes.copy_(torch.tensor([[0.0, 1, 10], [2, 11, 12]])[..., None])
    x, labels = torch.tensor([[0.0], [0.1], [0.2], [12]]), torch.tensor([7, 3, 7, 0])
    assert metrics.hit_map(som, x).tolist() == [[3, 0, 0], [0, 0, 1]]
    assert (named := metrics.label_map(som, x, labels)).tolist() == [[7, -1, -1], [-1, -1, 0]]
    assert metrics.label_accuracy(som, named, x, labels) == 0.75
    clusters = metrics.unit_clusters(som, 2)
    assert (clusters == clusters[0, 0]).tolist() == [[True, True, False], [True, False, False]]
    som.lesion(som.prototypes[..., 0] == 0)
    assert metrics.hit_map(som, x).tolist() == [[0, 3, 0], [0, 0, 1]]
    assert metrics.unit_clusters(som, 2)[0, 0] == -1


def test_initializations():
    x = torch.randn(5000, 3, **F64) * torch.tensor([0.1, 5, 2]) + 7
    som = dnf.KohonenMap((3, 5), 3, **F64)
    som.initialize(x, "pca")
    close(som.prototypes[1, 4] - som.prototypes[1, 2], torch.tensor([0, 5, 0], **F64), 0.15)
    close(som.prototypes[2, 2] - 7, torch.tensor([0, 0, 2], **F64), 0.15)
    som.initialize(x, "sample")
    assert (som.prototypes.view(15, 1, 3) == x).all(2).sum(1).tolist() == [1] * 15
