"""A table for a reader: one number in a cell, and headings that say what it is."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

# A format specification, or a function that writes a number.
Style = str | Callable[[float], str]


@dataclass
class Table:
    """Rows and columns stand in the order in which they were first filled."""

    corner: str
    values: dict[str, dict[str, float | str]] = field(default_factory=dict)
    texts: dict[tuple[str, str], str] = field(default_factory=dict)

    def __getitem__(self, cell: tuple[str, str]) -> Any:
        return self.values[cell[0]][cell[1]]

    def put(self, row: Any, column: Any, value: Any, style: Style = "#.3g") -> None:
        """``None`` leaves the cell empty."""
        row, column = str(row), str(column)
        self.texts[row, column] = written(value, style)
        cells = self.values.setdefault(row, {})
        if value is not None:
            cells[column] = value if isinstance(value, str) else float(value)

    def row(self, name: Any, values: Mapping[Any, Any], style: Style = "#.3g") -> None:
        for column, value in values.items():
            self.put(name, column, value, style)

    def column(self, name: Any, values: Mapping[Any, Any], style: Style = "#.3g") -> None:
        for row, value in values.items():
            self.put(row, name, value, style)

    def embolden(
        self, row: str, best: Callable[[Iterable[float]], float], among: Collection[str] = ()
    ) -> None:
        """The cells that read as the best one does, unless most do."""
        values = {column: self[row, column] for column in among or self.values[row]}
        winner = next(column for column in values if values[column] == best(values.values()))
        tied = [column for column in values if self.texts[row, column] == self.texts[row, winner]]
        if len(tied) <= len(values) / 2:
            for column in tied:
                self.texts[row, column] = f"**{self.texts[row, column]}**"

    def markdown(self) -> str:
        columns = list(dict.fromkeys(column for _, column in self.texts))
        numbers = {
            c for cells in self.values.values() for c in cells if isinstance(cells[c], float)
        }
        lines = [
            [self.corner, *columns],
            ["---", *("--:" if c in numbers else "---" for c in columns)],
        ]
        lines += [[row, *(self.texts.get((row, c), "") for c in columns)] for row in self.values]
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def written(value: Any, style: Style) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    text = style(float(value)) if callable(style) else format(float(value), style)
    return (text.lstrip("-") if not text.strip("-0.%") else text).removesuffix(".")


def two_digits(value: float) -> str:
    """For times and their ratios, which are noisy: 0.82, 2.6, 13, 1,901."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def percent(value: float) -> str:
    """With a decimal only where the last point matters."""
    return f"{value:.1%}" if 0.95 <= value < 0.9995 else f"{value:.0%}"
