import math
from pathlib import Path

import pytest
import torch

import torchdnf as dnf
from experiments.studies.path_integration import read_trajectory, walk
from tests.support.outside import recorded
from tests.support.reference import close


@pytest.fixture
def field():
    return dnf.PathIntegrator(2, max_speed=1.0, dt=0.1)


def test_uneven_steps_add_up(field):
    velocity, dt = walk(200, 2, 2, 0), 0.25 * torch.rand(200, 2)
    dt[50], dt[70], velocity[-3:] = 3.0, 0.0, 0
    path, truth = field(velocity, dt=dt)[0], (velocity * dt[..., None]).cumsum(0)
    close(path, truth, 0.08)
    close(path[-1], truth[-1], 0.02)
    close(field(velocity[:, 1:], dt=dt[:, 1])[0], path[:, 1:], 1e-4)


def test_chunks_equal_the_whole(field):
    velocity = torch.tensor([0.9, -0.3]).expand(100, 1, 2)
    first, state = field(velocity[:37])
    close(torch.cat([first, field(velocity[37:], state)[0]]), field(velocity)[0], 1e-5)


def test_shifting_the_bump_shifts_the_displacement(field):
    state, still = field(walk(50, 1, 2, 0))[1], torch.zeros(3, 1, 2)
    shifted = state._replace(u=state.u.roll((2, -3), (-2, -1)))
    change = field(still, shifted)[0][-1, 0] - field(still, state)[0][-1, 0]
    close(change, field.cell_size * torch.tensor([2.0, -3]), 1e-4)


def test_without_the_asymmetric_coupling_nothing_moves(field):
    field.cell.shift.zero_()
    close(field(walk(100, 1, 2, 0))[0], torch.zeros(100, 1, 2), 1e-4)


@pytest.mark.parametrize("ndim", [1, 2])
def test_a_landmark_at_any_distance_moves_the_bump_there(ndim):
    field = dnf.PathIntegrator(ndim, 1.0, 0.1)
    landmark, seen = torch.full((4, 40, ndim), math.nan), torch.zeros(4, 40, dtype=torch.bool)
    landmark[1], seen[1, 1:] = 3 * torch.randn(40, ndim), True
    landmark[1, 1] = 8 * field.cell_size  # exactly opposite
    path = field(torch.zeros(4, 40, ndim), landmark=landmark, landmark_mask=seen)[0]
    close(path[-1, 1:], landmark[1, 1:], 0.02)
    close(path[:, 0], torch.zeros(4, ndim), 1e-5)


def test_too_high_a_speed_is_named(field):
    with pytest.warns(UserWarning, match="1.5 exceeds max_speed=1"):
        field(torch.tensor([[[1.5, 0.0]]]))


@pytest.mark.parametrize(
    ("velocity", "options", "message"),
    [
        (torch.zeros(5, 2), {}, r"\(time, batch, 2\)"),
        (torch.full((5, 1, 2), math.nan), {}, "NaN"),
        (torch.zeros(5, 1, 2), {"dt": torch.ones(4)}, "dt must be"),
        (torch.zeros(5, 1, 2), {"dt": -1.0}, "zero or positive"),
        (torch.zeros(5, 1, 2), {"landmark_mask": torch.ones(5)}, "landmark must be"),
    ],
)
def test_bad_input_is_named(field, velocity, options, message):
    with pytest.raises(ValueError, match=message):
        field(velocity, **options)


def test_a_file_that_is_no_trajectory_is_named(tmp_path):
    Path(path := tmp_path / "path.npz").write_text("t,x,y")
    with pytest.raises(ValueError, match="path.npz must be an .npz"):
        read_trajectory(path)


def test_the_rats_path_is_followed_within_three_centimeters():
    t, position = read_trajectory(recorded("trajectories/sargolini.npz"))
    velocity = (position.diff(dim=0) / t.diff()[:, None]).float()[:, None]
    path = dnf.PathIntegrator(2, 0.9, 0.02)(velocity, dt=t.diff())[0][:, 0]
    assert (path - (position[1:] - position[0])).norm(dim=1).mean() <= 0.03
