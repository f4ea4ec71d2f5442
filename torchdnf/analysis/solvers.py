"""Roots and eigenvalues, from a Jacobian that is a matrix or an operator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, eigs, lsmr

from torchdnf.analysis.system import Vector

_AIM, _ENOUGH = 1e-10, 1e-6  # residuals, as a share of the unknowns' size
_FINEST, _FIRM = 1e-7, 0.03  # dampings, for a Jacobian whose usual entries are about 1


def root(
    residual: Callable[[Vector], Vector], jacobian: Callable[[Vector], Any], z: Vector, tries: int
) -> Vector | None:
    """By Newton's method with Levenberg's damping. ``None`` if it finds none near ``z``.

    A bump that can slide makes the Jacobian singular or nearly so. The damping keeps it in its
    place. Where it does have to move, its steady states lie in a narrow, curved valley, which a
    straight step leaves. So a step that fails gets two firmly damped ones to return.
    """

    def stepped(z: Vector, r: Vector, slopes: Any, damping: float) -> tuple[Vector, Vector]:
        if isinstance(slopes, np.ndarray):
            z = z - np.linalg.solve(slopes.T @ slopes + damping**2 * np.eye(len(z)), slopes.T @ r)
        else:
            z = z - lsmr(slopes, r, damping, atol=1e-9, btol=1e-6, maxiter=500)[0]
        return z, residual(z)

    def is_below(share: float) -> bool:
        return bool(np.abs(r).max() <= share * max(1, np.abs(z).max()))

    r, damping, slopes = residual(z), 1e-3, None
    for _ in range(tries):
        if is_below(_AIM) or damping > 1e3:
            break
        slopes = jacobian(z) if slopes is None else slopes
        # Near a root this keeps the step short, so a bump stops at the nearest place that suits.
        size = max(1.0, float(np.linalg.norm(z)))
        damping = max(damping, min(0.1, float(np.linalg.norm(r)) / (0.05 * size)))
        new, left = stepped(z, r, slopes, damping)
        for _ in range(2 * (damping < _FIRM)):
            if np.isfinite(left).all() and np.linalg.norm(left) >= np.linalg.norm(r):
                new, left = stepped(new, left, jacobian(new), _FIRM)
        if not np.linalg.norm(left) < np.linalg.norm(r):
            damping *= 10
            continue
        has_stalled = np.linalg.norm(left) > 0.9 * np.linalg.norm(r)
        z, r, damping, slopes = new, left, max(damping / 10, _FINEST), None
        if has_stalled and is_below(_ENOUGH / 100):
            break
    return z if is_below(_ENOUGH) else None


def leading(jacobian: Any, count: int) -> tuple[Vector, Vector]:
    """The eigenvalues with the largest real parts, in that order, and their vectors as columns."""
    size = jacobian.shape[0]
    if isinstance(jacobian, np.ndarray) or 2 * count + 8 >= size:
        values, vectors = np.linalg.eig(jacobian @ np.eye(size))
    else:
        # Some more than are wanted, since symmetry makes them come in equal groups.
        start, room = np.random.default_rng(0).standard_normal(size), min(size, 4 * count + 40)
        try:
            values, vectors = eigs(
                jacobian, count + 4, which="LR", v0=start, ncv=room, tol=1e-10, maxiter=300
            )
        except ArpackError as error:
            raise RuntimeError(
                f"the search for {count} eigenvalues did not converge. Far from the first few they "
                f"crowd together, so ask for fewer"
            ) from error
    order = np.lexsort((-values.imag, -values.real))[:count]
    return values[order].astype(complex), vectors[:, order]
