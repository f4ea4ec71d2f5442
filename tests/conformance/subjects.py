"""How to build and call each public module. A module that is missing here fails a test."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import pytest
import torch
from torch import nn

import torchdnf as dnf
from tests.support.reference import seeded
from torchdnf import architecture as parts
from torchdnf import maps, presets
from torchdnf.core.resetting import start_from_here

# Why a property cannot apply. docs/own-network.md lists the same.
RANDOM = dict.fromkeys(["alone", "shift", "traced", "rounding"], "its units move in a random order")
NOISY = dict.fromkeys(["alone", "shift", "traced", "rounding"], "a batch shares one random stream")
NO_SHIFT = {"shift": "the model has edges, or a place of its own"}


def fitted_curves():
    with torch.device("cpu"):  # fitting needs values, which the meta device does not have
        counts = torch.rand(9, 4, generator=seeded(0))
        curves = dnf.TuningCurves(4, (3, 5)).fit(counts, torch.rand(9, 3, 5, generator=seeded(1)))
    start_from_here(curves)
    return curves.to(torch.get_default_device())


class Call(nn.Module):
    """A module as a function from one batch-first tensor to another."""

    def __init__(self, module, kind):
        super().__init__()
        self.module, self.kind = module, kind

    def forward(self, x):
        module = self.module
        if self.kind == "layer":
            return module(x)
        if self.kind == "first":
            return module(x)[0]
        if self.kind == "gate":
            return module(x, dnf.FieldState(x - 0.5))
        if self.kind == "projection":
            return module(dnf.FieldState(x))
        if self.kind == "steps":
            state = module(x[:, 0])[1]
            return module(x[:, 1], state)[0]
        return self.sequence(x, None)[0]

    def sequence(self, x, state):
        if self.kind == "path":
            path, state = self.module(x.transpose(0, 1) / 2, state)
            return path.transpose(0, 1), state
        layer = (
            self.module
            if isinstance(self.module, dnf.Recurrent | dnf.FieldFilter)
            else dnf.Recurrent(self.module, 1, True)
        )
        if self.kind == "velocity":
            return layer(None, state, velocity=x)
        if self.kind == "timed":
            paced = {"dt": x[:, :, 0, 2] / 2} if type(layer) is dnf.Recurrent else {}
            return layer(x, state, mask=x[:, :, 0, 0] > 0.3, reset=x[:, :, 0, 1] > 0.7, **paced)
        if self.kind == "architecture":
            outputs, state = layer({"input": x}, state)
            return torch.cat([value.flatten(2) for value in outputs.values()], 2), state
        return layer(x, state)


@dataclass
class Subject:
    build: Callable
    shape: tuple
    kind: str = "layer"
    exempt: dict = field(default_factory=dict)

    @property
    def is_sequence(self):
        return self.kind in ("sequence", "path", "velocity", "architecture")


def hat():
    return dnf.Gaussian(0.3, 1.0) - dnf.Gaussian(0.1, 2.0)


def crossed(*arguments, **options):
    """Not at zero, where many properties would hold for a wrong reason."""
    kernel = dnf.CrossChannel(*arguments, **options)
    nn.init.normal_(kernel.weight, std=0.1)
    start_from_here(kernel)
    return kernel


def opened(block):
    nn.init.constant_(block.gain, 0.5)
    start_from_here(block)
    return block


def element(build, exempt=NO_SHIFT, inputs=("input",)):
    def wired():
        model = dnf.Architecture(outputs=["it"]).add("input", 1.0, shape=(5, 6))
        return model.add("it", build(), inputs)

    return Subject(wired, (2, 1, 5, 6), "architecture", exempt)


def placed(som):
    som.prototypes.uniform_()
    return som


def projection():
    return dnf.VelocityProjection(dnf.VelocityFieldCell((16,)), dnf.VelocityFieldCell((16,)))


CELLS = {
    "FieldCell": (dnf.FieldCell, (2, 5, 6), {}),
    "FieldCell, 3-D, rk4": (
        lambda: dnf.FieldCell(ndim=3, channels=2, integrator="rk4"),
        (2, 3, 4, 5),
        {},
    ),
    "FieldCell, noise": (lambda: dnf.FieldCell(noise=0.1), (1, 5, 6), NOISY),
    "FieldCell, blocks": (lambda: dnf.FieldCell(update="blocks"), (1, 5, 6), RANDOM),
    **{
        f"FieldCell, {b}": (lambda b=b: dnf.FieldCell(backend=b), (1, 5, 6), {})
        for b in ("conv", "fft")
    },
    "LocalInhibitionCell": (lambda: dnf.LocalInhibitionCell(hat(), resting=-0.5), (1, 7, 8), {}),
    "LocalInhibitionCell, default": (lambda: dnf.LocalInhibitionCell(channels=2), (2, 7, 8), {}),
    "AdaptiveFieldCell": (lambda: dnf.AdaptiveFieldCell(hat()), (1, 5, 6), {}),
    "BINPCell": (
        lambda: dnf.BINPCell(dnf.Gaussian(0.1, 1.0), dnf.Gaussian(0.1, 3.0), resting=0.3),
        (1, 5, 6),
        {},
    ),
    "TouchstoneCell": (
        lambda: dnf.TouchstoneCell(1.0),
        (1, 5, 6),
        {"gradient": "it picks a place"},
    ),
    "VelocityFieldCell": (lambda: dnf.VelocityFieldCell((8, 9), 4), (1, 8, 9), NO_SHIFT),
    "NormalizedFieldCell": (dnf.NormalizedFieldCell, (2, 5, 6), {}),
    "NormalizedFieldCell, edges": (
        lambda: dnf.NormalizedFieldCell(3, boundary=("zeros", "zeros", "circular"), channels=2),
        (2, 3, 4, 5),
        {},
    ),
    "LeakyCell": (lambda: parts.LeakyCell((5, 6)), (1, 5, 6), {}),
    "Node": (parts.Node, (2, 1), {}),
    "attention": (presets.attention, (1, 30, 30), RANDOM),
    "attention, sync": (lambda: presets.attention(12, update="sync", dt=0.02), (1, 12, 12), {}),
    "local_inhibition": (presets.local_inhibition, (1, 7, 8), RANDOM),
    "input_fitting": (presets.input_fitting, (1, 100), NO_SHIFT),
    **{
        name: (getattr(presets, name), (1, 30), RANDOM)
        for name in ("amari", "pinto_ermentrout", "binp")
    },
    "touchstone": (presets.touchstone, (1, 30), {"gradient": "it picks a place"}),
    "velocity_ring": (presets.velocity_ring, (1, 128), NO_SHIFT),
    "velocity_torus": (lambda: presets.velocity_torus(12), (1, 12, 12), NO_SHIFT),
}
SUBJECTS = {
    **{
        name: Subject(build, (2, *shape), "steps", exempt)
        for name, (build, shape, exempt) in CELLS.items()
    },
    **{
        f"Recurrent, {name}": Subject(build, (3, *shape), "sequence", exempt)
        for name, (build, shape, exempt) in CELLS.items()
    },
    "Recurrent": Subject(lambda: dnf.Recurrent(dnf.FieldCell(), 2, True), (2, 1, 5, 6), "sequence"),
    "FieldFilter": Subject(lambda: dnf.FieldFilter(batch_first=True), (3, 2, 5, 6), "sequence"),
    "FieldTracker": Subject(
        lambda: dnf.FieldTracker(dnf.FieldCell(), 2, True), (3, 2, 5, 6), "sequence"
    ),
    "FieldTracker, velocity": Subject(
        lambda: dnf.FieldTracker(dnf.VelocityFieldCell((8,)), 1, True), (4, 1, 8), "timed", NO_SHIFT
    ),
    "TuningCurves": Subject(fitted_curves, (4,), exempt=NO_SHIFT),
    "FieldFilter, two-way": Subject(
        lambda: dnf.FieldFilter(1, bidirectional=True, batch_first=True), (3, 1, 7), "whole"
    ),
    "FieldFilter, two-way, masked": Subject(
        lambda: dnf.FieldFilter(1, 1.0, 3, True, "zeros", None, True), (4, 1, 7), "timed", NO_SHIFT
    ),
    "Recurrent, timed": Subject(
        lambda: dnf.Recurrent(dnf.FieldCell(ndim=1), 2, True), (4, 1, 7), "timed", NO_SHIFT
    ),
    "FieldCell, beyond its size": Subject(dnf.FieldCell, (2, 1, 33, 34), "sequence"),
    "Settle": Subject(lambda: dnf.Settle(dnf.FieldCell(channels=2), 3), (2, 5, 6)),
    "FieldBlock": Subject(lambda: opened(dnf.FieldBlock(dnf.FieldCell(channels=2), 3)), (2, 5, 6)),
    "Settle, between channels": Subject(
        lambda: dnf.Settle(dnf.FieldCell(crossed(2, 1) + hat(), rate=dnf.SpatialSoftmax()), 3),
        (2, 5, 6),
    ),
    "CrossChannel": Subject(lambda: crossed(5, 3, symmetric=True), (5, 7, 6)),
    "CrossChannel, radial": Subject(lambda: crossed(2, 3, 3, radial=True), (2, 3, 4, 5)),
    "CrossChannel, wide": Subject(lambda: crossed(2, 13, 1), (2, 101)),
    "SpatialSoftmax": Subject(dnf.SpatialSoftmax, (2, 5, 6)),
    "Gaussian": Subject(lambda: dnf.Gaussian(1.0, (1.0, 2.0)), (2, 5, 6)),
    "VonMises": Subject(lambda: dnf.VonMises(1.0, 2.0), (2, 7)),
    "Uniform": Subject(lambda: dnf.Uniform(0.1), (2, 5, 6)),
    "Learned": Subject(lambda: dnf.Learned(torch.randn(2, 3)), (2, 5, 6)),
    "KernelSum": Subject(hat, (2, 5, 6)),
    "Sigmoid": Subject(lambda: dnf.Sigmoid(torch.tensor([1.0, 3.0])), (2, 5, 6)),
    "Ramp": Subject(lambda: dnf.Ramp(2.0, 0.1), (2, 5, 6)),
    "AbsSigmoid": Subject(lambda: dnf.AbsSigmoid(2.0, 0.1), (2, 5, 6)),
    "Heaviside": Subject(lambda: dnf.Heaviside(0.5), (2, 5, 6)),
    "VelocityFieldCell, commanded": Subject(
        lambda: presets.velocity_ring(32), (3, 1), "velocity", NO_SHIFT
    ),
    "VelocityProjection": Subject(projection, (1, 2, 16), "projection"),
    "PathIntegrator": Subject(lambda: dnf.PathIntegrator(1, 1.0, 0.1), (2, 1), "path", NO_SHIFT),
    "DSOM": Subject(lambda: placed(dnf.DSOM((3, 4), 7)), (7,), exempt=NO_SHIFT),
    "KohonenMap": Subject(
        lambda: placed(dnf.KohonenMap((3, 4), 3, distance="cosine")), (3,), exempt=NO_SHIFT
    ),
    "FieldMap": Subject(
        lambda: placed(dnf.FieldMap((4, 3), 7, steps=3, lattice="hexagonal")), (7,), exempt=NO_SHIFT
    ),
    "FieldMap, carried": Subject(
        lambda: placed(dnf.FieldMap((4, 3), 7, steps=3, reset=False)), (7,), exempt=NO_SHIFT
    ),
    **{
        name: Subject(getattr(maps, name), (7,)) for name in maps.__all__ if name.endswith("Tuning")
    },
    "binp_map": Subject(
        lambda: placed(presets.binp_map((4, 3), 7, steps=8)),
        (7,),
        exempt=NO_SHIFT,
    ),
    "skin_map": Subject(lambda: presets.skin_map((12, 13), 7, steps=1), (7,), exempt=NO_SHIFT),
    "MapCell": Subject(lambda: dnf.MapCell(placed(dnf.DSOM((3, 4), 7))), (2, 7), "steps", NO_SHIFT),
    "MapCell, field": Subject(
        lambda: dnf.MapCell(placed(dnf.FieldMap((4, 3), 7, steps=2))), (2, 7), "sequence", NO_SHIFT
    ),
    "MapCell, carried": Subject(
        lambda: dnf.MapCell(placed(presets.binp_map((4, 3), 7, lattice="hexagonal", steps=2))),
        (2, 7),
        "sequence",
        NO_SHIFT,
    ),
    # In train() a call changes them, as it does a BatchNorm. maps/test_layers.py tests that.
    "MapQuantizer": Subject(
        lambda: dnf.MapQuantizer(placed(dnf.DSOM((3, 4), 5))).eval(), (5, 3, 4), "first"
    ),
    "MapConv2d": Subject(
        lambda: dnf.MapConv2d(placed(dnf.FieldMap((2, 3), 18)), 3, 1, 1, "circular").eval(),
        (2, 5, 6),
    ),
    "MapConv2d, copied out": Subject(
        lambda: dnf.MapConv2d(placed(dnf.DSOM((5,), 6, distance="manhattan")), (2, 3), 2).eval(),
        (1, 5, 6),
        exempt=NO_SHIFT,
    ),
    "HebbianSheet": Subject(
        lambda: dnf.HebbianSheet((7, 6), 2, 3, steps=3).eval(), (2, 5, 9), exempt=NO_SHIFT
    ),
    "OnOff": Subject(dnf.OnOff, (1, 7, 8), exempt=NO_SHIFT),
    "ExcitationGate": Subject(lambda: maps.ExcitationGate(hat()), (1, 5, 6), "gate", NO_SHIFT),
    "PotentialGate": Subject(maps.PotentialGate, (1, 5, 6), "gate"),
    "switching_attention": Subject(
        presets.switching_attention, (3, 1, 40, 40), "architecture", NO_SHIFT
    ),
    "Architecture": element(lambda: parts.LeakyCell((5, 6)), inputs=("input", "it")),
    "MapCell, element": element(lambda: dnf.MapCell(placed(dnf.KohonenMap((3, 4), 30)))),
    "Convolve": element(lambda: parts.Convolve(hat())),
    "Scale": element(lambda: parts.Scale(0.5), inputs=("input",)),
    "Product": element(parts.Product, inputs=("input", "input")),
    "Sum": element(lambda: parts.Sum(0)),
    "Expand": element(lambda: parts.Expand(1)),
    "Transpose": element(parts.Transpose),
    "Reshape": element(lambda: parts.Reshape((30,))),
    "Resize": element(lambda: parts.Resize((3, 8))),
    "Diagonal": element(parts.Diagonal),
    "Dense": element(lambda: parts.Dense(torch.randn(4, 30))),
    "Delay": element(lambda: parts.Delay(1)),
    "MemoryTrace": element(lambda: parts.MemoryTrace(3.0)),
    "Hebbian": element(lambda: parts.Hebbian(3.0), inputs=("input", "input")),
    **{
        name: element(build, exempt | {"gradient": "it takes no input"}, ())
        for name, build, exempt in [
            ("Stimulus", lambda: parts.Stimulus(torch.rand(4), times=[(2, 3)]), NO_SHIFT),
            ("GaussianStimulus", lambda: parts.GaussianStimulus((5, 6), (1.0, 2.0), 1.0), NO_SHIFT),
            ("Noise", lambda: parts.Noise((5,), 1.0, hat()), NOISY),
        ]
    },
}
BASE_CLASSES = {"Cell", "Kernel", "Map", "Element"}


@functools.cache
def _built(name):
    torch.manual_seed(1)
    return Call(SUBJECTS[name].build(), SUBJECTS[name].kind)


def make(name, batch_size=3):
    return copy.deepcopy(_built(name)), torch.rand(
        batch_size, *SUBJECTS[name].shape, generator=seeded(2)
    )


def run(call, x, seed=3):
    torch.manual_seed(seed)
    return call(x)


def each(unless=None, only=lambda subject: True):
    names = [name for name, s in SUBJECTS.items() if unless not in s.exempt and only(s)]
    return pytest.mark.parametrize("name", names)
