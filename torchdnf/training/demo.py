"""``torchdnf demo``: the four kinds of model, in a plain loop, in Lightning and in TensorBoard."""

import json
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torchdnf import metrics, presets, stimuli, storage
from torchdnf.core import checks
from torchdnf.fields.local_inhibition import LocalInhibitionCell
from torchdnf.filter.layer import FieldFilter
from torchdnf.groups import parameter_groups
from torchdnf.layers.recurrent import Recurrent
from torchdnf.loss import position_loss
from torchdnf.maps import FieldMap
from torchdnf.maps.layers.sheet import HebbianSheet
from torchdnf.readout import decode
from torchdnf.training import demo_pictures
from torchdnf.training.data.batches import seeded
from torchdnf.training.data.clips import MovingDigitsData, MovingTargetData
from torchdnf.training.data.samples import DigitsData
from torchdnf.training.data.scenes import SceneData
from torchdnf.training.demo_pictures import Chase, Journey
from torchdnf.training.inspector import FieldInspector
from torchdnf.training.log_filters import quiet_lightning
from torchdnf.training.modules.maps import MapModule
from torchdnf.training.modules.sheet import SheetModule
from torchdnf.training.modules.tracker import TrackerModule

_SHAPE = (30, 30)
_SIGMA = 2.12


class _DigitTracker(nn.Module):
    """From ``(B, T, 1, H, W)`` frames to the log probability that the digit is at each place."""

    def __init__(self) -> None:
        super().__init__()
        wrap: Any = {"padding": "same", "padding_mode": "circular"}
        self.cnn = nn.Sequential(nn.Conv2d(1, 8, 7, **wrap), nn.ReLU(), nn.Conv2d(8, 1, 5, **wrap))
        self.field = FieldFilter(batch_first=True)

    def forward(self, frames: Tensor) -> Tensor:
        logits = self.cnn(frames.flatten(0, 1)).unflatten(0, frames.shape[:2])
        return self.field(logits)[0][:, :, 0]


def run(out: Path, quick: bool, device: str | None = None) -> None:
    where: dict[str, Any] = {"devices": 1}
    if device is not None:
        chosen = checks.device(device)
        where = {"accelerator": chosen.type, "devices": [chosen.index] if chosen.index else 1}
    folder = storage.new_folder(out / "run-1")
    torch.manual_seed(0)

    print("1/6  A layer in a model: a CNN and a field learn to follow one digit.", flush=True)
    with quiet_lightning():
        place = L.Trainer(**where, logger=False).strategy.root_device
    held, digit = _follow_a_digit(folder, 16 if quick else 1600, place)
    figures = {"held among other digits": held}

    print("2/6  With Lightning, an attention field learns to hold a target in a crowd.", flush=True)
    tracker = TrackerModule()
    clips = MovingTargetData(clips=32 if quick else 800)
    _fit(tracker, clips, folder, "tracker", 1 if quick else 6, where)
    storage.save(tracker.cell, folder / "tracker.pt")
    figures["held with 25 distractors"] = _held(tracker, distractors=25)
    figures["held at noise variance 1"] = _held(tracker, variance=1.0)

    print("3/6  So does a field with local inhibition, which holds several too.", flush=True)
    local = TrackerModule(LocalInhibitionCell())
    clips = MovingTargetData(length=16, clips=16 if quick else 400, batch_size=8)
    _fit(local, clips, folder, "local_inhibition", 1 if quick else 3, where)
    figures["local, held with 10 distractors"] = _held(local, distractors=10)

    print("4/6  A velocity field adds up a velocity to a position.", flush=True)
    journey, figures["velocity field's error, in cells"] = _figure_of_eight(100 if quick else 2100)

    print("5/6  A field organizes a map of digits, whose receptive fields are logged.", flush=True)
    som = FieldMap((14, 14), in_features=64)
    digits = DigitsData()
    figures |= _fit(MapModule(som), digits, folder, "map", 1 if quick else 15, where)
    storage.save(som, folder / "map.pt")

    print("6/6  A cortex looks at bars, and grows a map of their orientations.", flush=True)
    cortex = SheetModule(HebbianSheet((48, 48), in_channels=2, kernel_size=13))
    _fit(cortex, SceneData(count=32 if quick else 10_000), folder, "cortex", 1, where)
    selectivity = metrics.orientation_map(cortex.sheet).selectivity
    figures["cortex's share of oriented units"] = float((selectivity > 0.5).double().mean())
    storage.save(cortex.sheet, folder / "cortex.pt")

    chases = _chase(tracker, *_clips(1, distractors=10)), _chase(local, *_four_targets())
    demo_pictures.four_kinds(*chases, journey, som, digits).savefig(folder / "demo.png", dpi=90)
    demo_pictures.a_layer(digit).savefig(folder / "layer.png", dpi=100)
    demo_pictures.a_map(som, digits).savefig(folder / "map.png", dpi=100)
    demo_pictures.a_cortex(cortex.sheet).savefig(folder / "cortex.png", dpi=130)
    (folder / "figures.json").write_text(json.dumps(figures, indent=2) + "\n")
    print("\nResults, with any data not seen in training:")
    for name, value in figures.items():
        print(f"  {name:<34}{value:.3f}")
    command = shutil.which("tensorboard", path=Path(sys.executable).parent) or "tensorboard"
    print(f"\nOpen {folder / 'demo.png'} to see the four kinds, and cortex.png beside it.")
    print("For the receptive fields, run")
    print(f"  {shlex.join([command, '--logdir', str(folder)])}")
    print("and open http://localhost:6006/#images. The sliders there move through the training.")


def _follow_a_digit(folder: Path, clips: int, device: torch.device) -> tuple[float, Chase]:
    """A plain training loop. Returns the share of unseen frames held, and the median clip."""
    model = _DigitTracker().to(device)
    data = MovingDigitsData(clips=clips)
    optimizer = torch.optim.AdamW(parameter_groups(model, lr=0.02))
    inspector = FieldInspector(every_n_steps=50)
    with SummaryWriter(str(folder / "layer")) as writer:
        for step, (frames, path) in enumerate(tqdm(data.train_dataloader(), file=sys.stdout)):
            with inspector.watch(model, writer, step):
                log_p = model(frames.to(device))
            loss = position_loss(log_p, path.to(device))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            writer.add_scalar("train/loss", loss.item(), step)
    frames, path = map(torch.cat, zip(*data.val_dataloader(), strict=True))
    with torch.no_grad():
        belief = torch.cat([model(part.to(device)).exp().cpu() for part in frames.split(4)])
    held = metrics.tracking_error(decode(belief, 2), path, data.shape) < 0.1
    clip = held.sum(1).median(0).indices
    return float(held.float().mean()), Chase(frames[clip, :, 0], belief[clip], path[clip, :, None])


def _fit(
    module: L.LightningModule,
    data: L.LightningDataModule,
    folder: Path,
    name: str,
    epochs: int,
    where: dict[str, Any],
) -> dict[str, float]:
    inspector = FieldInspector(every=epochs, snapshots=6)
    with quiet_lightning():
        trainer = L.Trainer(
            **where,
            max_epochs=epochs,
            logger=TensorBoardLogger(folder, name, version=""),
            callbacks=[inspector, ModelCheckpoint(filename="last"), TQDMProgressBar()],
            log_every_n_steps=5,
            enable_model_summary=False,
        )
        trainer.fit(module, datamodule=data)
    scores = {key: float(value) for key, value in trainer.callback_metrics.items() if "val/" in key}
    return {key.replace("val/", f"{name} ").replace("_", " "): v for key, v in scores.items()}


def _clips(count: int, distractors: int = 0, variance: float = 0.0) -> tuple[Tensor, Tensor]:
    """The protocol of Rougier & Vitay: a target on a circle, a path that training never shows."""
    path = stimuli.circular_path(122, _SHAPE, phase=torch.arange(count) * 360 / count)
    frames = stimuli.moving_target(
        path,
        _SHAPE,
        _SIGMA,
        distractors=distractors,
        variance=variance,
        clean=2,
        generator=seeded(7),
    )
    return frames, path


def _four_targets() -> tuple[Tensor, Tensor]:
    """On a sheet of twice the side, each in its own quarter. Distractors join them later."""
    quarters = torch.cartesian_prod(*[torch.tensor([0.0, 30.0])] * 2)
    path = stimuli.circular_path(50, _SHAPE, radius=8, phase=80.0 * torch.arange(4)) + quarters
    frames = stimuli.blob(path, (60, 60), _SIGMA).sum(1)[:, None, None]
    frames[2:] = stimuli.add_distractors(frames[2:], 20, _SIGMA, generator=seeded(7))
    return frames.clamp(max=1), path


@torch.no_grad()
def _chase(tracker: TrackerModule, frames: Tensor, path: Tensor) -> Chase:
    rates = Recurrent(tracker.cell, tracker.steps)(frames)[0]
    return Chase(frames[:, 0, 0], rates[:, 0, 0], path)


def _figure_of_eight(steps: int) -> tuple[Journey, float]:
    """The bump's journey, and its mean distance from the sum of the velocities."""
    field = presets.velocity_torus(dt=0.01)
    angle = torch.arange(steps) * 2 * torch.pi / 2400
    velocity = torch.stack([2.2 * (2 * angle).cos(), 2.8 * angle.cos()], 1)
    rates = Recurrent(field)(velocity=velocity[:, None])[0]
    rates = rates[:, 0, 0].roll((16, 16), (1, 2))  # the bump starts on unit 0
    path = decode(rates, 2)
    summed = 16 + field.dt * velocity.cumsum(0)
    return Journey(velocity, rates[-1], path), float((path - summed).norm(dim=1).mean())


@torch.no_grad()
def _held(tracker: TrackerModule, distractors: int = 0, variance: float = 0.0) -> float:
    frames, path = _clips(64, distractors, variance)
    error = metrics.tracking_error(tracker(frames.transpose(0, 1)).transpose(0, 1), path, _SHAPE)
    return float((error[2:] < 0.1).float().mean())
