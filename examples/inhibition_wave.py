"""With short connections only, inhibition spreads as a wave, and shuts out a late rival."""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation

import torchdnf as dnf

stride = 40 if "--quick" in sys.argv else 3
torch.manual_seed(0)

cell = dnf.presets.local_inhibition()
first, rival = (dnf.stimuli.blob([[at]], (48, 48), 2.1) for at in ([24.0, 24.0], [8.0, 38.0]))
state, history = None, []
for step in range(160):
    x = first + rival * (step >= 110)
    rate, state = cell(x, state)
    history.append((x[0, 0], state.u[0, 0]))
print(f"Mean error: {(dnf.decode(rate) - 24).norm():.1f} cells from the first stimulus")

figure, axes = plt.subplots(1, 2, figsize=(6, 3.2), layout="constrained")


def draw(step):
    for ax, values, title in zip(axes, history[step], ("Input", "Potential"), strict=True):
        ax.clear()
        ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1)
        ax.set(title=f"{title} at step {step}", xticks=[], yticks=[])


FuncAnimation(figure, draw, range(0, 160, stride)).save(
    "inhibition_wave.gif", "pillow", fps=8, dpi=80
)
