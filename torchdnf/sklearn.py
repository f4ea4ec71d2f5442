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
from torchdnf.maps import initialization, recipes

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
        random_state: as everywhere in scikit-learn.

    Attributes:
        cluster_centers_: ``(units, features)``, row-major, in the data's own units.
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
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train a new map on the rows of ``X``."""
        return self._fit_anew(X, in_order=False)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from each row once, in order. The first call also sets up the map from them."""
        if not hasattr(self, "map_"):
            return self._fit_anew(X, in_order=True)
        generator = torch.Generator().manual_seed(self._seed + int(self.map_.samples_seen))
        self.map_.learn_sequence(self._checked(X), generator=generator)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Each row's winner, as an index into ``cluster_centers_``."""
        X = self._checked(X)
        return self.map_.nearest_units(X)[0][:, 0].numpy()

    def transform(self, X: Any) -> np.ndarray:
        """The distance from each row to each unit."""
        X, start = self._checked(X), 0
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
        return self.map_.flat_prototypes.numpy().copy()

    @property
    def _n_features_out(self) -> int:
        return self.map_.alive.numel()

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

    def _fit_anew(self, X: Any, in_order: bool) -> Self:
        before = dict(vars(self))
        try:
            X, shape = self._checked(X, reset=True), checks.sizes("shape", self.shape)
            self._seed = int(check_random_state(self.random_state).randint(2**31))
            generator = torch.Generator().manual_seed(self._seed)
            updates = recipes.updates_for(len(X), shape) if self.updates is None else self.updates
            self.map_ = recipes.build(
                self.method, shape, X.shape[1], checks.whole("updates", updates),
                lattice=self.lattice, boundary=self.boundary, distance=self.distance,
                missing=self.missing, generator=generator, device="cpu", dtype=_precision(X),
            )  # fmt: skip
            method = checks.one_of("initialization", self.initialization, initialization.METHODS)
            self.map_.initialize(X, method, generator=generator)
            if in_order:
                self.map_.learn_sequence(X, generator=generator)
            else:
                sum(recipes.train(self.map_, X, updates, generator))
        except BaseException:  # the earlier fit, if any, stays whole
            self.__dict__ = before
            raise
        return self


def _precision(X: np.ndarray) -> torch.dtype:
    """float32 for such data, unless they lie so far out that small updates would round away."""
    some = np.nan_to_num(X[:: 1 + len(X) // 1000]).astype(np.float64)
    near = np.abs(some).max() < min(100 * some.std(0).max(), 1e12) and some.std() > 1e-12
    return torch.float32 if X.dtype == np.float32 and near else torch.float64
