"""A field as a Bayes filter over a sequence."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdnf.core.backends import full_precision
from torchdnf.core.modules import in_kind, one_node
from torchdnf.core.parameters import PerAxis
from torchdnf.core.resetting import Device, Resettable
from torchdnf.engine.dispatch import choose
from torchdnf.engine.protocol import Clip, Request, Timing
from torchdnf.fields.normalized import NormalizedFieldCell, evidence
from torchdnf.fields.state import FieldState
from torchdnf.layers.rollout import check_options, roll_out
from torchdnf.layers.sequences import clip_of

_POTENTIALS = Request(keep="u")


class FieldFilter(Resettable):
    """From noisy evidence about a position in each frame to a belief that follows it over time.

    It is an exact filter for a hidden Markov model whose few parameters, the motion, are learned.
    Put it behind any encoder that gives a logit for each place. ``NormalizedFieldCell`` has the
    equation, and is this layer's ``cell``.

    Args:
        ndim, sigma, sublayers, boundary, channels, backend: as for ``NormalizedFieldCell``.
            ``sigma`` is about how many cells the target moves in a frame.
        bidirectional: each output also uses the later frames of the same call: the exact smoother.
        batch_first: sequences are ``(B, T, ...)`` and not ``(T, B, ...)``.
        check_finite: raise if a frame has NaN, ``+inf`` or no possible unit. ``"auto"`` skips
            traced calls. On a GPU it waits once.

    Shape:
        - Input: logits, ``(T, B, C, *space)``, or ``(T, B, C, sublayers, *space)`` to give each
          sublayer its own. Zeros are a missing observation, and ``-inf`` rules a unit out.
        - ``mask``, ``reset``: ``(T, B)`` booleans, as for ``Recurrent``.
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
        ndim: int = 2,
        sigma: PerAxis = 1.0,
        sublayers: int | None = None,
        bidirectional: bool = False,
        boundary: str | Sequence[str] = "circular",
        channels: int | None = None,
        batch_first: bool = False,
        *,
        backend: str = "auto",
        check_finite: bool | str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.cell = NormalizedFieldCell(
            ndim, sigma, sublayers, boundary, channels, backend=backend, device=device, dtype=dtype
        )
        check_options(self.cell, 1, check_finite)
        self.bidirectional, self.batch_first = bool(bidirectional), bool(batch_first)
        self.check_finite = check_finite

    @one_node
    def forward(
        self,
        logits: Tensor,
        state: FieldState | None = None,
        *,
        mask: Tensor | None = None,
        reset: Tensor | None = None,
    ) -> tuple[Tensor, FieldState]:
        self._check(logits)
        timing = None if mask is None and reset is None else Timing(mask, reset)
        clip = clip_of("FieldFilter", Clip(logits, {}, timing=timing), state, self.batch_first)
        request = _POTENTIALS if self.bidirectional else Request()
        log_p, last = roll_out(self.cell, clip, state, request, None, self.check_finite)
        if self.bidirectional:
            with full_precision(log_p.device):
                log_p = self._smoothed(log_p, clip)
        log_p = in_kind(log_p, logits, self)
        return log_p.transpose(0, 1) if self.batch_first else log_p, last

    def extra_repr(self) -> str:
        return f"bidirectional={self.bidirectional}"

    def _check(self, logits: Tensor) -> None:
        axes, ndim = "batch, time" if self.batch_first else "time, batch", self.cell.ndim
        if not isinstance(logits, Tensor):
            raise TypeError(f"FieldFilter expects a tensor of logits, got {type(logits).__name__}")
        if logits.ndim - ndim not in (3, 4):
            hint = "; for one channel use logits[:, :, None]" if logits.ndim - ndim == 2 else ""
            raise ValueError(
                f"FieldFilter(ndim={ndim}) expects ({axes}, channels, *space) with {ndim} spatial "
                f"axes, got {tuple(logits.shape)}{hint}"
            )

    def _smoothed(self, past: Tensor, clip: Clip) -> Tensor:
        """Join each frame's belief from the past with that from the future."""
        mask, reset, _ = clip.timing or Timing()
        backward = clip.map(lambda t: t.flip(0))
        if backward.timing is not None and backward.timing.reset is not None:
            # A sequence that starts at one frame is one that, in reverse, starts at the one before.
            backward = backward._replace(
                timing=backward.timing._replace(reset=backward.timing.reset.roll(1, 0))
            )
        field, state = self.cell.describe_run(backward, None, transposed=True)
        future = choose(field, state, backward).run(state, backward, _POTENTIALS, None)[0].flip(0)

        x = clip.x if clip.x.ndim == past.ndim else clip.x[:, :, :, None]
        x = evidence(x.to(past.dtype).flatten(0, 1)).view(x.shape)
        later = future - x  # both beliefs hold the frame's own evidence
        if mask is not None:
            later = torch.where(_per_frame(mask, later), later, 0)
        log_p = (past + later).logsumexp(3)
        log_p = log_p.flatten(3).log_softmax(3).view(log_p.shape)
        if mask is None:
            return log_p
        frames = torch.arange(len(mask), device=mask.device)[:, None]
        shown = frames * (mask if reset is None else mask | reset)
        for power in range((len(mask) - 1).bit_length()):  # a running maximum, which ONNX lacks
            shown = shown.maximum(shown[(frames[:, 0] - 2**power).clamp(min=0)])
        return log_p.gather(0, _per_frame(shown, log_p).expand_as(log_p))


def _per_frame(values: Tensor, like: Tensor) -> Tensor:
    return values[(..., *[None] * (like.ndim - 2))]
