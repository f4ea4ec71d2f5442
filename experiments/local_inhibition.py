"""Rougier (2006), Dynamic neural field with local inhibition."""

from typing import Any

import torch

import torchdnf as dnf
from experiments.attention import LEVELS, Preset
from experiments.report import Report, panels, share
from experiments.targets import blobs, bump_count, hold, is_near, track

FIRST, LATER = (8.0, 8.0), ((8.0, 22.0), (22.0, 15.0))


def run(report: Report, preset: Preset = dnf.presets.local_inhibition) -> None:
    figure, axes = panels(3, 4, height=2.8)
    clutter(report, preset, axes[:2])
    wave(report, preset, axes[4:8], axes[2])
    for update in ("async", "blocks"):
        competition(report, preset(update=update), axes[8:10] if update == "async" else [])
    sizes(report, preset, axes[10:])
    two_neurons(report, axes[3])
    seeds = range(6)
    alive = share(hold(preset(printed=True), blobs(seeds, FIRST), 100)[0][-1].amax((1, 2, 3)) > 0.1)
    report.claim("printed", "As printed, the bump survives 100 steps", alive, alive > 0.9, seeds)
    report.save("local_inhibition", figure)


def clutter(report: Report, preset: Preset, axes: list[Any]) -> None:
    seeds, trials = range(5), report.size(1200, 60)
    for ax, (kind, levels) in zip(axes, LEVELS.items(), strict=True):
        levels = report.size(levels, levels[2::3])
        for motion, degrees, line in report.size([("static", 0, ":")], []) + [("moving", 3, "-")]:
            both = [
                [track(cell, seeds, trials, degrees=degrees, **{kind: n}) for n in levels]
                for cell in (preset(), dnf.presets.attention())
            ]
            for name, color, runs in zip(("local", "global"), ("C0", "C1"), both, strict=True):
                errors = [run.error for run in runs]
                ax.plot(levels, errors, "o" + line, color=color, label=f"{name}, {motion}")
            pairs = {n: [a.error, b.error] for n, a, b in zip(levels, *both, strict=True)}
            text = f"A {motion} target: within 0.02 of the global model (local, global by {kind})"
            alike = all(local < other + 0.02 for local, other in pairs.values())
            report.claim(f"{motion} {kind}", text, pairs, alike, seeds)
        ax.set(xlabel=kind, ylabel="error", ylim=(0, 0.42))
    axes[0].legend(fontsize="small")
    held = both[0][levels.index(3)].held
    text = "At least 90% of trials are held with 3 distractors"
    report.claim("3 distractors", text, held, held >= 0.9, seeds)
    held = track(preset(update="blocks"), seeds, report.size(240, 20), distractors=3).held
    report.claim("3 distractors, blocks", f"{text} (`blocks`)", held, held >= 0.9, seeds)
    mixed = {n: track(preset(), seeds, trials, variance=0.5, distractors=n).held for n in (1, 3, 5)}
    text = "90% are held with noise of variance 0.5 and distractors together (by their number)"
    report.claim("together", text, mixed, min(mixed.values()) >= 0.9, seeds)


def wave(report: Report, preset: Preset, pictures: list[Any], traces: Any) -> None:
    seeds, cell, state, frames = range(report.size(20, 6)), preset(), None, []
    x = blobs(seeds, (15.0, 15.0))
    for _ in range(120):
        state = cell(x, state)[1]
        frames.append(state.u[:, 0])
    u = torch.stack(frames)
    outside = x[0, 0] < 1e-3
    covered = (u[..., outside] < 0).all(2)
    steps = covered.int().argmax(0) + 1
    text = "Inhibition covers the field in about 40 steps (least, median, most)"
    holds = covered[-1].all() and 30 <= steps.median() <= 50
    report.claim("wave", text, [steps.min(), steps.median(), steps.max()], holds, seeds)
    for ax, step in zip(pictures, (5, 15, 25, 50), strict=True):
        dnf.plot.activity(u[step - 1, 0], title=f"potential at step {step}", ax=ax)

    units = {"under": u[..., 15, 15], "near": u[..., 15, 21], "far": u[..., 0, 0]}
    falls = {name: (trace < -0.5).int().argmax(0).median() + 1 for name, trace in units.items()}
    ordered = units["under"][-1].min() > 0 and units["far"][-1].max() < -0.5
    text = "A unit under the stimulus stays active; a near one falls before a far one (step)"
    measured = {name: falls[name] for name in ("near", "far")}
    report.claim("traces", text, measured, ordered and falls["near"] < falls["far"], seeds)
    for name, trace in units.items():
        traces.plot(trace[:80, 0], label=name)
    traces.set(xlabel="step", ylabel="potential", title="three units")
    traces.legend()


def competition(report: Report, cell: dnf.Cell, axes: list[Any]) -> None:
    seeds = range(report.size(20, 6))
    three = blobs(seeds, FIRST, *LATER)
    together = hold(cell, three, 150)[0][-1]
    late = hold(cell, three, 150, hold(cell, blobs(seeds, FIRST), 100)[1])[0][-1]
    empty = hold(cell, 0 * three, 150)[1].u
    for name, text, outcomes in (
        ("together", "Three stimuli at once give three bumps", bump_count(together) == 3),
        ("late", "Two that come late are ignored", is_near(late, FIRST)),
        ("empty", "With no input the whole field ends at -1", empty.amax((1, 2, 3)) == -1),
    ):
        text = f"{text} (`{cell.update}`)"
        report.claim(f"{name}, {cell.update}", text, share(outcomes), share(outcomes) >= 0.9, seeds)
    for ax, rate, title in zip(axes, (together, late), ("three at once", "two late"), strict=False):
        dnf.plot.activity(rate[0, 0], title=title, ax=ax)


def sizes(report: Report, preset: Preset, axes: list[Any]) -> None:
    seeds, cell, single, areas = range(report.size(10, 2)), preset(), {}, {}
    for n in (30, 60, 120):
        first, other = (8.0, 8.0), (8 + n / 2, 8 + n / 2)
        state = hold(cell, blobs(seeds, first, shape=(n, n)), 3 * n)[1]
        rates, state = hold(cell, blobs(seeds, first, other, shape=(n, n)), 60, state)
        single[n] = share(is_near(rates[-1], first))
        areas[n] = (rates[-1] > 0.1).sum() / len(seeds)
        if n > 30:
            dnf.plot.activity(state.u[0, 0], title=f"{n} x {n}", ax=axes[n // 120])
    text = "The same weights keep one bump against a late rival at any size"
    report.claim("sizes", text, single, min(single.values()) >= 0.9, seeds)
    alike = 0 < max(areas.values()) < 1.2 * min(areas.values())
    report.claim("areas", "Its area in cells is the same", areas, alike, seeds)


def two_neurons(report: Report, ax: Any) -> None:
    """A unit in [-1, 1] against a pair of rectified ones, for its positive and negative part."""
    cell = dnf.presets.local_inhibition(update="sync", dt=0.1, dtype=torch.float64)
    assert cell.kernel is not None and cell.afferent is not None
    taps, x = cell.kernel.taps((30, 30)), blobs([0], (15.0, 15.0)).double()
    excite, inhibit = (dnf.Learned(w).requires_grad_(False) for w in (taps.relu(), (-taps).relu()))
    drive, state, on, off, gaps = cell.afferent(x) + 0.1, None, 0 * x, 0 * x, []
    for _ in range(400):
        state = cell(x, state)[1]
        net = drive + excite(on) - excite(off) - inhibit(on)
        on, off = (
            (mine - other + (-mine + other + sign * net) * 0.1 / 0.75).clamp(0, 1)
            for mine, other, sign in ((on, off, 1), (off, on, -1))
        )
        gaps.append(float((on - off - state.u).abs().max()))
    text = "Pairs of mutually inhibiting neurons with no negative rate do the same (largest gap)"
    report.claim("two neurons", text, max(gaps), max(gaps) < 1e-6 and off.max() > 0.5)
    ax.plot(state.u[0, 0, 15], "k", label="one unit")
    ax.plot(on[0, 0, 15], "o", label="first neuron")
    ax.plot(off[0, 0, 15], ".", label="second neuron")
    ax.set(xlabel="unit", title="two-neuron form")
    ax.legend(fontsize="small")
