"""Patches of photographs that move over another photograph, seen through a random backbone."""

import csv
import signal
import sys
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from PIL import Image

from tests.support.outside import recorded
from tests.support.videos import (
    BOXES,
    backbone,
    encode,
    frame,
    set_display_matrix,
)
from torchdnf.cli import main
from torchdnf.video import Tracker, evidence
from torchdnf.video.files import Frames
from torchdnf.video.truth import box_scores, read_boxes

pytestmark = pytest.mark.slow


def follow(frames, box):
    (tracker := Tracker(backbone())).init(frames[0], box)
    return [tracker.update(each) for each in frames[1:]]


def test_the_box_follows_place_and_size():
    truth = np.array([[40 + 2 * t, 40, 36 * 1.01**t, 30 * 1.01**t] for t in range(50)])
    boxes = np.array([estimate.box for estimate in follow([frame(box) for box in truth], truth[0])])
    precision, overlap = box_scores(boxes, truth[1:])
    assert precision == 1 and overlap > 0.75
    assert boxes[-1, 2] == pytest.approx(truth[-1, 2], rel=0.12)


def test_the_field_keeps_its_target_when_a_clearer_twin_appears():
    target, twin = (150, 60, 36, 30), (95, 70, 36, 30)
    dimmed = frame(target, twin).copy()
    dimmed[60:90, 150:156] = frame()[60:90, 150:156]
    estimates = follow([frame(target)] * 3 + [dimmed] * 10, target)
    assert estimates[-1].box[0] == pytest.approx(150, abs=6)


def test_a_lost_target_is_reported_and_found_again_far_away():
    start, far = (20, 40, 36, 30), (270, 110, 36, 30)
    estimates = follow([frame(start)] * 4 + [frame()] * 6 + [frame(far)] * 8, start)
    assert [estimates[t].lost for t in (2, 8, -1)] == [False, True, False]
    assert estimates[8].confidence < 0.1 < estimates[2].confidence
    assert estimates[-1].box == pytest.approx(far, abs=5)


def test_a_faint_look_alike_does_not_keep_the_bump_from_the_target():
    start, far = (20, 40, 36, 30), (150, 60, 36, 30)
    ghost = (0.3 * frame(start, far) + 0.7 * frame(far)).astype(np.uint8)
    estimates = follow([frame(start)] * 4 + [ghost] * 10, start)
    assert not any(estimate.lost for estimate in estimates)
    assert estimates[-1].box == pytest.approx(far, abs=5)


def test_a_target_that_comes_back_changed_is_accepted_only_after_a_while():
    start, far = (20, 40, 36, 30), (270, 110, 36, 30)
    faint = (0.6 * frame(far) + 0.4 * frame()).astype(np.uint8)
    estimates = follow([frame(start)] * 4 + [faint] * 30, start)
    assert estimates[6].lost and not estimates[-1].lost
    assert estimates[-1].box == pytest.approx(far, abs=5)


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ((400, 10, 20, 20), "outside the frame"),
        ((5, 5, 0, 9), "positive"),
        ((1, 2, 3), "four numbers"),
    ],
)
def test_a_bad_box_is_named(box, message):
    with pytest.raises(ValueError, match=message):
        Tracker(backbone()).init(frame(), box)


@pytest.fixture
def track(tmp_path, monkeypatch):
    monkeypatch.setattr(evidence, "pretrained", backbone)
    return lambda source, *more: main(
        ["track", str(source), "--out", str(tmp_path / "out"), *map(str, more)]
    )


@pytest.mark.parametrize("kind", ["odd-sized", "gray", "rotated", "folder"])
def test_the_command_writes_boxes_a_video_and_scores(kind, track, tmp_path, capsys):
    frames, source = [frame(box) for box in BOXES], tmp_path / "clip.mov"
    if kind == "folder":
        (source := tmp_path / "frames").mkdir()
        for number, each in enumerate(frames):
            Image.fromarray(each).save(source / f"shot{number}.png")
    elif kind == "rotated":
        set_display_matrix(encode(source, [np.rot90(each) for each in frames]), 0, 1, -1, 0)
    else:
        encode(source, frames, "gray" if kind == "gray" else "rgb24")
    np.savetxt(tmp_path / "truth.txt", BOXES, "%d")
    track(source, "--box", "20,40,36,30", "--truth", tmp_path / "truth.txt")
    assert "Precision at 20 pixels: 1.000" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "out" / "boxes.csv").read_text().splitlines()))
    assert list(rows[0]) == ["frame", "x", "y", "w", "h", "confidence"]
    assert [float(rows[-1][key]) for key in ("frame", "x", "y")] == pytest.approx(
        [19, 96, 59], abs=4
    )
    assert [each.shape for each in Frames(tmp_path / "out" / "tracked.mp4")] == [(162, 482, 3)] * 20


def test_a_video_that_breaks_off_keeps_its_boxes(track, tmp_path, capsys):
    path = encode(tmp_path / "clip.mov", [frame(box) for box in BOXES])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(SystemExit, match="1"):
        track(path, "--box", "20,40,36,30")
    kept = read_boxes(tmp_path / "out" / "boxes.csv")
    assert 8 <= len(kept) <= 10 and f"first {len(kept)} frames are kept" in capsys.readouterr().err
    assert len(list(Frames(tmp_path / "out" / "tracked.mp4"))) == len(kept)


def test_an_avi_with_dropped_frames_is_whole_until_it_is_cut(tmp_path):
    with av.open(str(path := tmp_path / "clip.avi"), "w") as container:
        stream = container.add_stream("mpeg4", 25, width=320, height=160)
        for number, box in enumerate(BOXES):
            picture = av.VideoFrame.from_ndarray(frame(box, size=(320, 160)), "rgb24")
            picture.pts = 3 * number
            container.mux(stream.encode(picture))
        container.mux(stream.encode())
    assert Frames(path).count > len(list(Frames(path))) == len(BOXES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="ends after"):
        list(Frames(path))


@pytest.mark.parametrize("name", ["notes.txt", "clip.mp4"])
def test_a_file_that_is_no_video_is_named(name, track, tmp_path, capsys):
    (tmp_path / name).write_text("some words\n" * 200)
    with pytest.raises(SystemExit, match="1"):
        track(tmp_path / name, "--box", "1,1,5,5")
    assert f"{name} is not a video" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_missing_extra_or_model_says_how_to_get_it(monkeypatch):
    import timm

    def offline(name, pretrained=False, create=timm.create_model, **options):
        if pretrained:
            raise ConnectionError("no route")
        return create(name, **options)

    monkeypatch.setattr(timm, "create_model", offline)
    with pytest.raises(OSError, match="huggingface.co/timm/resnet18"):
        Tracker()
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(ImportError, match=r"torchdnf\[video\]"):
        Tracker()


@pytest.mark.parametrize(
    "text",
    [
        "1,2,3.5,4\n\n0,0,0,0\n",
        "x\ty\tw\th\r\n1\t2\t3.5\t4\r\nNaN\tNaN\tNaN\tNaN",
        "\ufeff1;2;3,5;4\n0",
        "1 6  4.5 6 4.5 2 1 2\nnan,nan,nan,nan",
    ],
)
def test_truth_reads_the_same_in_every_form(text, tmp_path):
    (tmp_path / "t.txt").write_text(text, encoding="utf-8")
    np.testing.assert_equal(read_boxes(tmp_path / "t.txt"), [[1, 2, 3.5, 4], [np.nan] * 4])


def test_a_damaged_first_box_is_not_taken_for_a_heading(tmp_path):
    (tmp_path / "t.txt").write_text("1O,2,3,4\n1,2,3,4\n")
    with pytest.raises(ValueError, match="line 1"):
        read_boxes(tmp_path / "t.txt")


def test_scores_by_hand():
    truth = np.array([[0, 0, 40, 40], [0, 0, 40, 40], [np.nan] * 4])
    assert box_scores(np.array([[20, 0, 40, 40], [50, 0, 40, 40], [0, 0, 1, 1]]), truth) == (
        0.5,
        pytest.approx(1 / 6),
    )


def test_the_default_backbone_follows_a_real_pedestrian():
    clip = recorded("tracking/Crossing")
    frames, truth = list(Frames(clip)), read_boxes(clip / "groundtruth_rect.txt")
    try:
        tracker = Tracker()
    except OSError as error:
        pytest.skip(str(error))
    tracker.init(frames[0], truth[0])
    precision, overlap = box_scores(
        np.array([tracker.update(each).box for each in frames[1:]]), truth[1:]
    )
    assert precision > 0.95 and overlap > 0.65


def test_a_late_target_is_tracked_from_its_first_box_which_is_not_scored(track, tmp_path, capsys):
    clip = encode(tmp_path / "clip.mov", [frame(box) for box in BOXES[:6]])
    lines = [f"{t + 1},2,{x},{y},{w},{h},1,1,1" for t, (x, y, w, h) in enumerate(BOXES[:6])]
    (truth := tmp_path / "gt.txt").write_text("\n".join(["1,1,5,5,9,9,1,1,1", *lines[2:]]))
    track(clip, "--truth", truth, "--target", "2")
    assert "rest on 3 labeled frames" in capsys.readouterr().out
    boxes = read_boxes(tmp_path / "out" / "boxes.csv")
    assert np.isnan(boxes[:2]).all() and boxes[2:] == pytest.approx(BOXES[2:6], abs=4)
    track(clip, "--truth", truth, "--target", "1", "--out", tmp_path / "other")
    assert "There is no score" in capsys.readouterr().out


def test_a_second_box_is_refused(track, capsys):
    with pytest.raises(SystemExit, match="2"):
        track("clip.mov", "--box", "1,1,5,5", "--box", "9,9,5,5")
    assert "one --box" in capsys.readouterr().err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_video_that_plays_in_square_pixels(number, track, tmp_path, monkeypatch):
    with av.open(str(path := tmp_path / "wide.mp4"), "w") as container:
        stream = container.add_stream("mpeg4", 25, width=320, height=160)
        stream.codec_context.sample_aspect_ratio = Fraction(2)
        for box in BOXES:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame(box, size=(320, 160)))))
        container.mux(stream.encode())
    update = Tracker.update
    monkeypatch.setattr(Tracker, "update", lambda *a: signal.raise_signal(number) or update(*a))
    with pytest.raises(SystemExit, match=str(128 + number)):
        track(path, "--box", "20,40,36,30")
    assert [each.shape for each in Frames(tmp_path / "out" / "tracked.mp4")] == [(160, 800, 3)] * 2
    assert len(read_boxes(tmp_path / "out" / "boxes.csv")) == 2


@pytest.mark.parametrize("name", ["mobilenetv3_large_100.miil_in21k_ft_in1k", "mambaout_femto"])
def test_a_backbone_gets_its_own_normalization_and_layout(name, monkeypatch):
    import timm

    def offline(name, pretrained=False, create=timm.create_model, **options):
        torch.manual_seed(0)
        return create(name, **options).eval()

    monkeypatch.setattr(timm, "create_model", offline)
    monkeypatch.setattr(evidence, "cpu_has_bfloat16", lambda: False)
    images, plain = torch.rand(1, 3, 64, 64), offline(name, features_only=True)
    mean, spread = (
        torch.tensor(plain.pretrained_cfg[key]).view(3, 1, 1) for key in ("mean", "std")
    )
    expected = plain((images - mean) / spread)[plain.feature_info.reduction().index(4)]
    expected = expected.permute(0, 3, 1, 2) if "mamba" in name else expected
    found = evidence.feature_maps(evidence.pretrained(name, torch.device("cpu")), images)[0]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)
