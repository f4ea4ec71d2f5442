"""The graphs that a rollout's kernels compute, with its noise, clamps, resets, masks and turns.

A rollout has two stages. ``step`` goes from ``state`` to ``after``, which are neighbours on a tape,
or without gradients the same memory. ``show`` writes a frame's ``output``. Each has a stage for its
gradient, which reads the tape and computes the rest again. With an afferent kernel there is a third
stage, ``enter``, which makes a frame's ``drive`` from its ``input``.
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

from torchdnf.engine.codegen import lower
from torchdnf.engine.codegen.adjoint import adjoints
from torchdnf.engine.codegen.graph import Graph, Node, substituted
from torchdnf.engine.codegen.lower import Kind, Results, repeated
from torchdnf.engine.codegen.trace import STEP_SIZES, Structure
from torchdnf.engine.gpu import bayes


class Form(NamedTuple):
    """All that the source of a rollout's kernels depends on.

    Attributes:
        operands: the key and the kind of each that is a tensor. The equation's own have their
            places as keys. The others are ``"noise"``, ``"counts"``, ``"resets"``, and for a
            variable ``("fresh", index)``, ``("low", index)`` and ``("high", index)``.
        logs: the keys of those that the table holds as logarithms.
        floats: the keys of the operands that are plain numbers. One with the key
            ``("factor", key)`` multiplies the operand with that key.
        timed: the arrays that may differ from frame to frame.
        inputs: the layers of the input: none, one for all sublayers, or one for each.
        recorded: how many variables a frame shows. With none, it shows the field's output.
        turns: into how many blocks the units of a step are divided.
        has_own_times: whether the call sets the length of each step, which may then be zero.
    """

    structure: Structure | bayes.GpuFilterStructure
    operands: tuple[tuple[Hashable, Kind], ...]
    logs: tuple[Hashable, ...]
    floats: tuple[Hashable, ...]
    timed: frozenset[str]
    variables: int
    inputs: int
    recorded: int
    turns: int
    has_own_times: bool
    trains_input: bool
    trains_kernels: bool

    def arguments(self) -> list[str]:
        """The inputs that are in no array. ``done`` counts the steps that this frame has had."""
        return ["done", "turn", *[f"given_{index}" for index in range(len(self.floats))]]


class Stage(NamedTuple):
    """What a stage stores, and the sums that it must run for the gradient of their kernels."""

    results: Results
    effects: list[Node]


class GraphProgram:
    """The stages of a form, by name.

    Attributes:
        new, shown: the layers of the next state and of the output, from those of ``state``.
        drive: those of the input after the afferent kernel, from ``input``. Empty without one.
    """

    def __init__(self, form: Form) -> None:
        self.form = form
        graph = Graph()
        self._graph = graph
        self.kernels = list(form.structure.kernels())
        self._sublayers = form.structure.sublayers
        columns, self._trained = lower.columns(graph, tuple(kind for _, kind in form.operands))
        self._operands = {key: own for (key, _), own in zip(form.operands, columns, strict=True)}
        arguments = [graph.input(name, is_plane=False) for name in form.arguments()]
        self._done, self._turn, *floats = arguments
        self._operands |= {key: [node] for key, node in zip(form.floats, floats, strict=True)}
        for key, _ in form.operands:
            self._operands[key] = [self._restored(key, node) for node in self._operands[key]]
        self._state = self._layers("state", form.variables * self._sublayers)
        self._input = self._layers("input", form.inputs)
        self._trained += self._input if form.trains_input else []
        self._turns = repeated(self._layers("turns", self._sublayers), len(self._state))
        has_afferent = form.inputs > 0 and "afferent" in self.kernels
        self._drive = self._layers("drive", 1) if has_afferent else self._input

        before = self._after_reset(self._turn.equals(0))
        self._step = self._lowered(before)
        self.drive: list[Node] = [self._step.afferent] if has_afferent else []  # type: ignore[union-attr, list-item]
        self.new = self._stepped(before)
        self.shown = self._state[: form.recorded * self._sublayers]
        self.shown = self.shown or [self._lowered(self._state).output]

    @functools.cache  # noqa: B019
    def stage(self, name: str) -> Stage:
        if name == "show":
            return Stage(_stored("output", self.shown), [])
        if name == "step":
            return self._within_step(Stage(_stored("after", self.new), []))
        if name == "enter":
            return Stage(_stored("drive", self.drive), [])
        later = self._layers("state_adjoint", len(self._state))
        if name == "step_back":
            return self._within_step(self._back(self._seeds_of_step(later), self._state))
        if name == "enter_back":
            seeds = [*zip(self.drive, self._layers("drive_adjoint", len(self.drive)), strict=True)]
            return self._back(seeds, [])
        of_output = self._layers("output_adjoint", len(self.shown))
        seeds = [*zip(self.shown + self._state, of_output + later, strict=True)]
        return self._back(seeds, self._state)

    def _restored(self, key: Hashable, column: Node) -> Node:
        """An operand from what the table holds of it."""
        value = column.call("exp") if key in self.form.logs else column
        for factor in self._operands.get(("factor", key), []):
            value = factor * value
        return value

    def _layers(self, name: str, count: int) -> list[Node]:
        return [self._graph.input(name, layer) for layer in range(count)]

    def _of_variables(self, name: str) -> list[Any]:
        """An operand that each variable may have, for each layer of the state."""
        operands = [self._operands.get((name, k), [None]) for k in range(self.form.variables)]
        return [layer for own in operands for layer in repeated(own, self._sublayers)]  # type: ignore[arg-type]

    def _after_reset(self, when: Node | float) -> list[Node]:
        if "resets" not in self._operands:
            return self._state
        is_due = self._operands["resets"][0] & self._done.equals(0) & when
        return [*map(is_due.choose, self._of_variables("fresh"), self._state)]

    def _lowered(self, state: list[Node]) -> lower.Lowered | bayes.LoweredFilter:
        form = self.form
        count = self._sublayers
        drive = self._drive or [self._graph.apply("spread", [0])]
        if "noise" in self._operands:
            deviations = self._operands["noise"]
            white = self._layers("white", count)
            terms = zip(repeated(drive, count), repeated(deviations, count), white, strict=True)
            drive = [x + deviation * draw for x, deviation, draw in terms]
        places = sorted(key for key in self._operands if isinstance(key, int))
        operands = [self._operands[place] for place in places]
        if isinstance(form.structure, bayes.GpuFilterStructure):
            return bayes.LoweredFilter(form.structure, state, drive, operands)
        if form.turns > 1 and form.structure.integrator == "rk4":  # its trial steps move one block
            for place in range(STEP_SIZES, STEP_SIZES + form.variables):
                pairs = zip(repeated(operands[place], count), self._turns, strict=False)
                operands[place] = [size * turn.equals(self._turn) for size, turn in pairs]
        return lower.Lowered(form.structure, state, drive, operands)

    def _stepped(self, state: list[Node]) -> list[Node]:
        layers = []
        bounds = zip(self._of_variables("low"), self._of_variables("high"), strict=True)
        for old, new, turn, (low, high) in zip(
            state, self._step.new, self._turns, bounds, strict=True
        ):
            if low is not None:
                new = new.call("maximum", low, setting=0.5).call("minimum", high, setting=0.5)
            if self.form.turns > 1:
                new = turn.equals(self._turn).choose(new, old)
            if "counts" in self._operands:
                new = (self._done < self._operands["counts"][0]).choose(new, old)
            layers.append(new.as_plane())
        return layers

    def _seeds_of_step(self, later: list[Node]) -> list[tuple[Node, Node]]:
        """The tape tells the slope of a plain Euler step, which saves its lateral sums."""
        step = self._step
        is_plain = self.new == step.new and not self.form.has_own_times
        if is_plain and isinstance(step, lower.Lowered) and step.is_euler:
            return step.euler_seeds(later)
        return [*zip(self.new, later, strict=True)]

    def _back(self, seeds: list[tuple[Node, Node]], state: list[Node]) -> Stage:
        """It finds the adjoints of all that is trained, and replaces those of ``state``."""
        drive = self._drive if self.drive else []
        found, laterals = adjoints(seeds, [*state, *drive, *self._trained])
        zero = self._graph.apply("spread", [0])
        of_state = _stored("state_adjoint", [found.get(layer, zero) for layer in state])
        return Stage(lower.summed(found) | of_state, laterals if self.form.trains_kernels else [])

    def _within_step(self, stage: Stage) -> Stage:
        """The tape holds no state between two turns. Each unit moves once in a step, though, so it
        is as it will be after the step if its turn has passed, and otherwise as it was before."""
        if self.form.turns == 1:
            return stage
        after = self._layers("after", len(self._state))
        before = self._after_reset(1.0)
        now = {}
        for layer, state in enumerate(self._state):
            now[state] = (self._turns[layer] < self._turn).choose(after[layer], before[layer])
        results = substituted([*stage.results.values()], now)
        effects = substituted(stage.effects, now)
        return Stage(dict(zip(stage.results, results, strict=True)), effects)


program_of = functools.lru_cache(256)(GraphProgram)


def _stored(name: str, layers: list[Node]) -> Results:
    return {(name, index): layer.as_plane() for index, layer in enumerate(layers)}
