"""Runs each tutorial's Python for its pictures."""

import contextlib
from pathlib import Path
from typing import Any

from experiments.manual.pages import ROOT, blocks
from experiments.report import Report


def follow(page: Path, folder: Path) -> dict[str, Any]:
    """Runs a page's Python blocks as one script in ``folder``, and returns its names."""
    code = "\n".join(block.text for block in blocks(page) if block.language == "python")
    with contextlib.chdir(folder):
        exec(compile(code, page, "exec"), names := {"__name__": "example"})
    return names


def run(report: Report) -> None:
    assert report.folder is not None
    for page in sorted((ROOT / "docs" / "tutorials").glob("*.md")):
        follow(page, report.folder)
