import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from torchdnf.sklearn import SelfOrganizingMap

METHODS = ["field", "dsom", "kohonen", "binp"]
IRIS = load_iris().data


@pytest.mark.parametrize("options", [{"method": m} for m in METHODS] + [{"missing": True}], ids=str)
@pytest.mark.slow
def test_scikit_learns_own_checks(options):
    order = {"check_sample_weight_equivalence_on_dense_data": "it learns online, so order matters"}
    estimator = SelfOrganizingMap((2, 3), updates=100, **options)
    check_estimator(estimator, on_skip=None, expected_failed_checks=order)


def test_the_methods_agree_with_the_centers():
    som = SelfOrganizingMap((3, 5), random_state=0).fit(IRIS)
    expected = cdist(IRIS, som.cluster_centers_)
    np.testing.assert_allclose(som.transform(IRIS), expected, atol=1e-7)
    assert (som.predict(IRIS) == expected.argmin(1)).all()
    assert (som.predict(IRIS) == som.map_.winner(IRIS).numpy() @ [5, 1]).all()
    assert som.score(IRIS) == pytest.approx(-expected.min(1).mean())


def test_a_search_over_a_pipeline():
    steps = StandardScaler(), SelfOrganizingMap(random_state=0), LogisticRegression(max_iter=500)
    grid = {"selforganizingmap__shape": [(1, 1), (3, 4)]}
    search = GridSearchCV(make_pipeline(*steps), grid, cv=3).fit(*load_wine(return_X_y=True))
    assert search.best_params_ == {"selforganizingmap__shape": (3, 4)} and search.best_score_ > 0.9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options",
    [
        {"lattice": "hexagonal"},
        {"boundary": "circular"},
        {"distance": "cosine"},
        {"distance": "manhattan"},
        {"initialization": "sample"},
        {"missing": True},
    ],
    ids=str,
)
def test_every_method_learns_with_every_option(method, options):
    x = (IRIS + 10_000 * ("distance" not in options)).astype(np.float32)
    if "missing" in options:
        x[::3, 1] = x[::5, 2] = np.nan
    som = SelfOrganizingMap((6, 8), method, random_state=0, **options).fit(x)
    single = SelfOrganizingMap((1, 1), "kohonen", random_state=0, **options).fit(x)
    assert -som.score(x) < -0.45 * single.score(x)


def test_partial_fit_goes_on_where_it_was():
    x = np.random.default_rng(0).permutation(IRIS)
    pair = [
        SelfOrganizingMap((3, 4), "kohonen", random_state=0).partial_fit(x[:50]) for _ in range(2)
    ]
    pair[0].partial_fit(x[50:])
    pair[1].partial_fit(x[50:70]).partial_fit(x[70:])
    np.testing.assert_allclose(pair[0].cluster_centers_, pair[1].cluster_centers_)


def test_a_failed_fit_keeps_the_earlier_one():
    som = SelfOrganizingMap((3, 4), random_state=0).fit(IRIS)
    before = som.predict(IRIS)
    with pytest.raises(ValueError, match="method must be one of"):
        som.set_params(method="best").fit(IRIS[:, :2])
    assert (som.predict(IRIS) == before).all()
