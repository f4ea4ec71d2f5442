"""What an experiment is given, and what it leaves behind."""

import argparse
import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchdnf.storage import new_folder

T = TypeVar("T")


@dataclass(frozen=True)
class Claim:
    """``holds`` is ``None`` for a figure that is reported with no claim attached."""

    name: str
    statement: str
    measured: Any
    seeds: list[int]
    holds: bool | None


@dataclass
class Report:
    """One experiment's settings and claims.

    Attributes:
        folder: where figures go; ``None`` draws nothing.
        quick: fewer seeds and shorter runs.
        data: the recordings that the user named, if any.
    """

    folder: Path | None = None
    quick: bool = False
    data: Path | None = None
    claims: dict[str, Claim] = field(default_factory=dict)

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def find(self, pattern: str) -> Path | None:
        """The file that the user named, or the first match below the folder that they named."""
        if self.data is None or self.data.is_file():
            return self.data if self.data and self.data.match(pattern) else None
        return min(self.data.rglob(pattern), default=None)

    def claim(
        self, name: str, statement: str, measured: Any, holds: Any, seeds: Iterable[int] = ()
    ) -> None:
        verdict = None if holds is None else bool(holds)
        self.claims[name] = claim = Claim(name, statement, _plain(measured), list(seeds), verdict)
        print(f"  {_VERDICTS[verdict]:<9} {statement}: {_text(claim.measured)}", flush=True)

    def table(self, name: str, corner: str, columns: dict[str, dict[str, str]]) -> None:
        """A table for the manual, from each column's cells by the name of their row."""
        rows = dict.fromkeys(row for cells in columns.values() for row in cells)
        lines = [[corner, *columns], ["---"] * (1 + len(columns))]
        lines += [[row, *(cells.get(row, "") for cells in columns.values())] for row in rows]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        print(text, flush=True)
        if self.folder is not None:
            (self.folder / f"{name}.md").write_text(text, encoding="utf-8")

    def save(self, name: str, figure: Figure) -> None:
        if self.folder is not None:
            figure.savefig(self.folder / f"{name}.png", dpi=80)

    def write(self, seconds: float) -> None:
        assert self.folder is not None
        claims = self.claims.values()
        content = {"quick": self.quick, "seconds": round(seconds), "claims": [*map(asdict, claims)]}
        (self.folder / "results.json").write_text(json.dumps(content, indent=2) + "\n")
        rows = [
            f"| {c.statement} | {_text(c.measured)} | {len(c.seeds) or ''} | {_VERDICTS[c.holds]} |"
            for c in claims
        ]
        table = ["| Claim | Measured | Seeds | Result |", "|---|---|---|---|", *rows]
        (self.folder / "claims.md").write_text("\n".join(table) + "\n", encoding="utf-8")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="fewer seeds and shorter runs")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument("--data", type=Path, help="a recording, or a folder of them; see the docs")


@contextmanager
def reporting(name: str, options: argparse.Namespace) -> Iterator[Report]:
    """A report in a new folder: ``name``, or if that exists ``name-2`` and so on."""
    if options.data is not None and not options.data.exists():
        raise FileNotFoundError(f"{options.data} does not exist")
    folder = new_folder(options.out / name)
    print(f"{name} -> {folder}", flush=True)
    report, start = Report(folder, options.quick, options.data), time.perf_counter()
    torch.manual_seed(0)
    yield report
    report.write(time.perf_counter() - start)


def panels(rows: int, columns: int, height: float = 3.0) -> tuple[Figure, list[Any]]:
    figure = Figure((3.6 * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def in_parallel(run: Callable[[Any], T], cases: Sequence[Any]) -> list[T]:
    """For runs that cannot share a batch. The compiled loops release the interpreter's lock."""
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(run, cases))


def share(outcomes: Tensor | Sequence[bool]) -> float:
    return float(torch.as_tensor(outcomes).double().mean())


_VERDICTS = {True: "holds", False: "**fails**", None: "reported"}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.3g}") if abs(value) < float("inf") else None
    return value


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return "none" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
