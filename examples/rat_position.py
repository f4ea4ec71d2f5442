"""Decode a rat's position from its place cells: python examples/rat_position.py FILE.npz

The file holds spike ``counts`` (time, neurons) and ``position`` (time, 2) in cm.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchdnf as dnf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
torch.manual_seed(0)
counts, cm = (torch.tensor(np.load(options.file)[key]).float() for key in ("counts", "position"))
corner, cell_size = cm.amin(0), (cm - cm.amin(0)).max() / 19
cells, cut = (cm - corner) / cell_size, int(0.9 * len(cm))  # the last tenth is for testing

visits = dnf.stimuli.blob(cells[:cut, None], (20, 20), 0.5, boundary="zeros")[:, 0]
curves = dnf.TuningCurves(counts.shape[1], (20, 20), boundary="zeros").requires_grad_(False)
curves.fit(counts[:cut], visits / visits.sum((1, 2), keepdim=True))

field = dnf.FieldFilter(sublayers=7, bidirectional=True, boundary="zeros")
trust = torch.tensor(0.4, requires_grad=True)  # neurons are not as independent as the curves assume


def logits(rows):
    """(time, batch, 1, 20, 20)"""
    return trust * curves(counts[rows] ** 0.75)


def decoded(log_p):
    return dnf.decode(log_p[:, :, 0].exp(), ndim=2, boundary="zeros")


optimizer = torch.optim.Adam([trust, *field.parameters()], 0.02)
for _ in range(10 if options.quick else 50):
    rows = torch.randint(cut - 40, (8,)) + torch.arange(40)[:, None]  # 8 windows of 40 bins
    optimizer.zero_grad()
    (decoded(field(logits(rows))[0]) - cells[rows]).norm(dim=2).mean().backward()
    optimizer.step()

x = logits(torch.arange(cut, len(cm))[:, None]).detach()
alone = x.flatten(3).log_softmax(3).view_as(x)
_, axes = plt.subplots(2, sharex=True, figsize=(10, 4.5), layout="constrained")
for name, log_p, style in (("one bin alone", alone, "C7."), ("field", field(x)[0], "C1-")):
    path = decoded(log_p.detach())[:, 0] * cell_size + corner
    print(label := f"{name}: {(path - cm[cut:]).norm(dim=1).mean():.1f} cm")
    for axis, ax in enumerate(axes):
        ax.plot(path[:, axis].numpy(), style, markersize=2, label=label)
for axis, ax in enumerate(axes):
    ax.plot(cm[cut:, axis].numpy(), "k", linewidth=1, label="the rat")
    ax.set(ylabel=f"{'xy'[axis]}, cm", xlabel="time bin" * axis)
axes[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
plt.savefig("rat_position.png", dpi=90)
