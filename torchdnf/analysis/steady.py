"""Steady states, and the eigenvalues that say whether they are stable."""

import math

import numpy as np
import torch
from torch import Tensor

from torchdnf.analysis import solvers
from torchdnf.analysis.system import System, Vector, copied, systems
from torchdnf.core import checks
from torchdnf.core.integrators import State
from torchdnf.engine.protocol import Clip, Request
from torchdnf.fields.cell import Cell
from torchdnf.layers.rollout import roll_out

# These are in time constants.
_SETTLING = 30
_DURATIONS = 3, 30, 100
_STEP = 0.1


@torch.inference_mode(False)
@torch.no_grad()
def steady_state(cell: Cell, x: Tensor | None = None, guess: State | None = None) -> State:
    """A state near ``guess`` in which nothing changes. It may be an unstable one.

    Args:
        cell: any cell with a ``derivative``.
        x: the input, ``(B, C, *space)``, which is held. ``None`` for no input.
        guess: a state of the cell. By default, where it gets to from rest in 30 time constants.

    Raises:
        RuntimeError: if the search does not converge.

    Examples:
        >>> cell, x = dnf.FieldCell(ndim=1), dnf.stimuli.blob(torch.tensor([[[9.0]]]), (30,), 2.0)
        >>> state = dnf.analysis.steady_state(cell, x)
        >>> torch.allclose(cell(x, state)[1].u, state.u)
        True
    """
    twin, given, state = started(cell, x, guess)
    found = torch.stack(list(state), 2)
    for item, system in systems(twin, given, state):
        z = searched(system, must_be_near=guess is not None)
        if z is None:
            raise RuntimeError(
                f"the search for a steady state did not converge, in item {item} and channel "
                f"{system.channels.start or 0}. There may be none near the guess, as beyond a fold "
                f"or for a bump that travels. Try another guess"
            )
        found[item, system.channels] = system.whole(torch.from_numpy(z)[None])[0, system.channels]
    like = cell.checked_state(x, guess).u
    return cell.state_type(*[each.to(like).contiguous() for each in found.unbind(2)])


@torch.inference_mode(False)
@torch.no_grad()
def eigenvalues(cell: Cell, x: Tensor | None, state: State, k: int = 6) -> Tensor:
    """How fast small disturbances of a steady state grow, per unit of time.

    The state is stable if all their real parts are negative, and an imaginary part means that a
    disturbance oscillates. A bump that is free to slide has one near 0 for each axis.

    Args:
        cell, x: as for ``steady_state``.
        state: at which the equation is linearized.
        k: how many, or fewer if the field has fewer. One that is repeated counts each time.

    Returns:
        ``(B, C, k)`` complex numbers, with the largest real part first. Channels that act on each
        other are one system, and each then shows the eigenvalues of the whole.
    """
    checks.whole("k", k)
    twin, given, exact = copied(cell, x, state)
    rows = []
    for _, system in systems(twin, given, exact):
        values = torch.from_numpy(solvers.leading(system.jacobian(system.vector()), k)[0])
        rows += [values] * len(system.state[0, system.channels])
    dtype = torch.complex128 if state[0].dtype == torch.float64 else torch.complex64
    if not rows:  # the batch is empty
        return torch.empty(*exact.u.shape[:2], k, dtype=dtype, device=state[0].device)
    return torch.stack(rows).unflatten(0, exact.u.shape[:2]).to(dtype).to(state[0].device)


def started(cell: Cell, x: Tensor | None, guess: State | None) -> tuple[Cell, Tensor | None, State]:
    twin, given, state = copied(cell, x, guess)
    if guess is None:
        longest = max(float(each.max()) for each in twin.time_constants())
        request = Request(math.ceil(_SETTLING * longest / float(twin.dt)), last=True)
        state = roll_out(twin, Clip(given, {}), state, request, None, True)[1]
    return twin, given, state


def solved(system: System, z: Vector) -> Vector | None:
    scales = system.time_scales(z)
    return solvers.root(lambda z: scales * system(z), lambda z: system.jacobian(z, scales), z, 100)


def searched(system: System, must_be_near: bool) -> Vector | None:
    """If the search fails, the field moves on for a while, and it starts again from there.

    Meanwhile all variables move at the same pace, so a slow one takes no more steps than a fast.
    """
    guess = system.vector()
    z = guess
    found = solved(system, z)
    scales = system.time_scales(z)
    for duration in _DURATIONS:
        if found is not None:
            break
        for _ in range(round(duration / _STEP)):
            scales = np.minimum(scales, system.time_scales(z))  # so that the steps stay stable
            z = z + _STEP * scales * system(z)
        if not np.isfinite(z).all():
            break
        found = solved(system, z)
        if found is not None and must_be_near:
            is_near = np.linalg.norm(found - guess) <= 0.5 * np.linalg.norm(guess)
            found = found if is_near else None
    return found
