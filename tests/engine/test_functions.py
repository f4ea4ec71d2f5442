"""Each traceable function is torch's: in each spelling and form, in tails and at infinities."""

import math
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchdnf as dnf
from tests.support.reference import seeded
from tests.support.spies import launches
from torchdnf.core.modules import COMPILES
from torchdnf.engine.codegen.functions import FUNCTIONS

pytestmark = pytest.mark.slow

SIZES = [1e-30, 1e-10, 1e-4, 0.1, 0.3, 0.5, 0.9, 1, 2, 2.5, 3, 5, 6, 9, 25, 80, 200, 1e4, 1e9, 1e30]
VALUES = [0.0, math.nan, math.inf, -math.inf, *SIZES, *[-size for size in SIZES]]
# A form gives the arguments of `f`, from two traced fields. Its first form must be traced.
ONE = [lambda f, u, v: f(u)]
NUMBER = [lambda f, u, v: f(u, 2.5), lambda f, u, v: f(u, torch.tensor(0.5))]
TWO = [lambda f, u, v: f(u, v), *NUMBER, lambda f, u, v: f(torch.tensor(0.5), v)]
MASKS = [lambda f, u, v: f(u > 0, v > 0), lambda f, u, v: f(u > 0, True), lambda f, u, v: f(u, v)]
ALONG = [
    lambda f, u, v: f(u, -1),
    lambda f, u, v: f(u, dim=2, keepdim=True),
    lambda f, u, v: f(u, (1, 2)),
    lambda f, u, v: f(u, axis=-1, keepdims=True),
    lambda f, u, v: f(u),
    lambda f, u, v: f(u, 1),
    lambda f, u, v: f(u, ()),
]
SPREADS = [
    *ALONG,
    lambda f, u, v: f(u, False),
    lambda f, u, v: f(u, True),
    lambda f, u, v: f(u, 2, False, True),
    lambda f, u, v: f(u, -1, correction=2),
    lambda f, u, v: f(u, -1, correction=100),
    lambda f, u, v: f(u, unbiased=False),
]
POWERS = [
    lambda f, u, v, p=p: f(u, p) for p in (0, 1, 3, -2, 0.5, -0.5, 1.5, 12, -11, math.inf, True)
]


def given(*args, **options):
    return [lambda f, u, v: f(u, *args, **options)]


EACH_UNIT = {
    "neg negative abs absolute positive sqrt rsqrt square reciprocal sign sgn isnan": ONE,
    "exp exp2 expm1 special_expm1 log log2 log10 log1p special_log1p erf special_erf": ONE,
    "sin cos tan sinh cosh tanh atan arctan asinh arcsinh atanh arctanh": ONE,
    "floor ceil trunc fix sigmoid special_expit logical_not": ONE,
    "relu relu6 selu silu mish log_sigmoid hardsigmoid hardswish softsign tanhshrink": ONE,
    "add sub subtract rsub": [*TWO, lambda f, u, v: f(u, v, alpha=-2)],
    "mul multiply __rsub__ __rdiv__ __rpow__ maximum minimum logaddexp heaviside": TWO,
    "div divide true_divide": TWO + given(2, rounding_mode="floor"),
    "lt less gt greater le less_equal ge greater_equal eq __eq__ ne not_equal": TWO,
    "logical_and logical_or __and__ __or__": MASKS,
    "__invert__": [lambda f, u, v: f(u > 0)],
    "pow": TWO + POWERS + [lambda f, u, v, b=b: f(b, v) for b in (0, 1, 2, -2)],
    "lerp": [lambda f, u, v, w=w: f(u, v, w) for w in (0.3, 0.0, 0.75, 1.0)],
    "addcmul addcdiv": [lambda f, u, v: f(u, u, v), lambda f, u, v: f(v, u, v, value=0.5)],
    "masked_fill": [lambda f, u, v: f(u, v > 0, -math.inf)],
    "where": [
        lambda f, u, v: f(v > 0, u, v),
        lambda f, u, v: f(u, v > 0, 2.0),
        lambda f, u, v: f(v > 0, 1, 0),
        lambda f, u, v: f(u, condition=v > 0, other=v),
    ],
    "logit special_logit": ONE + given(0.1) + given(eps=0.7),
    "clamp clip": [
        *given(-0.5, 1),
        *given(max=0),
        *given(2, 1),
        *(given(math.nan) if COMPILES else []),  # an older torch ignores such a bound
        lambda f, u, v: f(u, v),
        lambda f, u, v: f(u, v, torch.tensor(1.0)),
    ],
    "clamp_min clamp_max": TWO,
    "hardtanh": ONE + given(0, 2),
    "softplus": ONE + given(2.0, 5.0) + given(beta=-1),
    "elu celu leaky_relu softshrink hardshrink": ONE + given(0.25),
    "gelu": ONE + given(approximate="tanh"),
    "prelu": [lambda f, u, v: f(u, u.new_full((1,), 0.25))],
    "threshold _threshold": given(0.5, -0.2),
    "dropout": given(0.5, False),
}
WHOLE_FIELD = {
    "sum mean amax amin logsumexp special_logsumexp argmax": ALONG,
    "max min": [*ALONG, lambda f, u, v: f(u, v), lambda f, u, v: f(u, -1).indices],
    "var std": SPREADS,
    "softmax special_softmax log_softmax softmin": given(-1) + given(dim=1),
    "norm linalg_vector_norm": given(dim=-1) + given(1, -1, True) + given(3, -1) + ONE,
    "normalize": given(dim=-1) + given(1, -1, 0.5),
    "adaptive_avg_pool1d": given(1) + given(9),
    "adaptive_avg_pool2d": [lambda f, u, v: f(u[:, :, None], 1).flatten(2)],
    "adaptive_avg_pool3d": [lambda f, u, v: f(u[:, :, None, None], 1).flatten(2)],
    "view reshape expand broadcast_to": given((1, 1, -1)) + given(1, 1, 9),
    "view_as reshape_as expand_as type_as": [lambda f, u, v: f(u, v)],
    "flatten": given(1) + ONE,
    "unflatten": [lambda f, u, v: f(u, 2, (1, -1)).flatten(2)],
    "unsqueeze": [lambda f, u, v: f(u.sum(-1), -1)],
    "squeeze": [lambda f, u, v: f(u[..., None], -1)],
    "__getitem__": given(...) + given(0) + given((..., slice(1))),
    "detach data contiguous clone zeros_like ones_like bool": ONE,
    "full_like": given(0.5) + given(1, dtype=torch.bool),
    "to type": [lambda f, u, v: f(u > 0, v.dtype), *given(torch.int32), *given(torch.float16)],
    "float": [lambda f, u, v: f(u > 0), *ONE],
    "double": [lambda f, u, v: f(u) if u.dtype == torch.float64 else u, *ONE],
    "shape size": [lambda f, u, v: u * f(u)[-1]],
    "ndim dim numel __len__ is_floating_point": [lambda f, u, v: u * f(u)],
    "dtype device": [lambda f, u, v: u + torch.ones(9).to(f(u))],
    "new_zeros new_ones": [lambda f, u, v: u + f(u, 9)],
    "new_full": [lambda f, u, v: u + f(u, (9,), 0.5)],
    "new_tensor": [lambda f, u, v: u + f(u, 0.5)],
}
FORMS = {
    name: forms for names, forms in (EACH_UNIT | WHOLE_FIELD).items() for name in names.split()
}
# In torch too these are differences of nearly equal numbers.
CANCELLING = {"gelu", "tanhshrink", "lerp", "addcmul", "addcdiv", "log_softmax", "logit"}
CANCELLING |= {"special_logit", "logaddexp"}
if not COMPILES:  # an older torch has exp(x) - 1 in these, and not expm1(x)
    CANCELLING |= {"elu", "celu", "selu"}


class Pair(NamedTuple):
    u: torch.Tensor
    v: torch.Tensor


class Showing(dnf.Cell):
    """Its state stands still, and its output is a function of that."""

    state_type = Pair

    def __init__(self, form, function):
        super().__init__(dnf.Uniform(0.0), ndim=1, rate=nn.Identity())
        self.work = form, function

    def derivative(self, state, drive, lateral):
        return Pair(0.0, 0.0)

    def output_of(self, state):
        form, function = self.work
        result = form(function, *state)
        result = result[0] if isinstance(result, tuple) else result
        while result.ndim < 3:
            result = result[..., None] if result.shape[-1:] != (9,) else result[None]
        return result.to(state.u.dtype).expand_as(state.u)


def spellings(name):
    """As a function of torch's, as a method, and in place on a copy."""
    prefix, _, rest = name.partition("_")
    if prefix in ("special", "linalg"):
        return [getattr(getattr(torch, prefix), rest)]
    found = [getattr(space, name, None) for space in (F, torch, torch.Tensor)]
    found = [each for each in found if callable(each) and not isinstance(each, type)]
    if name in ("data", "shape", "ndim", "dtype", "device"):
        return [lambda u: getattr(u, name)]
    has_gradient = not name.endswith(("asinh", "arcsinh", "atanh", "arctanh"))  # in place
    if has_gradient and (in_place := getattr(torch.Tensor, f"{name}_", None)):
        found.append(lambda u, *args, **options: in_place(u.clone(), *args, **options))
    return found or [F.logsigmoid]


def states(name, dtype):
    values = torch.tensor(VALUES, dtype=dtype)
    if any(name in names.split() for names in EACH_UNIT):
        return [torch.cartesian_prod(values, values).T.reshape(2, 1, 1, -1)]
    usual = torch.randn(2, 1, 1, 9, generator=seeded(0), dtype=dtype)
    found = [usual, 0 * usual, usual.round(), 100 * usual, torch.full_like(usual, -math.inf)]
    return found + [usual.index_fill(3, torch.tensor([2, 5]), value) for value in VALUES[1:4]]


def require_close(found, expected, where, state, floor):
    tolerance = 3e-5 if found.dtype == torch.float32 else 1e-12
    floor = max(floor * tolerance, 2 * torch.finfo(found.dtype).tiny)
    wrong = where & ~torch.isclose(found, expected, tolerance, floor, equal_nan=True)
    rows = torch.stack([*state, found, expected], -1)[wrong]
    assert not wrong.any(), f"u, v, ours and torch's: {rows[:: len(rows) // 3 + 1].tolist()}"


def is_traced_and_equal(name, form, function, dtype):
    """``None`` if torch has no such form."""
    cell = Showing(form, function).to(dtype)
    for both in states(name, dtype):
        state = Pair(*both.clone().requires_grad_())
        try:
            expected = cell.output_of(state)
        except (TypeError, RuntimeError, IndexError, AttributeError):
            return None
        with launches() as loops:
            found = cell(None, state)[0]
        if not loops:
            return False
        everywhere = torch.ones_like(found, dtype=torch.bool)
        require_close(found, expected, everywhere, both, 0.1 * (name in CANCELLING))
        if not expected.requires_grad or name == "heaviside":  # which has no gradient
            continue
        weights = 0.5 + torch.rand(found.shape, generator=seeded(1), dtype=dtype)
        ours, theirs = (
            torch.autograd.grad(each, state, weights, materialize_grads=True)
            for each in (found, expected)
        )
        is_usual = (both.abs() < 1e20).all(0) & expected.isfinite() & sum(theirs).isfinite()
        if name == "hardswish" and not COMPILES:  # an older torch takes the other side of its kinks
            is_usual &= both[0].abs() != 3
        if name in ("clamp", "clip") and not COMPILES:  # or has no gradient for equal bounds
            is_usual &= both[1] != 1
        is_rounded = name == "hardsigmoid" and dtype == torch.float64  # torch's slope is a float32
        for mine, other in zip(ours, theirs, strict=True):
            require_close(mine, other, is_usual, both, 1e5 if is_rounded else 0.1)
    return True


def test_the_table_has_every_traceable_function():
    assert FORMS.keys() == FUNCTIONS.keys()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", FORMS)
def test_a_function_and_its_gradient_are_torchs_or_it_is_not_traced(name, dtype):
    functions = spellings(name)
    outcomes = [
        [is_traced_and_equal(name, form, function, dtype) for function in functions]
        for form in FORMS[name]
    ]
    assert True in outcomes[0]
