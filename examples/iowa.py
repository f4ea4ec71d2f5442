"""Infants' saccades in the IOWA cueing task (Spencer et al. 2022): 1,000 trials as one batch."""

import sys

import matplotlib.pyplot as plt
import torch

import torchdnf as dnf
from torchdnf.architecture import Convolve, Dense, LeakyCell, Noise, Product, Stimulus

CUES, PLACE = ["double", "invalid", "none", "tone", "valid"], torch.arange(-150.0, 151)
INFANTS = torch.tensor([[257.0, 307, 277, 270, 217], [362, 415, 492, 433, 386]])  # ms, 10 months
FOVEA, RIM = (PLACE[:, None] / 8).square().div(-2).exp(), 1 - (PLACE / 10).square().div(-2).exp()
WEIGHTS = {"ra": -30, "rs": -30, "rr": 2.5, "xx": 5, "gx": -1, "rx": -5, "gg": 2.5, "xg": -1}


def bell(gain, sigma):
    return dnf.Gaussian(gain, sigma, normalize=True, radius=round(4 * sigma))


def build(each):
    """Attention and saccade fields, and the reset, fixation (x) and gaze-change nodes."""
    task, cue, _ = torch.cartesian_prod(*map(torch.arange, (2, 5, each))).T[..., None]
    fixed = torch.stack([0 * task, 300 + 9000 * task], 2)  # in competition the point stays on
    model = dnf.Architecture().add("fixated", Stimulus(7.0, 1.0, fixed)).add("rim", Stimulus(RIM))
    model.add("tone", Stimulus(4.0, cue != 2, [(400, 500)]))
    shown = {"point": (0, 27, 1.0, fixed), "target": (110, 46, 1.0, [(600, 9000)])}
    shown["left"] = -110, 17, cue < 2, [(400, 500)]
    shown["right"] = 110, 17, cue % 4 == 0, [(400, 500)]
    for name, (at, width, on, times) in shown.items():
        model.add(name, Stimulus((PLACE - at).abs() <= width / 2, on, times))
    model.add("scene", 1.0, list(shown))
    for name, size, slope in [("a", 301, 1), ("s", 301, 4), ("r", 1, 4), ("x", 1, 1), ("g", 1, 1)]:
        smooth = bell(0.9 if name == "a" else 0.5, 2) if size > 1 else None
        model.add(
            f"{name} noise", Noise((size,), 1.0 if smooth else 0.05, smooth, boundary="zeros")
        )
        cell = LeakyCell((size,), tau=60, resting=-5 + 4 * (name == "g"), rate=dnf.Sigmoid(slope))
        model.add(name, cell, f"{name} noise")
    model.add("periphery", Product(), ["a", "rim"]).connect("fixated", "x").connect("tone", "g")
    for source, target, kernel in [
        ("a", "a", bell(27, 8) - bell(30, 20) - dnf.Uniform(0.195)),
        ("s", "s", bell(50, 8) - dnf.Uniform(1.25)),
        ("scene", "a", bell(8, 2.5)),
        ("periphery", "s", bell(9.75, 10)),
    ]:
        model.connect(source, target, Convolve(kernel, "zeros"))
    for (source, target), weight in [*WEIGHTS.items(), ("rg", -5)]:
        model.connect(source, target, weight)
    model.connect("x", "a", Dense(5 * FOVEA)).connect("g", "a", Dense(2 - 10 * FOVEA))
    model.connect("s", "r", Dense(torch.full((1, 301), 1.5))).add("way", 1.0, "way", shape=(1,))
    return model.connect("s", "way", Dense(0.0015 * PLACE[None])).requires_grad_(False)


def latencies(each=100, model=None):
    """``(tasks, cues, trials)``, with NaN for a wrong, early or missing saccade."""
    start = (model := model or build(each)).run_until("r", 0.95, limit=1500)
    model["scene"].amplitude = model["fixated"].amplitude = 0  # the eye is blind in flight
    end = model.run_until("r", 0.05, falling=True, limit=300, state=start.state)
    latency = end.time - 600 + 75
    correct = (end.state["way"].flatten() > 0) & (latency >= 100) & start.time.isfinite()
    return latency.where(correct, torch.nan).view(2, 5, each)


if __name__ == "__main__":
    torch.manual_seed(0)
    means = latencies(4 if "--quick" in sys.argv else 100).nanmean(2)
    print(f"Correlation: {torch.stack([means, INFANTS]).flatten(1).corrcoef()[0, 1]:.3f}")
    _, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
    for ax, task, ours, theirs in zip(axes, ["Plain", "Competition"], means, INFANTS, strict=True):
        ax.bar(CUES, theirs.numpy(), color="0.8", label="infants")
        ax.plot(CUES, ours.numpy(), "o", label="model")
        ax.set(title=task, xlabel="cue", ylabel="latency, ms")
    axes[0].legend()
    plt.savefig("iowa.png", dpi=80)
