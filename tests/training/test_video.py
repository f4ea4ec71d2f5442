"""Training the video tracker, through a random backbone."""

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support.reference import close, seeded
from tests.support.videos import BOXES, backbone, frame, labeled_clips
from torchdnf.cli import main
from torchdnf.training import FieldInspector, VideoData, VideoModule
from torchdnf.training.data.video import _turned
from torchdnf.video import Frames, Tracker, box_scores, evidence, read_boxes
from torchdnf.video.cache import read_run
from torchdnf.video.follower import Outline, overlap
from torchdnf.video.synthetic import puppet_clip
from torchdnf.video.window import carried

pytestmark = pytest.mark.slow


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setattr(evidence, "pretrained", backbone)
    clips = labeled_clips(tmp_path / "clips")
    return lambda **more: VideoData(
        clips,
        **{"validation": ["b"], "cache": tmp_path / "cache", "puppets": 1, "length": 3} | more,
    )


def test_it_learns_draws_and_its_checkpoint_tracks(data, trainer, tmp_path):
    logger, model = TensorBoardLogger(tmp_path / "logs"), VideoModule(learning_rate=0.03)
    wider = BOXES[:9] + (np.arange(9) > 0)[:, None] * [-4, 0, 8, 0]  # than the first box says
    for labels in ("a.txt", "b/groundtruth_rect.txt"):
        np.savetxt(tmp_path / "clips" / labels, wider)
    options = {"logger": logger, "callbacks": [FieldInspector(20)], "check_val_every_n_epoch": 20}
    (run := trainer(20, num_sanity_val_steps=0, **options)).fit(model, data())
    assert run.callback_metrics["val/overlap"] > run.callback_metrics["val/guess_overlap"] + 0.05
    tags = EventAccumulator(logger.log_dir).Reload().Tags()
    assert "belief" in tags["images"] and any("kernel" in tag for tag in tags["images"])
    assert {"val/overlap", "val/held"} <= set(tags["scalars"])

    run.save_checkpoint(path := tmp_path / "end.ckpt")
    clip = tmp_path / "clips" / "a.mov"
    options = f"--checkpoint={path}", f"--out={tmp_path / 'out'}", "--box=20,40,36,30"
    main(["track", str(clip), *options])
    boxes = read_boxes(tmp_path / "out" / "boxes.csv")
    assert box_scores(boxes, wider)[1] > 0.75 and boxes[-1, 2:] == pytest.approx([44, 30], abs=4)
    (tracker := Tracker(checkpoint=model)).init(frame(BOXES[0]), BOXES[0])
    np.testing.assert_allclose(
        [tracker.update(frame(b)).box for b in BOXES[1:9]], boxes[1:], atol=0.01
    )


def test_the_backbone_runs_once_until_the_labels_change(data, tmp_path, monkeypatch):
    data().prepare_data()
    monkeypatch.setattr(evidence, "pretrained", lambda *_: 1 / 0)
    (again := data()).setup("fit")
    assert [clip.name for clip in again.clips] == ["a", "b"] and again.held_out == ["b"]
    truth = next(iter(again.val_dataloader()))[1]
    assert truth[..., 0].isnan().sum() == 4  # frames 2, 5 and 8; windows share their ends
    np.savetxt(tmp_path / "clips" / "a.txt", BOXES[:9] + 1)
    with pytest.raises(ZeroDivisionError):
        data().prepare_data()


def test_recorded_boxes_and_carries_fit_the_evidence_however_it_is_turned(data, tmp_path):
    data(puppets=0).prepare_data()
    path = next((tmp_path / "cache").glob("a-*/*.pt"))
    for turns in [(0, 0, 0), (1, 0, 1), (0, 1, 0)]:
        run = _turned(read_run(path), *turns)
        best = run.evidence[:, 0].flatten(1).argmax(1)
        assert (torch.stack([best // 32, best % 32], 1) - run.truth[:, :2]).abs().max() < 1.6
        assert overlap(run.guess, run.truth).min() > 0.7
    places = torch.cartesian_prod(*[torch.arange(32.0)] * 2).T.view(1, 2, 32, 32)
    moved = carried(places, torch.tensor([[0.5, 0.25, 0]]))[0, :, 16, 16]
    close(moved, torch.tensor([15.75 + 4, 15.75]), 1e-5)


def test_the_outline_treats_all_four_edges_alike():
    outline, maps = Outline(), torch.randn(3, 9, 32, 32)
    guess = torch.tensor([[14.0, 17, 10, 6]]).expand(3, 4)
    change = outline(maps, guess)
    mirrored = outline(maps.flip(2), torch.tensor([[17.0, 17, 10, 6]]).expand(3, 4))
    close(mirrored, change * torch.tensor([-1, 1, 1, 1]), 1e-4)
    swapped = outline(maps.mT[:, [*range(7), 8, 7]], guess[:, [1, 0, 3, 2]])
    close(swapped, change[:, [1, 0, 3, 2]], 1e-4)


def test_a_puppet_stays_in_its_frames():
    for seed in range(5):
        frames, boxes = puppet_clip([torch.rand(3, 40, 50)], 4, seeded(seed))
        assert len(frames) == len(boxes) == 4 and boxes[:, 2:].min() > 3
        assert boxes.min() > 0 and (boxes[:, :2] + boxes[:, 2:]).max() < len(frames[0])


def test_mistakes_are_named(data, tmp_path):
    for options, message in [
        ({"validation": ["c"]}, "names 'c'"),
        ({"validation": ["a", "b"]}, "no clip to train on"),
    ]:
        with pytest.raises(ValueError, match=message):
            data(**options)
    assert len(data(validation=0.1).held_out) == 1
    (tmp_path / "clips" / "a.txt").unlink()
    with pytest.warns(UserWarning, match="a.mov is left out"):
        data(validation=0)
    with pytest.raises(ValueError, match="no labeled clip"):
        VideoData(tmp_path / "clips" / "b" / "img")
    torch.save({"torchdnf_format": 1}, tmp_path / "other.pt")
    with pytest.raises(ValueError, match="not a checkpoint of"):
        Tracker(checkpoint=tmp_path / "other.pt")


@pytest.mark.filterwarnings("ignore:.*lines for")
def test_predict_tracks_every_frame_of_a_clip_that_has_only_its_first_box(data, trainer, tmp_path):
    clip = data().clips[0]
    clip.labels.write_text(clip.labels.read_text().splitlines()[0])
    module = VideoModule()
    trainer(logger=False).predict(module, VideoData(clip.frames, cache=tmp_path / "new"))
    (first, *later), (box,) = Frames(clip.frames), read_boxes(clip.labels)
    (tracker := Tracker(checkpoint=module)).init(first, box)
    expected = torch.tensor([box.tolist(), *[tracker.update(each).box for each in later]]).float()
    close(module.predictions_by_file["boxes"], {str(clip.frames): expected}, 1e-3)
    assert len(expected) > 2 and not (tmp_path / "new" / "puppets").exists()
