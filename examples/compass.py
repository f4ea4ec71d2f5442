"""Find a mouse's inner compass in its spikes, with no labels: python examples/compass.py FILE.npz

The file holds spike ``counts`` (time, neurons), and the head's ``angle``, which only scores it.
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
counts, angle = (torch.tensor(np.load(options.file)[key]).float() for key in ("counts", "angle"))
UNITS = 40

# A first guess: the angle of the two principal components of the smoothed counts.
roots = torch.nn.functional.avg_pool1d(counts.T, 9, 1, 4).T.sqrt()
roots = (roots - roots.mean(0)) / roots.std(0)
first, second = (roots @ torch.linalg.svd(roots, full_matrices=False).Vh[:2].T).T
guess = first.atan2(second)[:, None] * UNITS / (2 * torch.pi)
belief = dnf.stimuli.blob(guess[:, None], (UNITS,), 0.5)[:, 0]

# In turn, the belief gives the tuning curves, and the tuning curves give the belief.
curves = dnf.TuningCurves(counts.shape[1], (UNITS,)).requires_grad_(False)
layer = dnf.FieldFilter(ndim=1, sigma=0.7, bidirectional=True).requires_grad_(False)
for _ in range(5 if options.quick else 30):
    curves.fit(counts, belief)
    belief = layer(0.5 * curves(counts[:, None]))[0][:, 0, 0].exp()


def aligned(cells):
    """In degrees. No label has said where zero is, or which way round the ring runs."""
    ways = [sign * cells[:, 0] * 2 * torch.pi / UNITS for sign in (1, -1)]
    offsets = [torch.exp(1j * (angle - way)).mean() for way in ways]
    way, offset = max(zip(ways, offsets, strict=True), key=lambda pair: pair[1].abs())
    return (way + offset.angle()).rad2deg() % 360


_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), width_ratios=(1, 2), layout="constrained")
shares = curves.rates / curves.rates.amax(1, keepdim=True)
left.imshow(shares[shares.argmax(1).argsort()], "magma", aspect="auto")
left.set(title="Learned tuning curves", xlabel="cell of the ring", ylabel="neuron", yticks=[])
true, found = angle.rad2deg() % 360, dnf.decode(belief, ndim=1)
for name, cells, style in (("first guess", guess, "C7."), ("filter", found, "C1.")):
    error = ((aligned(cells) - true + 180) % 360 - 180).abs().mean()
    print(label := f"{name}: {error:.0f} degrees off")
    right.plot(aligned(cells)[:1200].numpy(), style, markersize=3, label=label)
right.plot(true[:1200].numpy(), "k.", markersize=1.5, label="the head")
right.set(xlabel="time bin", ylabel="direction, degrees")
right.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, markerscale=3)
plt.savefig("compass.png", dpi=90)
