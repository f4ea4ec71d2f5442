"""Rougier & Vitay (2006), Emergence of attention within a neural population."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import torchdnf as dnf
from experiments.report import Report, panels, share
from experiments.targets import blobs, bump_count, clips, hold, is_near, track

Preset = Callable[..., dnf.Cell]
LEVELS: dict[str, list[Any]] = {
    "variance": [0.0, 0.1, 0.25, 0.5, 0.75, 1.0],
    "distractors": [1, 2, 3, 5, 10, 25],
}
LEFT, RIGHT = (15.0, 8.0), (15.0, 22.0)


def run(report: Report, preset: Preset = dnf.presets.attention) -> None:
    figure, axes = panels(2, 3)
    clutter(report, preset, axes[:4])
    variants(report, preset)
    symmetry(report, preset)
    salience(report, preset, axes[4])
    speed(report, preset, axes[5])
    report.save("attention", figure)


def clutter(report: Report, preset: Preset, axes: list[Any]) -> None:
    seeds, trials = range(5), report.size(1000, 60)
    for ax, (kind, levels) in zip(axes, LEVELS.items(), strict=False):
        levels = report.size(levels, levels[-2:])
        for motion, degrees in (("static", 0.0), ("moving", 3.0)):
            runs = [track(preset(), seeds, trials, degrees=degrees, **{kind: n}) for n in levels]
            errors = {n: run.error for n, run in zip(levels, runs, strict=True)}
            better = all(run.error < run.input_error for run in runs if run.input_error > 0.01)
            text = f"A {motion} target is located better than from the input (error by {kind})"
            report.claim(f"{motion} {kind}", text, errors, better, seeds)
            ax.plot(levels, list(errors.values()), "o-", label=f"field, {motion}")
        ax.plot(levels, [run.input_error for run in runs], "k--", label="input")
        ax.set(xlabel=kind, ylabel="error", ylim=(0, 0.4))
        ax.legend()
        if kind == "variance":
            shown = runs[-1]
            text = "Error at noise variance 1 is at most 0.06"
            report.claim("noise", text, shown.error, shown.error <= 0.06, seeds)
        else:
            shown = runs[-2]
            for count, run in ((10, runs[-2]), (25, runs[-1])):
                text = f"At least 90% of trials are held with {count} distractors"
                report.claim(f"{count} distractors", text, run.held, run.held >= 0.9, seeds)
        paths = axes[2 + (kind == "distractors")]
        paths.plot(*shown.from_input[:120, 0].flip(1).T, ".", color="0.7", label="input")
        paths.plot(*shown.decoded[:120, 0].flip(1).T, ".-", label="field")
        paths.plot(*shown.target[:120, 0].flip(1).T, "k", linewidth=0.8, label="target")
        title = "noise variance 1" if kind == "variance" else "10 distractors"
        paths.set(xlim=(0, 30), ylim=(30, 0), aspect="equal", title=f"decoded path, {title}")
    paths.legend(fontsize="small")


def variants(report: Report, preset: Preset) -> None:
    trials = partial(track, seeds=range(5), trials=report.size(240, 40))
    blocks = preset(update="blocks")
    error, held = trials(blocks, variance=1.0).error, trials(blocks, distractors=10).held
    text = 'Both also hold with `update="blocks"`'
    report.claim(
        "blocks", text, {"error": error, "held": held}, error <= 0.06 and held >= 0.9, range(5)
    )
    held = trials(preset(printed=True), distractors=3).held
    report.claim(
        "printed", "As printed, 90% are held with 3 distractors", held, held >= 0.9, range(5)
    )


def symmetry(report: Report, preset: Preset) -> None:
    seeds = range(report.size(40, 12))
    x = blobs(seeds, LEFT, RIGHT).double()
    noise = 1e-4 * torch.randn_like(x)

    def sides(rate: torch.Tensor) -> tuple[dict[str, float], bool]:
        left, right = share(is_near(rate, LEFT)), share(is_near(rate, RIGHT))
        return {"left": left, "right": right}, left + right > 0.9 and min(left, right) > 0

    text = "Asynchronous updates pick one of two equal stimuli"
    rate = hold(preset(update="async", dtype=x.dtype), x, 60)[0][-1]
    report.claim("asynchronous", text, *sides(rate), seeds)
    # With the paper's step a synchronous field flashes on and off. Much later than 60 steps,
    # rounding alone breaks the tie.
    synchronous = preset(update="sync", dt=0.5, dtype=x.dtype)
    count = bump_count(hold(synchronous, x[:1], 60)[0][-1])[0]
    text = "Synchronous updates pick none (bumps after 60 steps of `dt=0.5`)"
    report.claim("synchronous", text, count, count == 2)
    text = "They do once the input has noise of 0.0001"
    report.claim("tiny noise", text, *sides(hold(synchronous, x + noise, 60)[0][-1]), seeds)


def salience(report: Report, preset: Preset, ax: Any) -> None:
    seeds, cell, kept = range(report.size(20, 5)), preset(), {}
    state = hold(cell, blobs(seeds, LEFT), 30)[1]
    for gain in (1, 1.5, 2, 4, 8, 16, 32):
        rate = hold(cell, blobs(seeds, LEFT) + gain * blobs(seeds, RIGHT), 100, state)[0][-1]
        kept[gain] = share(is_near(rate, LEFT))
    text = "A distractor twice as salient is ignored (share kept, by its height)"
    report.claim("salience", text, kept, kept[2] >= 0.9, seeds)
    frames = clips([0], 10, 1, distractors=10)[0]
    rate = dnf.Recurrent(cell, 10)(frames)[0]
    dnf.plot.activity(frames[-1, 0, 0], title="an input, and the bump on it", ax=ax)
    if rate[-1].max() > 0.1:
        ax.contour(rate[-1, 0, 0], [0.1], colors="cyan")


def speed(report: Report, preset: Preset, ax: Any) -> None:
    seeds, steps = range(5), [3, 10, 20, 30, 45, 60, 90]
    for count in (0, 3):
        runs = [
            track(preset(), seeds, report.size(120, 20), degrees=d, distractors=count)
            for d in steps
        ]
        held = {degrees: run.held for degrees, run in zip(steps, runs, strict=True)}
        text = f"With {count} distractors a fast target is lost (held, by degrees per trial)"
        report.claim(f"speed {count}", text, held, held[3] > 0.9 and held[90] < 0.5, seeds)
        ax.plot(steps, list(held.values()), "o-", label=f"{count} distractors")
    ax.set(xlabel="degrees per trial", ylabel="held")
    ax.legend()
