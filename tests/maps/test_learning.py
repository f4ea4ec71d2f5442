import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from tests.support.maps import KINDS, SPACES
from tests.support.reference import F64, bell, close, dense, seeded
from torchdnf import maps, metrics

GRID = torch.cartesian_prod(torch.arange(3.0), torch.arange(4.0)).double()


def spread(som):
    som.prototypes.copy_(torch.rand(som.prototypes.shape, generator=seeded(9), **F64))
    return som


def online(som, x, how):
    if how == "learn":
        for row in x:
            som.learn(row[None])
    else:
        som.learn_sequence(x)
    return som.prototypes.flatten(0, -2)


@pytest.mark.parametrize("how", ["learn", "learn_sequence"])
class TestTheOnlineRules:
    def start(self, som):
        return spread(som).prototypes.flatten(0, -2).clone(), torch.rand(20, 5, **F64)

    def test_dsom(self, how):
        som = dnf.DSOM((3, 4), 5, learning_rate=0.4, elasticity=0.9, **F64)
        (w, samples), largest = self.start(som), 0
        for x in samples:
            d = (x - w).norm(dim=1)
            largest = max(largest, d.max())
            r = ((GRID - GRID[d.argmin()]) / torch.tensor([2, 3])).norm(dim=1) / math.sqrt(2)
            h = torch.exp(-((r / (0.9 * d.min() / largest)) ** 2))
            w += (0.4 * d / largest * h)[:, None] * (x - w)
        close(online(som, samples, how), w)

    def test_kohonen(self, how):
        som = dnf.KohonenMap(
            (3, 4), 5, sigma=(2, 0.5), learning_rate=(0.5, 0.1), duration=12, **F64
        )
        w, samples = self.start(som)
        for t, x in enumerate(samples):
            r, done = (GRID - GRID[(x - w).norm(dim=1).argmin()]).norm(dim=1), min(1, t / 12)
            w += 0.5 * 0.2**done * torch.exp(-(r**2) / 2 / (2 * 0.25**done) ** 2)[:, None] * (x - w)
        close(online(som, samples, how), w)

    @pytest.mark.parametrize("reset", [True, False])
    def test_field(self, how, reset):
        kernel = dnf.Gaussian(0.3, 1.0, **F64) + dnf.Uniform(-0.2, **F64)
        cell = dnf.FieldCell(kernel, rate=nn.ReLU(), resting=-0.1, dt=0.2, boundary="zeros")
        gate = maps.ExcitationGate(dnf.Gaussian(1.0, 0.8, **F64)) if reset else maps.PotentialGate()
        tuning = maps.GaussianTuning(0.8)
        som = dnf.FieldMap((3, 4), 5, cell, tuning, gate, reset, 7, learning_rate=0.05, **F64)
        w, samples = self.start(som)
        lateral, around = (dense(bell(*b), (3, 4), "zeros") for b in [(0.3, 1), (1, 0.8)])
        u = rest = torch.full((12,), -0.1, **F64)
        for x in samples:
            u, total = rest if reset else u, 0
            for _ in range(7):
                drive = torch.exp(-(x - w).square().sum(1) / 1.28) - 0.1
                u = u + 0.2 * (drive - u + (lateral - 0.2) @ u.relu())
                total = total + 0.05 * around @ u.relu()
                w += 0 if reset else 0.05 * u.relu()[:, None] * (x - w)
            w += (1 - torch.exp(-total))[:, None] * (x - w) if reset else 0
        close(online(som, samples, how), w)


TUNINGS = [
    None,
    maps.ContrastTuning(3),
    maps.ContrastTuning(2, nearest=9),
    maps.ContrastTuning(2, nearest=60),
    maps.LinearTuning(9),
    maps.ExponentialTuning(),
    maps.CosineTuning(4),
]


@given(
    kind=st.sampled_from([*KINDS, dnf.FieldMap]),
    layout=st.sampled_from(
        [
            ((7,), "rectangular"),
            ((4, 5), "rectangular"),
            ((4, 3), "hexagonal"),
            ((2, 3, 2), "rectangular"),
        ]
    ),
    boundary=st.sampled_from(["zeros", "circular"]),
    features=st.sampled_from([3, 21]),
    space=st.sampled_from(SPACES),
    field=st.fixed_dictionaries({"reset": st.booleans(), "tuning": st.sampled_from(TUNINGS)}),
    lesion=st.booleans(),
)
def test_the_compiled_loop_equals_torch(kind, layout, boundary, features, space, field, lesion):
    options = space | (field | {"steps": 4} if kind is dnf.FieldMap else {})
    fast = spread(kind(layout[0], features, lattice=layout[1], boundary=boundary, **options, **F64))
    fast.lesion((torch.arange(fast.alive.numel()) % 4 == 1).view(fast.shape) & lesion)
    x, start, slow = (
        torch.rand(12, features, generator=seeded(1), **F64),
        copy.deepcopy(fast),
        copy.deepcopy(fast),
    )
    if fast.missing:
        x[::2, 1] = math.nan
    if kind is dnf.FieldMap:
        slow.cell.backend = "conv"
    close(online(fast, x, "learn_sequence"), online(slow, x, "learn"), 1e-8)
    close(fast.state_dict(), slow.state_dict(), 1e-8)
    moved = fast.sample_space.between(fast.prototypes, start.prototypes) > 1e-13
    assert moved.any() and not (moved & ~fast.alive).any()


@pytest.mark.parametrize("count", [5, 300])
def test_a_kohonen_batch_adds_moves_up_to_the_weighted_mean(count):
    som = spread(dnf.KohonenMap((3, 4), 5, sigma=(1, 1), learning_rate=(0.1, 0.1), **F64))
    w, x = som.prototypes.view(12, 5).clone(), torch.rand(count, 5, **F64)
    h = 0.1 * torch.exp(-(torch.cdist(GRID, GRID[torch.cdist(x, w).argmin(1)]) ** 2) / 2)
    som.learn(x)
    total = h.sum(1, keepdim=True)
    close(som.prototypes.view(12, 5), w + total.clamp(max=1) * (h @ x / total - w))


@pytest.mark.parametrize("reset", [True, False])
def test_a_field_batch_is_the_same_compiled_and_in_torch(reset):
    fast, x = spread(dnf.FieldMap((3, 4), 5, reset=reset, **F64)), torch.rand(9, 5, **F64)
    slow = copy.deepcopy(fast)
    slow.tuning = nn.Sequential(slow.tuning)  # which the compiled loop does not know
    fast.learn(x)
    slow.learn(x)
    close(fast.state_dict(), slow.state_dict())


def test_a_silent_field_learns_nothing():
    som = spread(dnf.FieldMap((3, 4), 5))
    som.cell.resting.fill_(-2)
    before = som.prototypes.clone()
    som.learn(torch.rand(9, 5))
    som.learn_sequence(torch.rand(9, 5))
    close(som.prototypes, before, 0)


@pytest.mark.parametrize("kind", KINDS)
class TestEveryMap:
    def test_rows_and_columns_are_not_swapped(self, kind):
        som = spread(kind((3, 7), 6))
        x = som.prototypes[[2, 0], [5, 6]]
        assert som.winner(x).tolist() == [[2, 5], [0, 6]]
        assert som(x).flatten(1).argmax(1).tolist() == [19, 6]
        assert metrics.hit_map(som, x).nonzero().tolist() == [[0, 6], [2, 5]]

    def test_calling_is_differentiable_and_never_learns(self, kind):
        som = spread(kind((3, 4), 6, **F64))
        before = copy.deepcopy(som.state_dict())
        assert torch.autograd.gradcheck(
            som, torch.rand(2, 6, requires_grad=True, **F64), fast_mode=True
        )
        som(x := som.prototypes[0].clone().requires_grad_()).sum().backward()
        assert x.grad.isfinite().all()
        close(som.state_dict(), before, 0)

    def test_learning_resumes_from_the_state_dict(self, kind):
        x, whole, second = torch.rand(200, 6), kind((3, 4), 6), kind((3, 4), 6)
        first = copy.deepcopy(whole)
        whole.learn_sequence(x[:100])
        whole.learn(x[100:])
        first.learn_sequence(x[:100])
        second.load_state_dict(first.state_dict())
        second.learn(x[100:])
        close(second.state_dict(), whole.state_dict(), 0)

    def test_one_seed_gives_one_map(self, kind):
        x, pair = torch.rand(100, 6), [kind((3, 4), 6, generator=seeded(3)) for _ in range(2)]
        close(*[online(som, x, "learn_sequence") for som in pair], 0)

    @pytest.mark.parametrize("how", ["learn", "learn_sequence"])
    @pytest.mark.parametrize("value", [0.0, 7.0])
    def test_constant_data_changes_nothing(self, kind, how, value):
        som = kind((3, 4), 6)
        som.prototypes.fill_(value)
        som.samples_seen += 1
        close(online(som, torch.full((5, 6), value), how), torch.full((12, 6), value), 1e-6)

    @pytest.mark.parametrize(("scale", "shift"), [(255, 0), (1e-4, 0), (1, 10_000)])
    @pytest.mark.slow
    def test_the_units_of_the_data_do_not_matter(self, kind, scale, shift):
        x, errors = torch.rand(6000, 2) @ torch.rand(2, 6), []
        for data in (x, scale * x + shift):
            som = kind((6, 7), 6)
            for batch in data.split(20):
                som.learn(batch)
            errors.append(metrics.quantization_error(som, data))
        assert errors[1] / scale == pytest.approx(errors[0], rel=0.15)

    @pytest.mark.parametrize("method", ["learn", "learn_sequence", "initialize"])
    @pytest.mark.parametrize("bad", [math.nan, math.inf])
    def test_a_bad_sample_is_refused_before_anything_changes(self, kind, method, bad):
        som, x = kind((3, 4), 6), np.random.default_rng(0).random((50, 6))
        before, x[41, 2] = copy.deepcopy(som.state_dict()), bad
        with pytest.raises(ValueError, match="sample 41 has (nan|inf) as feature 2"):
            getattr(som, method)(x)
        close(som.state_dict(), before, 0)

    def test_a_wrong_shape_is_named(self, kind):
        with pytest.raises(ValueError, match=r"\(batch, 6\), got \(5, 2, 3\); use x.flatten"):
            kind((3, 4), 6).learn(torch.rand(5, 2, 3))


@pytest.mark.parametrize("method", ["learn", "learn_sequence"])
def test_a_diverging_field_leaves_the_map_unchanged(method):
    som = dnf.FieldMap((3, 4), 6, dnf.FieldCell(dnf.Uniform(50.0), rate=nn.ReLU()), steps=80)
    before = copy.deepcopy(som.state_dict())
    with pytest.raises(RuntimeError, match="diverged"):
        getattr(som, method)(torch.rand(5, 6))
    close(som.state_dict(), before, 0)


def test_a_map_keeps_its_cells_precision():
    assert dnf.FieldMap((30,), 2, dnf.presets.binp(**F64)).prototypes.dtype == torch.float64


def test_a_large_kohonen_batch_keeps_its_precision_far_from_the_origin():
    x, pair = torch.rand(2000, 6), [dnf.KohonenMap((4, 5), 6) for _ in range(2)]
    for som, shift in zip(pair, (0, 10_000), strict=True):
        som.initialize(x + shift, generator=seeded(0))
        som.learn(x + shift)
    close(pair[1].prototypes - 10_000, pair[0].prototypes, 0.02)
