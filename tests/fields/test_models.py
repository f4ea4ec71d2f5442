"""Each model's step against its paper's formulas."""

import numpy as np
import pytest
import torch

import torchdnf as dnf
from tests.support.cells import KINDS, build, gradcheck
from tests.support.reference import F64, applied, close, dense

SYNC = {"update": "sync", **F64}


def decaying(shape, *terms):
    return dense(lambda *d: sum(a * np.exp(-b * sum(np.square(d))) for a, b in terms), shape)


def test_attention():
    x, u = torch.rand(2, 1, 1, 30, 30, **F64) / 20
    w = decaying((30, 30), (1.4 / 13, 1 / 25), (-0.65 / 13, 1 / 289))
    s = decaying((30, 30), (1 / 169, 1 / 9))
    u[..., 5:9, 5:9] += 0.5
    u = u * (u > 0.1)
    expected = (u + (-u + applied(w, u) + applied(s, x)) / 0.75).clamp(0, 1)
    assert expected.max() > 0.1
    close(dnf.presets.attention(**SYNC)(x, dnf.FieldState(u))[0], expected)


@pytest.mark.parametrize("shape", [(11,), (9, 12)])
def test_local_inhibition(shape):
    x, u = torch.rand(2, 2, 1, *shape, **F64) - 0.5
    w = decaying(shape, (3.15 / 14.5, 1 / 4), (-0.9 / 14.5, 1 / 16))
    lateral = applied(w.clamp(min=0), u) + applied(w.clamp(max=0), u.relu())
    du = -u + 0.1 + lateral + applied(decaying(shape, (1.25 / 14.5, 4)), x)
    cell = dnf.presets.local_inhibition(ndim=len(shape), **SYNC)
    close(cell(x, dnf.FieldState(u))[1].u, (u + du / 0.75).clamp(-1, 1))
    assert cell.initial_state(x).u.abs().max() == 0


def ramp(u):
    return ((u - 0.4) / 0.2).clamp(0, 1)


@pytest.mark.parametrize(("shape", "gains"), [((30,), (1, 1)), ((7, 8), (0.55, 0.7))])
def test_amari_and_pinto_ermentrout(shape, gains):
    i, u, v = torch.rand(3, 4, 1, *shape, **F64) * 0.6
    lateral = gains[0] * applied(decaying(shape, (0.8, 0.05), (-0.5, 0.001)), ramp(u))
    state = dnf.presets.amari(shape, **SYNC)(i, dnf.FieldState(u))[1]
    close(state.u, (u + 0.3 * (-u + lateral + i)).clamp(0, 1))
    lateral = gains[1] * applied(decaying(shape, (0.67, 0.05), (-0.35, 0.001)), ramp(u))
    state = dnf.presets.pinto_ermentrout(shape, **SYNC)(i, dnf.AdaptiveState(u, v))[1]
    close(state.u, (u + 0.3 * (-u + lateral + i - 0.85 * v)).clamp(0, 1))
    close(state.v, v + 0.5 * (u - v))


def pieces(x, joins, *lines):
    slope, offset = torch.tensor(lines, **F64)[
        torch.bucketize(x, torch.tensor(joins, **F64))
    ].unbind(-1)
    return slope * x + offset


@pytest.mark.parametrize("printed", [False, True])
@pytest.mark.parametrize(("shape", "gains"), [((30,), (1, 1)), ((7, 8), (0.04, 0.3))])
def test_binp(shape, gains, printed):
    i, u, v = torch.rand(3, 50, 1, *shape, **F64)
    u = u * (torch.rand_like(u) < 0.15)
    f, gains = (u, (1, 1)) if printed else (ramp(u), gains)
    e = gains[0] * applied(decaying(shape, (1, 0.15)), f)
    s = gains[1] * applied(decaying(shape, (1, 0.005), (-1, 0.04)), f)
    if not printed:
        e, s = (2.4 * e).clamp(max=0.8), torch.minimum(2 * s, 0.15 + 0.14 * s)
    e, s = e.clamp(max=1), s.clamp(max=1)
    g1 = pieces(i, [0.3, 0.45], (-0.33, 1), (-5.33, 2.5), (-0.18, 0.18))
    g2 = pieces(v, [0.6, 0.8], (0.33, 0), (3.5, -1.9), (0.5, 0.5))
    h = pieces(e, [0.2, 0.3], (0.215, -0.095), (0.62, -0.175), (0.014, 0.005))
    expected = (u + 0.3 * (i + 2.4 * e - 3 * s - 3 * g1 * g2)).clamp(0, 1), (v + h).clamp(0, 1)
    cell = dnf.presets.binp(shape, printed=printed, **SYNC)
    close(tuple(cell(i, dnf.AdaptiveState(u, v))[1]), expected)
    close(tuple(dnf.Recurrent(cell)(i[None], dnf.AdaptiveState(u, v))[1]), expected)


@pytest.mark.parametrize("shape", [(30,), (7, 18)])
def test_the_touchstone_is_the_nearest_bump(shape):
    x, bumps = torch.rand(5, 1, *shape, **F64), decaying(shape, (1, 1 / 18))
    expected = bumps[torch.cdist(x.flatten(1), bumps).argmin(1)].view(x.shape)
    cell = dnf.presets.touchstone(shape, **F64)
    close(cell(x)[0], expected)
    close(dnf.Settle(cell)(x), expected)
    assert dnf.metrics.response_quality(x, expected).max() < 1e-6


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("update", ["sync", "blocks"])
def test_models_are_differentiable(kind, update):
    layer = dnf.Recurrent(build(kind, 2, update=update), steps=2)
    assert gradcheck(layer, torch.rand(3, 1, 1, 3, 4, **F64))
