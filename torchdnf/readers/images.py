"""Folders of images."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from torchdnf.readers.dataset import Dataset, require_at_most

MOST_IMAGES = 100_000
_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
STACKS = (".tif", ".tiff")
_SIDE = 32
_SPLIT = re.compile(
    r"(?i)(.*[_ -])?(train(ing)?|test(ing)?|val(id(ation)?)?|dev|eval)([_ -]?(set|data))?"
)


def sort_images(folder: Path, paths: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """The images in natural order, so that 9 precedes 10, and the other visible files."""

    def natural(path: Path) -> list[str | int]:
        parts = re.split(r"(\d+)", path.relative_to(folder).as_posix().casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    def visible(path: Path) -> bool:
        return not any(
            part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts
        )

    files = sorted((path for path in paths if visible(path) and path.is_file()), key=natural)
    images = [path for path in files if path.suffix.lower() in _SUFFIXES]
    if not images:
        raise ValueError(f"{folder} holds no images")
    return images, [path for path in files if path.suffix.lower() not in _SUFFIXES]


def count_pages(path: Path) -> int:
    if path.suffix.lower() not in STACKS:
        return 1
    return sum(1 for _ in _pages(path))


def read_pages(path: Path) -> Iterator[Image.Image]:
    """An image, or each page of a TIFF stack: upright, in 8-bit RGB, and on white."""
    white = None
    for page in _pages(path):
        with _named(path):
            image, kind = _converted(page, "white")
            if kind is not None:  # the pages share one scale
                white = white or _white(kind, max(_levels(each).max() for each in _pages(path)))
                levels = (255 * np.asarray(image) / white).round().clip(0, 255)
                image = Image.fromarray(levels.astype(np.uint8)).convert("RGB")
        yield image


def _pages(path: Path) -> Iterator[Image.Image]:
    """A page of another size is a thumbnail, and is left out."""
    with _named(path), Image.open(path) as file:
        size = file.size
        is_stack = path.suffix.lower() in STACKS
        about = str(getattr(file, "tag_v2", {}).get(270, ""))  # ImageJ's description
        axes = re.findall(r"(?m)^(channels|slices|frames)=(?!1$)\d+", about)
        if len(axes) > 1:
            raise ValueError(f"{path} has {' and '.join(axes)}: save one page for each frame")
        for page in ImageSequence.Iterator(file) if is_stack else [file]:
            if page.size == size:
                yield page


def _opened(path: Path, ground: str) -> tuple[Image.Image, str | None]:
    with _named(path), Image.open(path) as file:
        return _converted(file, ground)


def _converted(page: Image.Image, ground: str) -> tuple[Image.Image, str | None]:
    """In RGB; or if it has more than 8 bits, in gray floats, with the kind of its levels."""
    image = ImageOps.exif_transpose(page)
    if image.mode[0] in "IF":
        return Image.fromarray(_levels(image)), image.mode[0]
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, ground), image.convert("RGBA"))
    return image.convert("RGB"), None


def _levels(image: Image.Image) -> np.ndarray:
    return np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0)


def _ground_for(paths: list[Path]) -> str | None:
    """The one of white and black that shows more of these images, if they have clear parts."""
    spreads = {"white": 0.0, "black": 0.0}
    differ = False
    for path in paths:
        shown = {ground: np.asarray(_opened(path, ground)[0]) for ground in spreads}
        differ |= not np.array_equal(shown["white"], shown["black"])
        spreads = {ground: total + shown[ground].std() for ground, total in spreads.items()}
    if not differ:
        return None
    return "black" if spreads["black"] > 2 * spreads["white"] else "white"


def _folder_columns(names: list[Path]) -> dict[str, list[str]]:
    """The folders are the label, but for a first one such as ``train`` or ``test``."""
    columns = {}
    folders = [name.parent.parts for name in names]
    if len({parts[:1] for parts in folders}) == 1 and _are_split([p[1:] for p in folders]):
        folders = [parts[1:] for parts in folders]  # an archive's own folder, around the splits
    if _are_split(folders):
        columns["split"] = [parts[0] for parts in folders]
        folders = [parts[1:] for parts in folders]
    if len(set(folders)) > 1:
        columns["label"] = ["/".join(parts) or "." for parts in folders]
    return columns


def _are_split(folders: list[tuple[str, ...]]) -> bool:
    have_classes = any(len(parts) > 1 for parts in folders)
    return have_classes and all(parts and _SPLIT.fullmatch(parts[0]) for parts in folders)


def _white(kind: str, brightest: float) -> float:
    """That of the fewest bits that hold it. Floats up to 1 stay as they are."""
    if kind == "F" and brightest <= 1:
        return 1.0
    least = 8 if kind == "I" else 0
    return 2.0 ** max(least, int(brightest).bit_length()) - 1


@contextmanager
def _named(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from error


def read_folder(
    folder: Path,
    image_shape: tuple[int, ...] | None = None,
    white: dict[str, float] | None = None,
    ground: str | None = None,
) -> Dataset:
    """Every image below ``folder``, at most 32 pixels a side, labelled by its subfolder."""
    paths, others = sort_images(folder, folder.rglob("*"))
    require_at_most(folder, len(paths), MOST_IMAGES, "images")
    some = paths[:: 1 + len(paths) // 25]
    suited = _ground_for(some)
    ground = ground or suited or "white"
    if image_shape is None:
        sizes = [_opened(path, ground)[0].size for path in some]
        size = sorted(sizes, key=math.prod)[len(sizes) // 2]
        size = size if max(size) <= _SIDE else (_SIDE, _SIDE)
    else:
        size = (image_shape[2], image_shape[1])
    pixels = np.empty((len(paths), 3, *size[::-1]), np.float32)
    kinds = []
    tops = dict[str, float]()
    for path, place in zip(paths, pixels, strict=True):
        image, kind = _opened(path, ground)
        place[:] = np.atleast_3d(np.asarray(ImageOps.fit(image, size))).transpose(2, 0, 1)
        kinds.append(kind)
        if kind:
            tops[kind] = max(tops.get(kind, 0), np.asarray(image).max())
    # All images of a kind share one scale, so that a dim one stays dimmer than the others.
    white = {kind: _white(kind, top) for kind, top in tops.items()} | (white or {})
    pixels /= np.array([white[kind] if kind else 255 for kind in kinds])[:, None, None, None]
    gray = all((p == p[0]).all() for p in pixels) if image_shape is None else image_shape[0] == 1
    pixels = pixels.mean(1, keepdims=True) if gray else pixels
    names = [path.relative_to(folder) for path in paths]
    text = {"file": [name.as_posix() for name in names]} | _folder_columns(names)
    notes = [f"Images are read at {size[0]} x {size[1]} pixels, in {'gray' if gray else 'color'}."]
    notes += [f"In those of more than 8 bits, {white[kind]:g} is white." for kind in tops]
    if suited:
        notes.append(f"Their transparent parts are {ground}.")
    if "label" in text:
        kinds_of = sorted(set(text["label"]))
        notes.append(f"The folders give {len(kinds_of)} labels, such as {kinds_of[-1]}.")
    if stacks := [path for path in paths if count_pages(path) > 1]:
        notes.append(f"Of {len(stacks)} stacks, such as {stacks[0].name}, only page 1 is read.")
    if others:
        notes.append(f"{len(others)} files are not images, such as {others[0].name}.")
    label = "label" if "label" in text else None
    rows = pixels.reshape(len(paths), -1)
    return Dataset(
        rows,
        text=text,
        label=label,
        notes=notes,
        image_shape=pixels.shape[1:],
        white=white,
        ground=ground,
    )
