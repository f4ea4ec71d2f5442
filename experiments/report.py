"""What an experiment is given, and what it leaves behind."""

import argparse
import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.manual.pages import publish
from experiments.tables import Style, Table
from torchdnf.storage import new_folder

T = TypeVar("T")


class Measure(NamedTuple):
    """What a claim is judged by. With no value, the name says where the figures stand."""

    name: str
    value: Any = None
    style: Style = "#.3g"


@dataclass(frozen=True)
class Claim:
    """Something that a paper says, and whether it holds with the preset."""

    name: str
    statement: str
    measured: float | None
    seeds: list[int]
    holds: bool
    holds_retuned: bool


@dataclass
class Report:
    """One experiment's settings, tables and claims.

    Attributes:
        folder: where figures go; ``None`` draws nothing.
        quick: fewer seeds and shorter runs.
        data: the recordings that the user named, if any.
    """

    folder: Path | None = None
    quick: bool = False
    data: Path | None = None
    tables: dict[str, Table] = field(default_factory=dict)
    claims: dict[str, Claim] = field(default_factory=dict)

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def find(self, pattern: str) -> Path | None:
        """The file that the user named, or the first match below the folder that they named."""
        if self.data is None or self.data.is_file():
            return self.data if self.data and self.data.match(pattern) else None
        return min(self.data.rglob(pattern), default=None)

    def table(self, name: str, corner: str) -> Table:
        """The table of that name, which starts empty."""
        return self.tables.setdefault(name, Table(corner))

    def claim(
        self,
        name: str,
        statement: str,
        holds: Any,
        measure: Measure,
        seeds: Iterable[int] = (),
        retuned: Any = False,
        subject: str = "",
        otherwise: str = "**no**",
    ) -> None:
        """``retuned`` says that it holds with other parameters. Subjects stand side by side."""
        name = f"{subject.lower()} {name}".strip()
        value = None if measure.value is None else float(measure.value)
        self.claims[name] = Claim(name, statement, value, list(seeds), bool(holds), bool(retuned))
        verdict = "yes" if holds else "with other parameters" if retuned else otherwise
        reproduces = f"{subject} reproduces".strip().capitalize()
        cells = {"Measure": measure.name, subject or "Value": value, reproduces: verdict}
        self.table("claims", "The paper says").row(statement, cells, measure.style)
        print(f"  {name}: {verdict.strip('*')}", flush=True)

    def save(self, name: str, figure: Figure) -> None:
        if self.folder is not None:
            figure.savefig(self.folder / f"{name}.png", dpi=80)

    def write(self, seconds: float) -> None:
        assert self.folder is not None
        content = {
            "quick": self.quick,
            "seconds": round(seconds),
            "claims": [*map(asdict, self.claims.values())],
            "tables": {name: table.values for name, table in self.tables.items()},
        }
        (self.folder / "results.json").write_text(json.dumps(content, indent=2) + "\n")
        for name, table in self.tables.items():
            (self.folder / f"{name}.md").write_text(table.markdown(), encoding="utf-8")
            print(f"\n{table.markdown()}", end="", flush=True)


def add_options(parser: argparse.ArgumentParser) -> None:
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--quick", action="store_true", help="fewer seeds and shorter runs")
    length.add_argument(
        "--publish", action="store_true", help="also put the tables and pictures into the manual"
    )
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
    threads = torch.get_num_threads()
    torch.manual_seed(0)
    try:
        yield report
    finally:
        torch.set_num_threads(threads)
        report.write(time.perf_counter() - start)
    if options.publish:
        for path in publish(name, folder):
            print(f"Refreshed {path}")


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
