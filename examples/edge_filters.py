"""A convolution learns edge filters from two photographs, with no labels and no optimizer."""

import sys

import matplotlib.pyplot as plt
import torch

import torchdnf as dnf

count = 4_000 if "--quick" in sys.argv else 60_000
torch.manual_seed(0)

layer = dnf.MapConv2d(dnf.FieldMap((12, 12), in_features=9 * 9), kernel_size=9, stride=4)
for images in dnf.training.PatchesData(size=17, count=count, whiten=True).train_dataloader():
    layer(images)  # in train() a call also learns

found = dnf.metrics.orientation_map(layer.som)
print(f"Filters that prefer an orientation: {(found.selectivity > 0.5).float().mean():.0%}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
dnf.plot.receptive_fields(layer.som, ax=left)
dnf.plot.orientation_map(layer.som, ax=right)
plt.savefig("edge_filters.png", dpi=80)
