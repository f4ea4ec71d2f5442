"""A cortex maps a patch of skin. When the middle goes numb, its units find other places."""

import math
import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation
from matplotlib.patches import Rectangle

import torchdnf as dnf
from torchdnf.training import TouchData

side, pictures = (16, 2) if "--quick" in sys.argv else (32, 12)
torch.manual_seed(0)
som, skin = dnf.presets.skin_map((side, side)), TouchData(lesion_epoch=1)
shares = torch.logspace(-1.5, 0, pictures)  # most happens at first
lessons = [
    (epoch, touches)
    for epoch, count in enumerate((9600, 15_000))
    for touches in torch.rand(count, 2).tensor_split((count * shares).long())[:-1]
]
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")


def prototype_centers():
    """Each unit's center of mass on the skin, which is a torus."""
    turns = som.prototypes.cfloat() @ torch.exp(2j * math.pi * skin.receptors)
    return (turns.angle() / (2 * math.pi) % 1).flatten(0, 1)


def learn_and_draw(lesson):
    epoch, touches = lesson
    som.learn_sequence(skin.felt(touches, epoch))
    left.clear()
    right.clear()
    rows, columns = prototype_centers().T
    left.scatter(columns, rows, 8, "C0")
    dnf.plot.measured_fields(dnf.metrics.measured_fields(som, som, skin.probes(epoch)), ax=right)
    for ax, title in ((left, "centers of the prototypes"), (right, "fields measured by touching")):
        ax.set(title=title, xlim=(0, 1), ylim=(1, 0), xticks=[], yticks=[], xlabel="", aspect=1)
        ax.add_patch(Rectangle((0.25, 0.25), 0.5, 0.5, color="0.85", zorder=0, visible=epoch > 0))
    figure.suptitle(f"After {int(som.samples_seen):,} touches" + "; the grey skin is numb" * epoch)


FuncAnimation(figure, learn_and_draw, lessons, init_func=list).save(
    "skin_lesion.gif", "pillow", fps=3, dpi=70
)
numb = ((prototype_centers() - 0.5).abs().amax(1) < 0.25).float().mean()
print(f"{numb:.0%} of the prototypes stay centered on the numb quarter of the skin")
