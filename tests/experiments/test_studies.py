"""Quick forms of the studies keep their figures, and lose them without their mechanism."""

import itertools

import pytest
import torch

import torchdnf as dnf
from experiments import runs
from experiments.report import Report
from experiments.studies import (
    behind_an_encoder,
    blob_tracking,
    commanded_tracking,
    contours,
    keypoint_baselines,
    lifelong_maps,
    maps_on_mnist,
    maps_on_small_data,
    path_integration,
    several_targets,
)
from experiments.studies import spike_decoders as decoders

pytestmark = pytest.mark.slow


def tables(study, *arguments):
    study.run(report := Report(quick=True), *arguments)
    return report.tables


def cells(table):
    return [value for row in table.values.values() for value in row.values()]


def test_path_integration_needs_shifted_weights():
    def unshifted(*arguments):
        integrator = dnf.PathIntegrator(*arguments)
        integrator.cell.shift.zero_()
        return integrator

    def outcomes(found):
        early, _, late, drifted = cells(found["landmarks"])
        return [
            *(error < 0.06 for error in cells(found["walks"])),
            *(abs(kept - 1) < 0.05 for kept in cells(found["slow"])),
            late < 1.5 * early and late < drifted / 4,
            max(cells(found["alignment"])) <= 0.02,
            found["generated"]["Mean", "`PathIntegrator`"] <= 30,
        ]

    assert all(outcomes(tables(path_integration)))
    assert not any(outcomes(tables(path_integration, unshifted)))


@pytest.mark.parametrize(
    ("kind", "most", "least"), [(dnf.FieldMap, 5.3, 0.82), (dnf.DSOM, 5.5, 0.80)]
)
def test_a_map_keeps_its_scores_on_mnist(kind, most, least):
    scores = torch.tensor([maps_on_mnist.trained(kind, True, seed)[1] for seed in range(4)])
    error, twists, accuracy = scores.mean(0)
    assert error <= most and twists <= 0.12 and accuracy >= least


def test_the_estimator_matches_minisom_whatever_the_units():
    found = tables(maps_on_small_data)
    errors, twists = found["quantization"], found["topographic"]
    for data in ("Iris, from PCA", "Ring, from PCA"):
        for method in ("`field`", "`dsom`", "`kohonen`"):
            assert errors[data, method] <= 1.15 * errors[data, "MiniSom, tuned"]
            assert twists[data, method] <= twists[data, "MiniSom, tuned"] + 0.05
            assert found["units"][data, method] < 0.05


def test_recovery_needs_learning_without_a_schedule():
    after = tables(lifelong_maps)["recovery"].values["A square becomes a ring"]
    assert max(after["DSOM, later"], after["FieldMap, later"]) <= 1.15 < after["Kohonen, later"]


@pytest.mark.parametrize("name", [path.stem for path in sorted(runs.CONFIGS.glob("comparison/*"))])
def test_each_model_of_the_comparison_learns(name):
    model, data, _ = runs.configured(f"comparison/{name}", 0)
    trained = [p for p in model.parameters() if p.requires_grad]
    data.length, before = 6, [p.clone() for p in trained]
    runs.fit(model, data, max_steps=3)
    assert not any(map(torch.equal, before, trained))
    assert (sum(p.numel() for p in model.parameters()) < 200) == (name in blob_tracking.FIELDS)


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


def test_local_inhibition_carries_over_to_a_larger_sheet_and_to_four_targets():
    """So short a training fails in about one run of seven, and rounding decides in which."""
    trials = (several_targets.trial("Local inhibition", seed, quick=True) for seed in range(30))
    successes = (scores for scores in trials if min(scores[-3:]) > 0.9)
    assert len(list(itertools.islice(successes, 20))) == 20  # the remaining seeds need not run


def test_a_shifted_plain_field_uses_the_command():
    names = "Plain field", "Plain field, shifted by the command"
    plain, shifted = (commanded_tracking.trial(name, 2.0, True, (4, 0.03), 0)[0] for name in names)
    assert plain < 0.6 and shifted > 0.9


def test_the_gated_field_starts_as_a_field_with_no_kernel():
    x = torch.rand(1, 8, 7, 8)
    expected = torch.nn.functional.softplus(x / 2 - 0.1, 15) * (1 - 0.5**8)
    torch.testing.assert_close(contours.GatedField()(x), expected)


def test_viterbi_finds_the_best_of_all_paths():
    scores, centers = torch.randn(1, 4, 1, 3), 5 * torch.rand(1, 4, 1, 3, 2)

    def worth(path):
        moves = centers[0, range(4), 0, path].diff(dim=0).norm(dim=1)
        return scores[0, range(4), 0, path].sum() - (moves / 2).square().sum()

    best = max(itertools.product(range(3), repeat=4), key=worth)
    found = keypoint_baselines.viterbi(scores, centers, 2.0, 2)
    assert torch.equal(found[0, :, 0], centers[0, range(4), 0, best])


def test_the_kalman_smoother_takes_the_noise_off_a_straight_walk():
    walk = torch.arange(60.0).view(1, 60, 1, 1) * torch.tensor([0.3, -0.2])
    seen = walk + torch.randn_like(walk)
    smoothed = keypoint_baselines.kalman(seen, torch.ones(1, 60, 1), 1e-4, 0, 1.0)
    assert (smoothed - walk).norm() < 0.4 * (seen - walk).norm()


def test_a_turned_crop_keeps_its_labels():
    labels = torch.tensor([[[6.0, 13.0]]])
    crops = dnf.stimuli.blob(labels, (20, 20), 1.0)
    crops, turned = keypoint_baselines.turned(crops, labels, torch.tensor([1.0]))
    assert (dnf.decode(crops) - turned).norm() < 0.05 < (turned - labels).norm()


@pytest.mark.parametrize("turns", [False, True])
def test_a_model_of_the_pose_overrules_a_wrong_peak(turns):
    torch.manual_seed(0)
    body = torch.tensor([[-6.0, 0], [0, 4], [5, 0], [0, -3]]) + 0.2 * torch.randn(1, 60, 4, 2)
    angle = 6.3 * torch.rand(1, 60, 1) * turns
    labels = torch.view_as_real(torch.view_as_complex(body) * torch.exp(1j * angle)) + 9.5
    maps = dnf.stimuli.blob(labels, (20, 20), 0.7, boundary="zeros") + 1e-6
    maps[:, :, 0] += 3 * dnf.stimuli.blob([9.5, 9.5], (20, 20), 0.7)
    log_p, seen = maps[:, 40:].log(), labels[:, :40]
    found = [keypoint_baselines.template(log_p, seen, 1.0, 1.0, mirror=True)]
    if not turns:
        found += [keypoint_baselines.gaussian_pose(log_p, seen, 0.1, 3, 1.0)]
        found += [keypoint_baselines.own_density(log_p, seen, 1.0, 1.0)]
    errors = [
        (keypoint_baselines.peaks(each) - labels[:, 40:]).norm(dim=3).max()
        for each in (log_p, *found)
    ]
    assert errors[0] > 5 and max(errors[1:]) < 0.7


@pytest.mark.parametrize("name", behind_an_encoder.CELLS)
def test_each_cell_trains_behind_a_cnn_with_its_defaults(name):
    """The CNN alone holds about half of the frames."""
    assert behind_an_encoder.trial(name, True, (100.0, 10.0), (0, 0.01, 180), seed=0)[1] > 0.7
