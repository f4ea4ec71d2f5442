import copy

import numpy as np
import pytest
import torch

import torchdnf as dnf
from tests.support.reference import close, seeded
from torchdnf.sklearn import SelfOrganizingMap

X = 100 + torch.rand(300, 3, generator=seeded(0), dtype=torch.float64)
KINDS = {"field": dnf.FieldMap, "dsom": dnf.DSOM, "binp": dnf.presets.binp_map}


@pytest.mark.parametrize("method", KINDS)
def test_it_gives_the_map_that_the_estimator_gives(method):
    estimator = SelfOrganizingMap((3, 4), method, random_state=0).fit(X.numpy())
    generator = seeded(estimator._seed)
    som = KINDS[method]((3, 4), 3, generator=generator, dtype=torch.float64)
    assert som.fit(X, generator=generator) is som
    close(som.state_dict(), estimator.map_.state_dict(), 0)


def test_the_schedule_orders_a_map_and_leaves_its_settings_as_they_were():
    x = torch.rand(2000, 2, generator=seeded(0))
    som = dnf.FieldMap((12, 12), 2)
    som.initialize(x, "sample", generator=seeded(1))  # a tangle
    plain, gate = copy.deepcopy(som), copy.deepcopy(som.gate.state_dict())
    plain.learn_sequence(x.repeat(7, 1))
    som.fit(x, generator=seeded(2))
    assert dnf.metrics.topographic_error(som, x) < 0.02 < dnf.metrics.topographic_error(plain, x)
    close(som.gate.state_dict(), gate, 0)
    assert som.learning_rate == plain.learning_rate


@pytest.mark.parametrize("reason", ["it has learned", "its gate is the user's"])
def test_any_other_map_learns_by_its_own_rule(reason):
    som = dnf.FieldMap((3, 4), 3, dtype=torch.float64)
    som.initialize(X)
    if reason == "it has learned":
        som.learn(X)
    else:
        som.gate.kernel.sigma = 2.0
    plain = copy.deepcopy(som)
    plain.learn_sequence(X[torch.randperm(300, generator=seeded(0))])
    close(som.fit(X, 300, generator=seeded(0)).prototypes, plain.prototypes, 1e-9)


def test_a_kohonen_map_finishes_its_schedule_and_columns_are_measured_first():
    som = dnf.KohonenMap((3, 4), 3, duration=5000, standardize=True).fit(X.tolist())
    from_the_mean = ((X - X.mean(0)) / X.std(0)).norm(dim=1).mean()
    assert som.samples_seen == 5000
    assert dnf.metrics.quantization_error(som, X) < 0.7 * from_the_mean


def test_a_bad_row_is_refused_before_anything_is_learned():
    som, x = dnf.DSOM((3, 4), 3).fit(X), X.numpy().copy()
    before, x[299, 1] = copy.deepcopy(som.state_dict()), np.nan
    with pytest.raises(ValueError, match="sample 299"):
        som.fit(x)
    with pytest.raises(ValueError, match="at least one sample"):
        som.fit(x[:0])
    close(som.state_dict(), before, 0)
