"""Follows a steady state while a parameter changes, round its folds too.

Each step goes a short way along the curve, in the state and the parameter together, and then
returns to it at a right angle (Keller's pseudo-arclength method).
"""

import math
import warnings
from numbers import Real
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torchdnf.analysis import solvers
from torchdnf.analysis.steady import solved, started
from torchdnf.analysis.system import System, Vector
from torchdnf.core import checks
from torchdnf.core.integrators import State
from torchdnf.fields.cell import Cell
from torchdnf.fields.state import exportable

# Lengths along the curve, where the parameter's range counts as 1, and so does the state's size.
_LONGEST = 0.04
_SHORTEST = 1e-6
_NUDGE = 1e-6
_STRAIGHT = 0.97  # the least cosine between two steps
_CLOSE = 1e-5  # how closely a Hopf point is located
_MOST_GROWING = 16  # eigenvalues that are followed in a large field


class _Members(NamedTuple):
    values: Tensor
    states: State
    stable: Tensor
    folds: Tensor
    name: str


@exportable
class Branch(_Members):
    """A curve of steady states, in order from one of its ends to the other.

    Attributes:
        values: of the parameter, ``(N,)``.
        states: the cell's state, with the ``N`` points as its batch.
        stable: ``(N,)`` booleans. That a bump can slide does not count against it.
        folds: the values at which the curve turns back, where two steady states meet and vanish.
        name: of the parameter.
        hopf_points: the values at which a pair of complex eigenvalues changes sides, so that an
            oscillation starts or stops growing. It is no item of the tuple, which unpacks into
            the five above. It is ``None`` in a branch that ``branch`` did not make.
    """

    hopf_points: Tensor | None = None


class _Unstable(NamedTuple):
    """How many eigenvalues of a steady state grow, and how many of those oscillate."""

    growing: int
    oscillating: int


@torch.inference_mode(False)
@torch.no_grad()
def branch(
    cell: Cell,
    x: Tensor | None,
    guess: State | None,
    name: str,
    between: tuple[float, float],
    *,
    limit: int = 500,
) -> Branch:
    """The steady states that connect with the one near ``guess``, as one parameter changes.

    It starts at the cell's own value, or at the nearer end of the range, and goes both ways until
    it leaves the range or closes a loop. If it has to stop sooner, it warns.

    Args:
        cell, x, guess: as for ``steady_state``, with a batch of one.
        name: the parameter as you would assign it, such as ``"resting"``, ``"tau"``,
            ``"rate.slope"`` or ``"kernel.terms.0.amplitude"``. All its entries get the same value.
        between: its lowest and its highest value.
        limit: the most points in each direction.
    """
    low, high = sorted(map(float, between))
    if not (math.isfinite(high - low) and low < high):
        raise ValueError(f"between must be two different, finite numbers, got {between!r}")
    twin, given, state = started(cell, x, guess)
    if len(state.u) != 1:
        raise ValueError(f"a branch is for a batch of one, got {len(state.u)}")
    system = System(twin, given, torch.stack(list(state), 2), slice(None))
    curve = _Continuation(system, name, low, high)
    first = curve.at(system.vector(), min(max(_value_of(twin, name), low), high))
    if first is None:
        raise RuntimeError(
            f"the search for the first steady state did not converge, at {name}={curve.value:.4g}. "
            f"Give the cell a value at which the guess is nearly steady"
        )
    points, is_loop = curve.follow(first, -1, checks.whole("limit", limit))
    points.reverse()
    if not is_loop:
        onward, _ = curve.follow(first, 1, limit)
        points += onward[1:]
    like = cell.checked_state(x, guess).u
    table = np.stack(points)
    states = system.whole(torch.from_numpy(table[:, :-1].copy())).to(like)
    counts = [curve.unstable(point) for point in points]
    hopf_points = []
    for index in range(len(points) - 1):
        hopf_points += curve.hopf_points(*points[index : index + 2], *counts[index : index + 2])
    found = Branch(
        values=torch.from_numpy(table[:, -1] / curve.stretch).to(like),
        states=cell.state_type(*[each.contiguous() for each in states.unbind(2)]),
        stable=torch.tensor([not count.growing for count in counts], device=like.device),
        folds=like.new_tensor(_turns(table)) / curve.stretch,
        name=name,
    )
    found.hopf_points = like.new_tensor(hopf_points) / curve.stretch
    return found


def _value_of(cell: Cell, name: str) -> float:
    try:
        value = attrgetter(name)(cell)
    except AttributeError:
        value = None
    if isinstance(value, bool) or not isinstance(value, Tensor | Real):
        known = [key.replace("log_", "") for key in cell.state_dict()]
        raise ValueError(f"{type(cell).__name__} has no parameter {name!r}, only {known}")
    return float(torch.as_tensor(value, dtype=torch.float64).mean())


class _Continuation:
    """A point is the state with the parameter after it, stretched so that the two weigh alike."""

    def __init__(self, system: System, name: str, low: float, high: float) -> None:
        self.system = system
        self.name = name
        self.low = low
        self.high = high
        z = system.vector()
        self.value = math.nan
        self.size = max(float(np.linalg.norm(z)), 0.1 * math.sqrt(len(z)))
        self.tau = system.tau
        self.stretch = self.size / (high - low)
        self.scales = system.time_scales(z)

    def at(self, z: Vector, value: float) -> Vector | None:
        self._set(value)
        found = solved(self.system, z)
        return None if found is None else np.append(found, self.stretch * value)

    def follow(self, first: Vector, sign: int, limit: int) -> tuple[list[Vector], bool]:
        """The points in one direction, and whether they have come round to the first."""
        points = [first]
        length = _LONGEST / 40
        heading = np.append(0 * first[:-1], sign)
        while len(points) < limit and length > _SHORTEST:
            last = points[-1]
            goal = last + self.size * length * heading
            is_end = not self._is_in_range(goal)
            if is_end:
                end = self.low if heading[-1] < 0 else self.high
                if abs(last[-1] - self.stretch * end) < _NUDGE * self.size:
                    return points, False
                goal = last + (self.stretch * end - last[-1]) / heading[-1] * heading
            new = self.at(goal[:-1], end) if is_end else self._corrected(goal, heading)
            step = None if new is None else (new - last) / np.linalg.norm(new - last)
            # A corner, as a rectified rate makes, stays sharp however short the step is.
            least = 0 if len(points) == 1 or length < 100 * _SHORTEST else _STRAIGHT
            if new is None or step is None or not step @ heading > least:
                length /= 2
                continue
            points.append(new)
            is_back = np.linalg.norm(new - first) < np.linalg.norm(new - last)
            if len(points) > 8 and is_back and step @ (points[1] - first) > 0:
                return points, True
            heading = step
            length = min(1.5 * length, _LONGEST)
        why = f"it has {limit} points" if len(points) >= limit else "its search did not converge"
        where = f"{self.name}={points[-1][-1] / self.stretch:.4g}"
        warnings.warn(f"the branch ends early, at {where}, because {why}", RuntimeWarning, 5)
        return points, False

    def unstable(self, point: Vector) -> _Unstable:
        self._set(point[-1] / self.stretch)
        system = self.system
        z = point[:-1]
        state = z.reshape(system.state.shape)
        ndim = system.cell.ndim
        jacobian = system.jacobian(z)
        for count in (ndim + 2, _MOST_GROWING):
            is_dense = isinstance(jacobian, np.ndarray)  # in which case all cost as much as one
            values, vectors = solvers.leading(jacobian, len(z) if is_dense else count)
            if is_dense or values[-1].real < 0:
                break
        slides = [
            np.gradient(state, axis=axis).ravel()
            for axis in range(-ndim, 0)
            if state.shape[axis] > 2 and not system.drive.diff(dim=axis).any()
        ]
        slides = [each for each in slides if np.abs(each).max() > 1e-6]
        counts = np.ones(len(values), bool)
        if slides:  # the grid makes the eigenvalue of a slide a little more or less than 0
            overlaps = np.linalg.norm(np.linalg.qr(np.stack(slides, 1))[0].T @ vectors, axis=0)
            sliding = [index for index in np.abs(values).argsort() if overlaps[index] > 0.8]
            counts[sliding[: len(slides)]] = False
        growing = self.tau * values[counts & (self.tau * values.real >= 1e-6)]
        return _Unstable(len(growing), int(np.sum(np.abs(growing.imag) > 1e-5)))

    def hopf_points(
        self, start: Vector, end: Vector, before: _Unstable, after: _Unstable
    ) -> list[float]:
        """Those between two points, by bisection. Two real eigenvalues that meet make none."""
        if before.oscillating == after.oscillating:
            return []
        length = np.linalg.norm(end - start)
        middle = None
        if length > _CLOSE * self.size:
            middle = self._corrected((start + end) / 2, (end - start) / length)
        if middle is None:
            return [(start[-1] + end[-1]) / 2] if abs(before.growing - after.growing) > 1 else []
        between = self.unstable(middle)
        earlier = self.hopf_points(start, middle, before, between)
        return earlier + self.hopf_points(middle, end, between, after)

    def _set(self, value: float) -> None:
        """A trial step may overshoot the range, beyond which the cell may refuse a value."""
        value = min(max(float(value), self.low), self.high)
        if value != self.value:
            self.system.set(self.name, value)
            self.value = value

    def _slopes(self, point: Vector) -> Vector:
        self._set(point[-1] / self.stretch)
        return self.scales * self.system(point[:-1])

    def _corrected(self, goal: Vector, heading: Vector) -> Vector | None:
        def jacobian(point: Vector) -> Any:
            middle = (self.low + self.high) * self.stretch / 2
            nudge = _NUDGE * self.size * (1 if point[-1] <= middle else -1)  # into the range
            column = self._slopes(np.append(point[:-1], point[-1] + nudge))
            column = (column - self._slopes(point)) / nudge
            inner = self.system.jacobian(point[:-1], self.scales)
            if isinstance(inner, np.ndarray):
                return np.vstack([np.column_stack([inner, column]), heading])
            return LinearOperator(
                (len(point), len(point)),
                matvec=lambda v: np.append(inner @ v[:-1] + column * v[-1], heading @ v),
                rmatvec=lambda v: (
                    np.append(inner.rmatvec(v[:-1]), column @ v[:-1]) + heading * v[-1]
                ),
                dtype=np.float64,
            )

        found = solvers.root(
            lambda p: np.append(self._slopes(p), heading @ (p - goal)), jacobian, goal, 12
        )
        return found if found is not None and self._is_in_range(found) else None

    def _is_in_range(self, point: Vector) -> bool:
        return self.low <= point[-1] / self.stretch <= self.high


def _turns(points: Vector) -> list[float]:
    """The parameter at each fold, from a parabola through the three points round it."""
    values = points[:, -1]
    found = []
    along = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
    for index in np.flatnonzero(np.diff(values)[1:] * np.diff(values)[:-1] < 0):
        a, b, c = np.polyfit(
            along[index : index + 3] - along[index + 1], values[index : index + 3], 2
        )
        found.append(c - b * b / (4 * a))
    return found
