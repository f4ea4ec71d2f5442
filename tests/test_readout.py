import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdnf as dnf
from tests.support.reference import F64, close, seeded


@given(st.floats(0, 21), st.floats(0, 30))
def test_a_blob_decodes_to_its_center_across_seams(row, column):
    center = torch.tensor([[[row, column]]], **F64)
    position = dnf.decode(dnf.stimuli.blob(center, (21, 30), 1.5))
    assert dnf.metrics.tracking_error(position, center, (21, 30)) < 1e-8
    assert (position >= 0).all() and (position < torch.tensor([21, 30])).all()


def test_an_open_axis_takes_the_plain_mean():
    close(dnf.decode(torch.tensor([[[1.0, 0, 0, 0, 3]]]), 1, "zeros"), torch.tensor([[[3.0]]]))


@pytest.mark.parametrize("boundary", ["circular", "zeros"])
@pytest.mark.parametrize("level", [0.0, 1e-40, 1.0])
def test_a_blank_field_decodes_to_the_middle_with_a_finite_gradient(boundary, level):
    rate = torch.full((1, 1, 5, 8), level, requires_grad=True)
    position = dnf.decode(rate, 2, boundary)
    position.sum().backward()
    close(position.detach(), torch.tensor([[[2, 3.5]]]), 1e-5)
    assert rate.grad.isfinite().all()


@pytest.mark.parametrize("shape", [(21,), (21, 24), (15, 16, 17)])
def test_each_distractor_adds_one_blob(shape):
    x = torch.zeros(3, 1, *shape)
    added = dnf.stimuli.add_distractors(x, 7, 1.5, ndim=len(shape), amplitude=2.0)
    mass = 14 * (1.5 * (2 * torch.pi) ** 0.5) ** len(shape)
    close(added.flatten(1).sum(1) / mass, torch.ones(3), 1e-4)


def test_noise_has_its_variance_and_a_path_its_speed():
    assert dnf.stimuli.add_noise(torch.zeros(40_000), 4.0).var() == pytest.approx(4, rel=0.03)
    moves = dnf.stimuli.random_walk(50, 2000, (10_000, 9000), speed=0.7).diff(dim=0).norm(dim=2)
    assert moves[moves < 100].square().mean().sqrt() == pytest.approx(0.7, rel=0.03)


def test_a_moving_target_starts_clean_and_is_clipped():
    path = dnf.stimuli.circular_path(5, (21, 30), phase=torch.tensor([0.0, 90]))
    options = {"distractors": 5, "variance": 1.0, "clean": 2, "generator": seeded(0)}
    frames = dnf.stimuli.moving_target(path, (21, 30), 1.5, **options)
    close(dnf.decode(frames[:2, :, 0], 2), path[:2], 1e-4)
    close(path[0], torch.tensor([[10.5, 22], [17.5, 15]]), 1e-5)
    assert (frames.min(), frames.max()) == (0, 1) and frames[2:].mean() > 5 * frames[:2].mean()


@pytest.mark.parametrize(
    ("boundary", "expected"), [("circular", [3.0, 11.5]), ("zeros", [3.0, 0.0])]
)
def test_a_radius_leaves_out_a_second_peak(boundary, expected):
    rate = torch.zeros(2, 1, 9, 12)
    rate[0, 0, 3, 0], rate[0, 0, 3, 11], rate[0, 0, 6, 1], rate[0, 0, 3, 3] = 1, 0.999, 0.9, 0.9
    found = dnf.decode(rate, boundary=boundary, radius=2)[:, 0]
    close(found, torch.tensor([expected, [4.0, 5.5]]), 1e-3)
