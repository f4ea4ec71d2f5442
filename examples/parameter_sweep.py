"""What each parameter of a field does. A sweep is one call, with a value for each channel."""

import matplotlib.pyplot as plt
import torch

import torchdnf as dnf

USUAL = {"excitation": 2, "sigma": 2, "inhibition": 0.2, "resting": -0.5, "slope": 4, "tau": 1}
SWEEPS = {
    "excitation": [0.5, 2.0, 4.0],
    "sigma": [1.0, 2.0, 6.0],
    "inhibition": [0.05, 0.2, 0.6],
    "resting": [-1.6, -0.5, 0.5],
    "slope": [1.0, 4.0, 16.0],
    "tau": [1.0, 10.0, 100.0],
}


def field(excitation, sigma, inhibition, slope, **options):
    kernel = dnf.Gaussian(excitation, sigma, normalize=True) - dnf.Uniform(inhibition)
    cell = dnf.FieldCell(kernel, ndim=1, rate=dnf.Sigmoid(slope), dt=0.05, **options)
    return dnf.Settle(cell, steps=400).requires_grad_(False)


x = dnf.stimuli.blob([[[15.0]]], (60,), 2.0) + 0.85 * dnf.stimuli.blob([[[45.0]]], (60,), 2.0)
print(
    f"Mean error: {(dnf.decode(field(**USUAL)(x)) - 15).norm():.1f} cells from the stronger input"
)

_, axes = plt.subplots(2, 3, figsize=(11, 5.5), sharey=True, layout="constrained")
for ax, (name, values) in zip(axes.flat, SWEEPS.items(), strict=True):
    rate = field(**USUAL | {name: torch.tensor(values)})(x.expand(1, 3, 60))
    ax.fill_between(range(60), x[0, 0], color="0.9")
    ax.plot(rate[0].T, label=[f"{value:g}" for value in values])
    ax.legend(title=name)
plt.savefig("parameter_sweep.png", dpi=80)
