"""Checks at the end of a rollout: a field that diverged, overshoots, or stays silent."""

import math
import warnings
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, nn

from torchdnf.core import guards
from torchdnf.core.backends import full_precision
from torchdnf.core.checks import can_be_stuck, is_eager, is_finite
from torchdnf.core.modules import tensors
from torchdnf.core.resetting import FIRST
from torchdnf.engine.cache import cache_of
from torchdnf.engine.protocol import Clip, FieldRunner, Request, State, Timing
from torchdnf.engine.spec import Field

PROBE_STEPS = 32  # a shorter run does not repay the search for steps that overshoot
_PROBE_EVERY_IN_TRAINING = 64  # rollouts
_PROBE_EVERY = 256  # outside training, where a rollout is cheaper and the numbers stand still
_POTENTIALS = Request(keep="u")
# The default field, which works, reaches 5.5 on a ring of 100.
_DEEP = 8
_HUGE = 1e18  # an input whose square overflows float32
# A clear input stands this far above its mean, for this many time constants. A preset whose
# highest rate is then still below the last number is silent.
_CLEAR = 0.4
_LONG_ENOUGH = 10
_SILENT = 0.05


@dataclass
class _Verdict:
    inhibition: float
    warned: bool = False


@dataclass
class _Rollouts:
    count: int = 0
    probed_values: bytes | None = None


_at_rest: WeakKeyDictionary[nn.Module, dict[tuple[int, ...], _Verdict]] = WeakKeyDictionary()
_warned_presets: WeakSet[nn.Module] = WeakSet()
_warned_stuck: WeakSet[nn.Module] = WeakSet()
_steps: WeakKeyDictionary[nn.Module, int] = WeakKeyDictionary()
_rollouts: WeakKeyDictionary[nn.Module, _Rollouts] = WeakKeyDictionary()


def guard(module: nn.Module, state: object, given: object, start: object = None) -> None:
    """``require_finite``, which on a device shares its wait with the other checks of a batch."""
    guards.check(lambda: require_finite(module, state, given, start), *tensors(state))


def require_finite(module: nn.Module, state: object, given: object, start: object = None) -> None:
    """Raise if ``state`` is not finite, and name the cause."""
    if is_finite(tensors(state)):
        return
    name = type(module).__name__
    if hasattr(module, "check_input"):  # for a model that takes some infinite inputs
        module.check_input(given)  # type: ignore[operator]
        given = None
    if not is_finite(tensors(given, start)):
        raise ValueError(f"the input or the starting state of {name} contains NaN or infinity")
    for key, parameter in module.named_parameters():
        if not is_finite([parameter]):
            raise RuntimeError(f"{name} diverged: its parameter {key} is not finite")
    raise RuntimeError(f"{name} diverged: its state is not finite. {_cause(module, given)}")


def _cause(module: nn.Module, given: object) -> str:
    """The likeliest one: a parameter that has changed its sign, a huge input, or the step."""
    for path, part in module.named_modules():
        first = vars(part).get(FIRST, {}).get("amplitude")
        now = part._parameters.get("amplitude")
        if first is None or now is None:
            continue
        before, after = torch.broadcast_tensors(torch.as_tensor(first), now.detach().cpu())
        if (crossed := before * after < 0).any():
            return (
                f"Its {path}.amplitude was built as {before[crossed][0]:.3g} and is now "
                f"{after[crossed][0]:.3g}, which swaps its excitation and inhibition. If training "
                f"did that, lower its learning rate, as parameter_groups does."
            )
    peaks = [
        float(t.detach().abs().max()) for t in tensors(given) if t.is_floating_point() and t.numel()
    ]
    if max(peaks, default=0) > _HUGE:
        return f"Its input reaches {max(peaks):.2g}, which overflows: scale it down."
    return (
        f"Either dt is too large{_ratio(module)}, or the kernel excites too strongly for an "
        f"unbounded rate. Lower dt, weaken the kernel, or set clamp."
    )


def warn_if_stuck(cell: Any, *states: Any, outputs: Any = None) -> None:
    """Warn once if, in training, every unit of these states sits on a clamp.

    Args:
        outputs: those of the frames up to the last state. If they still changed in their second
            half, the field has only just got there.
    """
    if not can_be_stuck(cell) or not isinstance(states[-1], tuple):
        return
    if not states[-1][0].requires_grad:
        return
    potentials = [state[0].detach() for state in states]
    if cell in _warned_stuck or not (is_eager(*potentials) and potentials[0].numel()):
        return

    def is_stuck() -> Tensor:
        u = torch.stack(potentials)
        stuck = ((u <= cell.clamp[0]) | (u >= cell.clamp[1])).all()
        for values in tensors(outputs)[:1]:
            stuck &= (values[(len(values) - 1) // 2] == values[-1]).all()
        return stuck

    def warn() -> None:
        if cell not in _warned_stuck and is_stuck():
            _warned_stuck.add(cell)
            warnings.warn(
                f"{type(cell).__name__} is stuck at its clamp in every unit, so it passes no "
                f"gradient. Its input may have drifted too far from zero: standardize it, as "
                f"FieldTracker does, or lower the learning rate.",
                RuntimeWarning,
                stacklevel=2,
            )

    guards.check(warn, *potentials, probe=lambda: guards.flagged(is_stuck()))


def is_step_due(cell: nn.Module) -> bool:
    """Whether to call ``warn_if_stuck``. A single step is too short to pay for that each time."""
    _steps[cell] = _steps.get(cell, 0) + 1
    return _steps[cell] % PROBE_STEPS == 0


def is_probe_due(cell: nn.Module, state: State, values: bytes | None) -> bool:
    """Whether to look for steps that overshoot, which can take longer than a small rollout.

    That is done in a cell's first rollout, and then now and again. Outside training it is also done
    whenever the cell has been given other numbers. ``values`` are its cache's, if they are at hand.
    """
    if torch.compiler.is_compiling():
        return True
    rollouts = _rollouts.get(cell) or _rollouts.setdefault(cell, _Rollouts())
    count = rollouts.count
    rollouts.count += 1
    if state.u.requires_grad:
        return count % _PROBE_EVERY_IN_TRAINING == 0
    values = values or cache_of(cell).values
    is_new = values is None or values is not rollouts.probed_values
    rollouts.probed_values = values
    return is_new or count % _PROBE_EVERY == 0


def may_be_silenced(field: Field) -> bool:
    """``False`` once ``warn_if_silenced`` has found that it never is, at this size."""
    verdict = _at_rest.get(field.module, {}).get(field.grid.shape)
    return verdict is None or bool(verdict.inhibition)


def warn_if_silenced(field: Field, clip: Clip, state: State) -> bool:
    """Whether the activity of its units at rest has kept the field silent despite its input.

    That activity grows with the size, so a kernel that suits one size may fail at another. Each
    module is weighed, and warned of, once for each size.
    """
    module = field.module
    u = state[0]
    verdicts = _at_rest.setdefault(field.module, {})
    if (verdict := verdicts.get(field.grid.shape)) is None and u.numel():
        verdict = _Verdict(_inhibition_at_rest(field, state))
        verdicts[field.grid.shape] = verdict
    if verdict is None or not verdict.inhibition or u.numel() == 0 or u.detach().max() > 0:
        return False
    x, bias = field.drive(clip._replace(timing=None).frame(-1))
    if x is None or not 0 < (x + bias).detach().max() < verdict.inhibition:
        return False
    if not verdict.warned:
        verdict.warned = True
        warnings.warn(
            f"{type(module).__name__} stays silent despite its input, because of its own resting "
            f"activity: that of its {math.prod(field.grid.shape):,} units inhibits each by "
            f"{verdict.inhibition:.3g}. Weaken the global inhibition, give Uniform the most_units "
            f"that it suits, lower the resting level, or use a rate that is zero at rest.",
            RuntimeWarning,
            stacklevel=2,
        )
    return True


def is_silent_preset(module: Any, state: State) -> bool:
    """Whether some channel has no bump, whatever its input has been."""
    if not module.is_preset:
        return False
    return bool((module.output_of(state).flatten(2).amax(2) < _SILENT).any())


@torch.no_grad()
def warn_if_preset_is_silent(field: Field, clip: Clip, state: State, steps: int) -> None:
    """Warn, once for each module, if a channel has had a clear input for long and has no bump."""
    module: Any = field.module
    if module in _warned_presets or clip.x is None or clip.dt is not None or not state.u.numel():
        return
    highest = field.output(state).flatten(2).amax(2)

    def warn() -> None:
        if not (missed := highest < _SILENT).any() or module in _warned_presets:
            return
        frames = math.ceil(_LONG_ENOUGH * float(module.tau.detach().max() / module.dt) / steps)
        if frames > clip.length:
            return
        recent = clip.map(lambda t: t[-frames:] if clip.timed else t[None])
        x = recent.x.detach().flatten(3).float()
        height = (x.amax(3) - x.mean(3)).amin(0)
        mask, reset, _ = recent.timing or Timing()
        if mask is not None:
            missed &= mask.all(0)[:, None]
        if reset is not None:
            missed &= ~reset.any(0)[:, None]
        if (missed := missed & (height > _CLEAR)).any():
            _warned_presets.add(module)
            warnings.warn(
                f"this preset ({type(module).__name__}) is silent, although its input has a peak "
                f"of {x.amax(3)[-1][missed].max():.2g}. A paper's numbers suit a narrow range of "
                f"inputs. Make the peak higher or wider, or use FieldCell() or "
                f"LocalInhibitionCell(), which are more tolerant.",
                RuntimeWarning,
                stacklevel=2,
            )

    guards.check(warn, highest, probe=lambda: guards.flagged(highest < _SILENT))


@torch.no_grad()
def _inhibition_at_rest(field: Field, state: State) -> float:
    """0 unless it is many times as deep as the resting level itself."""
    grid = field.grid
    if state[0].ndim != grid.ndim + 2:
        return 0.0
    with full_precision(grid.device), torch.random.fork_rng([]):  # looking does not change the run
        if (kernel := field.whole_equation().kernels.get("kernel")) is None:
            return 0.0
        rest = field.fresh(Clip(None, {}), type(state)(*[variable[:1] for variable in state]))
        rate = field.output(rest)[0].flatten(1).mean(1)
        inhibition = -float((kernel.total(math.prod(grid.shape)) * rate).mean())
    return inhibition if inhibition > _DEEP * float(rest.u.abs().mean()) else 0.0


@torch.no_grad()
def warn_if_stiff(field: Field, runner: FieldRunner, clip: Clip, state: State, steps: int) -> None:
    """Warn if steps overshoot, which loses a bump with no NaN.

    Only a field that ended all silent despite its input, or all active, or whose leak alone is
    unstable, is suspect. It is run a little further on its last input, to see whether a step
    reverses the one before it and is no smaller.
    """
    if field.update != "sync" or runner.noisy or state.u.numel() == 0:
        return
    u = state.u.flatten(2)
    frame = clip.frame(-1)
    dt = clip.dt
    frame = frame._replace(timing=None if dt is None else Timing(dt=dt.amax(0)))
    suspect = u.amin(2) > 0
    if (silent := u.amax(2) <= 0).any():
        x, bias = field.drive(frame)
        suspect |= silent & ((bias if x is None else x + bias).max() > 0)
    pace = field.pace_of(frame)
    if (runner.largest_gain if pace is None else pace.largest_gain()) < 2 and not suspect.any():
        return
    further = frame._replace(length=min(PROBE_STEPS, steps // 4))
    if _overshoots(u, runner.run(state, further, _POTENTIALS, None)[0].flatten(3)):
        ratio = _ratio(field.module) if dt is None else ""
        warnings.warn(
            f"{type(field.module).__name__} overshoots from step to step, which loses its bump: dt "
            f"is too large for this kernel{ratio}. Lower dt, or weaken the inhibition.",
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
