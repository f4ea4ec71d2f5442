"""Roots and eigenvalues, from a Jacobian that is a matrix or an operator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, lsmr

from torchdnf.analysis.system import Vector

# Residuals, as a share of the unknowns' size.
_AIM = 1e-10
_ENOUGH = 1e-6
# Dampings, for a Jacobian whose usual entries are about 1.
_FINEST = 1e-7
_FIRM = 0.03
_MOST_DENSE_AT_NEED = 2500  # unknowns, up to which a failed search gives way to a whole matrix
_RESTARTS = 50
_ROUGH = 1e-3  # a tolerance that may do to show that an eigenvalue is not among the first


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

    r = residual(z)
    damping = 1e-3
    slopes = None
    for _ in range(tries):
        if is_below(_AIM) or damping > 1e3:
            break
        slopes = jacobian(z) if slopes is None else slopes
        # Near a root this keeps the step short, so a bump stops at the nearest place that suits.
        size = max(1.0, float(np.linalg.norm(z)))
        damping = max(damping, min(0.1, float(np.linalg.norm(r)) / (0.05 * size)))
        new, left = stepped(z, r, slopes, damping)
        for _ in range(2):
            has_failed = np.isfinite(left).all() and np.linalg.norm(left) >= np.linalg.norm(r)
            if has_failed and damping < _FIRM:
                new, left = stepped(new, left, jacobian(new), _FIRM)
        if not np.linalg.norm(left) < np.linalg.norm(r):
            damping *= 10
            continue
        has_stalled = np.linalg.norm(left) > 0.9 * np.linalg.norm(r)
        z = new
        r = left
        damping = max(damping / 10, _FINEST)
        slopes = None
        if has_stalled and is_below(_ENOUGH / 100):
            break
    return z if is_below(_ENOUGH) else None


def leading(jacobian: Any, count: int) -> tuple[Vector, Vector]:
    """The eigenvalues with the largest real parts, in that order, and their vectors as columns."""
    size = jacobian.shape[0]
    basis = None
    if not isinstance(jacobian, np.ndarray) and 2 * count + 8 < size:
        basis = _leading_space(jacobian, count, tolerance=1e-10, room=4 * count + 40)
        if basis is None and size > _MOST_DENSE_AT_NEED:
            basis = _leading_space(jacobian, count, tolerance=1e-6, room=8 * count + 160)
            if basis is None:
                raise RuntimeError(
                    f"the search for {count} eigenvalues did not converge. Far from the first few "
                    f"they crowd together, so ask for fewer"
                )
    if basis is None:
        values, vectors = np.linalg.eig(jacobian @ np.eye(size))
    else:
        values, vectors = np.linalg.eig(basis.T @ (jacobian @ basis))
        vectors = basis @ vectors
    order = np.lexsort((-values.imag, -values.real))[:count]
    return values[order].astype(complex), vectors[:, order]


def _leading_space(jacobian: Any, count: int, tolerance: float, room: int) -> Vector | None:
    """Orthonormal columns that span the leading eigenvectors. ``None`` if the search fails.

    Arnoldi's method finds only one vector of an eigenvalue that a symmetry repeats. So it goes on
    at a right angle to all that it has found, until it finds nothing that belongs among them.
    """
    size = jacobian.shape[0]
    random = np.random.default_rng(0)
    probe = random.standard_normal(size)
    # The method's tolerance is relative, so the eigenvalues near zero are moved away from there.
    shift = 2 * np.linalg.norm(jacobian @ probe) / np.linalg.norm(probe) or 1.0
    basis = np.empty((size, 0))
    last = -np.inf  # the real part of the last eigenvalue that is wanted

    def product(vector: Vector) -> Vector:
        known = basis @ (basis.T @ vector)
        result = jacobian @ (vector - known)
        result -= basis @ (basis.T @ result)
        result += shift * vector
        return result + (last - shift / 2) * known if basis.size else result

    def search(wanted: int, tolerance: float) -> tuple[Vector, Vector]:
        values, vectors = eigs(
            LinearOperator((size, size), product, dtype=np.float64),
            wanted,
            which="LR",
            v0=random.standard_normal(size),
            ncv=min(size, room),
            tol=tolerance,
            maxiter=_RESTARTS,
        )
        return values.real - shift, vectors

    try:
        _, vectors = search(count, tolerance)
        while True:
            basis = orth(np.hstack([basis, vectors.real, vectors.imag]), 1e-7)
            found = np.sort(np.linalg.eigvals(basis.T @ (jacobian @ basis)).real)
            last = found[-count:][0]
            if len(found) < count:
                _, vectors = search(count - len(found), tolerance)
                continue
            rivals = int((search(count, _ROUGH)[0] > last - 4 * _ROUGH * shift).sum())
            if not rivals:
                return basis
            values, vectors = search(rivals, tolerance)
            if values.max() <= last + 10 * tolerance * shift:
                return basis
    except ArpackError:
        return None
