"""Rougier & Vitay (2006), Emergence of attention within a neural population."""

from functools import partial
from typing import Any

import torch

import torchdnf as dnf
from experiments.papers.targets import (
    CROWDS,
    NOISES,
    SIGMA,
    Preset,
    blobs,
    bump_count,
    clips,
    draw_path,
    hold,
    is_near,
    track,
)
from experiments.report import Measure, Report, panels, share
from experiments.tables import percent

LEFT, RIGHT = (15.0, 8.0), (15.0, 22.0)
# From ``search``: the same equation holds a moving target among 25 distractors.
CROWDED = {
    "near": 0.186,
    "near_sigma": 2.34,
    "far": 0.117,
    "far_sigma": 54.6,
    "gain": 0.129,
    "sigma": 0.373,
    "resting": -0.0302,
    "tau": 2.27,
}


def retuned(
    near: Any, near_sigma: Any, far: Any, far_sigma: Any, gain: Any, sigma: Any, **options: Any
) -> dnf.Cell:
    kernel = dnf.Gaussian(near, near_sigma) - dnf.Gaussian(far, far_sigma)
    return dnf.presets.attention(kernel=kernel, afferent=dnf.Gaussian(gain, sigma), **options)


def run(report: Report, preset: Preset = dnf.presets.attention) -> None:
    figure, axes = panels(2, 3)
    clutter(report, preset, axes[:4])
    symmetry(report, preset)
    salience(report, preset, axes[4])
    speed(report, preset, axes[5])
    report.save("attention", figure)


def clutter(report: Report, preset: Preset, axes: list[Any]) -> None:
    seeds, errors = range(5), report.table("errors", "Error")
    trials, runs = partial(track, seeds=seeds, trials=report.size(1000, 60)), {}
    for ax, conditions in zip(axes, (NOISES, CROWDS), strict=False):
        rows = report.size([*conditions], [*conditions][-2:])
        for row in rows:
            for motion, degrees in (("Static target", 0.0), ("Moving target", 3.0)):
                runs[row, motion] = trials(preset(), degrees=degrees, **conditions[row])
                errors.put(row, motion, runs[row, motion].error, ".3f")
            errors.put(row, "Decoded from the input", runs[row, motion].input_error, ".3f")
        ((kind, _),) = conditions[row].items()
        for column in errors.values[row]:
            levels, values = zip(
                *((conditions[r][kind], errors[r, column]) for r in rows), strict=True
            )
            ax.plot(levels, values, "k--" if "input" in column else "o-", label=column)
        ax.set(xlabel=kind, ylabel="error", ylim=(0, 0.4))
    axes[0].legend(fontsize="small")
    noisy, some, crowded = "Noise of variance 1", "10 distractors", "25 distractors"
    for ax, row in zip(axes[2:], (noisy, some), strict=True):
        draw_path(runs[row, "Moving target"], ax).set_title(row)

    held = report.table("held", "Trials held, moving target")
    held.column(
        "Preset", {r: runs[r, "Moving target"].held for r in (noisy, some, crowded)}, percent
    )
    variants = {
        '`update="blocks"`': preset(update="blocks"),
        "`printed=True`": preset(printed=True),
        "Printed, with a wide input": preset(afferent=dnf.Gaussian(1 / 13, SIGMA)),
        "Retuned": retuned(**CROWDED),
    }
    for name, cell in variants.items():
        for row in report.size([noisy, some, crowded], [crowded] * (name == "Retuned")):
            held.put(row, name, trials(cell, **(NOISES | CROWDS)[row]).held, percent)

    for name, row, text in (
        ("static noise", noisy, "A static target is found in noise (Fig. 4a)"),
        ("static crowd", crowded, "A static target is found among 25 distractors (Fig. 4b)"),
    ):
        value = runs[row, "Static target"].held
        report.claim(name, text, value >= 0.9, Measure("Trials held", value, percent), seeds)
    for name, row, text in (
        ("noise", noisy, "A moving target is followed in noise of variance 1 (Fig. 6)"),
        (some, some, "A moving target is followed among 10 distractors (Fig. 5)"),
        (crowded, crowded, "The same among 25 (Rougier 2006, section 3.2)"),
    ):
        other = held.values[row].get("Retuned", 0) >= 0.9
        report.claim(name, text, held[row, "Preset"] >= 0.9, Measure("See below"), seeds, other)


def symmetry(report: Report, preset: Preset) -> None:
    seeds = range(report.size(40, 12))
    x = blobs(seeds, LEFT, RIGHT).double()
    # With the paper's step a synchronous field flashes on and off.
    synchronous = preset(update="sync", dt=0.5, dtype=x.dtype)
    count = bump_count(hold(synchronous, x[:1], 60)[0][-1])[0]
    text = "Synchronous updates cannot choose between two equal stimuli"
    report.claim("synchronous", text, count == 2, Measure("Bumps after 60 steps", count, ".0f"))
    # The tie is unstable, so the sums' rounding errors grow until one stimulus has won.
    table = report.table("tie", "Synchronous updates")
    for name, dtype in (("float32", torch.float32), ("float64", torch.float64)):
        cell = preset(update="sync", dt=0.5, dtype=dtype)
        tied = (bump_count(hold(cell, x[:1].to(dtype), 400)[0][:, 0]) == 2).nonzero()
        table.put("The last step with two bumps", name, tied[-1] + 1 if len(tied) else 0, ".0f")
    for name, text, cell, noise in (
        (
            "asynchronous",
            "Asynchronous updates choose one",
            preset(update="async", dtype=x.dtype),
            0,
        ),
        ("tiny noise", "So does the least noise, here of 0.0001", synchronous, 1e-4),
    ):
        rate = hold(cell, x + noise * torch.randn_like(x), 60)[0][-1]
        left, right = share(is_near(rate, LEFT)), share(is_near(rate, RIGHT))
        measure = Measure(f"Runs that choose, of {len(seeds)}", left + right, percent)
        report.claim(name, text, left + right > 0.9 and min(left, right) > 0, measure, seeds)


def salience(report: Report, preset: Preset, ax: Any) -> None:
    seeds, cell, ignored = range(report.size(20, 5)), preset(), 0.0
    state = hold(cell, blobs(seeds, LEFT), 30)[1]
    for gain in (1, 2, 4, 8, 16, 32):
        rate = hold(cell, blobs(seeds, LEFT) + gain * blobs(seeds, RIGHT), 100, state)[0][-1]
        if share(is_near(rate, LEFT)) < 0.9:
            break
        ignored = gain
    measure = Measure("Its greatest height, over the target's", ignored, ".0f")
    report.claim("salience", "A more salient distractor is ignored", ignored >= 2, measure, seeds)
    frames = clips([0], 10, 1, distractors=10)[0]
    rate = dnf.Recurrent(cell, 10)(frames)[0]
    dnf.plot.activity(frames[-1, 0, 0], title="an input, and the bump on it", ax=ax)
    if rate[-1].max() > 0.1:
        ax.contour(rate[-1, 0, 0], [0.1], colors="cyan")


def speed(report: Report, preset: Preset, ax: Any) -> None:
    seeds, steps = range(5), report.size([3, 10, 20, 30, 45, 60, 90], [3, 20, 90])
    trials = partial(track, preset(), seeds, report.size(120, 20))
    for count in (0, 3):
        held = {degrees: trials(degrees=degrees, distractors=count).held for degrees in steps}
        ax.plot(steps, list(held.values()), "o-", label=f"{count} distractors")
    measure = Measure("Trials held at 20° a trial", held[20], percent)
    holds = held[3] > 0.9 and held[90] < 0.5
    report.claim("speed", "A target that moves too fast is lost", holds, measure, seeds)
    ax.set(xlabel="degrees per trial", ylabel="held")
    ax.legend()
