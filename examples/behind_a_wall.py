"""A filter learns that things keep moving, so its belief carries on behind a wall."""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation

import torchdnf as dnf

steps, stride = (20, 10) if "--quick" in sys.argv else (150, 1)
torch.manual_seed(0)
SHAPE, WALL = (24, 24), slice(9, 16)


def logits(path):
    """A noisy glimpse of the target in each frame. Logits of zero say nothing."""
    x = 4 * dnf.stimuli.blob(path[:, :, None], SHAPE, 1.0)
    x = x + 0.7 * torch.randn_like(x)
    x[..., WALL] = 0
    return x


def straight_paths(start, angle, length):
    heading = torch.stack([angle.sin(), angle.cos()], 1)
    return (start + 0.7 * heading * torch.arange(length)[:, None, None]) % 24


layer = dnf.FieldFilter(sigma=0.7, sublayers=9)  # one is still, and eight learn a velocity each
optimizer = torch.optim.Adam(layer.parameters(), 0.1)
for _ in range(steps):
    path = straight_paths(24 * torch.rand(8, 2), 2 * torch.pi * torch.rand(8), 30)
    log_p, _ = layer(logits(path))
    optimizer.zero_grad()
    (-dnf.stimuli.blob(path[:, :, None], SHAPE, 0.5) * log_p).mean().backward()
    optimizer.step()

path = straight_paths(torch.tensor([6.0, 0.0]), torch.tensor([0.35]), 35)
belief = layer(x := logits(path))[0].detach().exp()
print(
    f"Mean error: {(dnf.decode(belief[:, :, 0], ndim=2) - path)[3:].norm(dim=2).mean():.1f} cells"
)

figure, axes = plt.subplots(1, 2, figsize=(6, 3.2), layout="constrained")


def draw(time):
    for ax, values, title in zip(axes, (x, belief), ("Logits", "Belief"), strict=True):
        ax.clear()
        ax.imshow(values[time, 0, 0], cmap="magma", vmin=0)
        ax.axvspan(WALL.start - 0.5, WALL.stop - 0.5, color="white", alpha=0.15)
        ax.add_patch(plt.Circle(path[time, 0].flip(0).tolist(), 2, color="cyan", fill=False))
        ax.set(title=f"{title}, and the target", xticks=[], yticks=[])
        ax.set(xlim=(-0.5, 23.5), ylim=(23.5, -0.5))


FuncAnimation(figure, draw, range(0, 35, stride)).save("behind_a_wall.gif", "pillow", fps=5, dpi=80)
