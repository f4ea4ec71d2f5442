"""The default layer, and the warning of a preset that stays silent."""

import warnings

import pytest
import torch

import torchdnf as dnf
from tests.support.reference import close, seeded

SHAPES = [(61,), (30, 31), (14, 15, 16)]


@pytest.mark.parametrize("shape", SHAPES)
@torch.no_grad()
def test_the_default_keeps_a_first_blob_and_shuts_out_a_later_one(shape):
    layer = dnf.Recurrent(dnf.LocalInhibitionCell(ndim=len(shape), channels=2), 50, record="last")
    place = torch.tensor(shape).div(4).round().expand(1, 1, 2, -1)
    first, later = (dnf.stimuli.blob(at, shape, 2.0) for at in (place, 3 * place))
    rate, _ = layer(torch.cat([first, first + later]))
    close(dnf.decode(rate), place[0], 0.1)
    assert rate.max() > 0.9 and (rate * later[0]).max() < 0.01


@pytest.mark.parametrize("shape", [(61,), (20, 21), (10, 11, 12)])
def test_the_default_learns_in_ordinary_steps(shape):
    cell = dnf.LocalInhibitionCell(ndim=len(shape))
    path = dnf.stimuli.random_walk(8, 4, shape, generator=seeded(0))
    frames = dnf.stimuli.moving_target(
        path, shape, 2.1, distractors=3, clean=2, generator=seeded(1)
    )
    target = dnf.stimuli.blob(path, shape, 1.0).flatten(0, 1).flatten(1)
    optimizer, losses = torch.optim.Adam(dnf.parameter_groups(cell, 0.03)), []
    for _ in range(15):
        u = dnf.Recurrent(cell, 4, record="state")(frames)[0].u.flatten(0, 1).flatten(1)
        losses.append(
            torch.nn.functional.cross_entropy(3 * u, target / target.sum(1, keepdim=True))
        )
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] and all(p.grad.abs().sum() > 0 for p in cell.parameters())


def test_a_given_kernel_gets_none_of_the_defaults_extras():
    cell = dnf.LocalInhibitionCell(dnf.Gaussian(0.1, 1.0))
    assert cell.afferent is None and cell.dt == 0.1


def warnings_of(layer, x, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(2):
            layer(x, **options)
    return [str(warning.message) for warning in said]


def blob(height, sigma=2.12):
    return height * dnf.stimuli.blob(torch.tensor([[[8.0, 8.0]]]), (30, 30), sigma)


@pytest.mark.parametrize("x", [blob(1.0, 1.5), blob(0.6)], ids=["narrow", "weak"])
def test_a_preset_that_is_silent_on_a_clear_input_says_so_once(x):
    for layer, given in ((dnf.Settle, x), (dnf.Recurrent, x.expand(2, 1, 1, 30, 30))):
        (message,) = warnings_of(layer(dnf.presets.local_inhibition(), 100), given)
        assert f"is silent, although its input has a peak of {x.max():.2g}." in message


def test_a_preset_is_not_blamed_for_a_bump_no_input_or_too_little_time():
    def warns(x, steps=1, **options):
        return warnings_of(dnf.Recurrent(dnf.presets.local_inhibition(), steps), x, **options)

    weak, last = blob(0.6).expand(100, 1, 1, 30, 30), torch.arange(100)[:, None] == 99
    dead = dnf.FieldState(-torch.ones(1, 1, 30, 30))
    assert warns(weak, state=dead)
    assert not warns(blob(1.0)[None], 100)
    assert not warns(torch.full_like(weak, 0.5), state=dead)
    assert not warns(weak[:2], state=dead)
    assert not warns(weak * last[..., None, None, None], state=dead)  # it has only just come
    assert not warns(weak, state=dead, mask=last)
