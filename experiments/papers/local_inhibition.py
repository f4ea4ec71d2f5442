"""Rougier (2006), Dynamic neural field with local inhibition."""

from functools import partial
from typing import Any

import torch

import torchdnf as dnf
from experiments.papers.targets import (
    CROWDS,
    NOISES,
    Preset,
    blobs,
    bump_count,
    draw_path,
    hold,
    is_near,
    track,
)
from experiments.report import Measure, Report, panels, share
from experiments.tables import percent

FIRST, LATER = (8.0, 8.0), ((8.0, 22.0), (22.0, 15.0))


def run(report: Report, preset: Preset = dnf.presets.local_inhibition) -> None:
    figure, axes = panels(3, 4, height=2.8)
    clutter(report, preset, axes[:2])
    wave(report, preset, axes[4:8], axes[2])
    competition(report, preset, axes[8:10])
    sizes(report, preset, axes[10:])
    two_neurons(report, axes[3])
    report.save("local_inhibition", figure)
    paths(report, preset)


def clutter(report: Report, preset: Preset, axes: list[Any]) -> None:
    seeds, table = range(5), report.table("errors", "Error")
    trials = partial(track, seeds=seeds, trials=report.size(1200, 60))
    mixed = {
        f"{name}, noise of variance 0.5": CROWDS[name] | {"variance": 0.5}
        for name in ("1 distractor", "3 distractors", "5 distractors")
    }
    columns = {
        "Local, static target": (preset(), 0),
        "Local, moving target": (preset(), 3),
        "Global, moving target": (dnf.presets.attention(), 3),
    }
    for row, condition in (NOISES | CROWDS | mixed).items():
        if not report.quick or row in (*mixed, "Noise of variance 1", *[*CROWDS][2:5]):
            for column, (cell, degrees) in columns.items():
                table.put(row, column, trials(cell, degrees=degrees, **condition).error, ".3f")
    static, local, other = ({row: table[row, name] for row in table.values} for name in columns)
    for ax, conditions, kind in zip(
        axes, (NOISES, CROWDS), ("variance", "distractors"), strict=True
    ):
        rows = [row for row in conditions if row in local]
        for name in columns:
            levels = [conditions[row][kind] for row in rows]
            ax.plot(levels, [table[row, name] for row in rows], "o-", label=name)
        ax.set(xlabel=kind, ylabel="error", ylim=(0, 0.42))
    axes[0].legend(fontsize="small")

    short = report.table("warm_up", "Error after a warm-up of 3 steps")
    for row in (row for row in NOISES if row in local):
        for name, cell in (("Local", preset()), ("Global", dnf.presets.attention())):
            short.put(row, name, trials(cell, warm_up=3, **NOISES[row]).error, ".3f")

    few, many = "3 distractors", "10 distractors"
    for name, text, holds in (
        (
            "static",
            "A static target is held in strong noise, or among several distractors",
            max(static["Noise of variance 1"], static[few]) < 0.05,
        ),
        (
            "noise",
            "In noise it follows a target better than the global model (Fig. 3)",
            all(local[row] < other[row] for row in NOISES if row in local),
        ),
        (
            "distractors",
            "With few distractors it is better too, and with 10 it is lost (Fig. 3)",
            local[few] < other[few] and local[many] > 0.25,
        ),
        (
            "together",
            "With both, the errors are of one magnitude, and worst at 5 distractors (Fig. 4)",
            all(local[row] < 10 * other[row] for row in mixed)
            and max(mixed, key=local.__getitem__) == [*mixed][-1],
        ),
    ):
        report.claim(name, text, holds, Measure("See below"), seeds)


def paths(report: Report, preset: Preset) -> None:
    """The paper's Fig. 9."""
    figure, axes = panels(2, 4, height=3.3)
    noises, crowds = [*NOISES][:3] + [*NOISES][-1:], [*CROWDS][:4]
    for ax, row in zip(axes, noises + crowds, strict=True):
        draw_path(track(preset(), [0], 120, **(NOISES | CROWDS)[row]), ax).set_title(row)
    report.save("local_inhibition_paths", figure)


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
    text = "A wave of inhibition covers the field in about 40 steps (Fig. 5)"
    holds = covered[-1].all() and 30 <= steps.median() <= 50
    report.claim("wave", text, holds, Measure("Steps, median", steps.median(), ".0f"), seeds)
    for ax, step in zip(pictures, (5, 15, 25, 50), strict=True):
        dnf.plot.activity(u[step - 1, 0], title=f"potential at step {step}", ax=ax)

    units = {"under": u[..., 15, 15], "near": u[..., 15, 21], "far": u[..., 0, 0]}
    falls = {name: (trace < -0.5).int().argmax(0).median() + 1 for name, trace in units.items()}
    ordered = units["under"][-1].min() > 0 and units["far"][-1].max() < -0.5
    text = "The unit under the stimulus stays active, and near ones fall before far ones (Fig. 6)"
    measure = Measure("Steps between their falls", falls["far"] - falls["near"], ".0f")
    report.claim("traces", text, ordered and measure.value > 0, measure, seeds)
    for name, trace in units.items():
        traces.plot(trace[:80, 0], label=name)
    traces.set(xlabel="step", ylabel="potential", title="three units")
    traces.legend()


def competition(report: Report, preset: Preset, axes: list[Any]) -> None:
    seeds = range(report.size(20, 6))
    one, three = blobs(seeds, FIRST), blobs(seeds, FIRST, *LATER)
    table = report.table("competition", f"Runs, of {len(seeds)}")
    variants = {
        "Preset": preset(),
        '`update="blocks"`': preset(update="blocks"),
        "`printed=True`": preset(printed=True),
    }
    for column, cell in variants.items():
        alone, state = hold(cell, one, 100)
        together, late = hold(cell, three, 150)[0][-1], hold(cell, three, 150, state)[0][-1]
        outcomes = {
            "One stimulus keeps its bump": is_near(alone[-1], FIRST),
            "Three at once give three bumps": bump_count(together) == 3,
            "Two that come late are ignored": is_near(late, FIRST),
            "With no input all units end at -1": hold(cell, 0 * one, 150)[1].u.amax((1, 2, 3))
            == -1,
        }
        table.column(column, {row: share(each) for row, each in outcomes.items()}, percent)
        if column == "Preset":
            dnf.plot.activity(together[0, 0], title="three at once", ax=axes[0])
            dnf.plot.activity(late[0, 0], title="two late", ax=axes[1])
    _, *shares = (cells["Preset"] for cells in table.values.values())
    text = "Stimuli that come together all get a bump, and late ones none (Figs. 7 and 8)"
    report.claim("hysteresis", text, min(shares[:2]) >= 0.9, Measure("See below"), seeds)
    text = "With no input the whole field is inhibited"
    report.claim("empty", text, shares[2] >= 0.9, Measure("See below"), seeds)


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
    alike = 0 < max(areas.values()) < 1.2 * min(areas.values())
    measure = Measure(
        "Runs that ignore a late rival, up to 120 × 120", min(single.values()), percent
    )
    text = "The same weights give the same bump at any size"
    report.claim("sizes", text, alike and measure.value >= 0.9, measure, seeds)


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
    text = "Pairs of neurons with no negative rate do the same (appendix B)"
    holds = max(gaps) < 1e-6 and off.max() > 0.5
    report.claim("two neurons", text, holds, Measure("Largest gap", max(gaps), ".0e"))
    ax.plot(state.u[0, 0, 15], "k", label="one unit")
    ax.plot(on[0, 0, 15], "o", label="first neuron")
    ax.plot(off[0, 0, 15], ".", label="second neuron")
    ax.set(xlabel="unit", title="two-neuron form")
    ax.legend(fontsize="small")
