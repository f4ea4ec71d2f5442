"""One cell of each kind, at any size, with synchronous updates and all its parameters trained."""

import copy
import gc
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

import torchdnf as dnf


class Populations(NamedTuple):
    u: Tensor
    v: Tensor


class TwoPopulations(dnf.Cell):
    """A cell as a user would write it, with an inhibitory population and divisive normalisation."""

    state_type = Populations

    def __init__(self, **options: Any) -> None:
        super().__init__(dnf.Gaussian(0.4, 1.0), rate=nn.Softplus(4), **options)
        self.inhibition = dnf.Gaussian(0.1, 2.5)

    def derivative(self, state: Populations, drive: Tensor, lateral: Any) -> Populations:
        rate = self.rate(state.u)
        excitation = lateral(rate) / (1 + rate.mean((2, 3), keepdim=True))
        du = drive - state.u + excitation - lateral(state.v.tanh(), "inhibition")
        return Populations(du / self.tau, (rate - state.v) / (3 * self.tau))


CELLS: dict[str, Callable[..., nn.Module]] = {
    "FieldCell": lambda side, **options: dnf.FieldCell(**options),
    "Attention": lambda side, **options: dnf.presets.attention(side, **options),
    "LocalInhibitionCell": lambda side, **options: dnf.LocalInhibitionCell(**options),
    "Local inhibition": lambda side, **options: dnf.presets.local_inhibition(**options),
    "BINP": lambda side, **options: dnf.presets.binp((side, side), **options),
    "Adaptive": lambda side, **options: dnf.AdaptiveFieldCell(dnf.Gaussian(0.3, 1.5), **options),
    "Velocity ring": lambda side, **options: dnf.presets.velocity_ring(side, **options),
    "Velocity torus": lambda side, **options: dnf.presets.velocity_torus(side, **options),
    "A cell of your own": lambda side, **options: TwoPopulations(**options),
    "Filter": lambda side, update, **options: dnf.NormalizedFieldCell(**options),
}
MAPS = {
    "DSOM": dnf.DSOM,
    "KohonenMap": dnf.KohonenMap,
    "FieldMap": dnf.FieldMap,
    "BINP map": dnf.presets.binp_map,
}


def layer_of(name: str, side: int, backend: str = "auto") -> dnf.Recurrent:
    cell = copy.deepcopy(_cell_of(name, side))
    cell.backend = backend
    return dnf.Recurrent(cell.requires_grad_(), check_finite=False)


@cache
def _cell_of(name: str, side: int) -> nn.Module:
    """A velocity field takes a while to calibrate itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "presets.* works on")  # only its equation counts here
        return CELLS[name](side, update="sync")


def inputs_of(layer: dnf.Recurrent, side: int, frames: int, batch: int) -> dict[str, Tensor]:
    """The arguments of its call, on the CPU."""
    generator, ndim = torch.Generator().manual_seed(0), layer.cell.ndim
    inputs = {"x": torch.rand(frames, batch, 1, *[side] * ndim, generator=generator)}
    if isinstance(layer.cell, dnf.VelocityFieldCell):
        inputs["velocity"] = 0.05 * side * torch.randn(frames, batch, ndim, generator=generator)
    return inputs


def evaluations(layer: dnf.Recurrent) -> int:
    """How often one step evaluates the equation."""
    cell = layer.cell
    return 4 * cell._substeps() if getattr(cell, "integrator", None) == "rk4" else 1


def run(layer: dnf.Recurrent, inputs: dict[str, Tensor], training: bool) -> list[Tensor]:
    """The outputs, and with ``training`` the gradients of the inputs and of the parameters."""
    with torch.set_grad_enabled(training):
        given = {key: value.detach().requires_grad_(training) for key, value in inputs.items()}
        trained = [*given.values(), *layer.parameters()]
        outputs, _ = layer(given.pop("x"), **given)
        if not training:
            return [outputs]
        gradients = torch.autograd.grad(outputs, trained, inputs["x"], materialize_grads=True)
    return [outputs.detach(), *gradients]


def largest_gap(ours: list[Tensor], right: list[Tensor]) -> float:
    """Between any pair, as a share of the right one's largest value, or of 1 if that is less."""
    pairs = [(a.cpu().double(), b.cpu().double()) for a, b in zip(ours, right, strict=True)]
    gaps = [(a - b).abs().max() / b.abs().max().clamp(min=1) for a, b in pairs]
    return float(torch.stack(gaps).max())


def peak_bytes(job: Callable[[], Any], device: torch.device) -> int | None:
    """The most memory that it adds at any time. MPS keeps no such record."""
    if device.type == "mps":
        return None
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        job()
        return torch.cuda.max_memory_allocated(device) - before
    gc.collect()  # or what an earlier run has left would be freed within this one
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        job()
    events = [e for e in record.profiler.kineto_results.events() if e.name() == "[memory]"]
    return max(accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())))


def states_a_step(layer: dnf.Recurrent, side: int, frames: tuple[int, int]) -> float:
    """How the peak of training grows from the one length to the other, in states for each step.

    The frames' outputs and the gradients of their inputs count too.
    """
    peaks, cpu = [], torch.device("cpu")
    for length in (frames[0], *frames):  # the first call also checks the kernels
        inputs = inputs_of(layer, side, length, batch=1)
        peaks.append(peak_bytes(partial(run, layer, inputs, training=True), cpu))
    state = layer.cell.initial_state(inputs["x"][0])
    steps = (frames[1] - frames[0]) * layer.steps
    return (peaks[2] - peaks[1]) / steps / sum(v.nbytes for v in state)
