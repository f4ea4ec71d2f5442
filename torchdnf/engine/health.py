"""Checks at the end of a rollout: a field that diverged, or that a too long step silenced."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core.checks import is_finite
from torchdnf.core.integrators import State
from torchdnf.core.modules import tensors
from torchdnf.engine.description import Field
from torchdnf.engine.protocol import Clip, FieldRunner, Request

_PROBE_STEPS = 32
_POTENTIALS = Request(potentials=True)


def require_finite(module: nn.Module, state: object, given: object) -> None:
    """Raise if ``state`` is not finite, and name the cause."""
    if is_finite(tensors(state)):
        return
    name = type(module).__name__
    if not is_finite(tensors(given)):
        raise ValueError(f"the input or the starting state of {name} contains NaN or infinity")
    for key, parameter in module.named_parameters():
        if not is_finite([parameter]):
            raise RuntimeError(f"{name} diverged: its parameter {key} is not finite")
    raise RuntimeError(
        f"{name} diverged: its state is not finite. Either dt is too large{_ratio(module)}, or the "
        f"kernel excites too strongly for an unbounded rate. Lower dt, weaken the kernel, or set "
        f"clamp."
    )


def is_long(clip: Clip, request: Request) -> bool:
    """Whether a run is long enough to repay the search for stiffness."""
    return clip.length * request.steps >= _PROBE_STEPS


@torch.no_grad()
def warn_if_stiff(field: Field, runner: FieldRunner, clip: Clip, state: State, steps: int) -> None:
    """Warn if steps overshoot, which loses a bump with no NaN.

    Only a field that ended all silent despite its input, or all active, or whose leak alone is
    unstable, is suspect. It is run a little further on its last input, to see whether a step
    reverses the one before it and is no smaller.
    """
    if field.update != "sync" or runner.noisy or state.u.numel() == 0:
        return
    u, frame = state.u.flatten(2), clip.frame(-1)
    suspect = u.amin(2) > 0
    if (silent := u.amax(2) <= 0).any():
        x, bias = field.drive(frame)
        suspect |= silent & ((bias if x is None else x + bias).max() > 0)
    if runner.largest_gain < 2 and not suspect.any():
        return
    further = frame._replace(length=min(_PROBE_STEPS, steps // 4))
    if _overshoots(u, runner.run(state, further, _POTENTIALS, None)[0].flatten(3)):
        warnings.warn(
            f"{type(field.module).__name__} overshoots from step to step, which loses its bump: dt "
            f"is too large for this kernel{_ratio(field.module)}. Lower dt, or weaken the "
            f"inhibition.",
            RuntimeWarning,
            stacklevel=2,
        )


def _overshoots(u: Tensor, further: Tensor) -> bool:
    changes = further.diff(dim=0, prepend=u[None])
    sizes = changes.norm(dim=3)
    turned = (changes[1:] * changes[:-1]).sum(3) < -0.5 * sizes[1:] * sizes[:-1]
    large = sizes[1:] > 0.01 * further[1:].norm(dim=3)
    return bool((turned & large & (sizes[1:] >= 0.99 * sizes[:-1])).any())


def _ratio(module: Any) -> str:
    return f" (dt/tau is {module.step_ratio():.3g})" if hasattr(module, "step_ratio") else ""
