"""The steady states of Amari's field against its resting level, with the fold where memory ends."""

import matplotlib.pyplot as plt
import torch

import torchdnf as dnf

kernel = dnf.Gaussian(1.0, 4.0) - dnf.Gaussian(0.5, 10.0)
cell = dnf.FieldCell(kernel, ndim=1, rate=dnf.Sigmoid(5.0), resting=-1.2)
places = torch.arange(-50.0, 50)
rest = dnf.FieldState(torch.full((1, 1, 100), -1.2))
bump = dnf.FieldState(rest.u + 2.5 * (-(places**2) / 32).exp())

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for guess in (rest, bump):
    found = dnf.analysis.branch(cell, None, guess, "resting", (-1.8, -0.9))
    dnf.plot.branch(found, ax=left)
left.set(title="Rest, and two bumps", xlabel="resting level")
print(f"The bumps meet at a resting level of {found.folds[0]:.2f}")

for end in (0, -1):
    style, label = ("C0-", "stable") if found.stable[end] else ("C3--", "unstable")
    right.plot(places, found.states.u[end, 0], style, label=label)
right.axhline(0, color="0.7", linewidth=0.8)
right.set(title="The two bumps at -0.9", xlabel="place", ylabel="potential", xlim=(-30, 30))
right.legend()
plt.savefig("bifurcation.png", dpi=80)
