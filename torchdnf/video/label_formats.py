"""The kinds of label file: text with headings, text without, MOT's text, and CVAT's XML."""

import csv
import math
import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchdnf.readers import numbers

NO_BOX = [math.nan] * 4
# What a heading may be, in small letters and without blanks, units or a prefix such as "bbox".
_HEADINGS = {
    "frame": r"frame(s|id|no|nr|num|number|idx|index)?",
    "file": r"(file|image|img)(name|path)?|path",
    "id": r"((track(er|ing)?|obj(ect)?|target|person|instance)?id)|track|identity",
    "left": r"x|left|xmin|minx|x1|xtl|tlx|topleftx|bx",
    "top": r"y|top|ymin|miny|y1|ytl|tly|toplefty|by",
    "right": r"right|xmax|maxx|x2|xbr|brx|bottomrightx",
    "bottom": r"bottom|ymax|maxy|y2|ybr|bry|bottomrighty",
    "center x": r"cx|xc|x(center|centre|mid)|(center|centre|centroid|mid)x",
    "center y": r"cy|yc|y(center|centre|mid)|(center|centre|centroid|mid)y",
    "width": r"w|width",
    "height": r"h|height",
}
_CORNERS = ("left", "top", "right", "bottom")
_SIZES = ("left", "top", "width", "height")
_CENTERS = ("center x", "center y", "width", "height")
# Corners come first, since a width beside them is often that of the image.
_FORMS: dict[tuple[str, ...], str] = {
    _CORNERS: "two corners",
    _SIZES: "a corner and a size",
    _CENTERS: "a center and a size",
}
_HEAD_THEM = "give it headings such as frame,x,y,w,h or frame,xmin,ymin,xmax,ymax"
_SLACK = 2  # pixels
_OVERHANG = 0.1  # of a box, by which it may leave the frame
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?,;\t])")  # but not a spreadsheet's #N/A
Rows = list[tuple[int, list[str]]]  # the cells of each line, with its number
Size = tuple[int, int]  # a width and a height


class Label(NamedTuple):
    """``names`` are those by which a user may choose the target. The first is its own."""

    line: int
    box: list[float]
    frame: int | None = None
    names: tuple[str, ...] = ()


class Reading(NamedTuple):
    """``first`` is the number of a video's first frame, if the format settles that."""

    labels: list[Label]
    how: str
    first: int | None = None


def from_xml(text: str) -> Reading:
    try:
        root = ElementTree.fromstring(text.lstrip())
        labels = list(_shapes(root))
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise ValueError(f"this XML is damaged, or is not CVAT's ({error})") from error
    if root.tag != "annotations":
        raise ValueError("of XML files, only CVAT's exports are read")
    return Reading(labels, "CVAT's XML", 0)


def _shapes(root: ElementTree.Element) -> Iterator[Label]:
    """An export for video has them by track, and one for images has them by frame."""
    for holder in [*root.findall("track"), *root.findall("image")]:
        for shape in [*holder.findall("box"), *holder.findall("polygon")]:
            given = shape.attrib
            if shape.tag == "polygon":
                box = _bounds([float(cell) for cell in re.split("[,;]", given["points"])])
            else:
                box = _box(_CORNERS, [float(given[key]) for key in ("xtl", "ytl", "xbr", "ybr")])
                box = _turned(box, math.radians(float(given.get("rotation", 0))))
            box = NO_BOX if given.get("outside") == "1" else box
            if holder.tag == "track":
                names = holder.attrib["id"], holder.get("label", "")
                yield Label(0, box, int(given["frame"]), names)
            else:
                yield Label(0, box, int(holder.attrib["id"]), (given["label"],))


def from_text(text: str, size: Size | None = None) -> Reading:
    """``size`` is that of the frames, if it is known."""
    headings: list[str] = []
    rows: Rows = []
    for number, line in enumerate(text.splitlines(), 1):
        is_comment = bool(_COMMENT.match(line))
        cells = _cells(line.lstrip(" #") if is_comment else line)
        if not cells or (is_comment and rows):
            continue
        if rows or not (is_comment or _is_heading(cells, headings)):
            rows.append((number, cells))
        elif _form(_columns(cells)) or not (is_comment or _form(_columns(headings))):
            headings = cells
    if rows and rows[0][1] == list("0123"):  # how pandas heads columns that have no names
        rows = rows[1:]
    columns = _columns(headings)
    is_polygon = "x3" in map(_plain, headings)
    form = _form(columns)
    if form and not is_polygon:
        named = ", ".join(headings[columns[role]] for role in form)
        labels = _by_columns(rows, columns, form, len(headings))
        return Reading(labels, f"{_FORMS[form]}, by the headings {named}")
    return _by_position(rows, headings, is_polygon, size)


def _by_position(rows: Rows, headings: list[str], is_polygon: bool, size: Size | None) -> Reading:
    """For a file whose headings, if it has any, do not name a whole box."""
    columns = _columns(headings)
    numbered = columns.get("frame") == 0
    roles = ("frame", *_SIZES) if numbered else _SIZES
    usual = {role: place for place, role in enumerate(roles)}
    if not is_polygon and len(headings) > 3 and columns.items() - usual.items():
        raise ValueError(f"the headings {', '.join(headings)} name no box: {_HEAD_THEM}")
    filled = [(line, cells) for line, cells in rows if any(cells)]
    table = [] if numbered or is_polygon else _without_empty_columns(filled)
    if _is_mot(table):
        places = {role: place for place, role in enumerate(("frame", "id", *_SIZES))}
        first = min(1, int(min(values[0] for values in table)))
        mot = [(line, [*map(str, row)]) for (line, _), row in zip(filled, table, strict=True)]
        return Reading(_by_columns(mot, places, _SIZES, 6), "MOT's frame, id, x, y, w, h", first)
    rows = [(line, [cell for cell in cells if cell] or ["nan"]) for line, cells in rows]
    table = [[_number(line, cell) for cell in cells] for line, cells in rows]
    labels = []
    for (line, cells), values in zip(rows, table, strict=True):
        if numbered:
            values = values[1:] if is_polygon else values[1:5]
        if len(values) <= 1 or any(map(math.isnan, values)):  # how benchmarks mark a hidden target
            box = NO_BOX
        elif len(values) == 4 or (len(values) >= 6 and len(values) % 2 == 0):
            box = _box(_SIZES, values) if len(values) == 4 else _bounds(values)
        else:
            raise ValueError(
                f"line {line}: expected x, y, width and height in pixels, or the corners of a "
                f"polygon, got {len(values)} numbers. For other columns, {_HEAD_THEM}"
            )
        labels.append(Label(line, box, _frame(line, cells[0]) if numbered else None))
    if any(len(values) > 5 for values in table) and (is_polygon or not numbered):
        return Reading(labels, "the bounds of polygons")
    boxes = np.array([label.box for label in labels]).reshape(-1, 4)
    beyond = _beyond_the_frame(boxes, size)
    if 2 * (beyond > 0).sum() > len(beyond):
        labels = [label._replace(box=_box(_CORNERS, label.box)) for label in labels]
        return Reading(labels, "two corners, since only so do its boxes fit the frame")
    if (beyond > _OVERHANG).any() or _look_like_corners(boxes):
        raise ValueError(f"its last two columns could be a size or a second corner: {_HEAD_THEM}")
    return Reading(labels, "x, y, width and height")


def _by_columns(
    rows: Rows, columns: dict[str, int], form: tuple[str, ...], width: int
) -> list[Label]:
    if "file" in columns and "frame" not in columns:
        _require_every_file([cells[columns["file"]] for _, cells in rows if len(cells) >= width])
    labels = []
    for line, cells in rows:
        cells = [cell for cell in cells if cell] if any(cells[width:]) else cells
        if not any(cells) and "frame" in columns:
            continue
        found = {role: cells[place] for role, place in columns.items() if place < len(cells)}
        if 0 < sum(role in found for role in form) < 4 and len(cells) > 1:
            raise ValueError(f"line {line} ends after {len(cells)} of its {width} cells")
        box = _box(form, [_number(line, found.get(role, "")) for role in form])
        frame = _frame(line, found.get("frame", "")) if "frame" in columns else None
        # Without frame numbers, an id may as well count the rows.
        target = found.get("id", "").removesuffix(".0") if frame is not None else ""
        labels.append(Label(line, box, frame, (target,) if target else ()))
    return labels


def _require_every_file(names: list[str]) -> None:
    digits = [re.findall(r"\d+", name.rsplit(".", 1)[0]) for name in names]
    counts = [int(found[-1]) if found else 0 for found in digits]
    if len(set(np.diff(counts))) > 1 or (np.diff(counts) <= 0).any():
        raise ValueError("its rows do not name one image after another: add a column headed frame")


def _without_empty_columns(rows: Rows) -> list[list[float]]:
    """The numbers of rows that are all made as long as the longest, with NaN for an empty cell."""
    used = sorted({place for _, cells in rows for place, cell in enumerate(cells) if cell})
    padded = [(line, cells + [""] * (used[-1] + 1 - len(cells))) for line, cells in rows]
    return [[_number(line, cells[place]) for place in used] for line, cells in padded]


def _is_mot(table: list[list[float]]) -> bool:
    """Whether the rows start with a frame's number and an id, and not with a polygon's corner."""
    if not table or not 6 <= len(table[0]) <= 10:
        return False
    values = np.array(table)
    if (values[:, :2] % 1 != 0).any() or (values[:, 0] < 0).any():
        return False
    # A row may be cut short, so the decision rests on the whole ones.
    values = values[~np.isnan(values).any(1)]
    if len(values) == 0:
        return False
    has_confidence = values.shape[1] > 6 and (abs(values[:, 6]) <= 1).all()
    if values.shape[1] % 2 or has_confidence or (values[:, 1] == -1).all():
        return True
    steps = np.diff(values[np.lexsort((values[:, 0], values[:, 1]))], axis=0)
    # A polygon may move a pixel a frame too, but then its fifth number moves along.
    counts_frames = (steps[:, 0] == 1) & (steps[:, 1] == 0)
    return 2 * counts_frames.sum() > len(steps) and not (steps[counts_frames, 4] == 1).all()


def _beyond_the_frame(boxes: np.ndarray, frame: Size | None) -> np.ndarray:
    """The share of each box that sticks out. Empty unless all of them would fit as two corners."""
    corner, size = np.hsplit(boxes[np.isfinite(boxes).all(1)], 2)
    if frame is None or (size <= corner).any() or (size > np.add(frame, _SLACK)).any():
        return np.empty(0)
    return ((corner + size - frame - _SLACK) / size).max(1)


def _look_like_corners(boxes: np.ndarray) -> bool:
    """Whether the supposed size lies beyond the corner, and goes wherever that goes."""
    corner, size = np.hsplit(boxes[np.isfinite(boxes).all(1)], 2)
    if len(corner) < 5 or (size <= corner).any():
        return False
    return bool(2 * (size - corner).std(0).sum() < size.std(0).sum())


def _cells(line: str) -> list[str]:
    line = line.replace("\u200b", "")
    parts = re.split(r"[;\t|]", line)
    if len(parts) >= 4:  # the commas that are left are decimal ones
        return [part.strip(' "').replace(",", ".") for part in parts]
    if line.count(",") >= 3:
        return [part.strip() for part in next(csv.reader([line], skipinitialspace=True))]
    return re.sub(r'[,;|"]', " ", line).split()


def _is_heading(cells: list[str], above: list[str]) -> bool:
    if not any(cells):  # a spreadsheet's empty row above the headings, or else a frame
        follows_headings = sum(map(bool, above)) > 1
        return not follows_headings and (len(cells) != 4 or bool(above))
    filled = [cell for cell in cells if cell]
    values = sum(numbers.is_number(cell) or numbers.is_missing(cell) for cell in filled)
    return values < min(3, len(filled))


def _plain(heading: str) -> str:
    heading = re.sub(r"[(\[].*[)\]]|[^a-z\d]", "", heading.lower())
    return re.sub(r"^(bbox|boundingbox|box|bb|gt)|(px|pixels)$", "", heading)


def _columns(headings: list[str]) -> dict[str, int]:
    """The place of each column whose heading is known. Of two alike, it is the first."""
    names = [_plain(heading) for heading in headings]
    if "x0" in names:
        renamed = {"x0": "x1", "y0": "y1", "x1": "x2", "y1": "y2"}
        names = [renamed.get(name, name) for name in names]
    if "bx" in names:  # in ImageJ's results, X and Y are the centroid
        names = ["" if name in ("x", "y") else name for name in names]
    columns: dict[str, int] = {}
    for place, name in enumerate(names):
        for role, pattern in _HEADINGS.items():
            if re.fullmatch(pattern, name):
                columns.setdefault(role, place)
    return columns


def _form(columns: dict[str, int]) -> tuple[str, ...] | None:
    return next((form for form in _FORMS if set(form) <= set(columns)), None)


def _number(line: int, cell: str) -> float:
    try:
        return numbers.value(cell, ".")
    except ValueError as error:
        raise ValueError(
            f"line {line}: expected x, y, width and height, or the corners of a polygon, but "
            f"{cell[:40]!r} is no number"
        ) from error


def _frame(line: int, cell: str) -> int:
    """The cell may be a file's name too, such as ``img012.png``."""
    if found := re.fullmatch(r"[^\d.-]*(\d+)\.[a-zA-Z]\w+|[a-zA-Z_ ]+(\d+)", cell):
        return int(found[1] or found[2])
    value = _number(line, cell)
    if not (value >= 0 and value % 1 == 0):
        raise ValueError(f"line {line}: {cell!r} is not the number of a frame")
    return int(value)


def _box(form: tuple[str, ...], values: list[float]) -> list[float]:
    x, y, width, height = values
    if form == _CORNERS:
        width = width - x
        height = height - y
    elif form == _CENTERS:
        x = x - width / 2
        y = y - height / 2
    return [x, y, width, height] if width > 0 and height > 0 and math.isfinite(x + y) else NO_BOX


def _bounds(polygon: list[float]) -> list[float]:
    xs = polygon[::2]
    ys = polygon[1::2]
    return _box(_CORNERS, [min(xs), min(ys), max(xs), max(ys)])


def _turned(box: list[float], angle: float) -> list[float]:
    """The bounds of a box that is turned about its center."""
    x, y, width, height = box
    cos = abs(math.cos(angle))
    sin = abs(math.sin(angle))
    size = [width * cos + height * sin, width * sin + height * cos]
    return _box(_CENTERS, [x + width / 2, y + height / 2, *size])
