"""Remembered plans and repeated single steps are never stale."""

import copy
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdnf as dnf
from tests.support.changes import CHANGES, field, through_data
from tests.support.reference import F64, close, seeded
from torchdnf.engine import dispatch


def in_torch(cell, *arguments):
    with mock.patch.object(cell, "backend", "conv"):
        return cell(*arguments)


@given(st.lists(st.sampled_from(CHANGES), min_size=1, max_size=4, unique=True))
@torch.no_grad()
def test_every_change_takes_effect_at_once(changes):
    cell, x = field(), torch.rand(2, 1, 5, 6, generator=seeded(0), **F64)
    state = dnf.FieldState(x.flip(0) - 0.5)
    for change in [lambda _: None, *changes]:
        change(cell)
        expected = in_torch(cell, x, state)
        for _ in range(2):
            torch.testing.assert_close(cell(x, state), expected)
            torch.testing.assert_close(dnf.Recurrent(cell)(x[None], state)[1], expected[1])


@torch.no_grad()
def test_a_repeated_step_is_not_described_again():
    cell, x = field(), torch.rand(2, 1, 5, 6, **F64)
    expected = in_torch(cell, 2 * x, state := cell(x)[1])
    cell(x, state)
    with mock.patch.object(dispatch, "choose", side_effect=AssertionError):
        torch.testing.assert_close(cell(2 * x, state), expected)


@torch.no_grad()
def test_a_twin_does_not_follow_the_cell_that_left_the_plan():
    cell, x = field(), torch.rand(2, 1, 5, 6, **F64)
    twin, state = copy.deepcopy(cell), cell(x)[1]
    expected = cell(x, state)
    through_data(cell)
    torch.testing.assert_close(twin(x, state), expected)
    torch.testing.assert_close(dnf.Recurrent(twin)(x[None], state)[1], expected[1])


@pytest.mark.parametrize(
    "view",
    [
        lambda t: t.mT.contiguous().mT,
        lambda t: t[:1].expand_as(t),
        lambda t: t.float(),
        lambda t: t._neg_view(),
        lambda t: torch.cat([t, t])[1:3],
    ],
    ids=["transposed", "expanded", "float32", "negated", "offset"],
)
@torch.no_grad()
def test_a_step_with_other_tensors_than_the_one_before(view):
    cell, (x, u) = field(), torch.rand(2, 2, 1, 5, 6, **F64)
    for given_x, given_u in [(x, u), (x, u), (view(x), u), (x, view(u)), (None, u)]:
        state = dnf.FieldState(given_u)
        torch.testing.assert_close(cell(given_x, state), in_torch(cell, given_x, state))


def test_a_repeated_step_still_refuses_bad_input_and_still_has_gradients():
    cell, x = field(), torch.rand(2, 1, 5, 6, **F64)
    with torch.no_grad():
        state = cell(x, cell(x)[1])[1]
        with pytest.raises(TypeError, match="tensor"):
            cell(x.numpy(), state)
        with pytest.raises(ValueError, match="state of shape"):
            cell(x[:1], state)
    assert cell(x, state)[0].requires_grad


def test_threads_share_a_cell():
    cell = field().requires_grad_(False)

    def stream(x):
        state = None
        for _ in range(300):
            state = cell(x, state)[1]
        return dnf.Recurrent(cell, 50)(x[None], state)[1].u

    xs = torch.rand(6, 2, 1, 5, 6, **F64)
    with ThreadPoolExecutor(3) as pool:
        close(torch.stack(list(pool.map(stream, xs))), torch.stack([stream(x) for x in xs]))


@pytest.mark.parametrize("shape", [(37,), (13, 9), (70, 45)])
@pytest.mark.parametrize("update", ["sync", "async"])
@pytest.mark.parametrize("width", [1.0, 9.0])
def test_a_run_that_diverged_leaves_nothing_behind_for_the_next(shape, update, width):
    kernel = dnf.Gaussian(1.0, width, normalize=True) + dnf.Uniform(-0.001)
    cell = dnf.FieldCell(kernel, ndim=len(shape), rate=torch.nn.ReLU(), update=update)
    layer, x = dnf.Settle(cell, 3, check_finite=False), torch.rand(2, 1, *shape)
    with torch.no_grad():
        before = layer(x, generator=seeded(0))
        layer(torch.full_like(x, torch.inf))
        assert torch.equal(layer(x, generator=seeded(0)), before)
