"""A field as a Bayes filter over a sequence."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks, guards
from torchdnf.core.modules import in_kind, one_node
from torchdnf.core.parameters import PerAxis
from torchdnf.core.resetting import Device, Resettable
from torchdnf.engine import gaps, health
from torchdnf.engine.prepared import runner_of
from torchdnf.engine.protocol import Clip, Request, Timing
from torchdnf.fields.state import FieldState
from torchdnf.filter import smoothing
from torchdnf.filter.best_path import best_path
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.layers.rollout import check_options, clip_of, roll_out


class FieldFilter(Resettable):
    """From noisy evidence about a position in each frame to a belief that follows it over time.

    It is an exact filter for a hidden Markov model whose few parameters, the motion, are learned.
    Put it behind any encoder that gives a logit for each place. ``NormalizedFieldCell`` has the
    equation, and is this layer's ``cell``.

    Args:
        ndim, sigma, sublayers, boundary, channels, backend, shape: as for ``NormalizedFieldCell``.
            ``sigma`` is about how many cells the target moves in a frame.
        bidirectional: each output also uses the later frames of the same call: the exact smoother.
        batch_first: sequences are ``(B, T, ...)`` and not ``(T, B, ...)``.
        check_finite: raise if a frame has NaN, ``+inf`` or no possible unit. ``"auto"`` skips
            traced calls. On a GPU it waits once.

    Shape:
        - Input: logits, ``(T, B, C, *space)``, or ``(T, B, C, sublayers, *space)`` to give each
          sublayer its own. Zeros are a missing observation, and ``-inf`` rules a unit out.
        - ``mask``, ``reset``: ``(T, B)`` booleans, as for ``Recurrent``.
        - ``velocity``: in cells per unit of time, ``(T, B, ndim)``, ``(T, B, C, ndim)``, or
          ``(T, B, C, ndim, *space)`` where it differs from place to place. Axes of size 1
          broadcast. It moves the belief before that frame's evidence.
        - ``dt``: ``(T, B)``, the time since the frame before, which is 1 by default. It scales the
          velocity, the sublayers' shifts and variances, and the chances of a switch and of a jump.
          One above 4 counts as that many frames, of which only the last has evidence.
        - Output: log probabilities, ``(T, B, C, *space)``, and the state from which a stream goes
          on. In a two-way filter too, that state knows the past only.

    Examples:
        >>> logits = torch.zeros(6, 1, 1, 40)
        >>> logits[0, ..., 10] = logits[1, ..., 11] = logits[2, ..., 12] = 20  # then out of sight
        >>> log_p, state = dnf.FieldFilter(ndim=1)(logits)
        >>> bool(dnf.decode(log_p.exp(), ndim=1)[-1] > 12.5)  # it has kept moving
        True
    """

    def __init__(
        self,
        ndim: int | None = None,
        sigma: PerAxis = 1.0,
        sublayers: int | None = None,
        bidirectional: bool = False,
        boundary: str | Sequence[str] = "circular",
        channels: int | None = None,
        batch_first: bool = False,
        *,
        backend: str = "auto",
        shape: Sequence[int] | None = None,
        check_finite: bool | str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.cell = NormalizedFieldCell(
            ndim,
            sigma,
            sublayers,
            boundary,
            channels,
            backend=backend,
            shape=shape,
            device=device,
            dtype=dtype,
        )
        check_options(self.cell, 1, check_finite)
        self.bidirectional = bool(bidirectional)
        self.batch_first = bool(batch_first)
        self.check_finite = check_finite

    @one_node
    def forward(
        self,
        logits: Tensor,
        state: FieldState | None = None,
        *,
        mask: Tensor | None = None,
        reset: Tensor | None = None,
        velocity: Tensor | None = None,
        dt: Tensor | None = None,
    ) -> tuple[Tensor, FieldState]:
        """Returns the log probability of each place in each frame, and the last state."""
        clip = self._clip(logits, state, mask, reset, velocity, dt)
        request = Request(keep="u", smooth=True) if self.bidirectional else Request()
        with guards.together():
            log_p, last = roll_out(self.cell, clip, state, request, None, self.check_finite)
            if log_p.ndim > last.u.ndim:  # the causal states, from a runner that cannot smooth
                log_p = smoothing.smoothed(self.cell, log_p, clip)
        return self._as_given(in_kind(log_p, logits, self)), last

    def log_likelihood(
        self,
        logits: Tensor,
        state: FieldState | None = None,
        *,
        mask: Tensor | None = None,
        reset: Tensor | None = None,
        velocity: Tensor | None = None,
        dt: Tensor | None = None,
    ) -> Tensor:
        """``(T, B, C)``: the logarithm of how likely each frame is, given the frames before it.

        That is the sum of the predicted belief times ``exp(logits)``. So if the logits are the
        log-likelihoods of an observation at each place, the sum over time is that of the whole
        sequence, and can be maximised with no labels. A skipped frame gives 0.
        """
        clip = self._clip(logits, state, mask, reset, velocity, dt)
        with guards.together():
            field, start = self.cell.describe_run(clip, state, "unnormalized")
            masses, _ = runner_of(field, start, clip).run(start, clip, Request(), None)
            top = clip.x.detach().flatten(3).amax(3)  # which the step takes off the logits
            found = masses.flatten(3).logsumexp(3) + top
            if clip.timing is not None and clip.timing.mask is not None:
                found = torch.where(clip.timing.mask[..., None], found, 0)
            if self.check_finite:
                health.guard(self.cell, found, clip, state)
        return self._as_given(found)

    def best_path(
        self,
        logits: Tensor,
        state: FieldState | None = None,
        *,
        mask: Tensor | None = None,
        reset: Tensor | None = None,
        velocity: Tensor | None = None,
        dt: Tensor | None = None,
    ) -> Tensor:
        """``(T, B, C, ndim)`` whole cells: the likeliest path given all frames (Viterbi's).

        It is the best sequence of places and sublayers, of which the places are returned. It has no
        gradient, and is found on the CPU.
        """
        clip = self._clip(logits, state, mask, reset, velocity, dt)
        if not gaps.has_gaps(clip):
            return self._as_given(best_path(self.cell, clip, state))
        clip, ends = gaps.divided(clip)
        return self._as_given(best_path(self.cell, clip, state)[ends])

    @torch.no_grad()
    def stream(
        self,
        chunks: Iterable[Tensor | Mapping[str, Any]],
        lag: int = 8,
        state: FieldState | None = None,
    ) -> Iterator[Tensor]:
        """Smooth a sequence of any length in constant memory, without gradients.

        It yields chunks of log probabilities that hold every frame once, in order. Each frame has
        seen ``lag`` later ones, or all that there are, however the input is cut into chunks.

        Args:
            chunks: logits, or dictionaries with ``"logits"`` and any of ``"mask"``, ``"reset"``,
                ``"velocity"`` and ``"dt"``.
            lag: 0 gives the causal filter. A frame takes ``lag + 2`` steps.
            state: to start from.

        Examples:
            >>> chunks = torch.randn(100, 1, 1, 30).split(40)
            >>> [len(log_p) for log_p in dnf.FieldFilter(ndim=1).stream(chunks, lag=8)]
            [32, 40, 20, 8]
        """
        if isinstance(chunks, Tensor):
            raise TypeError("stream expects chunks of logits, such as logits.split(100)")
        held = smoothing.Lagged(self.cell, checks.whole("lag", lag, 0))
        request = Request(keep="u")
        logits = None
        for chunk in chunks:
            given = chunk if isinstance(chunk, Mapping) else {"logits": chunk}
            clip = self._clip(state=state, **given)
            logits = given["logits"]
            ready: list[Tensor] = []
            for piece in clip.split(held.block(clip)):
                past, state = roll_out(self.cell, piece, state, request, None, self.check_finite)
                ready += held.add(piece, past)
            if ready:
                yield self._as_given(in_kind(torch.cat(ready), logits, self))
        if ready := list(held.finish()):
            yield self._as_given(in_kind(torch.cat(ready), logits, self))

    def extra_repr(self) -> str:
        return f"bidirectional={self.bidirectional}"

    def _as_given(self, values: Tensor) -> Tensor:
        return values.transpose(0, 1) if self.batch_first else values

    def _clip(
        self,
        logits: Tensor,
        state: FieldState | None,
        mask: Tensor | None = None,
        reset: Tensor | None = None,
        velocity: Tensor | None = None,
        dt: Tensor | None = None,
    ) -> Clip:
        axes = "batch, time" if self.batch_first else "time, batch"
        ndim = self.cell.ndim
        if not isinstance(logits, Tensor):
            raise TypeError(f"FieldFilter expects a tensor of logits, got {type(logits).__name__}")
        if logits.ndim - ndim not in (3, 4):
            hint = "; for one channel use logits[:, :, None]" if logits.ndim - ndim == 2 else ""
            raise ValueError(
                f"FieldFilter(ndim={ndim}) expects ({axes}, channels, *space) with {ndim} spatial "
                f"axes, got {tuple(logits.shape)}{hint}"
            )
        timing = None if mask is None and reset is None and dt is None else Timing(mask, reset, dt)
        inputs = {} if velocity is None else {"velocity": velocity}
        return clip_of("FieldFilter", Clip(logits, inputs, timing=timing), state, self.batch_first)
