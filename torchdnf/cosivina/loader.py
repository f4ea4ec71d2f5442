"""From a file's records to a wired architecture."""

import math
import os
from pathlib import Path

import torch

from torchdnf.architecture import Architecture, Expand, Sum
from torchdnf.architecture.wiring import Source
from torchdnf.core.parameters import Device
from torchdnf.cosivina.elements import BUILDERS, EXACT, shape_of, sum_dimension
from torchdnf.cosivina.records import MOST_IN_ALL, Record, as_in_cosivina, read_records
from torchdnf.fields.element import Shape

# Sums of its input that an element offers beside its output, by the axis of a sheet that goes.
_SUMS = {"verticalSum": 0, "horizontalSum": 1, "fullSum": None}
_OFFER_SUMS = ("SumAllDimensions", "LateralInteractions1D", "LateralInteractions2D")
_OF_A_FIELD = {"activation": "u", "h": "resting"}
_MANY_INPUTS = ("NeuralField", "SumInputs", "PointwiseProduct")
# These give their input another shape, so it must not be broadcast to theirs.
_RESHAPING = (
    "SumDimension",
    "ExpandDimension2D",
    "ExpandDimension",
    "Transpose",
    "RunningHistory",
    "WeightMatrix",
    "DiagonalSum",
    "DiagonalExpansion",
)


def load(
    path: str | os.PathLike[str],
    *,
    backend: str = "auto",
    device: Device = None,
    dtype: torch.dtype | None = None,
) -> Architecture:
    """The model in a cosivina JSON file, with each element under its label.

    It comes frozen; ``requires_grad_()`` makes it, or any element, trainable. A size of ``[1, N]``
    becomes a line of ``N``, and positions count from 0. The file is only read, never run.
    """
    path = Path(path)
    settings, records = read_records(path)
    by_label = {record.label: record for record in records}
    record = settings
    try:
        dt = settings.number("deltaT")
        model = Architecture(
            dt, start=settings.number("tZero"), backend=backend, device="cpu", dtype=EXACT
        )
        wanted = {source for record in records for source in record.inputs}
        units = 0
        for record in records:
            _require_known(record)
            units += math.prod(record.size)
            if units > MOST_IN_ALL:
                raise ValueError(f"with it the model is past the limit of {MOST_IN_ALL:,} units")
        for record in records:
            _add(model, record, by_label, wanted, dt)
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{path}, element {record.label!r}: {error}") from error
    try:
        model.resolved_wires()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if histories := [record.label for record in records if record.kind == "RunningHistory"]:
        stateful = [r.label for r in records if r.kind in ("NeuralField", "MemoryTrace")]
        model.outputs = [*stateful, *histories]
    model.to(device or torch.get_default_device(), dtype or torch.get_default_dtype())
    return model.requires_grad_(False)


def _require_known(record: Record) -> None:
    known = sorted([*BUILDERS, "SumDimension"])
    if record.kind not in known:
        raise ValueError(f"the class {record.kind!r} is not supported, only {', '.join(known)}")


def _add(
    model: Architecture, record: Record, by_label: dict[str, Record], wanted: set[Source], dt: float
) -> None:
    label = record.label
    kind = record.kind
    if record.inputs and ("Stimulus" in kind or kind == "NormalNoise"):
        as_in_cosivina(f"the {kind} {label!r} takes no notice of its inputs")
        record = record._replace(inputs=[])
    if len(record.inputs) > 1 and kind not in _MANY_INPUTS:
        as_in_cosivina(f"the {kind} {label!r} reads only the first of its inputs")
        record = record._replace(inputs=record.inputs[:1])
    shape = shape_of(record.size)
    sources = []
    sizes = []
    for index, (sender, component) in enumerate(record.inputs, 1):
        source, size = _source(sender, component, by_label)
        is_row = len(shape_of(size)) == 1 and size[1] > 1
        if is_row and len(shape) == 2 and kind not in _RESHAPING:  # it repeats down the sheet
            row = f"{label} (input {index})"
            model.add(row, Expand(0), [source])
            source = (row, "output")
        sources.append(source)
        sizes.append(size)
    if kind in _RESHAPING and not sources:
        raise ValueError(f"a {kind} needs an input")
    for component, axis in _SUMS.items():
        if kind in _OFFER_SUMS and (label, component) in wanted:
            axes: int | list[int] | None = axis
            if len(shape) != 2 and axis is not None:  # a row has nothing to sum vertically
                axes = [] if axis == 0 else [0]
            model.add(f"{label} ({component})", Sum(axes), sources, shape=shape)
    if kind == "SumDimension":
        chain = sum_dimension(record, sizes[0])
    else:
        chain = BUILDERS[kind](record, dt)
    *steps, last = chain
    for number, step in enumerate(steps, 1):
        name = f"{label} (step {number})"
        model.add(name, step, sources)
        sources = [(name, "output")]
    shape = shape_of(record.size[::-1]) if kind == "Transpose" else shape
    if kind in ("WeightMatrix", "DiagonalExpansion", "RunningHistory"):
        shape = shape_of(sizes[0])  # the last element is given its input as it comes
    model.add(label, last, sources, shape=shape)


def _source(label: str, component: str, by_label: dict[str, Record]) -> tuple[Source, Shape]:
    """What stands for a component, and its size as cosivina has it."""
    if label not in by_label:
        raise ValueError(f"its input {label!r} does not exist")
    sender = by_label[label]
    try:
        size = sender.size
    except ValueError as error:
        raise ValueError(f"its input {label!r} is broken: {error}") from error
    if sender.kind in _OFFER_SUMS and component in _SUMS:
        axis = _SUMS[component]
        return (f"{label} ({component})", "output"), (1, 1 if axis is None else size[1 - axis])
    if sender.kind == "NeuralField" and component in _OF_A_FIELD:
        return (label, _OF_A_FIELD[component]), size
    if component != "output" or sender.kind in ("SumAllDimensions", "RunningHistory"):
        raise ValueError(f"its input {label!r} has no component {component!r} that can be read")
    return (label, "output"), size
