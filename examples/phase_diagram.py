"""A phase diagram in one call: each pair of excitation and inhibition is a channel."""

import sys

import matplotlib.pyplot as plt
import torch

import torchdnf as dnf

PHASES = ["silent", "input-driven", "selective", "self-sustained"]
side = 12 if "--quick" in sys.argv else 60

excitation, inhibition = torch.meshgrid(
    torch.linspace(0, 25, side), torch.linspace(0, 1.5, side), indexing="ij"
)
kernel = dnf.Gaussian(excitation.flatten(), 3.0, normalize=True) - dnf.Uniform(inhibition.flatten())
cell = dnf.FieldCell(kernel, ndim=1, resting=-5.0, tau=10.0, dt=0.5).requires_grad_(False)

# The batch holds two trials: one stimulus that goes away, and two that stay.
one, other = (dnf.stimuli.blob([center], (60,), 3.0) for center in (15.0, 45.0))
first = torch.stack([5.3 * one, 5.3 * one + 5.1 * other])
then = torch.stack([0 * one, first[1]])
frames = torch.stack([first, then])[:, :, None].expand(2, 2, side**2, 60)
rates, _ = dnf.Recurrent(cell, steps=600)(frames)

(during, _), (after, of_two) = dnf.metrics.find_bumps(rates, ndim=1).count
phase = torch.where(during == 0, 0, torch.where(after > 0, 3, torch.where(of_two == 1, 2, 1)))
print(f"Phases found: {len(phase.unique())}")

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
colors = {"cmap": plt.get_cmap("viridis", 4), "vmin": -0.5, "vmax": 3.5}
mesh = ax.pcolormesh(inhibition, excitation, phase.view(side, side), **colors)
figure.colorbar(mesh).set_ticks(range(4), labels=PHASES)
ax.set(xlabel="global inhibition", ylabel="excitation")
figure.savefig("phase_diagram.png", dpi=80)
