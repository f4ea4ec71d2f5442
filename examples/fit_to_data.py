"""Gradient descent recovers three parameters of a two-layer model from the activity of one."""

import sys

import matplotlib.pyplot as plt
import torch

import torchdnf as dnf
from torchdnf.architecture import GaussianStimulus, LeakyCell

TRUTH = {"excitation": 15.0, "sigma": 4.0, "inhibition": -12.0}
iterations = 30 if "--quick" in sys.argv else 60


def two_layers(excitation, sigma, inhibition):
    model = dnf.Architecture(dt=1.0)
    model.add("cue", GaussianStimulus((60,), 30.0, 4.0, amplitude=7.0, times=[(0, 30)]))
    model.add("u", LeakyCell((60,), resting=-5.0, tau=10.0, rate=dnf.Sigmoid(1.5)), inputs="cue")
    model.add("v", LeakyCell((60,), resting=-5.0, tau=5.0, rate=dnf.Sigmoid(1.5)))
    model.connect("u", "u", dnf.Gaussian(excitation, sigma, normalize=True))
    model.connect("u", "v", dnf.Gaussian(12.0, 4.0, normalize=True))
    model.connect("v", "u", dnf.Gaussian(inhibition, 8.0, normalize=True))
    return model.requires_grad_(False)


def activity(model):
    return dnf.Recurrent(model)(length=50)[0]["u"]


data = activity(two_layers(**TRUTH))
model = two_layers(excitation=15 * 1.3, sigma=4 * 0.7, inhibition=-12 * 1.3)  # each 30% off
own, other = model["u -> u"].kernel, model["v -> u"].kernel
free = [p.requires_grad_() for p in (own.amplitude, own.log_sigma, other.amplitude)]
optimizer, history = torch.optim.LBFGS(free, max_iter=iterations, line_search_fn="strong_wolfe"), []


def loss():
    history.append(torch.stack([own.amplitude, own.sigma, other.amplitude]).detach())
    optimizer.zero_grad()
    value = (activity(model) - data).square().sum()
    value.backward()
    return value


optimizer.step(loss)
ratios = torch.stack(history) / torch.tensor([*TRUTH.values()])
print(f"Mean error: {(ratios[-1] - 1).abs().mean():.2%}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
dnf.plot.wiring(model, ax=left)
right.plot(ratios, label=list(TRUTH))
right.set(xlabel="evaluation", ylabel="estimate over truth")
right.legend()
plt.savefig("fit_to_data.png", dpi=80)
