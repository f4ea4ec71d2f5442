"""Layers that run a cell over time."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.utils.checkpoint
from torch import Tensor, nn
from torch.utils._pytree import tree_map, tree_map_only

from torchdnf.core import checks
from torchdnf.fields import health
from torchdnf.fields.cell import Cell
from torchdnf.fields.rollout import Rollout, is_transparent
from torchdnf.fields.state import tensors

# Elements of drive that the compiled loop takes at a time, so that memory stays constant.
_CHUNK = 2**19


class _Clip(NamedTuple):
    """A cell's inputs over time. ``xs`` is a tensor, a tree of tensors, or ``None``."""

    xs: Any
    inputs: dict[str, Any]
    length: int

    def map(self, function: Callable[[Tensor], Tensor]) -> tuple[Any, dict[str, Any]]:
        return tree_map_only(Tensor, function, (self.xs, self.inputs))

    def frame(self, time: int) -> tuple[Any, dict[str, Any]]:
        if isinstance(self.xs, Tensor) and not self.inputs:
            return self.xs[time], {}
        return self.map(lambda t: t[time])

    def split(self, size: int) -> Iterator["_Clip"]:
        if size >= self.length:
            yield self
            return
        # One split, not many slices: each slice's gradient would be as large as the whole.
        pieces = iter(zip(*(t.split(size) for t in tensors(self.xs, self.inputs)), strict=True))
        for start in range(0, self.length, size):
            part = iter(next(pieces, ()))
            yield _Clip(*self.map(lambda _: next(part)), min(size, self.length - start))  # noqa: B023

    def frames(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        for piece in self.split(1024):
            if isinstance(piece.xs, Tensor) and not piece.inputs:
                yield from ((x, {}) for x in piece.xs.unbind())
            else:
                yield from (single.frame(0) for single in piece.split(1))


class Recurrent(nn.Module):
    """Run a cell over a sequence.

    Args:
        cell: a ``Cell``, or any module that maps ``(x, state)`` to ``(output, state)``.
        steps: the steps for which each frame is held.
        batch_first: sequences are ``(B, T, ...)`` and not ``(T, B, ...)``.
        record: ``"all"`` frames, the ``"last"`` one alone, or a function of each frame's output,
            such as a decoder. The last two keep no history of the field.
        checkpoint: recompute in the backward pass, so that memory grows as the square root of the
            number of steps.
        check_finite: raise at the end if the field diverged, and warn if its steps overshoot.
            ``"auto"`` checks only plain calls on the CPU, where it costs no synchronization.

    Shape:
        - Input: ``(T, B, C, *space)``, or ``None`` with ``length=``. Keyword tensors are sliced
          along time too, and passed to the cell.
        - Output: ``(T, B, C, *space)``, without ``T`` for ``record="last"``, and the last state.

    Examples:
        >>> layer = dnf.Recurrent(dnf.FieldCell(), steps=5, record=lambda r: dnf.decode(r, ndim=2))
        >>> positions, state = layer(torch.rand(20, 4, 1, 16, 16))
        >>> positions.shape
        torch.Size([20, 4, 1, 2])
    """

    def __init__(
        self,
        cell: nn.Module,
        steps: int = 1,
        batch_first: bool = False,
        record: str | Callable[[Any], Any] = "all",
        checkpoint: bool = False,
        check_finite: bool | str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(cell, nn.Module):
            raise TypeError(f"cell must be a module, got {cell!r}")
        if check_finite not in (True, False, "auto"):
            raise ValueError(f"check_finite must be True, False or 'auto', got {check_finite!r}")
        self.cell = cell
        self.steps = checks.whole("steps", steps)
        self.batch_first = batch_first
        self.record = (
            record if callable(record) else checks.one_of("record", record, ("all", "last"))
        )
        self.checkpoint = checkpoint
        self.check_finite = check_finite

    def forward(
        self,
        xs: Any = None,
        state: Any = None,
        *,
        length: int | None = None,
        generator: torch.Generator | None = None,
        **inputs: Any,
    ) -> tuple[Any, Any]:
        clip, start = self._clip(xs, inputs, length), state
        if self.checkpoint and torch.is_grad_enabled():
            outputs, state = self._run_checkpointed(clip, state, generator)
        else:
            outputs, state = self._run(clip, state, generator, self.steps)
        self._check(clip, start, state)
        if self.record == "last":
            return tree_map_only(Tensor, lambda t: t[-1], outputs), state
        if self.batch_first:
            outputs = tree_map_only(Tensor, lambda t: t.transpose(0, 1), outputs)
        return outputs, state

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def _clip(self, xs: Any, inputs: dict[str, Any], length: int | None) -> _Clip:
        axes = "batch, time" if self.batch_first else "time, batch"
        if not (xs is None or isinstance(xs, Tensor | dict)):
            raise TypeError(f"Recurrent expects a ({axes}, ...) tensor, got {type(xs).__name__}")
        if isinstance(self.cell, Cell) and isinstance(xs, Tensor) and xs.ndim < self.cell.ndim + 3:
            raise ValueError(
                f"Recurrent expects ({axes}, channels, *space) with {self.cell.ndim} spatial axes, "
                f"got {tuple(xs.shape)}; to hold a single input use Settle"
            )
        clip = _Clip(xs, {name: value for name, value in inputs.items() if value is not None}, 0)
        if any(t.ndim < 1 + self.batch_first for t in tensors(clip)):
            raise ValueError(f"Recurrent slices every tensor along time, so each is ({axes}, ...)")
        if self.batch_first:
            clip = _Clip(*clip.map(lambda t: t.transpose(0, 1)), 0)
        lengths = [t.shape[0] for t in tensors(clip)]
        lengths += [] if length is None else [checks.whole("length", length)]
        if not lengths:
            raise ValueError("Recurrent needs length= when there is no input")
        if lengths[0] == 0 or any(other != lengths[0] for other in lengths):
            raise ValueError(f"the inputs need one length in time, of at least 1, got {lengths}")
        return clip._replace(length=lengths[0])

    def _run(
        self, clip: _Clip, state: Any, generator: torch.Generator | None, steps: int
    ) -> tuple[Any, Any]:
        """The recorded outputs, time first, and the last state."""
        rollout, state = self._prepare(clip, state, generator)
        if rollout is not None and rollout.runs_frames:
            return self._run_compiled(rollout, clip, state, steps)
        kept: list[Any] = []
        for output, state in self._frames(rollout, clip, state, generator, steps):  # noqa: B007, B020
            if self.record == "last":
                kept.clear()
            kept.append(self.record(output) if callable(self.record) else output)
        return _joined(torch.stack, kept), state

    def _unroll(self, xs: Any) -> Iterator[tuple[Any, Any]]:
        """The output and the state after each frame, from rest."""
        clip = self._clip(xs, {}, None)
        rollout, state = self._prepare(clip, None, None)
        return self._frames(rollout, clip, state, None, self.steps)

    def _prepare(
        self, clip: _Clip, state: Any, generator: torch.Generator | None
    ) -> tuple[Rollout | None, Any]:
        if not is_transparent(self.cell):
            return None, state
        x, inputs = clip.frame(0)
        return self.cell._begin(x, state, inputs, generator)  # type: ignore[operator]

    def _frames(
        self,
        rollout: Rollout | None,
        clip: _Clip,
        state: Any,
        generator: torch.Generator | None,
        steps: int,
    ) -> Iterator[tuple[Any, Any]]:
        seeded = {} if generator is None else {"generator": generator}
        for x, inputs in clip.frames():
            if rollout is not None:
                output, state = rollout.frame(x, state, inputs, steps)
            else:
                for _ in range(steps):
                    output, state = self.cell(x, state, **inputs, **seeded)
            yield output, state

    def _run_compiled(
        self, rollout: Rollout, clip: _Clip, state: Any, steps: int
    ) -> tuple[Any, Any]:
        size = max(1, _CHUNK // state.u.numel())
        if not callable(self.record) and all(t.stride(0) == 0 for t in tensors(clip)):
            size = _CHUNK // (steps * len(state.u)) + 1  # a held frame takes no room, but seeds do
        kept = {"all": clip.length, "last": 1}.get(str(self.record), min(size, clip.length))
        outputs, recorded = rollout.empty_outputs(state, kept), []
        for index, piece in enumerate(clip.split(size)):
            start = index * size if self.record == "all" else 0
            out = outputs[start : start + piece.length]
            state = rollout.frames(piece.xs, state, piece.inputs, piece.length, steps, out)
            if callable(self.record):
                frames = rollout.finish(out, state)[0]
                recorded.append(_joined(torch.stack, [self.record(frame) for frame in frames]))
        outputs, state = rollout.finish(outputs, state)
        return _joined(torch.cat, recorded) if recorded else outputs, state

    def _run_checkpointed(
        self, clip: _Clip, state: Any, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        span = math.isqrt(clip.length * self.steps)
        kept: list[Any] = []
        for piece in clip.split(max(1, span // self.steps)):
            for done in range(0, self.steps, span):
                outputs, state = self._segment(
                    piece, state, generator, min(span, self.steps - done)
                )
            if self.record == "last":
                kept.clear()
            kept.append(outputs)
        return _joined(torch.cat, kept), state

    def _segment(
        self, clip: _Clip, state: Any, generator: torch.Generator | None, steps: int
    ) -> tuple[Any, Any]:
        # torch replays its global random stream when it recomputes, but not a generator of ours.
        before = None if generator is None else generator.clone_state()
        unused = [generator]

        def run(*_: Tensor) -> tuple[Any, Any]:
            source = unused.pop() if unused else before and before.clone_state()
            return self._run(clip, state, source, steps)

        return torch.utils.checkpoint.checkpoint(run, *tensors(clip, state), use_reentrant=False)

    def _check(self, clip: _Clip, start: Any, state: Any) -> None:
        automatic = self.check_finite == "auto"
        if not (checks.is_eager_cpu(*tensors(state)) if automatic else self.check_finite):
            return
        health.require_finite(self.cell, state, (clip, start))
        if isinstance(self.cell, Cell) and is_transparent(self.cell):
            x, inputs = clip.frame(-1)
            health.warn_if_stiff(self.cell, x, state, inputs, clip.length * self.steps)


class Settle(nn.Module):
    """Hold an input for some steps from rest, and return the rate: a field as a feed-forward layer.

    Args:
        cell: the field.
        steps: how many steps it takes.
        checkpoint, check_finite: as for ``Recurrent``.

    Shape:
        - Input and output: ``(B, C, *space)``.

    Examples:
        >>> model = nn.Sequential(nn.Conv2d(3, 8, 3), dnf.Settle(dnf.FieldCell(channels=8)))
        >>> model(torch.rand(2, 3, 16, 16)).shape
        torch.Size([2, 8, 14, 14])
    """

    def __init__(
        self,
        cell: nn.Module,
        steps: int = 8,
        *,
        checkpoint: bool = False,
        check_finite: bool | str = "auto",
    ) -> None:
        super().__init__()
        self.cell, self.steps = cell, steps
        self.checkpoint, self.check_finite = checkpoint, check_finite
        self._recurrent()

    def forward(self, x: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        if isinstance(self.cell, Cell):
            self.cell._state_shape(x)
        held = tree_map_only(Tensor, lambda t: t[None], x)
        output: Tensor = self._recurrent().forward(held, generator=generator)[0]
        return output

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def _recurrent(self) -> Recurrent:
        return Recurrent(self.cell, self.steps, False, "last", self.checkpoint, self.check_finite)


def _joined(join: Callable[[list[Tensor]], Tensor], trees: list[Any]) -> Any:
    if isinstance(trees[0], Tensor):
        return join(trees)
    return tree_map(lambda *leaves: join([torch.as_tensor(leaf) for leaf in leaves]), *trees)
