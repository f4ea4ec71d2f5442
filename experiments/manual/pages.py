"""Puts a run's tables and pictures into the pages that include them.

A page includes a table by a comment above it, ``<!-- table EXPERIMENT/NAME -->``, and a picture by
a link to ``images/NAME.png``. The table itself stays in the page, so that it shows without a build.
"""

import re
import shutil
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
INCLUDED = re.compile(r"^(<!-- table (\w+)/([\w-]+) -->\n)(?:\n?(?:\|.*\n)+)?", re.M)
PICTURE = re.compile(r"images/([\w-]+\.(?:png|gif))")
BLOCK = re.compile(r'^```(\w*)(?: title="(.*)")?\n((?s:.*?))^```', re.M)


class Block(NamedTuple):
    language: str
    title: str
    text: str


def blocks(page: Path) -> list[Block]:
    return [Block(*found) for found in BLOCK.findall(page.read_text(encoding="utf-8"))]


def pages(root: Path = ROOT) -> list[Path]:
    return [root / "README.md", *sorted((root / "docs").rglob("*.md"))]


def publish(experiment: str, results: Path, root: Path = ROOT) -> list[Path]:
    """Returns the files that were written. If the run lacks a table, none is."""

    def refreshed(match: re.Match[str]) -> str:
        comment, source, name = match.groups()
        if source != experiment:
            return match[0]
        if not (table := results / f"{name}.md").exists():
            raise FileNotFoundError(
                f"the manual includes the table {name!r}, which this run did not write, so nothing "
                f"was published. Does it need --data? The other results are in {results}"
            )
        return f"{comment}\n{table.read_text(encoding='utf-8')}"

    before = {page: page.read_text(encoding="utf-8") for page in pages(root)}
    after = {page: INCLUDED.sub(refreshed, text) for page, text in before.items()}
    written = [page for page in before if after[page] != before[page]]
    for page in written:
        page.write_text(after[page], encoding="utf-8")
    for name in sorted({name for text in after.values() for name in PICTURE.findall(text)}):
        if (results / name).exists():
            written.append(shutil.copyfile(results / name, root / "docs" / "images" / name))
    return written
