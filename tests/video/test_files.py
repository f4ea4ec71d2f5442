"""Video as phones and editors save it."""

import io
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

from tests.support.videos import set_display_matrix
from torchdnf.video import Frames, read_boxes
from torchdnf.video.files import video_writer

CORNER = np.zeros((32, 48, 3), np.uint8)
CORNER[:8, :16] = 255


def written(path, starts, rate=Fraction(10)):
    with video_writer(path, rate) as write:
        for start in starts:
            write(CORNER, start)
    return path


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
            write(frame.pixels, frame.start, frame.duration)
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
    with pytest.raises(ValueError, match="line 3: frame 3 has two boxes"):
        read_boxes(path)


def test_the_pages_of_a_stack_share_one_scale(tmp_path):
    pages = [Image.fromarray(np.full((6, 8), level, np.uint16)) for level in (300, 600, 1023)]
    pages[0].save(path := tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    assert [each[0, 0, 0] for each in Frames(path)] == [75, 150, 255] and Frames(path).count == 3
    pages[0].save(path, description="ImageJ=1.54\nchannels=2\nframes=5\n")
    with pytest.raises(ValueError, match="channels and frames"):
        Frames(path)


def test_a_title_in_a_code_page_and_exif_in_the_frames_do_no_harm(tmp_path):
    (exif := Image.Exif())[0x010F] = "a camera"
    Image.fromarray(CORNER).save(jpeg := io.BytesIO(), "JPEG", exif=exif)
    with av.open(str(path := tmp_path / "a.avi"), "w") as container:
        container.metadata["title"] = "cafX"
        stream = container.add_stream("mjpeg", 25, width=48, height=32, pix_fmt="yuvj420p")
        for number in range(40):
            packet = av.Packet(jpeg.getvalue())
            packet.stream, packet.pts, packet.dts = stream, number, number
            container.mux(packet)
    path.write_bytes(path.read_bytes().replace(b"cafX", b"caf\xe9"))
    assert [each[0, 0, 0] > 200 for each in Frames(path)] == [True] * 40
