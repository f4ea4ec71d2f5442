"""What people use on a detector's heat maps today. Maps are ``(animals, T, keypoints, H, W)``."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchdnf as dnf


def peaks(log_p: Tensor) -> Tensor:
    return dnf.decode(log_p.exp(), 2, "zeros", radius=2)


def measurements(log_p: Tensor) -> tuple[Tensor, Tensor]:
    """Each map's peak, and the mean squared distance of its mass from that peak."""
    seen, p = peaks(log_p), log_p.exp()
    rows, columns = (torch.arange(size) for size in p.shape[3:])
    down = (p.sum(4) * (rows - seen[..., :1]).square()).sum(3)
    return seen, down + (p.sum(3) * (columns - seen[..., 1:]).square()).sum(3)


def kalman(seen: Tensor, spread: Tensor, noise: float, doubt: float, persistence: float) -> Tensor:
    """A Rauch-Tung-Striebel smoother of the peaks, with a velocity that decays by ``persistence``.

    A peak's variance is 1 for a typical map. It grows with the spread, to the power ``doubt``.
    """
    variance = ((1 + spread / spread.median()) / 2)[..., None, None] ** doubt
    move = torch.tensor([[1.0, 1.0], [0.0, persistence]])
    shake = noise * torch.tensor([[0.1, 0.0], [0.0, 1.0]])
    mean = torch.stack([seen[:, 0], 0 * seen[:, 0]], 2)  # a position and a velocity, for each axis
    covariance, history = 100 * torch.eye(2).expand_as(mean), []
    for time in range(seen.shape[1]):
        gain = covariance[..., :1] / (covariance[..., :1, :1] + variance[:, time])
        mean = mean + gain * (seen[:, time, :, None] - mean[..., :1, :])
        covariance = covariance - gain * covariance[..., :1, :]
        ahead = move @ mean, move @ covariance @ move.T + shake
        history.append((mean, covariance, *ahead))
        mean, covariance = ahead
    smoothed = [history[-1][0]]
    for mean, covariance, mean_ahead, covariance_ahead in reversed(history[:-1]):
        gain = covariance @ move.T @ covariance_ahead.inverse()
        smoothed.append(mean + gain @ (smoothed[-1] - mean_ahead))
    return torch.stack(smoothed[::-1], 1)[..., 0, :]


def candidates(log_p: Tensor, count: int = 8) -> tuple[Tensor, Tensor]:
    """The log probabilities of each map's highest local peaks, and their centers of mass."""
    maps, width = log_p.flatten(0, 2), log_p.shape[-1]
    is_peak = maps == F.max_pool2d(maps, 3, 1, 1)
    scores, index = maps.where(is_peak, -1e4).flatten(1).topk(count)
    around = torch.cartesian_prod(*[torch.arange(-2, 3)] * 2)
    cells = torch.stack([index // width, index % width], 2)[:, :, None] + around
    rows, columns = (cells + 2).unbind(3)
    mass = F.pad(maps.exp(), (2,) * 4)[torch.arange(len(maps))[:, None, None], rows, columns]
    centers = (F.normalize(mass, p=1, dim=2)[..., None] * cells).sum(2)
    return scores.unflatten(0, log_p.shape[:3]), centers.unflatten(0, log_p.shape[:3])


def viterbi(scores: Tensor, centers: Tensor, step: float, power: float) -> Tensor:
    """The best path through the candidates, where a move costs ``(distance / step) ** power``."""
    total, choices = scores[:, 0], []
    for time in range(1, scores.shape[1]):
        cost = (torch.cdist(centers[:, time], centers[:, time - 1]) / step) ** power
        best, choice = (total[:, :, None] - cost).max(3)
        total = best + scores[:, time]
        choices.append(choice)
    path = [total.argmax(2, keepdim=True)]
    for choice in reversed(choices):
        path.append(choice.gather(2, path[-1]))
    return centers.take_along_dim(torch.stack(path[::-1], 1)[..., None], 3)[:, :, :, 0]


class Corrector(nn.Module):
    """A dilated CNN that sees the whole crop. It starts by passing the heat maps on."""

    def __init__(self, keypoints: int, width: int) -> None:
        super().__init__()
        layers: list[nn.Module] = [nn.Conv2d(2 * keypoints, width, 1)]
        for dilation in (1, 2, 4, 8, 16):
            layers += [nn.Conv2d(width, width, 3, 1, dilation, dilation), nn.GroupNorm(4, width)]
            layers += [nn.ReLU()]
        self.layers, self.last = nn.Sequential(*layers), nn.Conv2d(width, keypoints, 1)
        self.gain = nn.Parameter(torch.ones(keypoints, 1, 1))
        nn.init.zeros_(self.last.weight)

    def forward(self, log_p: Tensor) -> Tensor:
        features = torch.cat([log_p / 10 + 1, 5 * (log_p / 2).exp()], 1)
        logits = self.gain * log_p + self.last(self.layers(features))
        return logits.flatten(2).log_softmax(2).view_as(log_p)


def trained_cnn(log_p: Tensor, labels: Tensor, width: int, rate: float, steps: int) -> Corrector:
    """On batches of 8 crops, each turned by a random angle."""
    crops, labels = log_p.flatten(0, 1), labels.flatten(0, 1)
    model = Corrector(crops.shape[1], width)
    optimizer = torch.optim.AdamW(model.parameters(), rate, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rows = torch.randint(len(crops), (8,))
        x, places = turned(crops[rows], labels[rows], 2 * math.pi * torch.rand(8))
        known = ((places >= 0) & (places <= x.shape[-1] - 1)).all(2)
        target = dnf.stimuli.blob(places[known], x.shape[2:], 0.7, boundary="zeros").flatten(1)
        optimizer.zero_grad()
        F.cross_entropy(model(x)[known].flatten(1), F.normalize(target, p=1)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return model


def turned(crops: Tensor, labels: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
    """Square crops and their labels, turned about the middle."""
    cos, sin, middle = angles.cos(), angles.sin(), (crops.shape[-1] - 1) / 2
    rotation = torch.stack([cos, -sin, sin, cos], 1).view(-1, 2, 2)
    grid = F.affine_grid(F.pad(rotation, (0, 1)), list(crops.shape), align_corners=True)
    crops = F.grid_sample(crops, grid, padding_mode="border", align_corners=True)
    return crops, (labels - middle) @ rotation.mT + middle


def _cells(maps: Tensor) -> Tensor:
    """``(H W, 2)``: the row and the column of each cell of a map."""
    return torch.cartesian_prod(*[torch.arange(float(size)) for size in maps.shape[-2:]])


def _rotations(angles: Tensor) -> Tensor:
    cos, sin = angles.cos(), angles.sin()
    return torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))


def aligned(poses: Tensor) -> Tensor:
    """``(N, keypoints, 2)`` poses, each turned about the origin onto their mean."""
    mean = poses[poses.isfinite().sum((1, 2)).argmax()]
    for _ in range(5):
        along = (poses * mean).nansum((1, 2))
        across = (poses[..., 0] * mean[:, 1] - poses[..., 1] * mean[:, 0]).nansum(1)
        turned = poses @ _rotations(torch.atan2(across, along)).mT
        mean = turned.nanmean(0)
    return turned


def mirrored(poses: Tensor) -> Tensor:
    """Aligned poses, reflected about the body's axis, with each part in its opposite's place."""
    mean = poses.nanmean(0)
    angles = torch.linspace(0, 2 * math.pi, 361)
    reflections = _rotations(angles) * torch.tensor([1.0, -1.0])
    gaps, opposites = torch.cdist(mean[None], mean @ reflections.mT).min(2)
    best = gaps.sum(1).argmin()
    return (poses @ reflections[best].T)[:, opposites[best]]


def template(log_p: Tensor, labels: Tensor, sigma: float, power: float, mirror: bool) -> Tensor:
    """Each map times its keypoint's density, at the angles that the other keypoints make likely.

    The densities come from the ``labels`` of training, turned about the middle of the crop.
    """
    middle = (torch.tensor(log_p.shape[3:]) - 1) / 2
    poses = aligned(labels.flatten(0, 1) - middle)
    poses = torch.cat([poses, mirrored(poses)]) if mirror else poses
    densities = []
    for rotation in _rotations(torch.arange(72) * (2 * math.pi / 72)):
        places = (poses @ rotation.T + middle).nan_to_num(1e3).transpose(0, 1)
        rows, columns = (
            torch.exp(
                (-0.5 * ((torch.arange(size) - places[..., axis, None]) / sigma) ** 2).clamp(
                    min=-30
                )
            )
            for axis, size in enumerate(log_p.shape[3:])
        )
        density = F.normalize((rows.mT @ columns).flatten(1), p=1)
        densities.append(density + 0.001 / density.shape[1])
    by_angle = torch.stack(densities)
    maps = (power * log_p).flatten(3).log_softmax(3).flatten(0, 1)
    fits = torch.einsum("nkc,akc->nak", maps.clamp(min=-40).exp(), by_angle).log()
    weights = (fits.sum(2, keepdim=True) - fits).softmax(1)
    prior = torch.einsum("nak,akc->nkc", weights, by_angle)
    return (maps + prior.log()).log_softmax(2).view_as(log_p)


def own_density(log_p: Tensor, labels: Tensor, sigma: float, power: float) -> Tensor:
    """Each map times the blurred density of its keypoint's labels, for a fixed camera."""
    places = labels.flatten(0, 1).nan_to_num(1e3)
    blobs = dnf.stimuli.blob(places, log_p.shape[3:], sigma, boundary="zeros").sum(0).flatten(1)
    density = F.normalize(blobs, p=1) + 0.001 / blobs.shape[1]
    return (power * log_p.flatten(3) + density.log()).log_softmax(3).view_as(log_p)


def gaussian_pose(
    log_p: Tensor, labels: Tensor, shrinkage: float, tail: float, power: float
) -> Tensor:
    """One Gaussian over all coordinates, for a fixed camera.

    For three rounds, each map is weighed by its keypoint's distribution given the others. That is
    a Student's t with ``tail`` degrees of freedom. The others count as far as their maps are sharp.
    """
    poses = labels.flatten(0, 1).flatten(1).double()
    mean = poses.nanmean(0)
    offsets, known = (poses - mean).nan_to_num(), poses.isfinite().double()
    deviations = (offsets.square().sum(0) / known.sum(0)).sqrt()
    scaled = F.normalize(offsets, dim=0) * deviations
    covariance = torch.lerp(scaled.T @ scaled, deviations.square().diag(), shrinkage)
    maps = (power * log_p).flatten(3).log_softmax(3).flatten(0, 1).double()
    cells, belief = _cells(log_p).double(), maps
    for _ in range(3):
        seen = belief.exp() @ cells
        doubts = (belief.exp() @ cells.square() - seen.square()).flatten(1) + 0.05
        errors, weighed = seen.flatten(1) - mean, []
        for part in range(maps.shape[1]):
            own = torch.arange(len(mean)) // 2 == part
            among = covariance[~own][:, ~own] + doubts[:, ~own].diag_embed()
            gain = torch.linalg.solve(among, covariance[~own][:, own]).mT
            center = mean[own] + (gain @ errors[:, ~own, None])[..., 0]
            spread = covariance[own][:, own] - gain @ covariance[~own][:, own] + 0.05 * torch.eye(2)
            apart = cells - center[:, None]
            squares = (apart @ spread.inverse() * apart).sum(2)
            weighed.append(maps[:, part] - (tail + 2) / 2 * torch.log1p(squares / tail))
        belief = torch.stack(weighed, 1).log_softmax(2)
    return belief.float().view_as(log_p)
