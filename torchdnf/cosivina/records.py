"""The elements of a cosivina file, checked, with MATLAB's ways of writing arrays undone."""

import json
import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdnf.core import checks
from torchdnf.readers.text import read_text

MOST_UNITS = 2**22  # of an element
MOST_IN_ALL = 2**26  # of a model
# What cosivina takes for a parameter that a file leaves out. A name's axis and part are dropped.
_BELL = {"sigma": 1, "amplitude": 0, "circular": 1}
_DEFAULTS: dict[str, dict[str, float]] = {
    "NeuralField": {"tau": 10, "h": -5, "beta": 4},
    "MemoryTrace": {"tauBuild": 100, "tauDecay": 100, "threshold": 0.5},
    "SumDimension": {"amplitude": 1, "sumDimensions": 1},
    "GaussStimulus": _BELL | {"position": 1, "normalized": 0},
    **dict.fromkeys(
        ["GaussKernel", "MexicanHatKernel", "LateralInteractions", "KernelFFT"],
        _BELL | {"normalized": 1, "cutoffFactor": 5, "paddingFactor": 5},
    ),
}


def as_in_cosivina(what: str) -> None:
    """Point out something that cosivina accepts, and that is probably a slip."""
    warnings.warn(f"as in cosivina, {what}", stacklevel=3)


class Record(NamedTuple):
    label: str
    kind: str
    parameters: dict[str, Any]
    inputs: list[tuple[str, str]]

    def numbers(self, key: str, count: int | None = None) -> list[float]:
        """A parameter as a flat list. With ``count``, a single value is repeated."""
        if key not in self.parameters:
            defaults = _DEFAULTS.get(re.sub("[12]D$", "", self.kind), {})
            stem = re.sub("(Exc|Inh|Global)?[XY]?$", "", key)
            if stem not in defaults:
                raise ValueError(f"the parameter {key} is missing")
            as_in_cosivina(f"the missing {key} of {self.label!r} is {defaults[stem]}")
            self.parameters[key] = defaults[stem]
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
        if "outputSize" in self.parameters:
            return self._limited(self.whole("outputSize"))
        return self.given_size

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
    try:
        elements = _first(
            elements, simulator.get("nElements", len(elements)), "elements", path.name
        )
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from error
    records = []
    labels = set[str]()
    for number, element in enumerate(elements, 1):
        record = _record(path, number, element)
        if record.label in labels:
            as_in_cosivina(
                f"of the elements that are named {record.label!r}, only the first is read by others"
            )
            record = record._replace(label=f"{record.label} (element {number})")
        records.append(record)
        labels.add(record.label)
    return Record("simulator", "", simulator, []), records


def _first(items: list[Any], count: Any, what: str, owner: object) -> list[Any]:
    """As many as the file says that there are."""
    count = int(count)
    if not 0 <= count <= len(items):
        raise ValueError(f"it lists {len(items)} of its {count} {what}")
    if count < len(items):
        as_in_cosivina(f"only the first {count} of the {len(items)} {what} of {owner} count")
    return items[:count]


def _record(path: Path, number: int, element: Any) -> Record:
    name = repr(element["label"]) if isinstance(element, dict) and "label" in element else number
    try:
        count = element["nInputs"]
        listed = _listed(element.get("input"))
        listed = [item for item in listed if isinstance(item, dict) and "_ArrayData_" not in item]
        inputs = [
            (item["label"], item["component"]) for item in _first(listed, count, "inputs", name)
        ]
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
