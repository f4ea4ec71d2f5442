"""Vitay, Rougier & Alexandre (2005), A distributed model of spatial visual attention."""

from collections.abc import Callable

import torch

import torchdnf as dnf
from experiments.report import Measure, Report, panels, seeded, share
from experiments.tables import percent

SHAPE, PERIOD = (40, 40), 100


def run(
    report: Report, preset: Callable[[], dnf.Architecture] = dnf.presets.switching_attention
) -> None:
    seeds, (figure, axes) = range(report.size(20, 5)), panels(2, 4)
    for row, count in enumerate((3, 5)):
        generators, time = [seeded(seed) for seed in seeds], torch.arange(count * PERIOD)
        first = 360 * torch.cat([torch.rand(1, generator=g) for g in generators])
        phases = first[:, None] + torch.arange(count) * 360 / count
        paths = (
            dnf.stimuli.circular_path(len(time), SHAPE, radius=13.7, degrees=0.6, phase=phases)
            - 0.5
        )
        switch = (0.95 ** (time % PERIOD) * (time >= PERIOD)).view(-1, 1, 1, 1)
        layer, state, focus = dnf.Recurrent(preset()), None, []
        for steps in time.split(PERIOD):
            noise = torch.stack([torch.rand(PERIOD, 1, *SHAPE, generator=g) for g in generators], 1)
            x = dnf.stimuli.blob(paths[steps], SHAPE, 3.9, boundary="zeros").sum(2, keepdim=True)
            inputs = {"input": (x + 0.1 * noise - 0.05).clamp(0, 1), "switch": switch[steps]}
            outputs, state = layer(inputs, state)
            focus.append(outputs["focus"][:, :, 0])
        rates = torch.cat(focus)
        gaps = (dnf.decode(rates, 2, "zeros")[:, :, None] - paths).norm(dim=3)
        attended = (gaps < 4) & (rates.amax((2, 3)) > 0.1)[..., None]
        visits = attended[PERIOD - 1 :: PERIOD].sum(0)  # just before each switch
        once = share((visits == 1).all(1))
        text = f"The focus visits each of {count} identical moving targets once"
        measure = Measure(f"Runs, of {len(seeds)}", once, percent)
        report.claim(f"{count} targets", text, once >= 0.9, measure, seeds)
        timeline, *pictures = axes[4 * row : 4 * row + 4]
        timeline.imshow(attended[:, 0].T, "Blues", aspect="auto", interpolation="none")
        timeline.set(xlabel="step", ylabel="target in focus", yticks=range(count))
        for ax, (name, values) in zip(
            pictures,
            {
                "input": inputs["input"],
                "focus": outputs["focus"],
                "memory": outputs["memory"],
            }.items(),
            strict=True,
        ):
            dnf.plot.activity(values[-1, 0, 0], title=f"{name} at the end", ax=ax)
    report.save("switching", figure)
