"""DataFrames, lists and text labels, and the ways to scale columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchdnf as dnf
from tests.support.reference import close, seeded
from torchdnf.sklearn import SelfOrganizingMap

X = np.random.default_rng(0).lognormal(size=(60, 3))


def trained(x, **options):
    som = dnf.DSOM((3, 4), 3, generator=seeded(0), dtype=torch.float64, **options)
    som.initialize(x, generator=seeded(0))
    som.learn(x)
    som.learn_sequence(x)
    return som


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, lambda x: pd.DataFrame(x, range(5, 65)).astype("Float64")]
)
def test_rows_in_any_form_give_the_same(form):
    som = trained(form(X))
    close(som.prototypes, trained(X).prototypes, 0)
    for call in (som, som.winner, som.distances, lambda x: dnf.metrics.hit_map(som, x)):
        close(call(form(X)), call(X), 0)
    assert dnf.plot.mesh(som, form(X), ax=Figure().add_subplot()).lines


def test_a_column_of_text_is_named():
    with pytest.raises(TypeError, match="rows of numbers.*oak"):
        trained(pd.DataFrame({"a": [1], "b": [2], "c": ["oak"]}))


def test_text_labels_vote_as_numbers_do():
    som, numbers, names = trained(X), (X[:, 0] > 1).astype(int), np.array(["low", "tall", None])
    plain = dnf.metrics.label_map(som, X[:9], numbers[:9])
    texts = dnf.metrics.label_map(som, X[:9], pd.Series(names[numbers[:9]], range(7, 16)))
    assert texts.tolist() == names[plain.numpy()].tolist() and None in texts
    share = (plain[tuple(som.winner(X).T)].numpy() == numbers).mean()
    assert dnf.metrics.label_accuracy(som, texts, X, names[numbers].tolist()) == share
    ax = dnf.plot.label_map(som, X, names[numbers], ax=Figure().add_subplot())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["low", "tall"]


@pytest.mark.parametrize("kind", ["robust", "log"])
def test_scaling_follows_its_formula_whatever_the_units(kind, tmp_path):
    dnf.save(trained(X, standardize=kind), tmp_path / "map.pt")
    som = dnf.load(tmp_path / "map.pt")
    expected = stats.zscore(np.arcsinh(X / np.quantile(X, 0.1, 0)))
    if kind == "robust":
        expected = (X - np.median(X, 0)) / (stats.iqr(X, 0) / 1.349)
    close(scaled := som.in_prototype_units(X), torch.tensor(expected), 1e-9)
    close(som.in_data_units(scaled), torch.tensor(X), 1e-9)
    close(trained(X * [1e-3, 1, 1e4], standardize=kind).prototypes, som.prototypes, 1e-6)


def test_weights_count_as_repeated_rows():
    def fit(x, **weights):
        return SelfOrganizingMap((2, 3), random_state=0).fit(x, **weights)

    whole = np.arange(60) % 3
    weighted = fit(X, sample_weight=whole)
    np.testing.assert_equal(weighted.cluster_centers_, fit(X.repeat(whole, 0)).cluster_centers_)
    np.testing.assert_equal(weighted.labels_, weighted.predict(X))
    np.testing.assert_equal(weighted.fit_predict(X, sample_weight=whole), weighted.labels_)
    two = np.r_[X, X + 100]
    assert fit(two, sample_weight=[1e-9] * 60 + [0.3] * 60).cluster_centers_.min() > 99
