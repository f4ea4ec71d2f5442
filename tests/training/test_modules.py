import pytest
import torch

import torchdnf as dnf
from tests.support.reference import close
from torchdnf.training import (
    ArrayData,
    DigitsData,
    MapModule,
    MovingTargetData,
    TrackerModule,
)


def test_a_map_trains_logs_and_leaves_a_checkpoint(trainer, tmp_path):
    module, data = MapModule(dnf.FieldMap((8, 9), 64)), DigitsData()
    (run := trainer(4)).fit(module, data)
    x = torch.cat([batch[0] for batch in data.val_dataloader()]).flatten(1)
    logged = {name: float(value) for name, value in run.callback_metrics.items()}
    assert logged["val/quantization_error"] == pytest.approx(
        dnf.metrics.quantization_error(module.som, x)
    )
    assert logged["val/topographic_error"] == pytest.approx(
        dnf.metrics.topographic_error(module.som, x)
    )
    assert logged["val/accuracy"] > 0.8
    (path,) = tmp_path.rglob("*.ckpt")
    assert torch.load(path, weights_only=True)["global_step"] == 4 * 23
    close(dnf.load(path).state_dict(), module.som.state_dict(), 0)


def small_clips():
    return MovingTargetData(size=12, length=5, distractors=2, clips=8, batch_size=4)


def test_training_improves_a_poor_tracker(trainer):
    kernel = dnf.Gaussian(1.0, 2.0, normalize=True) + dnf.Uniform(-0.005)
    module = TrackerModule(dnf.FieldCell(kernel, resting=-1.0, dt=0.5))
    data = MovingTargetData(
        size=20, length=12, distractors=6, variance=0.5, clips=480, batch_size=8
    )
    before = trainer().validate(module, data, verbose=False)[0]["val/held"]
    (run := trainer()).fit(module, data)
    assert before < 0.6 < 0.85 < run.callback_metrics["val/held"]


def test_a_frozen_or_diverging_tracker_is_refused(trainer):
    with pytest.raises(ValueError, match="requires_grad_"):
        trainer().fit(TrackerModule(dnf.presets.local_inhibition()), small_clips())
    module = TrackerModule(dnf.FieldCell(dnf.Uniform(1e6), rate=torch.nn.ReLU()), steps=10)
    with pytest.raises(RuntimeError, match="diverged"):
        trainer(num_sanity_val_steps=0).fit(module, small_clips())
    assert module.cell.kernel.amplitude == 1e6


def test_every_epoch_has_each_sample_once_in_a_new_order(trainer):
    seen = []

    class Watcher(MapModule):
        def training_step(self, batch, index):
            seen.extend(batch[:, 0].tolist())

    data = ArrayData(torch.arange(21.0)[:, None], batch_size=4, validation=0)
    trainer(2).fit(Watcher(dnf.DSOM((2, 3), 1)), data)
    assert sorted(seen[:21]) == sorted(seen[21:]) == list(range(21)) and seen[:21] != seen[21:]
