"""The pictures with which the manual explains a field and each kind of model."""

from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report, panels, seeded

RING = (60,)


def run(report: Report) -> None:
    with torch.no_grad():
        for draw in (parts, bump, attention_field, local_wave, sublayers, map_learning):
            report.save(f"about_{draw.__name__}", draw())


def ring() -> dnf.FieldCell:
    """The field of the opening page."""
    kernel = dnf.Gaussian(1.0, sigma=3.0) - dnf.Uniform(0.4)
    return dnf.FieldCell(kernel, ndim=1, rate=dnf.Sigmoid(4.0), resting=-1.0, dt=0.1)


def show(ax: Any, values: Tensor, title: str = "", **style: Any) -> None:
    ax.imshow(values, **{"cmap": "magma"} | style)
    ax.set(title=title, xticks=[], yticks=[])


def parts() -> Any:
    figure, (grid, kernel, rate) = panels(1, 3, height=3.3)
    cell, offsets = ring(), torch.arange(-29, 31)
    places = torch.cartesian_prod(torch.arange(-7.0, 8), torch.arange(-7.0, 8))
    weights = (-places.square().sum(1) / 18).exp() - 0.4
    grid.scatter(*places.T, c=weights, cmap="RdBu_r", vmin=-0.6, vmax=0.6, s=110)
    grid.scatter(0, 0, s=150, facecolor="none", edgecolor="k", linewidth=2)
    grid.set(title="The grid, as one unit acts on it", aspect="equal", xticks=[], yticks=[])
    taps = cell.kernel.taps(RING)[0]
    kernel.bar(offsets, taps, color=["C3" if weight > 0 else "C0" for weight in taps])
    kernel.text(6, 0.35, "excitation", color="C3")
    kernel.text(10, 0.04, "inhibition", color="C0")
    kernel.set(title="The kernel w", xlabel="distance between two units", ylabel="weight")
    potentials = torch.linspace(-2, 2, 101)
    rate.plot(potentials, cell.rate(potentials), "k")
    rate.set(title="The rate function f", xlabel="potential u", ylabel="firing rate")
    return figure


def bump() -> Any:
    figure, axes = panels(1, 3, height=2.9)
    stronger, weaker = dnf.stimuli.blob(torch.tensor([[15.0], [45.0]]), RING, 3.0)
    inputs, state = (1.2 * stronger + weaker, 0 * weaker, 2.5 * weaker.roll(-24)), None
    titles = "1. It picks the stronger input", "2. It holds it with no input", "3. It follows"
    for ax, x, title in zip(axes, inputs, titles, strict=True):
        if state is not None:
            ax.plot(ring().rate(state.u)[0, 0], "C3:", label="rate before")
        rates, state = dnf.Recurrent(ring(), steps=300)(x.view(1, 1, 1, -1), state)
        ax.fill_between(range(len(x)), x, color="0.8", label="input")
        ax.plot(rates[0, 0, 0], "C3", linewidth=2.5, label="rate")
        ax.set(title=title, xlabel="unit", ylim=(0, 2.6))
    axes[-1].legend()
    return figure


def attention_field() -> Any:
    path = dnf.stimuli.circular_path(61, (30, 30))[:, None]
    frames = dnf.stimuli.moving_target(
        path, (30, 30), 2.1, distractors=5, variance=0.1, clean=1, generator=seeded(0)
    )
    rates, _ = dnf.Recurrent(dnf.presets.attention(), steps=10)(frames, generator=seeded(0))
    figure, axes = panels(2, 4, height=2.4)
    figure.set_figwidth(9.6)
    for above, below, time in zip(axes[:4], axes[4:], (0, 20, 40, 60), strict=True):
        show(above, frames[time, 0, 0], f"frame {time}")
        show(below, rates[time, 0, 0])
        above.plot(*path[time, 0].flip(0), "o", ms=34, mfc="none", mec="cyan", mew=2)
    axes[0].set_ylabel("input")
    axes[4].set_ylabel("the field's rate")
    return figure


def local_wave() -> Any:
    first, second, late = dnf.stimuli.blob([[12.0, 12], [28, 18], [18, 32]], (40, 40), 2.1)
    frames = (first + second).repeat(120, 1, 1)
    frames[80:] += late
    states, _ = dnf.Recurrent(dnf.LocalInhibitionCell(), record="state")(frames[:, None, None])
    figure, axes = panels(2, 4, height=2.4)
    figure.set_figwidth(9.6)
    for above, below, step in zip(axes[:4], axes[4:], (3, 8, 30, 120), strict=True):
        show(above, frames[step - 1], f"step {step}")
        show(below, states.u[step - 1, 0, 0], cmap="RdBu_r", vmin=-1, vmax=1)
    axes[0].set_ylabel("input")
    axes[4].set_ylabel("potential")
    return figure


def sublayers() -> Any:
    cell, commands = dnf.presets.velocity_ring(dt=0.01), (12.0, 0.0, -8.0)
    velocity = torch.tensor(commands).repeat_interleave(300).view(-1, 1, 1)
    rates = cell.rate(dnf.Recurrent(cell, record="state")(velocity=velocity)[0].u[:, 0, 0])
    figure, axes = panels(1, 3, height=3.0)
    axes[0].plot(0.01 * torch.arange(len(velocity)), velocity.flatten(), "k")
    axes[0].set(title="The command", xlabel="seconds", ylabel="cells a second")
    style = {"extent": (0, 9, 0, 128), "origin": "lower", "aspect": "auto", "vmax": rates.max()}
    for ax, rate, direction in zip(axes[1:], rates.unbind(1), cell.directions, strict=True):
        ax.imshow(rate.roll(45, 1).T, cmap="magma", **style)
        way = "up" if direction > 0 else "down"
        ax.set(title=f"The sublayer that pulls {way}", xlabel="seconds", ylabel="unit")
    return figure


def map_learning() -> Any:
    x = torch.rand(6000, 2, generator=seeded(0))
    som, (figure, axes) = dnf.KohonenMap((8, 8), 2, duration=len(x)), panels(1, 4, height=2.8)
    figure.set_figwidth(10.6)
    som.initialize(x, "sample", generator=seeded(0))
    for ax, samples in zip(axes, x.tensor_split([0, 30, 1000]), strict=True):
        som.learn_sequence(samples)
        dnf.plot.mesh(som, x[:1000], ax=ax).set(xticks=[], yticks=[])
        ax.set_title(f"After {int(som.samples_seen):,} samples")
    return figure
