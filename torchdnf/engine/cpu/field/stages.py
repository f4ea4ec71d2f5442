"""Generates and compiles the stages of a traced equation, which ``structs.Model`` lists.

They depend on the equation's structure and the kinds of its operands, and on no size or number. So
one process compiles each once, however many cells use it.
"""

import functools
from array import array
from typing import Any, NamedTuple

from torchdnf.engine.codegen.emit_llvm import FunctionWriter, Signature
from torchdnf.engine.codegen.graph import BARRIERS, Node, ancestors, reads, substituted
from torchdnf.engine.codegen.lower import Kind, Step
from torchdnf.engine.codegen.ops import OPS
from torchdnf.engine.codegen.schedule import Schedule
from torchdnf.engine.codegen.trace import Structure
from torchdnf.engine.cpu.field import asynchronous
from torchdnf.engine.cpu.field.structs import Model, Room, Work
from torchdnf.engine.cpu.runtime import jit
from torchdnf.engine.cpu.runtime.packing import Precision
from torchdnf.engine.protocol import Unsupported

_STAGE: Signature = Model._fields, Work._fields, "channel"
# The afferent kernel runs between ``gather`` and ``step``, so its scratch space is another.
_SWAPPED = {
    "buffers": "",
    "scalars": "",
    "afferent_buffers": "buffers",
    "afferent_scalars": "scalars",
}
_AFFERENT: Signature = Model._fields, [_SWAPPED.get(name, name) for name in Work._fields], "channel"


class Stages(NamedTuple):
    """Compiled code.

    Attributes:
        members: of a ``Model``.
        kernels: the name of each of a ``Work``'s convolutions.
        instructions: about how many a vector of units takes in a step.
        library: holds the machine code.
    """

    members: dict[str, Any]
    kernels: tuple[str, ...]
    room: Room
    instructions: int
    library: Any = None


@functools.lru_cache(1024)
def forward(
    structure: Structure, kinds: tuple[Kind, ...], drives: int, precision: Precision, in_turn: bool
) -> Stages:
    """With ``in_turn``, for asynchronous steps."""
    step = Step(structure, kinds, drives)
    library = jit.Library(precision)
    kernels = tuple(structure.kernels())
    schedule = Schedule({} if in_turn else step.forward(), (), step.output, step.changing)
    library.write("gather", _STAGE, schedule, schedule.passes[: schedule.gathering])
    room = Room(schedule.buffers, schedule.scalars)
    members = dict[str, Any]()
    if in_turn:
        sources, laterals = _write_asynchronous(library, step, structure)
        kernels = (*[node.setting for node in laterals], *[k for k in kernels if k == "afferent"])
        room = Room(max(room.buffers, sources.buffers), max(room.scalars, sources.scalars))
        buffers = array("q", [sources.sources[node.args[0]][1] for node in laterals])
        members = {"step": asynchronous.step, "laterals": len(laterals), "sources": buffers}
    else:
        library.write("step", _STAGE, schedule, schedule.passes[schedule.gathering :], kernels)
    if step.afferent is not None:
        schedule = Schedule({("drive", 0): step.afferent.as_plane()})
        library.write("afferent", _AFFERENT, schedule, schedule.passes, kernels)
        room = room._replace(afferent_buffers=schedule.buffers, afferent_scalars=schedule.scalars)
    members |= library.compile()
    if in_turn:
        units = [members.pop(f"move_unit_{layer}") for layer in range(structure.sublayers)]
        members["move_unit"] = array("q", units)
    nodes = [
        node for node in ancestors([*step.new, step.output]) if node.is_plane and node.op in OPS
    ]
    return Stages(members, kernels, room, sum(OPS[node.op].cost for node in nodes), library)


@functools.lru_cache(1024)
def backward(
    structure: Structure, kinds: tuple[Kind, ...], drives: int, precision: Precision
) -> Stages:
    step = Step(structure, kinds, drives)
    library = jit.Library(precision)
    kernels = tuple(structure.kernels())
    rooms = []
    for name, stepping in (("output_back", False), ("step_back", True)):
        results, laterals = step.backward(stepping)
        schedule = Schedule(results, laterals)
        library.write(name, _STAGE, schedule, schedule.passes, kernels)
        rooms.append(Room(schedule.buffers, schedule.scalars))
    roots = [*results.values(), *laterals]
    members = {f"reads_{name}": reads(roots, name) for name in ("drive", "after")}
    if step.afferent is not None:
        schedule = Schedule(*step.afferent_backward())
        library.write("afferent_back", _AFFERENT, schedule, schedule.passes, kernels)
        rooms.append(Room(afferent_buffers=schedule.buffers, afferent_scalars=schedule.scalars))
    return Stages(members | library.compile(), kernels, Room(*map(max, *rooms)), 0, library)


def _write_asynchronous(
    library: jit.Library, step: Step, structure: Structure
) -> tuple[Schedule, list[Node]]:
    """The stages ``prepare`` and ``move_unit``. Returns the first's schedule, and the lateral sums.

    When a unit moves, it changes each source and each term of a reduction at its own place only.
    That is what makes the update fast, and it does not hold if one of those reads another.
    """
    barriers = [node for node in ancestors(step.new) if node.op in BARRIERS]
    if any(each.op in BARRIERS for node in barriers for each in ancestors(node.args)):
        raise Unsupported("its units move in turn, and one of its sums reads another")
    if structure.integrator is None:
        raise Unsupported("its units move in turn, and it has no derivative")
    schedule = Schedule({}, barriers)
    library.write("prepare", _STAGE, schedule, schedule.passes[:1])
    for sublayer in range(structure.sublayers):
        function = library.function(f"move_unit_{sublayer}", (*_STAGE[:2], "unit"), one_unit=True)
        layers = range(sublayer, len(step.state), structure.sublayers)
        _write_move(function, step, schedule, barriers, layers)
        function.finish()
    return schedule, [node for node in barriers if node.op == "lateral"]


def _write_move(
    function: FunctionWriter, step: Step, schedule: Schedule, barriers: list[Node], layers: range
) -> None:
    """Move some layers of one unit. ``asynchronous`` says what the ``exchange`` holds."""
    graph = step.graph
    laterals = [node for node in barriers if node.op == "lateral"]
    moved = {}
    for layer in layers:
        low = graph.input("bounds", 2 * layer, is_plane=False)
        high = graph.input("bounds", 2 * layer + 1, is_plane=False)
        moved[step.state[layer]] = step.new[layer].call("maximum", low).call("minimum", high)
    terms = substituted([node.args[0] for node in barriers], moved)

    places = {node: node.setting for node in ancestors([*terms, *step.new]) if node.op == "input"}
    places |= schedule.locations | {node: ("exchange", 1 + k) for k, node in enumerate(laterals)}
    addresses = {}
    for node, location in places.items():
        if node.is_plane and node not in laterals:
            addresses[node] = function.at_unit(location)
        elif node.op in BARRIERS:
            addresses[node] = function.address(location, is_plane=False)
    stores = [(addresses[state], new) for state, new in moved.items()]
    is_stale = graph.apply("less", [0, 0])  # which is false
    for node, new in zip(barriers, terms, strict=True):
        old = node.args[0]
        if node.op == "lateral":
            change = "exchange", 1 + len(laterals) + laterals.index(node)
            stores.append((function.address(change, is_plane=False), new - old))
            stores.append((function.at_unit(schedule.sources[old]), new))
        elif node.op == "sum":
            stores.append((addresses[node], node + (new - old)))
        else:
            stores.append((addresses[node], node.call("maximum", new)))
            is_stale = is_stale | (old.equals(node) & (new < old))
    stores.append((function.address(("exchange", 0), is_plane=False), is_stale))
    known = {node: function.load_number(address) for node, address in addresses.items()}
    values = function.evaluate([node for _, node in stores], known)
    for (address, _), value in zip(stores, values, strict=True):
        function.store_number(address, value)
