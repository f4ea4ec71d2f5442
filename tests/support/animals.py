"""Made-up recordings of animals."""

import torch

import torchdnf as dnf
from tests.support.reference import seeded

SHAPE = (14, 17)


def made_up_animals(frames=60):
    """Two rods of three keypoints. The detector often prefers a false peak for the last one."""
    generator, middle = seeded(0), torch.tensor(SHAPE) / 2 - 0.5
    angle = torch.arange(frames)[:, None] / 5 + torch.tensor([0.0, 2.0])
    direction = torch.stack([angle.sin(), angle.cos()], 2)[:, :, None]
    positions = middle + direction * torch.tensor([-4.0, 0.0, 4.0])[:, None]
    heat = dnf.stimuli.blob(positions, SHAPE, 1.0, boundary="zeros")
    false = 2 * middle * torch.rand(frames, 2, 2, generator=generator)
    height = 1.5 * torch.rand(frames, 2, generator=generator)
    heat[:, :, 2] += dnf.stimuli.blob(false, SHAPE, 1.0, amplitude=height, boundary="zeros")
    heat = heat + 1e-3
    return (heat / heat.sum((3, 4), keepdim=True)).log().numpy(), positions.numpy()


MAPS, LABELS = made_up_animals()


def made_up_rat():
    walk = dnf.stimuli.random_walk(3000, 1, (40, 40), speed=0.5, generator=seeded(0))[:, 0]
    position = 5 * (walk - 20).abs()  # folded, so that it has walls
    centers = 100 * torch.rand(40, 2, generator=seeded(1))
    counts = torch.poisson(torch.exp(-((torch.cdist(position, centers) / 14) ** 2)), seeded(2))
    return {"counts": counts.numpy(), "position": position.numpy()}
