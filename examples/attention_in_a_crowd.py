"""A field holds one moving target among ten distractors that look just like it."""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation

import torchdnf as dnf

length = 8 if "--quick" in sys.argv else 60
torch.manual_seed(0)

path = dnf.stimuli.circular_path(length, (30, 30))[:, None]  # (time, batch, 2)
frames = dnf.stimuli.moving_target(path, (30, 30), sigma=2.1, distractors=10, clean=2)
rates, _ = dnf.Recurrent(dnf.presets.attention(), steps=10)(frames)
errors = (dnf.decode(rates[:, :, 0], ndim=2) - path).norm(dim=2)
print(f"Mean error: {errors.mean():.1f} cells")

figure, axes = plt.subplots(1, 2, figsize=(6, 3.2), layout="constrained")


def draw(time):
    for ax, values, title in zip(axes, (frames, rates), ("Input", "Field"), strict=True):
        ax.clear()
        ax.imshow(values[time, 0, 0], cmap="magma", vmin=0, vmax=values.max())
        ax.add_patch(plt.Circle(path[time, 0].flip(0).tolist(), 3, color="cyan", fill=False))
        ax.set(title=f"{title}, and the target", xticks=[], yticks=[])


FuncAnimation(figure, draw, length).save("attention_in_a_crowd.gif", "pillow", fps=6, dpi=80)
