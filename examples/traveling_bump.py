"""A bump travels wherever a velocity sends it, and so adds the velocity up to a position."""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation

import torchdnf as dnf

pictures = 4 if "--quick" in sys.argv else 60
field = dnf.presets.velocity_torus(dt=0.01)  # 32 x 32 units, in 8 sublayers

# A figure of eight in 24 seconds, in cells per second.
angle = torch.linspace(0, 2 * torch.pi, 2400)[: 40 * pictures]
velocity = torch.stack([2.2 * (2 * angle).cos(), 2.8 * angle.cos()], 1)
rates, _ = dnf.Recurrent(field)(velocity=velocity[:, None])
rates = rates[:, 0, 0].roll((16, 16), (1, 2))  # the bump starts on unit 0
decoded, summed = dnf.decode(rates, ndim=2), 16 + field.dt * velocity.cumsum(0)
print(f"Mean error: {(decoded - summed).norm(dim=1).mean():.1f} cells")

figure, ax = plt.subplots(figsize=(3.8, 3.8), layout="constrained")


def draw(time):
    ax.clear()
    ax.imshow(rates[time], cmap="magma", vmin=0, vmax=rates.max())
    ax.plot(*summed.flip(1).T, "w:", label="sum of the velocities")
    ax.plot(*decoded[:time].flip(1).T, "c", label="the bump's path")
    ax.set(xticks=[], yticks=[])
    ax.legend(loc="lower center", facecolor="0.3", labelcolor="white")


FuncAnimation(figure, draw, range(39, len(rates), 40)).save(
    "traveling_bump.gif", "pillow", fps=12, dpi=80
)
