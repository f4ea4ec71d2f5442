import math

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import average_precision_score
from torch import nn

from experiments.studies import contours
from tests.support.reference import seeded
from torchdnf.training import ContourData, SequentialModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


def validated(x, labels):
    module = SequentialModule([nn.Identity()], "detect")
    trainer = L.Trainer(logger=False, enable_progress_bar=False, devices=1)
    loader = torch.utils.data.DataLoader([(x, labels)], batch_size=None)
    return trainer.validate(module, loader, verbose=False)[0]["val/average_precision"]


def test_a_scene_has_an_aligned_curve_among_dashes_that_do_not_touch():
    scenes, labels = next(iter(ContourData(batch_size=16).train_dataloader()))
    dashes = ~labels.isnan()
    assert torch.equal(scenes.amax(1) > 0.7, dashes) and (dashes.sum((1, 2)) > 150).all()
    around = F.avg_pool2d(F.pad(dashes.float(), (1,) * 4, "circular"), 3, 1, divisor_override=1)
    assert (around[labels == 0] == 1).all()

    def alignment(scene, places):
        """Of each dash with the way to its nearest other, from -1 to 1."""
        offsets = ((places[None] - places[:, None] + 16) % 32 - 16).float()
        nearest = offsets[range(len(places)), offsets.norm(dim=2).topk(2, largest=False)[1][:, 1]]
        angles = scene[:, places[:, 0], places[:, 1]].argmax(0) * math.pi / 8
        return torch.cos(2 * (angles - torch.atan2(*nearest.T))).mean()

    for label, low, high in ((1, 0.7, 1), (0, -0.1, 0.1)):
        pairs = zip(scenes, labels == label, strict=True)
        assert low < sum(alignment(scene, at.nonzero()) for scene, at in pairs) / 16 < high


def test_the_average_precision_is_scikit_learns_with_ties_and_unknown_places():
    x = torch.randint(6, (3, 1, 5, 6), generator=seeded(0)).float()
    labels = (x[:, 0] + 6 * torch.rand(3, 5, 6, generator=seeded(1)) > 7).float()
    labels[:, 1] = math.nan
    known = ~labels.isnan()
    expected = average_precision_score(labels[known], x[:, 0][known])
    assert validated(x, labels) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("labels", "message"),
    [(torch.zeros(2, 6, 5), "the layers must give"), (torch.full((2, 5, 6), 255), "got 255")],
)
def test_wrong_labels_are_named(labels, message):
    with pytest.raises(ValueError, match=message):
        validated(torch.rand(2, 1, 5, 6), labels)


@pytest.mark.slow
def test_the_config_learns_to_find_the_curve():
    _, precision = contours.trial("Field", 4096, (0.01, 120), seed=0)
    assert precision > 0.6  # chance is 0.08
