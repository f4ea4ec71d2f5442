"""Video as phones and editors save it."""

import struct
from fractions import Fraction

import av
import numpy as np
import pytest

from torchdnf.video import Frames, read_boxes
from torchdnf.video.files import video_writer

CORNER = np.zeros((32, 48, 3), np.uint8)
CORNER[:8, :16] = 255


def written(path, starts, rate=Fraction(10)):
    with video_writer(path, rate) as write:
        for start in starts:
            write(CORNER, start)
    return path


def set_display_matrix(path, a, b, c, d):
    raw = bytearray(path.read_bytes())
    at = raw.rindex(b"tkhd") + 44
    raw[at : at + 20] = struct.pack(">5i", a << 16, b << 16, 0, c << 16, d << 16)
    path.write_bytes(raw)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_frames_are_turned_and_mirrored_as_the_file_says(turns, mirrored, tmp_path):
    clockwise = np.linalg.matrix_power([[0, 1], [-1, 0]], turns) @ np.diag([1 - 2 * mirrored, 1])
    set_display_matrix(path := written(tmp_path / "a.mp4", [None]), *clockwise.ravel().tolist())
    (frame,) = Frames(path)
    expected = np.rot90(CORNER, -turns)[:, :: 1 - 2 * mirrored]
    np.testing.assert_equal(frame > 128, expected > 128)


def test_a_trimmed_video_is_whole(tmp_path):
    raw = bytearray((path := written(tmp_path / "a.mp4", [None] * 30)).read_bytes())
    at = raw.index(b"elst") + 12
    whole, _ = struct.unpack(">2I", raw[at : at + 8])
    raw[at : at + 8] = struct.pack(">2I", whole // 3, 30_000)  # a second, from half a second on
    path.write_bytes(raw)
    assert [frame.start for frame in Frames(path).timed()] == [Fraction(n, 10) for n in range(10)]
    assert Frames(path).count == 10


def test_a_variable_rate_is_kept(tmp_path):
    starts = [Fraction(n, 10) for n in (0, 1, 2, 9, 20, 21)]
    frames = Frames(written(tmp_path / "a.mp4", starts))
    with video_writer(tmp_path / "b.mp4", frames.rate) as write:
        for frame in frames.timed():
            write(*frame)
    with av.open(str(tmp_path / "b.mp4")) as copy:
        assert copy.duration == 2_200_000
        assert [frame.pts * frame.time_base for frame in copy.decode(video=0)] == starts


def test_a_matroska_file_that_breaks_off_is_named(tmp_path):
    with video_writer(path := tmp_path / "a.mkv", Fraction(10)) as write:
        for noise in np.random.default_rng(0).integers(0, 255, (30, 32, 48, 3), np.uint8):
            write(noise)
    assert len(list(Frames(path))) == 30
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="ends after .* of its 3.0 seconds"):
        list(Frames(path))


def test_numbered_labels_may_leave_frames_out(tmp_path):
    (path := tmp_path / "t.csv").write_text("frame,x,y,w,h\n0,1,2,3,4\n3,5,6,7,8\n")
    np.testing.assert_equal(read_boxes(path)[:, 0], [1, np.nan, np.nan, 5])
    path.write_text("frame,x,y,w,h\n3,1,2,3,4\n3,5,6,7,8\n")
    with pytest.raises(ValueError, match="line 3: frame 3 comes after frame 3"):
        read_boxes(path)
