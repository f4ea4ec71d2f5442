"""Where the target might be: features from a backbone, and a filter that adapts online."""

import importlib
from types import ModuleType

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdnf.core.internals import cpu_has_bfloat16

DEFAULT_BACKBONE = "resnet18.a1_in1k"
STRIDE = 8
_IMAGENET = [[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]  # the mean and the deviation
# The filter is 3 x 3 positions, smaller than the target: a larger one learns a pose, and loses a
# target that turns.
_SIDE = 3
# The penalty on the filter's weights, and the extra weight of an error at the target.
_RIDGE = 2.0
_EMPHASIS = 6.0
# The windows that it remembers, the weight of a new one, and the least that the first ones keep.
_MEMORY = 20
_NEW_SHARE = 0.04
_FIRST_SHARE = 0.3


def require(package: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f"this needs {package}: pip install 'torchdnf[video]'") from error


def pretrained(name: str, device: torch.device) -> nn.Module:
    """A timm model that returns its maps at strides 4, 8 and 16."""
    timm = require("timm")
    if not timm.is_model(name):
        raise ValueError(f"timm has no model {name!r}; see timm.list_models(pretrained=True)")
    try:
        strides = timm.create_model(name, features_only=True).feature_info.reduction()
        stages = [index for index, stride in enumerate(strides) if 4 <= stride <= 16]
        model = timm.create_model(name, pretrained=True, features_only=True, out_indices=stages)
    except Exception as error:  # the hub's clients share no base class
        raise OSError(
            f"cannot load the weights of {name} ({error}). They are downloaded once from "
            f"huggingface.co/timm/{name}: go online, or copy ~/.cache/huggingface from a machine "
            f"that has them"
        ) from error
    settings = model.pretrained_cfg
    channels_last = getattr(model, "output_fmt", "") == "NHWC"
    own = [list(settings[key]) for key in ("mean", "std")]
    model = _without_normalization(model.eval())
    if channels_last or own != _IMAGENET:
        model = _Adapted(model, torch.tensor(own), channels_last)
    try:
        with torch.no_grad():
            feature_maps(model, torch.zeros(1, 3, 128, 128))[0]
    except (AssertionError, RuntimeError, IndexError) as error:
        raise ValueError(f"{name} gives no feature maps of a small image: {error}") from error
    model = model.to(memory_format=torch.channels_last)
    # Twice as fast where the processor has it, and the filter does not notice.
    return model.bfloat16() if device.type == "cpu" and cpu_has_bfloat16() else model


class _Adapted(nn.Module):
    """A model that was trained with another mean and deviation, or whose channels come last."""

    gain: Tensor
    offset: Tensor

    def __init__(self, model: nn.Module, own: Tensor, channels_last: bool) -> None:
        super().__init__()
        self.model = model
        self.channels_last = channels_last
        mean, spread = torch.tensor(_IMAGENET)
        own_mean, own_spread = own
        self.register_buffer("gain", (spread / own_spread)[:, None, None])
        self.register_buffer("offset", ((mean - own_mean) / own_spread)[:, None, None])

    def forward(self, images: Tensor) -> list[Tensor]:
        maps = self.model(images * self.gain + self.offset)
        return [each.movedim(3, 1) if self.channels_last else each for each in maps]


def _without_normalization(model: nn.Module) -> nn.Module:
    """With each batch norm folded into the convolution before it, if the model can be traced."""
    from torch.fx.experimental.optimization import fuse

    try:
        return fuse(model)
    except Exception:  # tracing fails in as many ways as there are models
        return model


def feature_maps(backbone: nn.Module, images: Tensor) -> list[Tensor]:
    mean, spread = images.new_tensor(_IMAGENET)[..., None, None]
    like = next(backbone.parameters(), images)
    images = ((images - mean) / spread).to(like.dtype)
    given = backbone(images.contiguous(memory_format=torch.channels_last))
    if isinstance(given, Tensor):
        given = [given]
    maps = list(given.values() if isinstance(given, dict) else given)
    if any(m.ndim != 4 for m in maps):
        raise ValueError(
            "the backbone must return one or more (batch, channels, height, width) maps"
        )
    return maps


def joined(maps: list[Tensor], cells: int) -> Tensor:
    """``(B, cells, cells, channels)``, in which each of the maps has one length everywhere."""
    resized = [
        F.adaptive_avg_pool2d(m, cells)
        if m.shape[-1] >= cells
        else F.interpolate(m, cells, mode="bilinear")
        for m in maps
    ]
    unit = [F.normalize(m.permute(0, 2, 3, 1).float(), dim=3) for m in resized]
    dtype = torch.bfloat16 if maps[0].dtype == torch.bfloat16 else torch.float32
    return torch.cat(unit, 3).to(dtype)


class OnlineFilter:
    """A ridge regression from a patch of features to a blob at the target.

    It is fitted to a fixed number of remembered windows. The first ones, which are known to be
    right, always keep a share of the weight. Scores below zero on the background cost nothing.

    Args:
        samples: ``(N, cells, cells, channels)``.
        labels: ``(N, cells, cells)``.
    """

    def __init__(self, samples: Tensor, labels: Tensor) -> None:
        self.first = len(samples)
        self.seen = 0
        # Rectified features share a large mean, which would slow the fit.
        self.mean = samples[0].mean((0, 1))
        room = (0, 0) * 2 + (0, _MEMORY - self.first)
        self.samples = F.pad(samples - self.mean, (0, 0, *room))
        self.labels = F.pad(labels, room)
        self.shares = F.pad(labels.new_full((self.first,), 1 / self.first), room[-2:])
        self.weight = labels.new_zeros(_SIDE**2, samples.shape[3])
        self.fit(25)

    def __call__(self, samples: Tensor) -> Tensor:
        return _correlate(samples - self.mean, self.weight)

    def remember(self, sample: Tensor, label: Tensor) -> None:
        recent = self.shares[self.first :]
        slot = self.first + int(recent.argmin())
        self.samples[slot] = sample - self.mean
        self.labels[slot] = label
        recent *= 1 - _NEW_SHARE
        self.shares[slot] = _NEW_SHARE
        total = recent.sum().clamp(max=1 - _FIRST_SHARE)
        recent *= total / recent.sum()
        self.shares[: self.first] = (1 - total) / self.first
        self.seen += 1

    def fit(self, iterations: int) -> None:
        """Conjugate gradients, each with the step that is best for the current hinge."""
        used = min(len(self.samples), self.first + self.seen)
        samples = self.samples[:used]
        labels = self.labels[:used]
        importance = self.shares[:used, None, None] * (1 + _EMPHASIS * labels)
        on_target = labels > 0.05
        scores = _correlate(samples, self.weight)
        direction = torch.zeros_like(self.weight)
        before = self.weight.new_ones(())
        for _ in range(iterations):
            weights = importance * (on_target | (scores > 0))
            errors = F.unfold((weights * (scores - labels))[:, None], _SIDE, padding=_SIDE // 2)
            gradient = (errors.to(samples) @ samples.flatten(1, 2)).to(self.weight).sum(0)
            gradient = gradient + _RIDGE * self.weight
            size = gradient.square().sum().clamp(min=1e-20)
            direction = direction * (size / before) - gradient
            before = size
            change = _correlate(samples, direction)
            curvature = (weights * change.square()).sum() + _RIDGE * direction.square().sum()
            step = -(gradient * direction).sum() / curvature.clamp(min=1e-20)
            self.weight = self.weight + step * direction
            scores = scores + step * change


def _correlate(samples: Tensor, weight: Tensor) -> Tensor:
    # One matrix product and a sum of shifted maps: much faster than a one-channel convolution.
    votes = weight.to(samples).expand(len(samples), -1, -1).bmm(samples.flatten(1, 2).mT).to(weight)
    return F.fold(votes, samples.shape[1:3], _SIDE, padding=_SIDE // 2)[:, 0]
