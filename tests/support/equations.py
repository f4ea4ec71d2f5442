"""Cells with random equations."""

import collections
import random

import torch
from torch import nn
from torch.nn import functional as F

import torchdnf as dnf
from tests.support.reference import F64, seeded
from tests.support.rollouts import KERNELS
from torchdnf.core.modules import COMPILES


def space(x):
    return tuple(range(2, x.ndim))


def flat(function):
    return lambda x: function(x.flatten(2)).view_as(x)


# Each is finite for any finite argument.
UNARY = {
    "abs": abs,
    "asinh": torch.asinh,
    "atan": torch.atan,
    "atanh": lambda x: (0.9 * x.tanh()).atanh(),
    "ceil": torch.ceil,
    "celu": lambda x: F.celu(x, 0.5),
    "clamp": lambda x: x.clamp(-0.5, 1.0),
    "clamp_min": lambda x: x.clamp_min(0),
    "cos": torch.cos,
    "cosh": lambda x: x.clamp(max=3, min=-3).cosh(),
    "cube": lambda x: x.tanh() ** 3,
    "detach": lambda x: x + (x.sigmoid() - x).detach(),
    "elu": nn.ELU(0.5),
    "erf": torch.erf,
    "exp": lambda x: (-x * x).exp(),
    "exp2": lambda x: torch.exp2(-x.abs()),
    "expm1": lambda x: torch.expm1(-x.abs()),
    "floor": torch.floor,
    "gelu": nn.GELU(),
    "gelu_tanh": nn.GELU("tanh"),
    "hardshrink": nn.Hardshrink(),
    "hardsigmoid": nn.Hardsigmoid(),
    # An older torch takes the other side's slope at this function's kinks.
    "hardswish": nn.Hardswish() if COMPILES else lambda x: nn.functional.hardswish(x + 0.25),
    "hardtanh": nn.Hardtanh(),
    "in_place": lambda x: (2 * x).add_(1).clamp_(min=0).mul_(0.5),
    "leaky_relu": nn.LeakyReLU(0.2),
    "log": lambda x: (1 + x * x).log(),
    "log10": lambda x: (0.1 + x.abs()).log10() + (0.5 + x.abs()).log2(),
    "log1p": lambda x: x.square().log1p(),
    "log_sigmoid": F.logsigmoid,
    "logaddexp": lambda x: torch.logaddexp(x, -x),
    "logit": lambda x: torch.logit(x + 0.01, 0.1),  # at 0, torch's second derivative is NaN
    "mask": lambda x: ((x > 0) & ~(x >= 1) | (x == -1)).to(x.dtype) + 0.3 * (x <= 0.5),
    "masked_fill": lambda x: x.masked_fill(x < 0, -0.1),
    "mish": nn.Mish(),
    "number_to_a_power": lambda x: 2 ** -x.abs(),
    "power": lambda x: x.relu() ** 1.5 / (1 + x.abs() ** 2.2),
    "reciprocal": lambda x: (2 + x.sin()).reciprocal() + (1 + x * x) ** -2,
    "relu": nn.ReLU(),
    "relu6": nn.ReLU6(),
    "selu": nn.SELU(),
    "sigmoid": torch.sigmoid,
    "sign": torch.sign,
    "silu": nn.SiLU(),
    "sin": torch.sin,
    "sinh": lambda x: x.tanh().sinh(),
    "softplus": nn.Softplus(2.0),
    "softshrink": nn.Softshrink(),
    "softsign": nn.Softsign(),
    "sqrt": lambda x: (1 + x * x).sqrt() - (2 + x.abs()).rsqrt(),
    "tan": lambda x: x.tanh().tan(),
    "tanh": torch.tanh,
    "tanhshrink": nn.Tanhshrink(),
    "threshold": nn.Threshold(0.5, -0.2),
    "trunc": lambda x: +torch.trunc(x) + (x > 0).type(x.dtype),
    "where": lambda x: torch.where(x > 0.5, x, 0.1 * x) + x.where(x != 0, 1.0),
}
OVER_SPACE = {
    "amax": lambda x: x - x.amax(space(x), keepdim=True),
    "amin": lambda x: x.amin(space(x))[(..., *[None] * len(space(x)))] + x,
    "log_softmax": flat(lambda x: 0.1 * x.log_softmax(-1)),
    "logsumexp": lambda x: x - x.logsumexp(space(x), keepdim=True),
    "max": flat(lambda x: x * x.max(-1, keepdim=True).values.tanh()),
    "mean": lambda x: x - x.mean(space(x), keepdim=True),
    "min": flat(lambda x: x - x.min(dim=2)[0].unsqueeze(-1)),
    "normalize": flat(lambda x: F.normalize(x + 0.1, dim=-1)),
    "norm": flat(lambda x: x / (1 + x.norm(dim=-1, keepdim=True))),
    "softmax": flat(lambda x: F.softmax(x, dim=-1)),
    "sum": lambda x: x / (1 + x.abs().sum(space(x), keepdim=True)),
    "softmin": flat(lambda x: F.softmin(x, dim=-1)),
    "var": lambda x: x / (1 + x.var(space(x), keepdim=True, correction=0)),
}
BINARY = [
    torch.add,
    torch.sub,
    torch.maximum,
    torch.minimum,
    lambda a, b: a * b.tanh(),
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.where(a > b + 0.01, a, 0.5 * b),
    lambda a, b: a.clamp(max=b + 0.01),
    lambda a, b: torch.lerp(a, b, 0.3),
    lambda a, b: (1 + a * a) ** -b.sigmoid(),
]
POOL = nn.AdaptiveAvgPool2d(1)
ON_A_SHEET = {
    "means in turn": lambda x: x - x.mean(-1, keepdim=True).mean(-2, keepdim=True),
    "pool": lambda x: x * POOL(x).tanh(),
    "sum of means": lambda x: x - x.mean(2).sum(2)[..., None, None],
}
FUNCTIONS = UNARY | OVER_SPACE | ON_A_SHEET


class Applied(dnf.Cell):
    """After one step from zero, `u` is the function of the input."""

    def __init__(self, function, **options):
        super().__init__(rate=nn.Identity(), dt=1.0, **options)
        self.functions = [function]

    def derivative(self, state, drive, lateral):
        return dnf.FieldState(self.functions[0](drive) - state.u)


# The slope of a hard sigmoid is rounded in torch, and steps would magnify a rounding error.
LEFT_OUT = {"hardsigmoid", "ceil", "floor", "sign", "trunc", *ON_A_SHEET}
SAFE = [function for name, function in FUNCTIONS.items() if name not in LEFT_OUT]


def random_term(rng, variables, depth):
    """A function from the cell, the state, the drive and `lateral` to a tensor like the state."""
    if depth == 0:
        index = rng.randrange(variables + 1)
        return lambda cell, state, drive, lateral: (*state, drive + 0.1 * state.u)[index]
    first = random_term(rng, variables, depth - 1)
    kind = rng.choice(["function", "function", "pair", "pair", "kernel", "parameter"])
    if kind == "function":
        function = rng.choice(SAFE)
        return lambda *given: function(first(*given))
    if kind == "pair":
        function, second = rng.choice(BINARY), random_term(rng, variables, depth - 1)
        return lambda *given: function(first(*given), second(*given))
    if kind == "kernel":
        name = rng.choice(["kernel", "second"])
        return lambda *given: given[3](first(*given), name)
    name = rng.choice(["shared", "per_channel", "per_unit"])
    return lambda cell, *rest: getattr(cell, name).exp() * first(cell, *rest) + getattr(cell, name)


def random_cell(seed):
    rng, generator = random.Random(seed), seeded(seed)
    shape = [rng.randint(3, 19) for _ in range(rng.choice([1, 2]))] if seed % 7 else [3, 4, 5]
    ndim, count = len(shape), 1 + seed % 5
    terms = [random_term(rng, count, rng.randint(2, 4)) for _ in range(count)]

    class Random(dnf.Cell):
        state_type = collections.namedtuple("State", list("uvwyz"[:count]))

        def derivative(self, state, drive, lateral):
            changes = [term(self, state, drive, lateral) - x for term, x in zip(terms, state)]  # noqa: B905
            changes[0] = changes[0] + drive + lateral(self.rate(state.u))
            return self.state_type(*[change / self.tau for change in changes])

        def time_constants(self):
            return (self.tau,) * count

    def kernel():
        return KERNELS[rng.choice(list(KERNELS))](ndim)

    cell = Random(
        kernel(),
        ndim=ndim,
        boundary=[rng.choice(["circular", "zeros"]) for _ in shape],
        rate=rng.choice([nn.Tanh(), nn.ReLU(), dnf.Sigmoid(3.0, 0.2), nn.Softplus(), nn.PReLU(2)]),
        tau=rng.choice(
            [1.3, torch.tensor([1.0, 2.0]), 1 + torch.rand(2, *shape, generator=generator)]
        ),
        resting=rng.choice([-0.1, 0.1 * torch.rand(1, *shape, generator=generator)]),
        afferent=rng.choice([None, None, kernel()]),
        integrator=rng.choice(["euler", "euler", "exponential", "rk4"]),
        noise=rng.choice([None, None, 0.05]),
        clamp=rng.choice([None, None, (-0.2, 0.6)]),
        dtype=torch.float64,
    )
    cell.second = kernel()
    sizes = {"shared": (), "per_channel": (2, *[1] * ndim), "per_unit": (2, *shape)}
    for name, size in sizes.items():
        setattr(cell, name, nn.Parameter(0.2 * torch.randn(size, generator=generator, **F64)))
    options = {
        "steps": rng.randint(1, 3),
        "record": rng.choice(["all", "last"]),
        "checkpoint": rng.random() < 0.3,
    }
    return cell.double(), shape, options
