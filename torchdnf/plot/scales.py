"""Color scales that outliers do not flatten, and that stay the same from step to step."""

import torch
from matplotlib.colors import AsinhNorm, Normalize
from torch import Tensor

Limits = tuple[float, float]

# A scale reaches this many times its first peak. It is linear well below that peak and
# logarithmic above, so that both the first picture and what grows out of it show.
_HEADROOM = 5


def limits(values: Tensor) -> Limits:
    """The range of ``(units, ...)`` values, cut short where a few units lie far outside."""
    rows = values.detach().cpu().double().reshape(len(values), -1)
    rows = rows[rows.isfinite().all(1)]
    if not len(rows):
        return 0.0, 1.0
    lows = rows.amin(1)
    highs = rows.amax(1)
    low = lows.quantile(0.1, interpolation="lower")
    high = highs.quantile(0.9, interpolation="higher")
    room = 2 * (high - low) if high > low else torch.inf
    return float(max(lows.min(), low - room)), float(min(highs.max(), high + room))


def peak(values: Tensor) -> float:
    return float(values.detach().abs().nan_to_num(0, 0).max())


def own_norm(values: Tensor, signed: bool = False) -> Normalize:
    top = peak(values) or 1e-12
    return Normalize(-top if signed or (values < 0).any() else 0, top)


class Scales:
    """Each picture's first scale, kept until its values have left it behind.

    Attributes:
        known: the limits, by name.
        widened: a scale has changed since this was last cleared.
    """

    def __init__(self, known: dict[str, Limits] | None = None, prefix: str = "") -> None:
        self.known = {} if known is None else known
        self.prefix = prefix
        self.widened = False

    def span(self, name: str, now: Limits, room: float = 1.0) -> Limits:
        """The first limits, until ``now`` sticks out by more than ``room`` times their width."""
        low, high = self.known.get(self.prefix + name, (0.0, 0.0))
        slack = room * (high - low)
        if low == high or now[0] < low - slack or now[1] > high + slack:
            self.widened |= low != high
            self.known[self.prefix + name] = now
            return now
        return low, high

    def norm(self, name: str, values: Tensor, signed: bool = False) -> Normalize:
        top = self.span(name, (0.0, peak(values)), _HEADROOM - 1)[1] or 1.0
        # A picture that once had negative values keeps its room for them.
        is_signed = signed or bool((values < 0).any())
        _, ever_signed = self.span(f"{name}/sign", (0.0, float(is_signed)))
        high = _HEADROOM * top
        return AsinhNorm(top / 3, -high if ever_signed else 0.0, high)
