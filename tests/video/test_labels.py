"""Every kind of label file gives the same boxes, or says why it cannot."""

import numpy as np
import pytest

from torchdnf.video import read_boxes
from torchdnf.video.truth import read_labels

BOXES = np.array([[60 + 3 * t, 40 + t * t, 20, 24 + 2 * t] for t in range(6)], float)
GAP = np.where(np.arange(6)[:, None] == 2, np.nan, BOXES)


def rows(head, pattern, tail="", gap=None):
    """``gap`` stands for the third frame, which has no label."""
    lines = []
    for t, (x, y, w, h) in enumerate(BOXES.astype(int).tolist()):
        names = {"t": t, "n": t + 1, "x": x, "y": y, "w": w, "h": h, "r": x + w, "b": y + h}
        line = pattern.format(cx=x + w / 2, cy=y + h / 2, **names)
        lines += [line] if t != 2 else [] if gap is None else [gap]
    return head + "\n".join(lines) + tail


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "labels").write_text(text, encoding="utf-8")
        return tmp_path / "labels"

    return write


CORNERS = 'xtl="{x}" ytl="{y}" xbr="{r}" ybr="{b}"'
FILES = {
    "corners": rows("frame,xmin,ymin,xmax,ymax\n", "{t},{x},{y},{r},{b}"),
    "corners from 0": rows("x0 y0 x1 y1\n", "{x} {y} {r} {b}", gap="nan nan nan nan"),
    "centers": rows("Frame No.;Center X (px);Center Y (px);W;H\n", "{n};{cx};{cy};{w};{h}"),
    "another order": rows(",h,w,top,left,frame,score\n", "7,{h},{w},{y},{x},{t}.0,0.9"),
    "an empty row": rows("x,y,w,h\n", "{x},{y},{w},{h}", gap=",,,"),
    "the same with tabs": rows("", "{x}\t{y}\t{w}\t{h}", gap="\t\t\t"),
    "pandas": rows("0,1,2,3\n", "{x},{y},{w},{h}", gap=",,,"),
    "numpy": rows("# frame x1 y1 x2 y2\n", "{t}e0 {x} {y} {r} {b}"),
    "an image's size": rows(
        "filename,width,height,class,xmin,ymin,xmax,ymax\n",
        "a{n}.png,640,480,red car,{x},{y},{r},{b}",
        gap="a3.png,640,480,,,,,",
    ),
    "polygons": rows("", "{x},{y},{r},{y},{r},{b},{x},{b}", gap="0"),
    "headed polygons": rows("frame,x1,y1,x2,y2,x3,y3\n", "{t},{x},{y},{r},{y},{x},{b}"),
    "MOT 15": rows("", "{n},1,{x},{y},{w},{h},1,4.5,5.5,0"),
    "MOT, with an empty row": rows("", "{n},1,{x},{y},{w},{h},1,-1,-1,-1", gap=",,,,,,,,,"),
    "MOT, with an empty cell": rows("", "{n},1,{x},{y},{w},{h},1,-1,-1,-1", gap="3,1,,1,5,5,1,,,"),
    "MOT, with a short row": rows("", "{n},1,{x},{y},{w},{h},1,-1,-1,-1", gap="3,1,0,0,0,0"),
    "a title": rows("My labels,,,,\n,,,,\nframe,x,y,w,h\n", "{t},{x},{y},{w},{h}"),
    "MOT 17": rows("", "{n},4,{x},{y},{w},{h},1,1,0.8"),
    "MOT, short": rows("", "{n} 4 {x} {y} {w} {h}"),
    "MOT, detections": rows("", "{n},-1,{x},{y},{w},{h},67.5,-1,-1,-1"),
    "CVAT, video": rows(
        '<?xml version="1.0" encoding="utf-8"?>\n<annotations><track id="0" label="car">',
        '<box frame="{t}" outside="0" ' + CORNERS + "/>",
        "</track></annotations>",
        '<box frame="2" outside="1" xtl="1" ytl="1" xbr="9" ybr="9"/>',
    ),
    "CVAT, images": rows(
        "<annotations>",
        '<image id="{t}"><box label="car" ' + CORNERS + "/></image>",
        "</annotations>",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_every_kind_gives_the_same_boxes(name, written):
    np.testing.assert_equal(read_boxes(written(FILES[name])), GAP)


def test_a_polygon_that_moves_a_pixel_a_frame_is_not_taken_for_mot(written):
    text = "\n".join(f"{x},5,{x + 9},5,{x + 9},12,{x},12" for x in range(1, 9))
    assert read_boxes(written(text)).tolist() == [[x, 5, 9, 7] for x in range(1, 9)]


def test_one_of_several_targets_is_chosen(written):
    path = written(FILES["MOT 17"] + "\n3,7,1,2,30,40,1,1,1")
    boxes, said = read_labels(path, 7)
    np.testing.assert_equal(boxes, [[np.nan] * 4, [np.nan] * 4, [1, 2, 30, 40]])
    assert "MOT" in said and "from 1, for target 7: 1 of 3 frames" in said
    for target in (None, 5):
        with pytest.raises(ValueError, match="2 targets with --target: 4, 7"):
            read_boxes(path, target)


def test_a_blank_line_is_a_frame_if_the_video_has_one_for_it(written):
    path = written(rows("", "{x},{y},{w},{h}", gap=""))
    np.testing.assert_equal(read_labels(path, None, frames=6)[0], GAP)
    np.testing.assert_equal(read_labels(path, None, frames=5)[0], np.delete(BOXES, 2, 0))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.25,0.25,0.1,0.2\n", "fractions"),
        ("frame,cx,cy,w,h\n0,0.5,0.5,0.1,0.2\n", "fractions"),
        ("0 0.5 0.5 0.1 0.2\n", "in pixels.*headings"),
        (rows("", "{x},{y},{r},{b}"), "a size or a second corner"),
        ("y,x,Breite,Tiefe\n1,2,3,4\n", "name no box"),
        ("frame,x,y,w,h\n0,1,2,3,4\n1,1,2\n", "line 3 ends after 3"),
        ("frame,x,y,w,h\n0.04,1,2,3,4\n", "not the number of a frame"),
        ("file,x,y,w,h\n2.png,1,2,3,4\n1.png,1,2,3,4\n", "one image after another"),
        ("<annotation><object/></annotation>", "only CVAT"),
        ("<annotations><track", "damaged"),
    ],
)
def test_what_is_ambiguous_is_refused(text, cause, written):
    with pytest.raises(ValueError, match=cause):
        read_boxes(written(text))


def test_bare_numbers_that_fit_the_frame_only_as_corners_are_corners_or_are_refused(tmp_path):
    path = tmp_path / "truth.txt"
    path.write_text("500,300,560,340\n" * 3)
    assert read_labels(path, None, size=(1920, 1080))[0][0].tolist() == [500, 300, 560, 340]
    boxes, said = read_labels(path, None, size=(640, 480))
    assert boxes[0].tolist() == [500, 300, 60, 40]
    assert "two corners" in said
    path.write_text("10,10,50,50\n" * 3 + "500,300,560,340\n")
    with pytest.raises(ValueError, match="second corner"):
        read_labels(path, None, size=(640, 480))
    path.write_text("".join(f"{500 - k},{300 + k},{560 - 2 * k},{340 + k}\n" for k in range(20)))
    with pytest.raises(ValueError, match="second corner"):
        read_boxes(path)
