"""Quick forms of the experiments: each holds, and fails once its mechanism is switched off."""

import json
from functools import partial

import pytest
import torch

import torchdnf as dnf
from experiments import (
    attention,
    binp,
    binp_scenarios,
    comparison,
    decoders,
    lifelong,
    local_inhibition,
    mnist,
    path_integration,
    self_organization,
    small_data,
    switching,
    tracker,
    velocity,
)
from experiments.__main__ import main
from experiments.benchmarks.__main__ import main as benchmarks
from experiments.report import Report
from torchdnf import presets


def holding(run, *arguments):
    run(report := Report(quick=True), *arguments)
    return {name for name, claim in report.claims.items() if claim.holds}


def needs(claims, run, working, broken):
    assert set(claims) <= holding(run, working)
    assert not set(claims) & holding(run, broken)


def test_attention_needs_its_lateral_connections():
    claims = ["noise", "10 distractors", "asynchronous", "tiny noise", "salience", "speed 3"]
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


def test_local_inhibition_needs_its_wave():
    claims = ["3 distractors", "late, async", "empty, async", "late, blocks", "sizes", "traces"]
    needs(claims, local_inhibition.run, presets.local_inhibition, without_the_wave)


def test_self_organization_needs_a_bump():
    silent = partial(presets.input_fitting, kernel=dnf.Uniform(0.0))
    needs(
        ["fitting", "continuous", "staircase", "sheet"],
        self_organization.run,
        presets.input_fitting,
        silent,
    )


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
    needs(["switch"], binp_scenarios.run, fields, broken)


def test_velocity_tuning_needs_shifted_weights():
    claims = [
        "inverse",
        "top",
        "follows",
        "multiplicative lag",
        "linear lag",
        "tuning 0.1",
        "calibrated",
    ]

    def unshifted(**options):
        cell = presets.velocity_ring(**options)
        cell.shift.zero_()
        return cell

    needs(
        [f"ring {name}" for name in claims],
        velocity.run,
        {"ring": presets.velocity_ring},
        {"ring": unshifted},
    )


def test_the_torus_lags_less_than_a_classical_field():
    assert "torus multiplicative lag" in holding(velocity.run, {"torus": presets.velocity_torus})


def test_path_integration_needs_shifted_weights():
    def unshifted(*arguments):
        integrator = dnf.PathIntegrator(*arguments)
        integrator.cell.shift.zero_()
        return integrator

    claims = ["walk 0.002", "walk 300", "walk 12", "slow", "landmarks", "alignment", "trajectory"]
    needs(claims, path_integration.run, dnf.PathIntegrator, unshifted)


def test_the_maps_reach_their_targets_on_mnist():
    assert holding(mnist.run) == {"FieldMap, online", "DSOM, online"}


def test_the_estimator_matches_minisom_whatever_the_units():
    names = [f"{data} {method}" for data in ("iris", "ring") for method in small_data.METHODS[:3]]
    assert holding(small_data.run) == {*names, *[f"{name} units" for name in names]}


def test_recovery_needs_learning_without_a_schedule():
    kohonen = lifelong.MAPS["Kohonen"]
    claims = [f"A square becomes a ring, {name}" for name in ("DSOM", "FieldMap")]
    needs(claims, lifelong.run, lifelong.MAPS, {"DSOM": kohonen, "FieldMap": kohonen})


def test_the_command_writes_results_and_overwrites_none(tmp_path):
    (tmp_path / "attention").mkdir()
    main(["attention", "--quick", "--out", str(tmp_path)])
    claims = json.loads((tmp_path / "attention-2" / "results.json").read_text())["claims"]
    noise = next(claim for claim in claims if claim["name"] == "noise")
    assert noise["measured"] < 0.06 and noise["holds"] and noise["seeds"] == [0, 1, 2, 3, 4]
    assert (tmp_path / "attention-2" / "attention.png").exists()


def test_the_benchmark_runs_and_its_contenders_agree(tmp_path):
    benchmarks(["--quick", "--only", "synchronous", "training", "--out", str(tmp_path)])
    times = json.loads((tmp_path / "benchmarks" / "microseconds.json").read_text())
    assert {"torchdnf", "torch FFT", "conv2d"} <= set(times["30 × 30, bump"])


def test_switching_needs_the_memory():
    def forgetful():
        model = presets.switching_attention()
        model["focus -> memory"].kernel.amplitude.zero_()
        return model

    needs(["3 targets", "5 targets"], switching.run, presets.switching_attention, forgetful)


@pytest.mark.parametrize("name", [path.stem for path in sorted(comparison.CONFIGS.glob("*"))])
def test_each_model_of_the_comparison_learns(name):
    model, data, _ = comparison.configured(name, 0)
    trained = [p for p in model.parameters() if p.requires_grad]
    data.length, before = 6, [p.clone() for p in trained]
    tracker.fit(model, data, max_steps=3)
    assert not any(map(torch.equal, before, trained))
    assert (sum(p.numel() for p in model.parameters()) < 200) == (name in comparison.FIELDS)


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
def test_both_decoders_learn_made_up_neurons(boundary):
    torch.manual_seed(0)
    shape = (12,) if boundary == "circular" else (8, 8)
    cells = dnf.stimuli.random_walk(1200, 1, (16,) * len(shape), speed=0.4)[:, 0]
    cells = cells * 0.75 if boundary == "circular" else (cells - 8).abs() * 7 / 8
    data = decoders.Recording(None, cells, shape, boundary, 1.0)
    apart = data.distance(cells[:, None], shape[0] * torch.rand(24, len(shape)))
    data = data._replace(counts=torch.poisson(2 * torch.exp(-(apart**2) / 3)))
    bins, held = torch.arange(1200).split(1000)
    ours = decoders.FilterDecoder(data, bins, True)
    gru = decoders.GRUDecoder(data, decoders.SEARCH[0], False)
    for model in (ours, gru):
        before = data.error(model, held)
        decoders.fit(
            model, data, bins, dnf.parameter_groups(model, 0.02), decoders.for_steps(60), 8
        )
        assert data.error(model, held) < min(before, 1)
