"""Checks at the end of a rollout: a field that diverged, or that a too long step silenced."""

import warnings

import torch
from torch import Tensor, nn

from torchdnf.core.checks import is_finite
from torchdnf.core.integrators import State
from torchdnf.fields.cell import Cell
from torchdnf.fields.rollout import Rollout
from torchdnf.fields.state import tensors

_PROBE_STEPS = 32


def require_finite(cell: nn.Module, state: object, given: object) -> None:
    """Raise if ``state`` is not finite, and name the cause."""
    if is_finite(tensors(state)):
        return
    name = type(cell).__name__
    if not is_finite(tensors(given)):
        raise ValueError(f"the input or the starting state of {name} contains NaN or infinity")
    for key, parameter in cell.named_parameters():
        if not is_finite([parameter]):
            raise RuntimeError(f"{name} diverged: its parameter {key} is not finite")
    ratio = f" (dt/tau is {_ratio(cell):.3g})" if isinstance(cell, Cell) else ""
    raise RuntimeError(
        f"{name} diverged: its state is not finite. Either dt is too large{ratio}, or the kernel "
        f"excites too strongly for an unbounded rate. Lower dt, weaken the kernel, or set clamp."
    )


@torch.no_grad()
def warn_if_stiff(
    cell: Cell, x: Tensor | None, state: State, inputs: dict[str, Tensor], steps: int
) -> None:
    """Warn if steps overshoot, which loses a bump with no NaN.

    Only a field that ended all silent despite its input, or all active, or whose leak alone is
    unstable, is suspect. It is run a little further on its last input, to see whether a step
    reverses the one before it and is no smaller.
    """
    if steps < _PROBE_STEPS or cell.update != "sync" or cell.noise is not None:
        return
    if state.u.numel() == 0:
        return
    u = state.u.flatten(2)
    suspect = u.amin(2) > 0
    if (silent := u.amax(2) <= 0).any():
        suspect |= silent & (cell._drive(x, **inputs).max() > 0)
    if _ratio(cell) < 2 and not suspect.any():
        return
    rollout = Rollout(cell, x, state, inputs, None, whole=True)
    before = torch.zeros_like(u)
    for _ in range(min(_PROBE_STEPS, steps // 4)):
        state = rollout.frame(x, state, inputs, steps=1)[1]
        change, u = state.u.flatten(2) - u, state.u.flatten(2)
        size = change.norm(dim=2)
        turned = (change * before).sum(2) < -0.5 * size * before.norm(dim=2)
        if (turned & (size >= 0.99 * before.norm(dim=2)) & (size > 0.01 * u.norm(dim=2))).any():
            warnings.warn(
                f"{type(cell).__name__} overshoots from step to step, which loses its bump: dt is "
                f"too large for this kernel (dt/tau is {_ratio(cell):.3g}). Lower dt, or weaken "
                f"the inhibition.",
                RuntimeWarning,
                stacklevel=2,
            )
            return
        before = change


def _ratio(cell: Cell) -> float:
    return float(cell.dt) / float(cell.tau.detach().min()) / cell._substeps()
