import io

import lightning as L
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchdnf as dnf
from tests.reference import close
from torchdnf.training import DigitsData, FieldInspector, MapModule


def events(run):
    return EventAccumulator(run.logger.log_dir, size_guidance={"images": 0}).Reload()


class Classifier(L.LightningModule):
    def __init__(self, cell):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(1, 2, 3), dnf.Settle(cell, check_finite=False))

    def training_step(self, batch, index):
        return self.layers(batch[0]).mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


def test_a_field_deep_in_any_model_is_drawn_in_color(trainer):
    run = trainer(callbacks=[FieldInspector()])
    run.fit(Classifier(dnf.FieldCell(channels=2, resting=-3.0)), DigitsData(500))
    log = events(run)
    assert set(log.Tags()["images"]) == {"layers.1.cell/activity", "layers.1.cell/kernel"}
    assert log.Scalars("layers.1.cell/parameters/resting")[0].value == pytest.approx(-3, abs=0.01)
    picture = np.array(
        Image.open(io.BytesIO(log.Images("layers.1.cell/activity")[0].encoded_image_string))
    )
    potential = picture[100:150, 400:450].astype(int)  # all below zero, which would clip to black
    assert (potential[..., 2] - potential[..., 0]).min() > 40


def test_a_diverged_field_stops_the_run(trainer):
    model = Classifier(dnf.FieldCell(dnf.Uniform(1e12), rate=nn.ReLU(), resting=5.0))
    with pytest.raises((RuntimeError, ValueError), match="diverged|NaN"):
        trainer(callbacks=[FieldInspector()]).fit(model, DigitsData(2000))


def test_a_map_is_drawn_over_training_and_looking_changes_nothing(trainer):
    states = []
    for callbacks in ([], [FieldInspector()]):
        torch.manual_seed(1)
        cell = dnf.presets.binp((4, 5))
        module = MapModule(dnf.FieldMap((4, 5), 64, cell, reset=False, steps=3))
        (run := trainer(2, callbacks=callbacks)).fit(module, DigitsData(500))
        states.append(module.state_dict())
    close(*states, 0)
    log = events(run)
    assert [image.step for image in log.Images("som/receptive_fields")] == [0, 3, 6]
    assert {"som/u_matrix", "som/hit_map", "som.cell/activity"} <= set(log.Tags()["images"])
    ours, theirs = (log.Scalars(f"{name}/quantization_error")[-1].value for name in ("som", "val"))
    assert ours == pytest.approx(theirs)
