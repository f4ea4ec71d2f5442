"""Quick forms of the papers: each claim holds, and fails once its mechanism is switched off."""

from functools import partial

import pytest
import torch

import torchdnf as dnf
from experiments.papers import (
    attention,
    binp,
    binp_scenarios,
    local_inhibition,
    search,
    self_organization,
    switching,
    targets,
    velocity,
)
from experiments.report import Report
from torchdnf import presets

pytestmark = pytest.mark.slow


def reported(run, *arguments):
    run(report := Report(quick=True), *arguments)
    return report


def holding(report):
    return {name for name, claim in report.claims.items() if claim.holds}


def needs(claims, run, working, broken):
    """Returns the report on the model that works."""
    assert set(claims) <= holding(report := reported(run, working))
    assert not set(claims) & holding(reported(run, broken))
    return report


def test_attention_needs_its_lateral_connections():
    claims = ["noise", "10 distractors", "asynchronous", "tiny noise", "salience", "speed"]
    needs(
        claims,
        attention.run,
        presets.attention,
        partial(presets.attention, kernel=dnf.Uniform(0.0)),
    )


def without_the_wave(**options):
    """The same weights, but inhibited units pass nothing on."""
    like = presets.local_inhibition(**options)
    shared = {name: getattr(like, name) for name in ("afferent", "rate", "update")}
    cell = dnf.FieldCell(like.kernel, resting=0.1, tau=0.75, dt=1.0, clamp=(-1, 1), **shared)
    return cell.requires_grad_(False)


def test_local_inhibition_needs_its_wave(monkeypatch):
    monkeypatch.setattr(local_inhibition, "clutter", lambda *_: None)  # one of its rows is below
    claims = ["hysteresis", "empty", "sizes", "traces"]
    report = needs(claims, local_inhibition.run, presets.local_inhibition, without_the_wave)
    assert (
        report.tables["competition"]["Two that come late are ignored", '`update="blocks"`'] >= 0.9
    )
    held = [
        targets.track(cell(), range(5), 60, distractors=3).held
        for cell in (presets.local_inhibition, without_the_wave)
    ]
    assert held[0] >= 0.9 > held[1]


def test_self_organization_needs_a_bump():
    silent = partial(presets.input_fitting, kernel=dnf.Uniform(0.0))
    report = needs(
        ["fitting", "continuous", "staircase"],
        self_organization.run,
        presets.input_fitting,
        silent,
    )
    unit = report.tables["unit"]  # by the medians, since Fig. 4 holds in only half the runs
    assert unit["Peak", "After 2,500"] > unit["Peak", "At first"]
    assert unit["Spread", "After 2,500"] < unit["Spread", "At first"]
    assert report.tables["sheet"]["Quantisation error", "Worst"] < 0.06
    assert report.tables["sheet"]["Topographic error", "Worst"] < 0.05


@pytest.mark.parametrize(
    ("preset", "least", "most"),
    [
        (presets.binp, 0.75, 1),
        (presets.touchstone, 0.95, 1),
        (presets.pinto_ermentrout, 0, 0.4),
        (presets.amari, 0, 0),
        (partial(presets.binp, back_inhibition=0.0), 0, 0),
    ],
)
def test_the_annulus_needs_back_inhibition(preset, least, most):
    seeds = range(60 if least == 0.75 else 20)
    loops = [binp.is_clean_loop(binp.learn_ring(preset, binp.SHORT, seed)) for seed in seeds]
    assert least <= sum(loops) / len(loops) <= most


def test_letting_go_of_a_bump_needs_back_inhibition():
    fields = dict(list(binp.FIELDS.items())[:3])
    broken = fields | {"BINP": partial(presets.binp, back_inhibition=0.0)}
    report = needs(["switch"], binp_scenarios.run, fields, broken)
    for claim in (report.claims["accelerate"], report.claims["no input"]):
        assert claim.holds_retuned and not claim.holds


def test_a_single_pulse_makes_the_map_k_means():
    assert holding(reported(binp.k_means)) == {"k-means"}


def test_the_attention_paper_works_as_printed_if_its_input_is_wired_one_to_one():
    wide = presets.attention(afferent=dnf.Gaussian(1 / 13, targets.SIGMA))
    cells = presets.attention(printed=True), wide
    held = [targets.track(cell, range(5), 60, distractors=10).held for cell in cells]
    assert held[0] > 0.9 and held[1] < 0.5


def test_velocity_tuning_needs_shifted_weights():
    def unshifted(**options):
        cell = presets.velocity_ring(**options)
        cell.shift.zero_()
        return cell

    claims = ["ring top", "ring follows", "ring lag", "ring imagery"]
    working = needs(claims, velocity.run, {"Ring": presets.velocity_ring}, {"Ring": unshifted})
    assert working.claims["ring tuning"].holds_retuned
    assert working.claims["ring discrimination"].holds_retuned
    for command in (0.1, 0.2, 0.3, 0.5, 0.7, 0.9):
        assert working.tables["speeds"][f"{command:g}", "Ring"] == pytest.approx(command, rel=0.02)


def test_the_torus_lags_less_than_a_classical_field():
    assert "torus lag" in holding(reported(velocity.run, {"Torus": presets.velocity_torus}))


def test_a_very_large_command_dissolves_the_printed_torus_and_not_the_retuned_one():
    printed, retuned = (
        velocity.speed_of(presets.velocity_torus(printed=True, dt=velocity.DT, **options), [15.0])
        for options in ({}, velocity.SHALLOW)
    )
    assert printed.isnan() and retuned.item() == pytest.approx(1, abs=0.02)


def test_switching_needs_the_memory():
    def forgetful():
        model = presets.switching_attention()
        model["focus -> memory"].kernel.amplitude.zero_()
        return model

    needs(["3 targets", "5 targets"], switching.run, presets.switching_attention, forgetful)


def test_the_search_finds_the_top_of_a_hill():
    def hill(wide, narrow, common):
        assert wide.shape == (search.BATCH,) and isinstance(common, float)
        return torch.where(narrow > 0.9, torch.nan, -(wide / 3).log().abs() - (narrow + 0.5).abs())

    ranges = {"wide": (0.01, 100.0), "narrow": (-1.0, 1.0), "common": (1.0, 2.0)}
    found, _ = search.search(search.Problem(hill, ranges, 8, 2, ["common"]))
    assert (found["wide"], found["narrow"]) == pytest.approx((3, -0.5), rel=0.05)
