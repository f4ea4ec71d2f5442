"""No scale of a map comes from its most extreme sample."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, close, seeded
from torchdnf import maps, metrics
from torchdnf.sklearn import SelfOrganizingMap

KINDS = [dnf.DSOM, dnf.KohonenMap, dnf.FieldMap]


def empty(som, x):
    return float((metrics.hit_map(som, x) == 0).float().mean())


def test_a_ranked_contrast_ends_at_its_rank_and_ignores_the_rest():
    near = maps.ContrastTuning(2, nearest=3)
    for farthest in (9.0, 1e9):
        close(near(torch.tensor([[2, farthest, 1, 5]])), torch.tensor([[0.5625, 0, 1, 0]]))
    close(near(torch.ones(1, 5)), torch.tensor([[1.0, 1, 0, 0, 0]]))


@given(
    shape=st.sampled_from([(1,), (2,), (9,), (5, 6), (1, 7), (3, 2, 4)]),
    boundary=st.sampled_from(["zeros", "circular"]),
    nearest=st.sampled_from([2, 4, 17]),
    twins=st.booleans(),
)
def test_the_few_units_with_an_input_settle_as_in_the_whole_field(shape, boundary, nearest, twins):
    tuning = maps.ContrastTuning(2, nearest=nearest)
    fast = dnf.FieldMap(shape, 3, tuning=tuning, boundary=boundary, **F64)
    fast.prototypes.uniform_(generator=seeded(0)).round_(decimals=0 if twins else 9)
    slow, x = copy.deepcopy(fast), torch.rand(9, 3, generator=seeded(1), **F64)
    slow.tuning = nn.Sequential(slow.tuning)  # which the compiled loop does not know
    for som in (fast, slow):
        som.learn(x)
    close(fast.prototypes, slow.prototypes)


@pytest.mark.parametrize("method", ["field", "dsom", "binp"])
def test_a_long_tail_leaves_few_units_empty(method):
    random = np.random.default_rng(0)
    x = np.exp(random.normal(0, 1.8, (1500, 1)) + random.normal(0, 0.4, (1500, 8)))
    ours, theirs = (
        SelfOrganizingMap((8, 9), name, random_state=0).fit(x).map_ for name in (method, "kohonen")
    )
    assert empty(ours, x) < empty(theirs, x) + 0.2
    assert metrics.topographic_error(ours, x) < metrics.topographic_error(theirs, x) + 0.1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("start", ["pca", None])
@pytest.mark.slow
def test_one_wild_row_costs_the_other_rows_little(kind, start):
    clean = torch.randn(2000, 6, generator=seeded(0))
    errors = []
    for x in (clean, clean.index_fill(0, torch.tensor(7), -1e6)):
        som = kind((8, 9), 6, generator=seeded(1))
        if start:
            som.initialize(x, start, generator=seeded(1))
        for batch in x.repeat(10, 1).split(50):
            som.learn(batch)
        errors.append(metrics.quantization_error(som, clean))
    assert errors[1] < 1.25 * errors[0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_wild_prototype_changes_no_activity(kind):
    som, x = kind((4, 5), 6), torch.rand(20, 6)
    som.prototypes.uniform_()[0, 0] = 5
    expected = som(x)
    som.prototypes[0, 0] = 1e7
    close(som(x), expected, 1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_dict_brings_its_default_tuning_along(kind):
    new, other, x = kind((4, 5), 6), kind((4, 5), 6), torch.rand(9, 6)
    new.prototypes.uniform_()
    older = copy.deepcopy(new)
    older.tuning = maps.ContrastTuning()
    other.load_state_dict({k: v for k, v in new.state_dict().items() if k != "revision"})
    close(other(x), older(x), 0)
    (again := kind((4, 5), 6)).load_state_dict(other.state_dict())
    close(again(x), older(x), 0)
    other.load_state_dict(new.state_dict())
    close(other(x), new(x), 0)
    assert not torch.equal(new(x), older(x))


def test_the_estimator_leaves_its_map_ready_to_learn_for_life():
    som = SelfOrganizingMap((4, 6), lattice="hexagonal").fit(np.random.rand(50, 3)).map_
    new = dnf.FieldMap((4, 6), 3, lattice="hexagonal", **F64)
    close(som.gate.state_dict(), new.gate.state_dict(), 0)
    assert som.learning_rate == new.learning_rate
