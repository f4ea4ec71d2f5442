"""The elements of a cosivina file, checked, with MATLAB's ways of writing arrays undone."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdnf.core import checks
from torchdnf.readers.text import read_text

MOST_UNITS, MOST_IN_ALL = 2**22, 2**26  # of an element, and of a model


class Record(NamedTuple):
    label: str
    kind: str
    parameters: dict[str, Any]
    inputs: list[tuple[str, str]]

    def numbers(self, key: str, count: int | None = None) -> list[float]:
        """A parameter as a flat list. With ``count``, a single value is repeated."""
        if key not in self.parameters:
            raise ValueError(f"the parameter {key} is missing")
        value = self.parameters[key]
        if isinstance(value, dict) and "_ArrayData_" in value:  # stored column by column
            data = np.array(value["_ArrayData_"] or [], float).ravel()
            value = data.reshape(value["_ArraySize_"], order="F")
        try:
            if isinstance(value, str):
                value = {"_Inf_": np.inf, "-_Inf_": -np.inf}.get(value, value)
            flat = np.array(value, float).ravel().tolist()
        except (TypeError, ValueError, OverflowError):
            flat = [np.nan]
        flat = flat * count if count and len(flat) == 1 else flat
        if np.isnan(flat).any() or count not in (None, len(flat)):
            raise ValueError(
                f"the parameter {key} must be {count or 'some'} number(s), got {value!r}"
            )
        return flat

    def number(self, key: str) -> float:
        return self.numbers(key, 1)[0]

    def whole(self, key: str) -> tuple[int, ...]:
        return tuple(checks.whole(key, int(n) if n.is_integer() else n) for n in self.numbers(key))

    @property
    def size(self) -> tuple[int, ...]:
        """Of its output, as cosivina has it, with at least two axes."""
        if self.kind == "BoostStimulus":
            return (1, 1)
        if self.kind == "WeightMatrix":
            return (1, self.given_size[1])
        if self.kind == "DiagonalSum":
            return (1, 2 * max(self.input_size) - 1)
        if self.kind == "DiagonalExpansion":
            return self._limited(((max(self.input_size) + 1) // 2,) * 2)
        return (
            self._limited(self.whole("outputSize"))
            if "outputSize" in self.parameters
            else self.given_size
        )

    @property
    def given_size(self) -> tuple[int, ...]:
        return self._limited(self.whole("size"))

    @property
    def input_size(self) -> tuple[int, ...]:
        return self._limited(self.whole("inputSize"))

    def _limited(self, size: tuple[int, ...]) -> tuple[int, ...]:
        if math.prod(size) > MOST_UNITS:
            raise ValueError(f"the size {list(size)} is past the limit of {MOST_UNITS:,} units")
        return checks.sizes("size", (1, *size) if len(size) == 1 else size)


def read_records(path: Path) -> tuple[Record, list[Record]]:
    """The simulator's own settings, and its elements."""
    try:
        simulator = json.loads(read_text(path)[0], strict=False)["simulator"]
        elements = _listed(simulator["elements"])
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not whole JSON: {error}") from error
    except (KeyError, TypeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a cosivina file: it has no simulator with elements"
        ) from error
    if simulator.get("nElements", len(elements)) not in (len(elements), str(len(elements))):
        raise ValueError(f"{path} lists {len(elements)} of its {simulator['nElements']} elements")
    return Record("simulator", "", simulator, []), [
        _record(path, *pair) for pair in enumerate(elements, 1)
    ]


def _record(path: Path, number: int, element: Any) -> Record:
    name = repr(element["label"]) if isinstance(element, dict) and "label" in element else number
    try:
        count = int(element["nInputs"])
        inputs = (
            [(item["label"], item["component"]) for item in _listed(element["input"])]
            if count
            else []
        )
        if len(inputs) != count:
            raise ValueError(f"it lists {len(inputs)} of its {count} inputs")
        record = Record(element["label"], element["class"], dict(element["param"] or {}), inputs)
        if not all(isinstance(text, str) for pair in (record[:2], *inputs) for text in pair):
            raise ValueError("its label, its class and those of its inputs must be text")
    except KeyError as error:
        raise ValueError(f"{path}, element {name}: {error} is missing") from error
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path}, element {name}: {error}") from error
    return record


def _listed(value: Any) -> list[Any]:
    """MATLAB writes one item bare, and a row of items as a list in a list."""
    if not isinstance(value, list):
        return [value]
    return [inner for item in value for inner in (item if isinstance(item, list) else [item])]
