"""Velocity commands, and presets under the default recipe."""

import pytest
import torch
from torch import nn

import torchdnf as dnf
from experiments.runs import configured, fit
from tests.support.reference import close
from torchdnf.training import MovingTargetData, TrackerModule
from torchdnf.training.modules import descent

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


def first_batch(**options):
    return next(iter(MovingTargetData(**options).train_dataloader()))


@torch.no_grad()
def held(tracker, frames, path, *command):
    error = dnf.metrics.tracking_error(tracker(frames, *command), path, frames.shape[3:])
    return (error < 0.1).float().mean()


def test_the_command_is_the_move_plus_noise_and_leaves_the_clips_alone():
    frames, path, exact = first_batch(speed=2.0, command_noise=0.0)
    close([frames, path], first_batch(speed=2.0), 0)
    walked = path[:, :1] + exact.cumsum(1)
    assert dnf.metrics.tracking_error(walked, path, (30, 30)).max() < 1e-5 and exact.max() < 10
    noise = first_batch(speed=2.0, command_noise=0.2)[2] - exact
    assert abs(noise.std() - 0.4) < 0.04 and abs(noise.mean()) < 0.04


def test_a_velocity_field_gets_the_command_in_cells_per_frame():
    tracker = TrackerModule(dnf.VelocityFieldCell((24, 25), shift=1.0, tau=1.0, dt=0.25), 16)
    frames = torch.zeros(1, 14, 1, 24, 25)
    frames[:, :3] = dnf.stimuli.blob([8.0, 12.0], (24, 25), 2.0)
    command = torch.tensor([0.8, -0.6]) * (torch.arange(14) >= 3)[None, :, None]
    with torch.no_grad():
        path = tracker(frames, command)[0]
    close(path[2], torch.tensor([8.0, 12.0]), 0.1)
    close((path[-1] - path[-7]) / 6, command[0, -1], 0.1)


@pytest.mark.slow
def test_the_velocity_config_trains_and_needs_its_command(tmp_path):
    tracker, data, _ = configured("velocity", 0, length=8, batch_size=4)
    before = [parameter.clone() for parameter in tracker.parameters()]
    fit(tracker, data, max_steps=8)
    assert not any(map(torch.equal, before, tracker.parameters()))
    batch = first_batch(speed=2.0, command_noise=0.2, distractors=20, batch_size=6, seed=1)
    assert held(tracker, *batch) > max(0.85, 0.2 + held(tracker, *batch[:2]))
    tracker.trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = TrackerModule.load_from_checkpoint(tmp_path / "last.ckpt")
    with torch.no_grad():
        close(loaded.predict_step(batch), tracker(batch[0], batch[2]), 1e-4)


def test_a_cell_of_the_users_gets_the_command_as_it_is_and_any_other_warns():
    class Listener(nn.Module):
        def forward(self, x, state=None, velocity=None):
            heard.append(velocity)
            return x, dnf.FieldState(x)

    heard, (frames, _, command) = [], first_batch(length=3, command_noise=0.1)
    TrackerModule(Listener(), 1)(frames, command)
    close(torch.stack(heard, 1), command, 0)
    with pytest.warns(UserWarning, match="FieldCell takes no velocity"):
        close(TrackerModule()(frames, command), TrackerModule()(frames), 0)
    with pytest.raises(ValueError, match=r"velocity must be \(16, 3, 2\)"):
        TrackerModule(Listener())(frames, command[:, 1:])


def test_a_config_builds_the_default_local_inhibition_layer():
    cell = configured("local_inhibition", 0)[0].cell
    close(cell.state_dict(), dnf.LocalInhibitionCell().state_dict(), 0)


@pytest.mark.parametrize(
    ("name", "size", "steps"),
    [("local_inhibition", None, 10), ("attention", 16, 4), ("velocity_torus", 16, 4)]
    + [(name, (16, 16), 2) for name in ("amari", "pinto_ermentrout", "binp")]
    + [("input_fitting", (16, 16), 60)],
)
@pytest.mark.slow
def test_the_default_recipe_does_not_destroy_a_preset(name, size, steps):
    cell = getattr(dnf.presets, name)(*[size] * bool(size))
    tracker = TrackerModule(cell.requires_grad_(), steps)
    clips = {"size": 16, "length": 4, "distractors": 2, "variance": 0.2}
    batch = first_batch(**clips, batch_size=64, seed=1)
    before = held(tracker, *batch)
    fit(tracker, MovingTargetData(**clips, batch_size=2), max_steps=8)
    assert held(tracker, *batch) > before - 0.05 and before > 0.3


def test_only_fragile_presets_get_small_steps_and_keep_them_when_saved(tmp_path):
    dnf.save(dnf.presets.local_inhibition(), tmp_path / "cell.pt")
    cells = dnf.load(tmp_path / "cell.pt"), dnf.presets.attention(), dnf.LocalInhibitionCell()
    cells += (
        dnf.presets.input_fitting(),
        dnf.FieldCell(dnf.Gaussian(1.0, 1.0), rate=torch.nn.ReLU()),
    )
    rates = [[group["lr"] for group in dnf.parameter_groups(cell, 0.03)] for cell in cells]
    assert rates == [[0.001], [0.03], [0.03], [0.001], [0.03]]
    assert dnf.parameter_groups(cells[0], 1e-4)[0]["lr"] == 1e-4


@pytest.mark.parametrize("has_own_group", [False, True])
def test_a_run_with_the_fragile_preset_resumes_in_the_groups_it_had(
    has_own_group, tmp_path, monkeypatch
):
    def started():
        return TrackerModule(dnf.presets.local_inhibition(update="sync").requires_grad_(), 1)

    data = MovingTargetData(size=8, length=3, batch_size=2)
    with monkeypatch.context() as patch:
        if not has_own_group:
            patch.setattr(
                descent, "parameter_groups", lambda m, lr: [{"params": [*m.parameters()]}]
            )
        fit(first := started(), data, max_steps=2)
    first.trainer.save_checkpoint(tmp_path / "last.ckpt")
    trainer = type(first.trainer)(max_steps=3, logger=False, enable_checkpointing=False, devices=1)
    trainer.fit(started(), data, ckpt_path=tmp_path / "last.ckpt")
    sizes = [len(group["params"]) for group in trainer.optimizers[0].param_groups]
    assert trainer.global_step == 3 and sizes == ([1, 8] if has_own_group else [9, 0])
