"""The kernels of a ring or a sheet, as a program that holds the whole field takes them.

A program builds each bell itself, from its height and its widths in the array ``bells``. All other
terms come as the lines that ``lateral`` describes, in the arrays ``rows`` and ``columns``. A dense
kernel has a term for each of its rows, which an impulse moves into place. A ring has no ``rows``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdnf.core.grid import Grid
from torchdnf.core.modules import replaced, tensors
from torchdnf.core.weights import Bell, Weights, resize, toeplitz_line
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.gpu.tables import Arrays, Table
from torchdnf.engine.recipe import History


class BellForm(NamedTuple):
    """What the source of a kernel has to know of a bell. Its numbers are layers of arrays.

    Attributes:
        scale, widths: in ``bells``. There is a width for each axis, and axes may share one.
        exponents: in ``exponents``, for each axis.
    """

    scale: int
    widths: tuple[int, ...]
    exponents: tuple[int, ...]
    normalize: bool
    is_trained: bool


class KernelForm(NamedTuple):
    """What the source has to know of a kernel. ``learns`` names its lines that are trained."""

    name: str
    bells: tuple[BellForm, ...]
    has_lines: bool
    learns: tuple[str, ...]


class KernelTerms:
    """Where the weights of some kernels come from. It depends on no parameter's value.

    Attributes:
        sizes: the numbers that a launch needs for them, by name.
        tables, operands: the array ``bells``, and what it is made of.
        wanted: the tensors of all other terms.
    """

    def __init__(self, kernels: dict[str, Weights], history: History, grid: Grid) -> None:
        self._history = history
        self._grid = grid
        self.operands: list[Operand] = []
        self._layers = 0
        self._exponents: dict[tuple[int, ...], Tensor] = {}
        self._others: list[Weights] = []
        self.sizes = {"height": grid.shape[0], "width": grid.shape[-1], "term_0": 0}
        for axis, size in enumerate(grid.shape):  # a ring's line repeats itself
            self.sizes[f"first_tap_{axis}"] = size - 1 if grid.circular[axis] else 0
        forms = []
        for index, (name, weights) in enumerate(kernels.items()):
            bells = tuple(self._add_bell(t.scale, t.bell) for t in weights.separable if t.bell)
            plain = tuple(term for term in weights.separable if term.bell is None)
            rest = Weights(plain, weights.dense)
            if rest.support:
                self._others.append(rest)
            self.sizes[f"term_{index + 1}"] = self.sizes[f"term_{index}"] + _count_terms(rest)
            forms.append(KernelForm(name, bells, bool(rest.support), _learned_lines(rest)))
        self.forms = tuple(forms)
        self.wanted = tensors(self._others)

        self._constants: Arrays = {}
        self.tables = {}
        if self.operands:
            self.tables["bells"] = Table(self.operands, grid, per_unit=False)
            lines = pad_sequence([*self._exponents.values()], batch_first=True)
            self._constants["exponents"] = lines[None, None, None]
        if self._others:
            self._prepare_lines()

    def arrays(self, values: list[Tensor]) -> Arrays:
        """All but ``bells``, from the values that the ``wanted`` tensors have now."""
        return self._constants | self._lines(values) if values else self._constants

    def _add_bell(self, scale: Tensor, bell: Bell) -> BellForm:
        grid = self._grid
        (first,) = self._add_operand(scale, 1)
        per_axis = bell.log_sigma.ndim == 2
        widths = self._add_operand(bell.log_sigma, grid.ndim if per_axis else 1)
        layers = []
        for axis, exponents in enumerate(bell.exponents):
            key = id(exponents), grid.shape[axis], grid.circular[axis]
            if key not in self._exponents:
                self._exponents[key] = _line_of_exponents(exponents, grid, axis)
            layers.append([*self._exponents].index(key))
        is_trained = _is_trained(scale, bell.log_sigma)
        widths = widths if per_axis else widths * grid.ndim
        return BellForm(first, tuple(widths), tuple(layers), bell.normalize, is_trained)

    def _add_operand(self, value: Tensor, layers: int) -> list[int]:
        origin = self._history.origin(value)
        if origin.factor == 1 and not origin.is_log:
            value = origin.base
        extent = (1, 1, value.numel() // layers, layers, *[1] * self._grid.ndim)
        self.operands.append(Operand(value, extent))
        self._layers += layers
        return [*range(self._layers - layers, self._layers)]

    def _prepare_lines(self) -> None:
        """Rows that are all zero are left out of the sums, unless they have a gradient."""
        grid = self._grid
        self._impulses = {}
        needed = []
        sheets = self._others if grid.ndim == 2 else []  # a ring's terms are added up
        for weights in sheets:
            needed += [(len(weights.separable), True)]
            for taps in weights.dense:
                count = taps.shape[1]
                self._impulses[count] = torch.eye(count, dtype=grid.dtype, device=grid.device)[None]
                needed += [(count, _is_trained(taps) and not self._history.is_rectified(taps))]
        if needed:
            flags = [torch.full((count,), flag, device=grid.device) for count, flag in needed]
            self._constants["used"] = torch.cat(flags).view(1, 1, 1, -1, 1)
        if grid.ndim == 2 and not any(weights.separable for weights in self._others):
            impulses = [self._impulses[taps.shape[1]] for taps in self.wanted]
            self._constants["rows"] = _joined(impulses, grid, 0)
        self._skips = not all(flag for _, flag in needed)

    def _lines(self, values: list[Tensor]) -> Arrays:
        grid = self._grid
        others = replaced(self._others, dict(zip(map(id, self.wanted), values, strict=True)))
        by_axis: list[list[Tensor]] = [[] for _ in grid.shape]
        for weights in others:
            if grid.ndim == 1:
                by_axis[0].append(weights.local_taps(weights.support)[:, None])
                continue
            for term in weights.separable:
                by_axis[0].append(term.profiles[0][:, None])
                by_axis[1].append((term.scale[:, None] * term.profiles[1])[:, None])
            for taps in weights.dense:
                by_axis[0].append(self._impulses[taps.shape[1]])
                by_axis[1].append(taps)
        names = ["rows", "columns"] if grid.ndim == 2 else ["columns"]
        arrays = {
            name: _joined(by_axis[axis], grid, axis)
            for axis, name in enumerate(names)
            if name not in self._constants
        }
        if self._skips:
            arrays["used"] = self._constants["used"] | arrays["columns"].any(4, keepdim=True)
        return arrays


def _count_terms(weights: Weights) -> int:
    """A ring's terms are added up beforehand."""
    if len(weights.support) == 1:
        return 1
    return len(weights.separable) + sum(taps.shape[1] for taps in weights.dense)


def _is_trained(*trees: object) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors(trees))


def _learned_lines(weights: Weights) -> tuple[str, ...]:
    rows = [term.profiles[:-1] for term in weights.separable]
    columns = [(term.scale, term.profiles[-1]) for term in weights.separable], weights.dense
    return tuple(name for name, own in (("rows", rows), ("columns", columns)) if _is_trained(own))


def _line_of_exponents(exponents: Tensor, grid: Grid, axis: int) -> Tensor:
    taps = torch.stack([exponents, torch.ones_like(exponents)])
    line, is_tap = toeplitz_line(taps, grid.shape[axis], grid.circular[axis])
    return line.masked_fill(is_tap == 0, -math.inf)


def _joined(profiles: Sequence[Tensor], grid: Grid, axis: int) -> Tensor:
    """From ``(C or 1, terms, taps)`` profiles to one array of all their lines."""
    whole = profiles[0]
    if len(profiles) > 1:
        channels = max(len(each) for each in profiles)
        support = (max(each.shape[2] for each in profiles),)
        whole = torch.cat([resize(each, support).expand(channels, -1, -1) for each in profiles], 1)
    lines = toeplitz_line(whole.flatten(0, 1), grid.shape[axis], grid.circular[axis])
    return lines.contiguous().view(1, 1, *whole.shape[:2], -1)
