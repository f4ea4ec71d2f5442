"""The shapes along an architecture's connections, checked before it runs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from torch import nn

from torchdnf.fields.cell import Cell
from torchdnf.fields.element import ANY_NUMBER, Element, Shape

# An element's name, and which of its values is read.
Source = tuple[str, str]


class Wire(NamedTuple):
    """An element's place in the architecture."""

    sources: tuple[Source, ...]
    input_shape: Shape
    output_shape: Shape


def as_source(source: str | Source) -> Source:
    """A name alone stands for that element's output."""
    return (source, "output") if isinstance(source, str) else (source[0], source[1])


def resolve(
    elements: Mapping[str, nn.Module], given: Mapping[str, tuple[tuple[Source, ...], Shape | None]]
) -> dict[str, Wire]:
    for name, (sources, _) in given.items():
        _check_count(name, elements[name], len(sources))
        check_sources(name, sources, elements)
    wires: dict[str, Wire] = {}
    while len(wires) < len(given):
        known = len(wires)
        for name, (sources, shape) in given.items():
            if name not in wires and (shape or all(source in wires for source, _ in sources)):
                wires[name] = _wire(name, elements[name], sources, shape, wires)
        if len(wires) == known:
            loop = ", ".join(repr(name) for name in given if name not in wires)
            raise ValueError(f"the shapes of {loop} depend on each other: give one of them shape=")
    for name, wire in wires.items():
        if _keeps_apart(elements[name]):
            continue
        for source, _ in wire.sources:
            if not _fits(wires[source].output_shape, wire.input_shape):
                raise ValueError(
                    f"{source!r} has shape {wires[source].output_shape}, which does not fit the "
                    f"{wire.input_shape} of {name!r}; put a projection such as Sum, Expand or "
                    f"Resize between them"
                )
    return {name: wires[name] for name in given}


def _keeps_apart(element: nn.Module) -> bool:
    return isinstance(element, Element) and element.input_arity == 2


def _fits(shape: Shape, target: Shape) -> bool:
    if len(shape) != len(target):
        return math.prod(shape) == 1
    return all(size in (1, wanted) for size, wanted in zip(shape, target, strict=True))


def _check_count(name: str, element: nn.Module, count: int) -> None:
    arity = getattr(element, "input_arity", None)
    if arity == ANY_NUMBER and count == 0:
        raise ValueError(f"{name!r} takes at least one input, got 0")
    if arity == 2 and count not in (2, 3):
        raise ValueError(f"{name!r} takes 2 inputs, or 3 with a gate, got {count}")
    if arity == 0 and count > 0:
        raise ValueError(f"{name!r} takes 0 inputs, got {count}")


def check_sources(
    name: str, sources: tuple[Source, ...], elements: Mapping[str, nn.Module]
) -> None:
    for source, value in sources:
        if source not in elements:
            raise ValueError(f"{name!r} reads from {source!r}, but there is no such element")
        element = elements[source]
        values: tuple[str, ...] = ("output",)
        if isinstance(element, Cell):
            values += (*element.state_type._fields, "resting")
        if value not in values:
            raise ValueError(f"{name!r} reads {value!r} of {source!r}, which has only {values}")


def _wire(
    name: str,
    element: nn.Module,
    sources: tuple[Source, ...],
    shape: Shape | None,
    wires: dict[str, Wire],
) -> Wire:
    if shape is None:
        if not sources:
            raise ValueError(f"{name!r} has no input to take its shape from: give it shape=")
        shaping = sources[1:2] if _keeps_apart(element) else sources  # the receivers
        shapes = [wires[source].output_shape for source, _ in shaping]
        ndim = max(map(len, shapes))
        shape = tuple(map(max, zip(*(s for s in shapes if len(s) == ndim), strict=True)))
    if not isinstance(element, Element):
        return Wire(sources, shape, shape)
    try:
        return Wire(sources, shape, element.output_shape(shape))
    except ValueError as error:
        senders = ", ".join(repr(source) for source, _ in sources)
        raise ValueError(f"{name!r} cannot take the shape {shape} of {senders}: {error}") from error
