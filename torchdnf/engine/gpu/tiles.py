"""Writes the stages of a program for a field that lies in one tile, in registers.

A plane is then a variable of the source, a reduction is a sum over the tile, and a lateral sum is a
call of ``lateral``'s functions. So a stage needs no passes.
"""

from collections.abc import Iterable

from torchdnf.engine.codegen.emit_triton import Source, Variable
from torchdnf.engine.codegen.graph import LATERALS, REDUCTIONS, Node, ancestors
from torchdnf.engine.codegen.schedule import Location
from torchdnf.engine.gpu.program import GraphProgram, Stage
from torchdnf.engine.gpu.terms import BellForm, KernelForm
from torchdnf.engine.gpu.tiling import Tiling


class Tile(Source):
    """Its lines count on the arrays of a ``KernelTerms``, and on the array ``room``.

    Args:
        learns: whether the kernels' gradients are wanted.

    Attributes:
        held: the variable of each layer that stays in registers.
        room: how many lines of scratch memory each field needs.
        sizes: the names of the numbers that the lines count on.
    """

    def __init__(
        self, program: GraphProgram, kernels: tuple[KernelForm, ...], tiling: Tiling, learns: bool
    ) -> None:
        super().__init__(program.form.arguments())
        self.held: dict[Location, str] = {}
        self.room = 0
        self.sizes = [
            "height",
            "width",
            *[f"first_tap_{axis}" for axis in range(len(tiling.shape))],
        ]
        self.sizes += [f"term_{index}" for index in range(len(kernels) + 1)]
        for name in {"input", "numbers", "planes"} - program.form.timed:
            del self.times[name], self.times[f"{name}_adjoint"]
        self.zeros = f"tl.zeros({tiling.shape}, tl.float32)"
        self._kernels = {kernel.name: (index, kernel) for index, kernel in enumerate(kernels)}
        self._tiling = tiling
        self._learns = learns
        self._bells = [bell for kernel in kernels for bell in kernel.bells]
        for bell in self._bells:
            for layer in dict.fromkeys([bell.scale, *bell.widths]):
                self.hold(("bells", layer), f"tl.load({self.address(('bells', layer))})")
                if learns and bell.is_trained:
                    self.hold(("bells_adjoint", layer), "tl.cast(0.0, tl.float32)")

    def hold(self, location: Location, text: str) -> None:
        """Set the variable of that layer, from which the stages take it from now on."""
        name = self.held.setdefault(location, "{}_{}".format(*location))
        self.write(f"{name} = {text}")

    def hold_state(self, layers: int) -> None:
        """Load the array ``start``. A step then replaces the state by the one after it."""
        for layer in range(layers):
            self.hold(("state", layer), self.fetch(("start", layer)))
            self.held["after", layer] = self.held["state", layer]

    def fetch(self, location: Location) -> str:
        """The expression for a plane in memory."""
        return f"tl.load({self.address(location)} + unit, inside, 0.0)"

    def store(self, location: Location, text: str) -> None:
        self.write(f"tl.store({self.address(location)} + unit, {text}, inside)")

    def run(self, stage: Stage) -> None:
        """A plane replaces what its location had, and a number is added to it."""
        values: dict[Node, Variable] = {}

        def value_of(node: Node) -> Variable:
            """An input is loaded only when it is needed, so that it takes no register before."""
            if node not in values:
                name = self.held.get(node.setting)
                values[node] = Variable(self, name) if name else self.load(node, node.setting)
            return values[node]

        effects = [node for node in stage.effects if self._is_trained(node.setting)]
        for node in ancestors([*stage.results.values(), *effects]):
            if node.op in LATERALS:
                index, kernel = self._kernels[node.setting]
                args = [self._inside(value_of(arg)) for arg in node.args]
                values[node] = self._lateral(index, kernel, *args)
            elif node.op in REDUCTIONS:
                values[node] = self.reduce(node.op, value_of(node.args[0]))
            elif node.op != "input":
                values[node] = self.compute(node, [*map(value_of, node.args)])

        # All results are named before the first is assigned, since one may be another's old value.
        results = {}
        for location, node in stage.results.items():
            value = value_of(node)
            results[location] = self._inside(value) if node.is_plane else value.real
        for location, node in stage.results.items():
            if not node.is_plane:
                self.write(f"{self.held[location]} += {results[location]}")
            elif location in self.held:
                self.hold(location, results[location])
            else:
                self.store(location, results[location])

    def spread(self, kernel: str, variable: str) -> Variable:
        """The lateral sum of a plane that is zero in its padding."""
        return self._lateral(*self._kernels[kernel], variable)

    def finish(self) -> None:
        """Store the gradients of the kernels."""
        for location, name in self.held.items():
            if location[0] == "bells_adjoint":
                self.write(f"tl.store({self.address(location)}, {name})")

    def _lateral(self, index: int, kernel: KernelForm, given: str, source: str = "") -> Variable:
        """The sum of the plane ``given``. With a ``source``, ``given`` is the gradient of a sum."""
        raise NotImplementedError

    def _inside(self, value: Variable) -> str:
        return self.assign(f"tl.where(inside, {value.real}, 0.0)").real

    def _is_trained(self, name: str) -> bool:
        _, kernel = self._kernels[name]
        return self._learns and (bool(kernel.learns) or any(b.is_trained for b in kernel.bells))

    def _new_line(self) -> str:
        """The address of scratch memory for one."""
        self.room += 1
        return self.address(("room", self.room - 1))

    def _bell_along(self, bell: BellForm, axis: int, size: str) -> tuple[str, str]:
        """The variables of its line and of that line's slope."""
        exponents = self.address(("exponents", bell.exponents[axis]))
        width = self.held["bells", bell.widths[axis]]
        length = 2 * self._tiling.shape[axis]
        options = f"{size}, first_tap_{axis}, {bell.normalize}, {length}"
        line, slope = self._unpack(f"bell({exponents}, {width}, {options})", 2)
        return line, slope

    def _unpack(self, call: str, count: int) -> list[str]:
        """A variable for each of a call's results. Triton 3.2 cannot index a tuple."""
        names = [f"v{len(self.lines)}_{index}" for index in range(count)]
        self.write(f"{', '.join(names)} = {call}")
        return names

    def _add_to_bell(self, bell: BellForm, of_scale: str, of_widths: Iterable[str]) -> None:
        """From the gradients that it would have with a height of 1."""
        self.write(f"bells_adjoint_{bell.scale} += {of_scale}")
        for layer, gradient in zip(bell.widths, of_widths, strict=True):
            self.write(f"bells_adjoint_{layer} += bells_{bell.scale} * {gradient}")


class SheetTile(Tile):
    """Each bell's lines are built once, in scratch memory, and its matrices are read from there."""

    def __init__(
        self, program: GraphProgram, kernels: tuple[KernelForm, ...], tiling: Tiling, learns: bool
    ) -> None:
        super().__init__(program, kernels, tiling, learns)
        self.write(f"row = tl.arange(0, {tiling.shape[0]})[:, None]")
        self.write(f"column = tl.arange(0, {tiling.shape[1]})[None, :]")
        self.write("unit = row * width + column")
        self.write("inside = (row < height) & (column < width)")
        # For each bell and axis, the expressions for its matrix and for that matrix's slope.
        self._matrices = {bell: self._build(bell) for bell in self._bells}
        if tiling.holds_bells:
            for bell, texts in self._matrices.items():
                self._matrices[bell] = self._loaded(texts)

    def _build(self, bell: BellForm) -> list[str]:
        """The expressions for its two matrices, and then for their slopes if those are needed."""
        count = 2 if self._learns and bell.is_trained else 1
        built: dict[tuple[int, int], list[str]] = {}
        keys = [*zip(bell.widths, bell.exponents, strict=True)]
        for axis, size in enumerate(("height", "width")):
            if keys[axis] in built:  # the axes are alike
                continue
            side = self._tiling.shape[axis]
            built[keys[axis]] = []
            for line in self._bell_along(bell, axis, size)[:count]:
                address = self._new_line()
                self.write(f"tl.store({address} + tl.arange(0, {2 * side}), {line})")
                built[keys[axis]].append(f"matrix({address}, {size}, {side}, 1)")
        return [built[key][order] for order in range(count) for key in keys]

    def _loaded(self, texts: list[str]) -> list[str]:
        if texts[0].isidentifier():
            return texts
        # Without a barrier the compiler would load them once, and keep them in shared memory.
        self.write("tl.debug_barrier()")
        names = {text: self.assign(text).real for text in dict.fromkeys(texts)}
        return [names[text] for text in texts]

    def _lateral(self, index: int, kernel: KernelForm, given: str, source: str = "") -> Variable:
        precision = repr(self._tiling.precision)
        parts = []
        if kernel.has_lines:
            lines = [self.address((name, 0)) for name in ("rows", "columns", "used")]
            rest = f"{', '.join(lines)}, term_{index}, term_{index + 1}, height, width, {precision}"
            if source:
                learned = kernel.learns if self._learns else ()
                of_lines = [
                    self.address((f"{name}_adjoint", 0)) if name in learned else "None"
                    for name in ("rows", "columns")
                ]
                text = f"terms_back({given}, {source}, {', '.join(of_lines)}, {rest})"
            else:
                text = f"terms_sum({given}, {rest})"
            parts.append(self.assign(text).real)
        for bell in kernel.bells:
            matrices = self._matrices[bell]
            if source and self._learns and bell.is_trained:
                matrices = self._loaded(matrices)
                text = f"bell_learn({given}, {source}, {', '.join(matrices)}, {precision})"
                unscaled, of_scale, *of_widths = self._unpack(text, 4)
                self._add_to_bell(bell, of_scale, of_widths)
            else:
                matrices = self._loaded(matrices[:2])
                unscaled = f"term_sum({given}, {', '.join(matrices)}, {precision})"
            parts.append(self.assign(f"bells_{bell.scale} * {unscaled}").real)
        return self.assign(" + ".join(parts))


class RingTile(Tile):
    """Each kernel's terms are added up once, into one line in scratch memory."""

    def __init__(
        self, program: GraphProgram, kernels: tuple[KernelForm, ...], tiling: Tiling, learns: bool
    ) -> None:
        super().__init__(program, kernels, tiling, learns)
        (side,) = tiling.shape
        self.write(f"unit = tl.arange(0, {side})")
        self.write("inside = unit < width")
        self.write(f"offset = tl.arange(0, {2 * side})")
        self.write("on_line = offset < 2 * width - 1")
        self._rings = self._new_line()
        self._lines = [self._new_line() for _ in kernels]
        self._of_lines = [self._new_line() for _ in kernels]
        for index, kernel in enumerate(kernels):
            parts = [
                f"bells_{b.scale} * {self._bell_along(b, 0, 'width')[0]}" for b in kernel.bells
            ]
            if kernel.has_lines:
                parts.append(f"tl.load({self._given_line('columns', index)}, on_line, 0.0)")
            self.write(f"tl.store({self._lines[index]} + offset, {' + '.join(parts)})")
            if self._is_trained(kernel.name):
                self.write(f"tl.store({self._of_lines[index]} + offset, 0.0)")

    def finish(self) -> None:
        for name, (index, kernel) in self._kernels.items():
            if not self._is_trained(name):
                continue
            self.write("tl.debug_barrier()")
            of_line = self.assign(f"tl.load({self._of_lines[index]} + offset)").real
            if kernel.learns:
                address = self._given_line("columns_adjoint", index)
                self.write(f"tl.store({address}, {of_line}, on_line)")
            for bell in kernel.bells:
                if bell.is_trained:
                    line, slope = self._bell_along(bell, 0, "width")
                    of_width = f"tl.sum({of_line} * {slope})"
                    self._add_to_bell(bell, f"tl.sum({of_line} * {line})", [of_width])
        super().finish()

    def _given_line(self, array: str, index: int) -> str:
        return f"{self.address((array, 0))} + term_{index} * {array}_layer + offset"

    def _lateral(self, index: int, kernel: KernelForm, given: str, source: str = "") -> Variable:
        if source and self._is_trained(kernel.name):
            of_line = self._of_lines[index]
            self.write(f"ring_learn({given}, {source}, {self._rings}, {of_line}, width)")
        sign = -1 if source else 1
        return self.assign(f"ring_sum({given}, {self._rings}, {self._lines[index]}, width, {sign})")


def tile_for(
    program: GraphProgram, kernels: tuple[KernelForm, ...], tiling: Tiling, learns: bool = False
) -> Tile:
    kind = RingTile if len(tiling.shape) == 1 else SheetTile
    return kind(program, kernels, tiling, learns)
