"""The trained part of a tracker: which hill of the evidence is the target, and where it ends."""

import copy
import os
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf import stimuli, storage
from torchdnf.core import fallback
from torchdnf.fields.state import FieldState
from torchdnf.filter.layer import FieldFilter
from torchdnf.video.cues import SIDE
from torchdnf.video.window import carried

CHANNELS = 9
# The outline looks at so many points a side, over so many times the guessed box.
_POINTS = 24
_REACH = 2.4
_ACROSS = 14
_WIDTH = 12


def default_encoder() -> nn.Module:
    last = nn.Conv2d(6, 1, 3, padding=1, bias=False)  # which a softmax would not see
    nn.init.zeros_(last.weight)
    return nn.Sequential(nn.Conv2d(CHANNELS, 6, 3, padding=1), nn.ReLU(), last)


class Follower(nn.Module):
    """Boxes are a center's row and column, a height and a width, in the cells of a view."""

    def __init__(self, filter: FieldFilter, encoder: nn.Module) -> None:
        super().__init__()
        if not isinstance(filter, FieldFilter):
            raise TypeError(f"filter must be a FieldFilter, got {type(filter).__name__}")
        if filter.bidirectional or filter.cell.boundary != ("zeros", "zeros"):
            raise ValueError('a video needs a one-way filter with ndim=2 and boundary="zeros"')
        self.filter = filter
        self.encoder = encoder
        self.outline = Outline()
        self.log_gain = nn.Parameter(torch.tensor([2.0]))

    def start(self, box: Tensor) -> FieldState:
        """Sure of the place, and not of the velocity."""
        blob = stimuli.blob(box[:, :2], (SIDE, SIDE), 1.0, boundary="zeros") + 1e-6
        return _normalized(blob[:, None, None].expand(-1, 1, self.filter.cell.sublayers, -1, -1))

    def logits(self, evidence: Tensor) -> Tensor:
        """The online filter's scores, and what the encoder adds from all ``(N, CHANNELS)``."""
        added = self.encoder(evidence)
        if added.shape != (len(evidence), 1, SIDE, SIDE):
            raise ValueError(
                f"the encoder must map {CHANNELS} channels of {SIDE} x {SIDE} to one of that size, "
                f"but it gives {tuple(added.shape[1:])}"
            )
        return self.log_gain.exp() * evidence[:, :1] + added

    def step(self, logits: Tensor, state: FieldState, carry: Tensor) -> tuple[Tensor, FieldState]:
        """The ``(B, SIDE, SIDE)`` log belief, once the last has been carried into this view."""
        state = _normalized(carried(state.u.exp(), carry, "zeros") + 1e-12)
        time = 1 if self.filter.batch_first else 0
        log_p, state = self.filter(logits.unsqueeze(time), state)
        return log_p.squeeze(time)[:, 0], state


class Outline(nn.Module):
    """Moves each of a guessed box's four edges by itself. All four share its weights."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Conv2d(CHANNELS, _WIDTH, 1)
        self.edge = nn.Sequential(
            nn.Conv1d(2 * _WIDTH, _WIDTH, 3, padding=1),
            nn.ReLU(),
            nn.Conv1d(_WIDTH, 1, 3, padding=1),
        )
        self.log_doubt = nn.Parameter(torch.full((2,), -1.7))  # inward and outward
        self.log_breadth = nn.Parameter(torch.tensor([-0.9]))

    def forward(self, evidence: Tensor, guess: Tensor) -> Tensor:
        """``(N, 4)``: the center's shift, in guessed sizes, and the logarithm of the growth."""
        at = (torch.arange(_POINTS, device=guess.device, dtype=guess.dtype) + 0.5) / _POINTS
        at = _REACH * (at - 0.5)
        rim = (_POINTS - _ACROSS) // 2
        places = (guess[:, :2, None] + guess[:, 2:, None] * at + 0.5) * (2 / SIDE) - 1
        grid = torch.stack(torch.broadcast_tensors(places[:, 1, None], places[:, 0, :, None]), 3)
        near = fallback.grid_sample(evidence, grid.to(evidence))
        strips = torch.cat([near, transposed(near)])[..., rim:-rim]
        strips = self.features(strips).relu()
        weights = (-0.5 * (at[rim:-rim] / self.log_breadth.exp()) ** 2).to(strips)
        profiles = torch.cat([strips @ weights.softmax(0), (strips * weights.exp()).amax(3)], 1)
        outward = torch.cat([profiles, profiles.flip(2)])
        at = at[_POINTS // 2 - 1 :]
        logits = self.edge(outward[..., _POINTS // 2 - 1 :])[:, 0]
        doubt = torch.where(at > 0.5, self.log_doubt[1], self.log_doubt[0]).exp()
        edges = ((logits - 0.5 * ((at - 0.5) / doubt) ** 2).softmax(1) * at).sum(1)
        after, before = edges.view(2, 2, -1).mT
        return torch.cat([(after - before) / 2, (after + before).clamp(min=0.1).log()], 1)


def transposed(evidence: Tensor) -> Tensor:
    """The last two channels, the edges along each axis, change places too."""
    return torch.cat([evidence[:, :-2], evidence[:, -2:].flip(1)], 1).mT


def changed(box: Tensor, change: Tensor) -> Tensor:
    center, size = box.split(2, -1)
    return torch.cat([center + change[..., :2] * size, size * change[..., 2:].exp()], -1)


def overlap(a: Tensor, b: Tensor) -> Tensor:
    at, size = a.split(2, -1)
    other, other_size = b.split(2, -1)
    ends = (at + size / 2).minimum(other + other_size / 2)
    rows, columns = (ends - (at - size / 2).maximum(other - other_size / 2)).relu().unbind(-1)
    areas = a[..., 2] * a[..., 3] + b[..., 2] * b[..., 3]
    return rows * columns / (areas - rows * columns)


def load(path: str | os.PathLike[str] | nn.Module) -> tuple[Follower, str | None]:
    """From a ``VideoModule`` or its checkpoint, with the backbone that it learned on."""
    if isinstance(path, nn.Module):
        trained = getattr(path, "follower", None)
        if not isinstance(trained, Follower):
            raise TypeError(
                f"checkpoint must be a file or a VideoModule, got {type(path).__name__}"
            )
        return copy.deepcopy(trained), None
    content = storage.read(path)
    prefix = "follower."
    weights = content.get("state_dict", {})
    if f"{prefix}log_gain" not in weights:
        raise ValueError(f"{path} is not a checkpoint of torchdnf.training.VideoModule")
    parts = content.get("arguments", {})
    if "encoder" not in parts:
        raise ValueError(
            f"{path} holds only the weights of its encoder, and no code: give Tracker the module "
            f"from VideoModule.load_from_checkpoint(path, encoder=...) as its checkpoint"
        )
    built: Any = [storage.rebuild(parts[name], path) for name in ("filter", "encoder")]
    with torch.random.fork_rng([]):
        follower = Follower(*built)
    follower.load_state_dict({key.removeprefix(prefix): value for key, value in weights.items()})
    return follower, content.get("backbone")


def _normalized(p: Tensor) -> FieldState:
    return FieldState((p / p.sum((2, 3, 4), keepdim=True)).log())
