"""Folders of images."""

import re
from collections.abc import Iterable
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
    try:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I"):  # 16 bits, which Pillow would clip
                image = Image.fromarray((np.asarray(image) // 257).clip(0, 255).astype(np.uint8))
            if image.has_transparency_data:
                white = Image.new("RGBA", image.size, "white")
                image = Image.alpha_composite(white, image.convert("RGBA"))
            return image.convert("RGB")
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from error


def read_folder(folder: Path, image_shape: tuple[int, ...] | None = None) -> Dataset:
    """Every image below ``folder``, at most 32 pixels a side, labelled by its subfolder."""
    paths, others = sort_images(folder, folder.rglob("*"))
    require_at_most(folder, len(paths), MOST_IMAGES, "images")
    if image_shape is None:
        size = read_image(paths[0]).size
        size = size if max(size) <= _SIDE else (_SIDE, _SIDE)
    else:
        size = (image_shape[2], image_shape[1])
    pixels = np.stack([np.asarray(ImageOps.fit(read_image(path), size)) for path in paths])
    gray = (pixels == pixels[..., :1]).all() if image_shape is None else image_shape[0] == 1
    pixels = pixels.mean(3, np.float32, keepdims=True) if gray else pixels.astype(np.float32)
    pixels = pixels.transpose(0, 3, 1, 2) / 255
    names = [path.relative_to(folder) for path in paths]
    text = {"file": [name.as_posix() for name in names]}
    if len({name.parent for name in names}) > 1:
        text["label"] = [name.parent.as_posix() for name in names]
    notes = [f"Images are read at {size[0]} x {size[1]} pixels, in {'gray' if gray else 'color'}."]
    if others:
        notes.append(f"{len(others)} files are not images, such as {others[0].name}.")
    label = "label" if "label" in text else None
    return Dataset(pixels.reshape(len(paths), -1), [], text, label, {}, notes, pixels.shape[1:])
