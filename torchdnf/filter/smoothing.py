"""A filter's beliefs in the light of later frames: of all of them, or of a fixed number.

The transposed filter runs from the future to the past, and the two beliefs are multiplied.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchdnf.core.backends import full_precision
from torchdnf.core.grid import with_axes
from torchdnf.core.modules import tensors
from torchdnf.engine.prepared import runner_of
from torchdnf.engine.protocol import Clip, Request, Timing
from torchdnf.filter.cell import NormalizedFieldCell, evidence

_BLOCK = 2**21  # numbers in the windows that are smoothed at once


def smoothed(cell: NormalizedFieldCell, past: Tensor, clip: Clip) -> Tensor:
    """From the ``(T, B, C, sublayers, *space)`` states of the causal filter to the outputs."""
    log_p = _joined(past, _future(cell, clip, last=False).flip(0), clip)
    mask, reset, _ = clip.timing or Timing()
    if mask is None:
        return log_p
    frames = torch.arange(len(mask), device=mask.device)[:, None]
    shown = frames * (mask if reset is None else mask | reset)
    for power in range((len(mask) - 1).bit_length()):  # a running maximum, which ONNX lacks
        shown = shown.maximum(shown[(frames[:, 0] - 2**power).clamp(min=0)])
    return log_p.gather(0, _per_frame(shown, log_p).expand_as(log_p))


class Lagged:
    """Holds a stream's frames back until each has ``lag`` later ones."""

    def __init__(self, cell: NormalizedFieldCell, lag: int) -> None:
        self._cell = cell
        self._lag = lag
        self._clip: Clip | None = None
        self._past = torch.empty(0)
        self._shown: Tensor | None = None

    def block(self, clip: Clip) -> int:
        """How many frames to add at a time."""
        return max(1, _BLOCK // ((self._lag + 1) * max(1, clip.x[0].numel())))

    def add(self, clip: Clip, past: Tensor) -> Iterator[Tensor]:
        """The outputs that these frames complete. ``past`` holds their causal states."""
        mask, reset, dt = clip.timing or Timing()
        every = torch.ones(past.shape[:2], dtype=torch.bool, device=past.device)
        timing = Timing(every if mask is None else mask, ~every if reset is None else reset, dt)
        # A copy, since the caller may fill the same tensors with the next chunk.
        clip = clip._replace(timing=timing).map(
            lambda t: t.expand(-1, past.shape[1], *t.shape[2:]).clone()
        )
        if self._clip is not None:
            old = [tuple(t.shape[1:]) for t in tensors(self._clip)]
            new = [tuple(t.shape[1:]) for t in tensors(clip)]
            if old != new:
                raise ValueError(
                    f"the chunks of a stream must be alike, with a velocity or a dt in all of them "
                    f"or in none. One has frames of {old}, and the next {new}"
                )
            clip = _after(self._clip, clip)
            past = torch.cat([self._past, past])
        self._clip = clip
        self._past = past
        yield from self._release(clip.length - self._lag, self._lag)

    def finish(self) -> Iterator[Tensor]:
        """The last frames, which have fewer later ones. Skipped frames fill their windows."""
        if (clip := self._clip) is not None and clip.length:
            self._clip = _after(clip, clip.map(torch.zeros_like))
            size = self.block(clip)
            for start in range(0, clip.length, size):
                yield from self._release(min(size, clip.length - start), clip.length - 1 - start)

    def _release(self, count: int, lag: int) -> Iterator[Tensor]:
        """The windows of the first ``count`` frames run side by side, as one batch."""
        if count <= 0 or (clip := self._clip) is None:
            return
        windows = clip.map(
            lambda t: t[: count + lag].unfold(0, lag + 1, 1).movedim(-1, 0).flatten(1, 2)
        )
        future = _future(self._cell, windows._replace(length=lag + 1), last=True)
        own = clip.map(lambda t: t[:count])
        past = self._past[:count]
        log_p = _joined(past, future.view(past.shape), own)
        assert own.timing is not None and own.timing.mask is not None
        is_new = _per_frame(own.timing.mask | own.timing.reset, log_p)  # type: ignore[operator]
        for frame, output in enumerate(log_p):  # a skipped frame repeats the one before
            if self._shown is not None:
                torch.where(is_new[frame], output, self._shown, out=output)
            self._shown = output
        self._shown = log_p[-1].clone()
        self._clip = clip.map(lambda t: t[count:])._replace(length=clip.length - count)
        self._past = self._past[count:]
        yield log_p


def _after(first: Clip, second: Clip) -> Clip:
    later = iter(tensors(second))
    both = first.map(lambda t: torch.cat([t, next(later)]))
    return both._replace(length=first.length + second.length)


def _future(cell: NormalizedFieldCell, clip: Clip, last: bool) -> Tensor:
    """The states of the transposed filter, from the last frame to the first."""
    backward = clip.map(lambda t: t.flip(0))
    mask, reset, dt = backward.timing or Timing()
    if backward.inputs or dt is not None:
        # The step into a frame undoes the motion of the taken frame that it comes from.
        frames = torch.arange(clip.length, device=clip.x.device)[:, None]
        source = (frames if mask is None else (frames * mask).cummax(0).values).roll(1, 0)

        def earlier(values: Tensor) -> Tensor:
            index, values = torch.broadcast_tensors(_per_frame(source, values), values)
            return values.gather(0, index)

        dt = None if dt is None else earlier(dt)
        backward = backward._replace(inputs={k: earlier(t) for k, t in backward.inputs.items()})
    if backward.timing is not None:
        # A sequence that starts at one frame is one that, in reverse, starts at the one before.
        backward = backward._replace(
            timing=Timing(mask, None if reset is None else reset.roll(1, 0), dt)
        )
    field, state = cell.describe_run(backward, None, "transposed")
    runner = runner_of(field, state, backward)
    return runner.run(state, backward, Request(last=last, keep="u"), None)[0]


def _joined(past: Tensor, future: Tensor, clip: Clip) -> Tensor:
    with full_precision(past.device):
        x = clip.x if clip.x.ndim == past.ndim else clip.x[:, :, :, None]
        x = evidence(x.to(past.dtype).flatten(0, 1)).view(x.shape)
        later = future - x  # both beliefs hold the frame's own evidence
        if clip.timing is not None and clip.timing.mask is not None:
            later = torch.where(_per_frame(clip.timing.mask, later), later, 0)
        log_p = (past + later).logsumexp(3)
        return log_p.flatten(3).log_softmax(3).view(log_p.shape)


def _per_frame(values: Tensor, like: Tensor) -> Tensor:
    return with_axes(values, like.ndim - 2)
