"""Folders of images."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from torchdnf.readers.dataset import Dataset, require_at_most

MOST_IMAGES = 100_000
_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
_SIDE = 32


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


def read_image(path: Path) -> Image.Image:
    """Upright, in 8-bit RGB, with anything transparent on white."""
    image, kind = _opened(path)
    if kind is None:
        return image
    levels = 255 * np.asarray(image) / _white(kind, np.asarray(image).max())
    return Image.fromarray(levels.round().clip(0, 255).astype(np.uint8)).convert("RGB")


def _opened(path: Path) -> tuple[Image.Image, str | None]:
    """In RGB; or if it has more than 8 bits, in gray floats, with the kind of its levels."""
    with _named(path), Image.open(path) as file:
        image = ImageOps.exif_transpose(file)
        if image.mode[0] in "IF":
            levels = np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0)
            return Image.fromarray(levels), image.mode[0]
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        return image.convert("RGB"), None


def _white(kind: str, brightest: float) -> float:
    """That of the fewest bits that hold it. Floats up to 1 stay as they are."""
    return (
        1.0
        if kind == "F" and brightest <= 1
        else 2.0 ** max(8 * (kind == "I"), int(brightest).bit_length()) - 1
    )


@contextmanager
def _named(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from error


def read_folder(
    folder: Path, image_shape: tuple[int, ...] | None = None, white: dict[str, float] | None = None
) -> Dataset:
    """Every image below ``folder``, at most 32 pixels a side, labelled by its subfolder."""
    paths, others = sort_images(folder, folder.rglob("*"))
    require_at_most(folder, len(paths), MOST_IMAGES, "images")
    if image_shape is None:
        sizes = [_opened(path)[0].size for path in paths[:: 1 + len(paths) // 25]]
        size = sorted(sizes, key=math.prod)[len(sizes) // 2]
        size = size if max(size) <= _SIDE else (_SIDE, _SIDE)
    else:
        size = (image_shape[2], image_shape[1])
    pixels, kinds, tops = np.empty((len(paths), 3, *size[::-1]), np.float32), [], dict[str, float]()
    for path, place in zip(paths, pixels, strict=True):
        image, kind = _opened(path)
        place[:] = np.atleast_3d(np.asarray(ImageOps.fit(image, size))).transpose(2, 0, 1)
        kinds.append(kind)
        tops |= {kind: max(tops.get(kind, 0), np.asarray(image).max())} if kind else {}
    # All images of a kind share one scale, so that a dim one stays dimmer than the others.
    white = {kind: _white(kind, top) for kind, top in tops.items()} | (white or {})
    pixels /= np.array([white[kind] if kind else 255 for kind in kinds])[:, None, None, None]
    gray = all((p == p[0]).all() for p in pixels) if image_shape is None else image_shape[0] == 1
    pixels = pixels.mean(1, keepdims=True) if gray else pixels
    names = [path.relative_to(folder) for path in paths]
    text = {"file": [name.as_posix() for name in names]}
    if len({name.parent for name in names}) > 1:
        text["label"] = [name.parent.as_posix() for name in names]
    notes = [f"Images are read at {size[0]} x {size[1]} pixels, in {'gray' if gray else 'color'}."]
    notes += [f"In those of more than 8 bits, {white[kind]:g} is white." for kind in tops]
    if others:
        notes.append(f"{len(others)} files are not images, such as {others[0].name}.")
    label = "label" if "label" in text else None
    rows = pixels.reshape(len(paths), -1)
    return Dataset(rows, [], text, label, {}, notes, pixels.shape[1:], white=white)
