"""Masks, resets and a step for each frame, against running each item's frames alone."""

import copy
import functools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map

import torchdnf as dnf
from tests.support.reference import F64, close, seeded, tries
from tests.support.spies import launches
from torchdnf import architecture as parts

SIZE = 11


class Gated(nn.Module):
    """A user's module, which starts from something else than zeros."""

    def __init__(self):
        super().__init__()
        self.gru = nn.GRUCell(SIZE, SIZE, **F64)

    def forward(self, x, state=None):
        hidden = self.gru(x[:, 0], x[:, 0].cos() if state is None else state["hidden"])
        return hidden[:, None], {"hidden": hidden}


class Shunting(dnf.Cell):
    def derivative(self, state, drive, lateral):
        return dnf.FieldState(-state.u + (1 - state.u) * (drive + lateral(self.rate(state.u))))

    def initial_state(self, x):
        return dnf.FieldState(x / 2)


def bell(amplitude=0.4, sigma=1.0):
    return dnf.Gaussian(amplitude, sigma, **F64)


def hooked():
    cell = dnf.FieldCell(ndim=1, **F64)
    cell.register_forward_pre_hook(lambda *_: None)
    return cell


def wired():
    model = dnf.Architecture(**F64).add("cue", parts.Stimulus(torch.ones(SIZE), times=[(2, 4)]))
    model.add("u", parts.LeakyCell((SIZE,), tau=3.0, **F64), ["cue", "late"])
    return model.add("trace", parts.MemoryTrace(3.0), "u").add("late", bell(), "u")


def slow():
    return 1 + torch.rand(1, SIZE, generator=seeded(0), **F64)


FUSED = {
    "amari": lambda: dnf.FieldCell(ndim=1, **F64),
    "clamped": lambda: dnf.FieldCell(ndim=1, clamp=(-0.4, 0.0), afferent=bell(), **F64),
    "per unit": lambda: dnf.FieldCell(ndim=1, tau=slow(), integrator="exponential", **F64),
    "adaptive": lambda: dnf.AdaptiveFieldCell(bell(), ndim=1, tau=slow(), integrator="rk4"),
    "local": lambda: dnf.LocalInhibitionCell(bell() - bell(0.2, 3.0), ndim=1),
    "velocity": lambda: dnf.VelocityFieldCell((SIZE,), **F64),
    "normalized": lambda: dnf.NormalizedFieldCell(1, boundary="zeros", **F64),
}
CELLS = FUSED | {
    "binp": lambda: dnf.BINPCell(bell(0.1), bell(0.1, 3.0), ndim=1),
    "touchstone": lambda: dnf.TouchstoneCell(1.0, ndim=1, **F64),
    "own cell": lambda: Shunting(bell(), ndim=1),
    "own module": Gated,
    "hooked": hooked,
    "architecture": wired,
}
WITHOUT_DT = "architecture", "own module", "touchstone"
UNPACED = {"normalized", *WITHOUT_DT}  # a filter's dt is tested in test_filter_motion.py


@functools.cache
def built(name):
    return CELLS[name]()


def flags(seed, share):
    return torch.rand(6, 3, generator=seeded(seed)) < share


def call(cell, xs, state=None, steps=1, checkpoint=False, **timing):
    inputs = {"velocity": 9 * xs[:, :, 0, :1]} if isinstance(cell, dnf.VelocityFieldCell) else {}
    xs = {"u": xs} if isinstance(cell, dnf.Architecture) else xs
    layer = dnf.Recurrent(cell, steps, checkpoint=checkpoint, check_finite=False)
    return layer(xs, state, **timing, **inputs)


def alone(cell, xs, first, steps, mask, reset, dt):
    """For each item its outputs where a frame is not skipped, and its last state."""
    own = getattr(cell, "dt", None)
    for item in range(xs.shape[1]):
        state, outputs = first and tree_map(lambda t: t[item, None], first), []  # noqa: B023
        for time, x in enumerate(xs[:, item]):
            state = None if reset is not None and reset[time, item] else state
            if mask is None or mask[time, item]:
                if dt is not None:
                    cell.dt = dt[time, item]
                output, state = call(cell, x[None, None], state, steps)
                outputs.append((time, tree_map(lambda t: t[0, 0], output)))
        yield outputs, state
    if dt is not None:
        cell.dt = own


@tries(300)
@given(
    name=st.sampled_from(list(CELLS)),
    backend=st.sampled_from(["auto", "auto", "conv"]),
    mask=st.none() | st.integers(0, 99).map(lambda seed: flags(seed, 0.6)),
    reset=st.none() | st.integers(100, 199).map(lambda seed: flags(seed, 0.3)),
    paced=st.booleans(),
    steps=st.sampled_from([1, 2, 7]),
    checkpoint=st.booleans(),
    started=st.booleans(),
    gradient=st.booleans(),
)
@pytest.mark.slow
def test_a_sequence_equals_its_pieces(
    name, backend, mask, reset, paced, steps, checkpoint, started, gradient
):
    cell = copy.deepcopy(built(name))
    cell.backend, dt = backend, None
    if paced and name not in UNPACED:
        dt = (
            cell.dt
            * (0.2 + 3 * torch.rand(6, 3, generator=seeded(1), **F64))
            / (1 + 9 * (name == "binp"))
        )
    if name == "own cell" and mask is not None:  # its first state is made from a frame
        mask, started = mask if reset is None else mask | reset, True
    leaf = torch.rand(7, 3, 1, SIZE, generator=seeded(2), **F64).requires_grad_(gradient)
    xs, cell = leaf[1:], cell.requires_grad_(gradient)
    first = call(cell, leaf[:1])[1] if started else None
    padded = xs if mask is None else xs.masked_fill(~mask[..., None, None], math.nan)
    timing = {"mask": mask, "reset": reset, "dt": dt}
    with launches() as loops:
        outputs, state = call(cell, padded, first, steps, checkpoint, **timing)
    assert loops == ["rollout"] or backend == "conv" or name not in FUSED

    pairs = []
    for item, (expected, last) in enumerate(alone(cell, xs, first, steps, **timing)):
        for time, output in expected:
            pairs += zip(
                [t[time, item] for t in tree_leaves(outputs)], tree_leaves(output), strict=True
            )
        if last is not None:
            pairs += zip(
                [t[item, None] for t in tree_leaves(state)], tree_leaves(last), strict=True
            )
    ours, theirs = (torch.cat([t.flatten() for t in side]) for side in zip(*pairs, strict=True))
    close(ours, theirs, 1e-9)
    if gradient and name != "touchstone":
        leaves, options = (
            [leaf, *cell.parameters()],
            {"retain_graph": True, "materialize_grads": True},
        )
        close(
            *[torch.autograd.grad(t.sin().sum(), leaves, **options) for t in (ours, theirs)], 1e-8
        )
    if mask is not None:
        repeats = ~mask[1:] if reset is None else ~(mask | reset)[1:]
        assert all(torch.equal(t[1:][repeats], t[:-1][repeats]) for t in tree_leaves(outputs))


@pytest.mark.parametrize("name", sorted({*CELLS} - {"own module"}))
def test_a_chunk_that_starts_masked_repeats_the_last_one(name):
    cell, xs = CELLS[name](), torch.rand(3, 2, 1, SIZE, generator=seeded(0), **F64)
    before, state = call(cell, xs)
    after, same = call(cell, xs, state, mask=torch.zeros(3, 2, dtype=torch.bool))
    close(tree_map(lambda t: t[-1], before), tree_map(lambda t: t[0], after), 1e-12)
    close(same, state, 0)


@pytest.mark.parametrize("name", FUSED)
@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.slow
def test_backends_agree_on_skipped_outputs_and_on_noise(name, checkpoint, order):
    def results(backend):
        cell.backend, leaves = backend, [xs, *cell.parameters()]
        torch.manual_seed(0)
        outputs, _ = call(cell, xs, None, 2, checkpoint, **timing)
        options = {"materialize_grads": True, "create_graph": order == 2}
        found = torch.autograd.grad(outputs.sin().sum(), leaves, **options)
        if order == 2:
            found = torch.autograd.grad(sum(g.sin().sum() for g in found), leaves, **options)
        return outputs, *found

    cell, timing = CELLS[name](), {"mask": flags(0, 0.6), "reset": flags(1, 0.3)}
    xs = torch.rand(6, 3, 1, SIZE, generator=seeded(2), **F64).requires_grad_()
    if name not in UNPACED:
        cell.noise = torch.tensor(0.05, **F64)
        timing["dt"] = 3 * cell.dt * torch.rand(6, 3, generator=seeded(3)) * flags(4, 0.8)
    torch.testing.assert_close(results("auto"), results("conv"), atol=1e-8, rtol=1e-9)


@tries(60)
@given(
    mask=st.integers(0, 99).map(lambda seed: flags(seed, 0.7)),
    reset=st.integers(100, 199).map(lambda seed: flags(seed, 0.25)),
    backend=st.sampled_from(["auto", "conv"]),
)
def test_a_two_way_filter_smooths_each_piece_alone(mask, reset, backend):
    layer = dnf.FieldFilter(1, bidirectional=True, batch_first=True, backend=backend, **F64)
    xs = torch.randn(3, 6, 1, SIZE, generator=seeded(0), **F64).requires_grad_()
    padded = xs.masked_fill(~mask.T[..., None, None], math.nan)
    log_p, expected = layer(padded, mask=mask.T, reset=reset.T)[0], []
    for item in range(3):
        for piece in torch.arange(6).tensor_split(reset[:, item].nonzero()[:, 0]):
            kept, output = piece[mask[piece, item]], torch.full((1, SIZE), -math.log(SIZE), **F64)
            smoothed = iter(layer(xs[item, kept][None])[0][0]) if len(kept) else None
            for time in piece:
                expected.append(output := next(smoothed) if mask[time, item] else output)
    both = log_p, torch.stack(expected).view_as(log_p)
    close(*both)
    close(*[torch.autograd.grad(t.sin().sum(), [xs, *layer.parameters()]) for t in both], 1e-8)


@pytest.mark.parametrize("update", ["async", "blocks", "random"])
@torch.no_grad()
def test_other_updates_skip_and_restart(update):
    layer = dnf.Recurrent(dnf.FieldCell(dnf.Uniform(0.0, **F64), ndim=1, update=update), 2)
    xs = torch.rand(6, 3, 1, SIZE, generator=seeded(0), **F64)
    timing = {"mask": flags(0, 0.6), "reset": flags(1, 0.3), "dt": xs[:, :, 0, 0]}
    outputs = layer(xs, **timing)
    layer.cell.update = "sync"  # units that do not interact move the same in any order
    close(outputs, layer(xs, **timing))


def test_dt_has_a_gradient_and_sets_a_single_step():
    cell, xs = FUSED["amari"](), torch.rand(3, 2, 1, SIZE, generator=seeded(0), **F64)
    dt = torch.tensor([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]], **F64).requires_grad_()
    assert torch.autograd.gradcheck(lambda dt: call(cell, xs, dt=dt)[0], dt)
    close(cell(xs[0], dt=dt[0])[0], call(cell, xs, dt=dt)[0][0])
    close(cell(xs[0], dt=0.1)[0][0], call(cell, xs, dt=dt)[0][0, 0])


def test_a_users_cell_still_receives_what_it_declares():
    class Own(nn.Module):
        def forward(self, x, state=None, mask=None, dt=None):
            return x * mask + dt, x

    class Open(nn.Module):
        def forward(self, x, state=None, **inputs):
            return x + inputs["reset"], x

    xs = torch.rand(3, 2, 4)
    close(dnf.Recurrent(Own())(xs, mask=xs, dt=torch.arange(3))[0][2], xs[2] ** 2 + 2)
    close(dnf.Recurrent(Open())(xs, reset=xs)[0], 2 * xs)


def test_a_divergence_is_found_behind_a_reset_and_in_a_long_dt():
    layer, xs = dnf.Recurrent(dnf.FieldCell(ndim=1), 40), torch.rand(2, 1, 1, SIZE)
    with pytest.raises(RuntimeError, match="diverged"):
        layer(xs, dt=torch.tensor([[1e3], [0.1]]), reset=torch.tensor([[False], [True]]))
    with pytest.warns(RuntimeWarning, match="overshoots"):
        layer(xs, dt=torch.full((2, 1), 2.05))


@pytest.mark.parametrize(
    ("name", "timing", "message"),
    [
        ("amari", {"mask": torch.ones(3, 2)}, "booleans"),
        ("amari", {"reset": torch.ones(3).bool()}, r"\(time, batch\)"),
        ("amari", {"mask": torch.ones(2, 3).bool()}, r"\(time, batch\)"),
        ("amari", {"mask": torch.ones(3, 4).bool()}, "batch of 4"),
        ("amari", {"dt": -torch.ones(3, 2)}, "zero or positive"),
        ("amari", {"dt": torch.full((3, 2), math.nan)}, "finite"),
        *[(name, {"dt": torch.ones(3, 2)}, "no time step") for name in WITHOUT_DT],
    ],
)
def test_bad_timing(name, timing, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(CELLS[name](), torch.rand(3, 2, 1, SIZE, **F64), **timing)
