"""Correct a keypoint detector by what the body allows: python examples/fly_keypoints.py FILE.npz

The file holds ``heat_maps`` (time, animals, keypoints, 40, 40) as -8 times the log probabilities,
and ``positions`` (time, animals, keypoints, 2) in cells of 4 pixels.
"""

import argparse

import lightning as L
import matplotlib.pyplot as plt
import numpy as np
import torch

import torchdnf as dnf
from torchdnf.training import KeypointData, KeypointModule

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
torch.manual_seed(0)
heat_maps, labels = (torch.tensor(np.load(options.file)[key]) for key in ("heat_maps", "positions"))
heat_maps, labels = heat_maps.transpose(0, 1) / -8, labels.transpose(0, 1)

model = KeypointModule(keypoints=heat_maps.shape[2])
data = KeypointData(options.file, scale=-1 / 8, validation=0.7)  # the first 30% train
quiet = {f"enable_{name}": False for name in ("checkpointing", "progress_bar", "model_summary")}
steps = 25 if options.quick else 100
L.Trainer(max_steps=steps, limit_val_batches=0, devices=1, logger=False, **quiet).fit(model, data)

held_out = slice(int(0.3 * labels.shape[1]), None)
with torch.no_grad():
    beliefs = [model.beliefs(window) for window in heat_maps[:, held_out].split(100, 1)]
beliefs = [torch.cat(stage, 1).flatten(0, 1).exp() for stage in zip(*beliefs, strict=True)]
labels = labels[:, held_out].flatten(0, 1)
found = [dnf.decode(belief, 2, "zeros", radius=2) for belief in beliefs]
errors = [4 * (places - labels).norm(dim=2) for places in found]
shown = errors[0].nansum(1).argsort()[int(0.9 * len(labels))]  # one crop in ten is worse

figure, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
names = "detector", "after the field", "after the filter"
for ax, name, belief, places, error in zip(axes, names, beliefs, found, errors, strict=True):
    ax.imshow(belief[shown].amax(0) ** 0.4, "magma", vmin=0)
    rows, columns = torch.stack([labels[shown], places[shown]]).permute(2, 0, 1).numpy()
    ax.plot(columns, rows, "w", linewidth=1)
    ax.plot(columns[0], rows[0], "c+", label="label")
    ax.plot(columns[1], rows[1], ".", color="lime", label="found")
    print(title := f"{name}: {error.nanmean():.1f} px on average")
    ax.set(title=title, xticks=[], yticks=[])
axes[0].legend(loc="lower left")
plt.savefig("fly_keypoints.png", dpi=80)
