"""The maps as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torchdnf import metrics
from torchdnf.core import checks
from torchdnf.maps import fitting, initialization, recipes, warm_up

__all__ = ["SelfOrganizingMap"]


class SelfOrganizingMap(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A self-organizing map whose result does not depend on the scale or the origin of the data.

    Columns in different units still need a ``StandardScaler`` before it.

    Args:
        shape: the lattice.
        method: ``"field"``, ``"dsom"``, ``"kohonen"`` or ``"binp"``.
        lattice, boundary, distance, missing: as for ``torchdnf.maps.Map``.
        initialization: ``"pca"`` or ``"sample"``.
        updates: the samples that ``fit`` learns from, and the length of Kohonen's schedule. By
            default one pass over the data, but from 100 to 500 per unit.
        warm_up: over this many first samples, a field map or a DSOM learns in a neighborhood that
            shrinks from a quarter of its side. That unfolds a large map; try 10 for each unit.
        random_state: as everywhere in scikit-learn.

    Attributes:
        cluster_centers_: ``(units, features)``, row-major, in the data's own units.
        labels_: the winner of each row of the last ``fit`` or ``partial_fit``.
        map_: the map itself, for ``torchdnf.metrics``, ``torchdnf.plot`` and saving.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> from torchdnf.sklearn import SelfOrganizingMap
        >>> som = SelfOrganizingMap(shape=(4, 6), random_state=0).fit(load_iris().data)
        >>> som.cluster_centers_.shape
        (24, 4)
    """

    def __init__(
        self,
        shape: Sequence[int] = (10, 10),
        method: str = "field",
        *,
        lattice: str = "rectangular",
        boundary: str | Sequence[str] = "zeros",
        distance: str = "euclidean",
        missing: bool = False,
        initialization: str = "pca",
        updates: int | None = None,
        warm_up: int = 0,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.shape = shape
        self.method = method
        self.lattice = lattice
        self.boundary = boundary
        self.distance = distance
        self.missing = missing
        self.initialization = initialization
        self.updates = updates
        self.warm_up = warm_up
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Train a new map on the rows of ``X``, each as often as its weight says."""
        return self._fit_anew(X, sample_weight, in_order=False)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Train a new map, and return each row's winner."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from each row once, in order. The first call also sets up the map from them."""
        if not hasattr(self, "map_"):
            return self._fit_anew(X, sample_weight, in_order=True)
        generator = torch.Generator().manual_seed(self._seed + int(self.map_.samples_seen))
        X = self._checked(X)
        rows = _weighted(X, sample_weight, generator)
        warm_up.learn_sequence(self.map_, rows, warm_up.checked(self.map_, self.warm_up), generator)
        self.labels_ = self.map_.nearest_units(X)[0][:, 0].numpy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Each row's winner, as an index into ``cluster_centers_``."""
        X = self._checked(X)
        return self.map_.nearest_units(X)[0][:, 0].numpy()

    def transform(self, X: Any) -> np.ndarray:
        """The distance from each row to each unit."""
        X = self._checked(X)
        start = 0
        distances = np.empty((len(X), self._n_features_out), X.dtype)
        for rows in np.array_split(X, 1 + distances.size // 2**21):
            distances[start : start + len(rows)] = self.map_.distances(rows).flatten(1).numpy()
            start += len(rows)
        return distances

    def score(self, X: Any, y: Any = None) -> float:
        """The negative of the quantization error, so that higher is better."""
        X = self._checked(X)
        return -metrics.quantization_error(self.map_, X)

    @property
    def cluster_centers_(self) -> np.ndarray:
        """The prototypes, ``(units, features)``."""
        return self.map_.flat_prototypes.numpy().copy()

    @property
    def _n_features_out(self) -> int:
        return self.map_.alive.numel()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"warm_up": 0} | state)  # which an older pickle lacks

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing is True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any, reset: bool = False) -> np.ndarray:
        if not reset:
            check_is_fitted(self, "map_")
        finite = "allow-nan" if self.missing else True
        return validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite=finite
        )

    def _fit_anew(self, X: Any, weights: Any, in_order: bool) -> Self:
        before = dict(vars(self))
        try:
            given = self._checked(X, reset=True)
            shape = checks.sizes("shape", self.shape)
            self._seed = int(check_random_state(self.random_state).randint(2**31))
            generator = torch.Generator().manual_seed(self._seed)
            X = _weighted(given, weights, generator)
            updates = fitting.updates_for(len(X), shape) if self.updates is None else self.updates
            self.map_ = recipes.build(
                self.method, shape, X.shape[1], checks.whole("updates", updates),
                lattice=self.lattice, boundary=self.boundary, distance=self.distance,
                missing=self.missing, generator=generator, device="cpu", dtype=_precision(X),
            )  # fmt: skip
            method = checks.one_of("initialization", self.initialization, initialization.METHODS)
            self.map_.initialize(X, method, generator=generator)
            samples = warm_up.checked(self.map_, self.warm_up, None if in_order else updates)
            if in_order:
                warm_up.learn_sequence(self.map_, X, samples, generator)
            else:
                for _ in fitting.train(self.map_, X, updates, generator, samples):
                    pass  # it learns as it is iterated
            self.labels_ = self.map_.nearest_units(given)[0][:, 0].numpy()
        except BaseException:  # the earlier fit, if any, stays whole
            self.__dict__ = before
            raise
        return self


def _weighted(X: np.ndarray, given: Any, generator: torch.Generator) -> np.ndarray:
    """Small whole weights repeat their rows. For any others, rows are drawn in that proportion."""
    if given is None:
        return X
    weights = np.asarray(given, np.float64)
    weights = np.full(len(X), weights) if weights.ndim == 0 else weights
    if weights.shape != (len(X),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(f"sample_weight must be {len(X)} finite numbers, none of them negative")
    if not weights.any():
        raise ValueError("sample_weight must have a weight above zero")
    if (weights % 1 == 0).all() and weights.sum() <= max(4 * len(X), 10**5):
        return X.repeat(weights.astype(np.int64), 0)
    # Evenly spaced draws give each row its share to within one.
    shares = np.cumsum(weights / weights.sum()) * len(X) * (4 if len(X) < 10**5 else 1)
    ends = np.floor(shares + float(torch.rand((), generator=generator))).astype(np.int64)
    return X.repeat(np.diff(ends, prepend=0), 0)


def _precision(X: np.ndarray) -> torch.dtype:
    """float32 for such data, unless they lie so far out that small updates would round away."""
    some = np.nan_to_num(X[:: 1 + len(X) // 1000]).astype(np.float64)
    near = np.abs(some).max() < min(100 * some.std(0).max(), 1e12) and some.std() > 1e-12
    return torch.float32 if X.dtype == np.float32 and near else torch.float64
