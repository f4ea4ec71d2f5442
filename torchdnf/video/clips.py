"""Finds labeled clips in the user's folders."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

_VIDEOS = {".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts"}
_LABELS = (".txt", ".csv", ".tsv")


class LabeledClip(NamedTuple):
    name: str
    frames: Path
    labels: Path


def find_clips(paths: Iterable[Path]) -> list[LabeledClip]:
    """By name. A clip is ``NAME.mp4`` or ``NAME/`` beside ``NAME.txt``, or a folder that holds
    ``groundtruth*.txt`` and its frames or one video."""
    found: dict[Path, LabeledClip] = {}
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        clips = list(_below(path.resolve()))
        if not clips:
            raise ValueError(
                f"{path} holds no labeled clip: put NAME.txt beside NAME.mp4, or groundtruth.txt "
                f"in a folder of frames"
            )
        found |= {clip.labels: clip for clip in clips}
    return sorted(found.values(), key=lambda clip: (clip.name.casefold(), clip.labels))


def _below(path: Path) -> Iterator[LabeledClip]:
    if path.is_file() and path.suffix.lower() not in _VIDEOS:
        return
    name = path.stem if path.is_file() else path.name
    beside = (path.parent / (name + end) for low in _LABELS for end in (low, low.upper()))
    labels = next(filter(Path.is_file, beside), None)
    inside = [] if path.is_file() else sorted(path.iterdir())
    inside = [each for each in inside if not each.name.startswith((".", "__MACOSX"))]
    truths = [each for each in inside if each.name.lower().startswith("groundtruth")]
    truths = [each for each in truths if each.suffix.lower() in _LABELS and each.stat().st_size]
    videos = [each for each in inside if each.suffix.lower() in _VIDEOS]
    if truths:  # several are several targets in one clip
        yield from (LabeledClip(name, videos[0] if len(videos) == 1 else path, t) for t in truths)
    elif labels is not None and not videos:
        yield LabeledClip(name, path, labels)
    elif path.is_file():
        warnings.warn(f"{path} is left out: it has no {name}.txt beside it", stacklevel=2)
    else:
        for each in inside:
            yield from _below(each)
