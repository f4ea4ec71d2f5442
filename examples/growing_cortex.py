"""A sheet looks at bars. Its units grow oriented fields, in a map with pinwheels."""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation

import torchdnf as dnf

side, pictures = (16, 2) if "--quick" in sys.argv else (48, 16)
torch.manual_seed(0)
front = dnf.OnOff()
sheet = dnf.HebbianSheet((side, side), in_channels=2, kernel_size=13)
pixels = side // 2 + 12  # which gives each 2 x 2 units one window
batches = (torch.linspace(0, 1, pictures) ** 2 * 625).long().diff()  # most happens at first
figure = plt.figure(figsize=(8.4, 4.1), layout="constrained")


def learn_and_draw(count):
    for _ in range(count):
        bars = dnf.stimuli.bars(16, (pixels + 12, pixels + 12))
        sheet(front(bars)[..., 6:-6, 6:-6])
    figure.clear()
    left, right = figure.subplots(1, 2)
    dnf.plot.receptive_fields(sheet, ax=left)
    corner = 12 * (13 + 1)  # pixels of the picture
    left.set(xlim=(0, corner), ylim=(corner, 0), title="the fields of 12 x 12 units, in a corner")
    dnf.plot.orientation_map(sheet, ax=right).set_title("the orientation that each unit prefers")
    figure.suptitle(f"After {int(sheet.samples_seen):,} images")


lessons = [0, *batches.tolist()]
animation = FuncAnimation(figure, learn_and_draw, lessons + [0] * (pictures // 3), init_func=list)
animation.save("growing_cortex.gif", "pillow", fps=4, dpi=75)
selective = (dnf.metrics.orientation_map(sheet).selectivity > 0.5).float().mean()
print(f"{selective:.0%} of the units prefer one orientation")
