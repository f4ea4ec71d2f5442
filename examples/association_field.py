"""A field learns to find a smooth curve among dashes. Its kernel becomes an association field."""

import math
import sys

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchdnf as dnf
from torchdnf.training import ContourData

torch.manual_seed(0)
kernel = dnf.CrossChannel(8, radius=3, symmetric=True)  # between 8 orientations
layer = dnf.Settle(dnf.FieldCell(kernel, rate=nn.Softplus(15), resting=-0.1, dt=0.5), steps=8)
data = ContourData(scenes=800 if "--quick" in sys.argv else 4096)
gain, bias = torch.tensor(3.0, requires_grad=True), torch.tensor(-3.0, requires_grad=True)


def logits(scenes):
    return gain * layer(scenes / 2).sum(1) + bias


loader = data.train_dataloader()
optimizer = torch.optim.Adam([*layer.parameters(), gain, bias], 0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(loader))
for scenes, labels in loader:
    dash = ~labels.isnan()
    optimizer.zero_grad()
    nn.functional.binary_cross_entropy_with_logits(logits(scenes)[dash], labels[dash]).backward()
    nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
    optimizer.step()
    schedule.step()


def draw(ax, rows, columns, angles, values, length, **style):
    across, down = length * angles.cos(), length * angles.sin()
    plain = {"headwidth": 1, "headlength": 0, "headaxislength": 0, "pivot": "middle"}
    lines = ax.quiver(
        columns,
        rows,
        across,
        down,
        values,
        angles="xy",
        scale_units="xy",
        scale=1,
        **plain,
        **style,
    )
    ax.set(aspect="equal", xticks=[], yticks=[])
    ax.invert_yaxis()
    return lines


scenes, labels = next(iter(data.val_dataloader()))
rows, columns = (~labels[0].isnan()).nonzero().T
preferred = torch.arange(8) * math.pi / 8
angles = (torch.exp(2j * preferred) @ scenes[0, :, rows, columns].cfloat()).angle() / 2
found = logits(scenes)[0, rows, columns].sigmoid().detach()
figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
draw(axes[0], rows, columns, angles, 0 * found, 1.6, cmap="gray", width=0.006)
lines = draw(axes[1], rows, columns, angles, found, 1.6, cmap="copper_r", clim=(0, 1), width=0.008)
figure.colorbar(lines, label="chance of lying on the curve")

# What a horizontal dash in the middle sends to each place: the orientation that it acts on most.
taps = kernel.taps((7, 7)).detach()
strongest = taps[:, 0].abs().argmax(0)
weights = taps[:, 0].gather(0, strongest[None]).flatten()
rows, columns = torch.cartesian_prod(torch.arange(7), torch.arange(7)).T
scale = {"cmap": "coolwarm", "clim": (-weights.max(), weights.max()), "width": 0.015}
lines = draw(axes[2], rows, columns, preferred[strongest.flatten()], weights, 0.85, **scale)
axes[2].set(xlim=(-0.6, 6.6), ylim=(6.6, -0.6))
figure.colorbar(lines, label="weight")
for ax, title in zip(axes, ("scene", "found", "from a horizontal dash"), strict=True):
    ax.set_title(title)
plt.savefig("association_field.png", dpi=80)
in_line, beside = taps[0, 0, 3, [0, 1, 5, 6]].mean(), taps[0, 0, [0, 1, 5, 6], 3].mean()
print(f"Dashes in line support each other by {in_line - beside:.2f} more than those side by side.")
