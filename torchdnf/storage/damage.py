"""Finds what is wrong with a file of torch's before memory is spent on it."""

import os
import zipfile
import zlib
from typing import IO

import torch
from torch import Tensor

# A checkpoint holds several views of each tensor, and a small tensor may well be an expanded one.
_ALWAYS_ALLOWED = 2**28
_GROWTH = 16


def checked_size(file: IO[bytes], name: object) -> int:
    """The bytes that an archive holds, once their checksums are right. torch skips those."""
    size = file.seek(0, os.SEEK_END)
    if not zipfile.is_zipfile(file):
        return size  # torch's older format has no checksums, and torch refuses anything else
    try:
        with zipfile.ZipFile(file) as archive:
            held = sum(entry.file_size for entry in archive.infolist())
            _require_within(held, size, f"{name} unpacks to")
            for entry in archive.infolist():
                if entry.CRC:  # which is 0 where torch was told not to compute it
                    with archive.open(entry) as part:
                        while part.read(2**22):
                            pass
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as error:
        raise ValueError(f"{name} is damaged: {error}") from error
    return held


def check_claims(content: object, size: int, name: object) -> None:
    """A tensor with a stride of 0 may have any size, which its first copy would then take."""
    claimed = 0
    seen = set()
    waiting = [content]
    while waiting:
        node = waiting.pop()
        if not isinstance(node, Tensor | dict | list | tuple) or id(node) in seen:
            continue
        seen.add(id(node))
        if not isinstance(node, Tensor):
            waiting += node.values() if isinstance(node, dict) else node
        elif node.layout == torch.strided and not node.is_meta:
            claimed += node.numel() * node.element_size()
    _require_within(claimed, size, f"the tensors in {name} claim")


def _require_within(claimed: int, size: int, what: str) -> None:
    if claimed > _ALWAYS_ALLOWED + _GROWTH * size:
        raise ValueError(
            f"{what} {claimed:,} bytes, from a file of {size:,}. The limit is {_GROWTH} times the "
            f"file's size, plus {_ALWAYS_ALLOWED >> 20} MB"
        )
