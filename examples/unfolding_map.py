"""A map unfolds from a point over a square. When the data become a ring, it follows them."""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation

import torchdnf as dnf

pictures = 3 if "--quick" in sys.argv else 30
torch.manual_seed(0)

som = dnf.FieldMap((10, 10), in_features=2)
square, ring = 2 * torch.rand(20_000, 2) - 1, dnf.stimuli.annulus(20_000)
cuts = torch.logspace(1, 4, pictures).long()  # most happens at first
lessons = [(data, part) for data in (square, ring) for part in data.tensor_split(cuts)[:-1]]

figure, ax = plt.subplots(figsize=(3.8, 3.8), layout="constrained")


def learn_and_draw(lesson):
    data, samples = lesson
    som.learn_sequence(samples)
    ax.clear()
    dnf.plot.mesh(som, data[:800], ax=ax)
    title = f"After {int(som.samples_seen):,} samples"
    ax.set(title=title, xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), xticks=[], yticks=[])


FuncAnimation(figure, learn_and_draw, lessons, init_func=list).save(
    "unfolding_map.gif", "pillow", fps=6, dpi=80
)
print(f"Mean error: {dnf.metrics.quantization_error(som, ring):.3f} from a sample to its unit")
