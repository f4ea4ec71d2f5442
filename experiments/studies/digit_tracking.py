"""A small CNN with a field on top, trained end to end to follow one real digit among others."""

import torch

import torchdnf as dnf
from experiments.report import Report, panels
from experiments.runs import configured, fit


def run(report: Report) -> None:
    seeds = range(report.size(3, 1))
    table = report.table("held", f"Frames held, {len(seeds)} seeds")
    for name in ("CNN alone", "CNN and field"):
        scores = []
        for seed in seeds:
            tracker, data, epochs = configured("comparison/digits", seed)
            if name == "CNN alone":  # a field that only copies its input
                tracker.cell, tracker.steps = (
                    dnf.FieldCell(dnf.Uniform(0.0), dt=1.0).requires_grad_(False),
                    1,
                )
                tracker.encoder[-1] = torch.nn.Identity()
            fit(tracker, data, max_epochs=report.size(epochs, 1))
            frames, path = map(torch.cat, zip(*data.val_dataloader(), strict=True))
            with torch.no_grad():
                positions = tracker(frames)
            scores.append(
                (dnf.metrics.tracking_error(positions, path, data.shape) < 0.1).double().mean()
            )
        table.column(name, {"Mean": sum(scores) / len(scores), "Worst seed": min(scores)}, ".0%")

    figure, axes = panels(3, 4, height=2.6)
    with torch.no_grad():
        evidence = tracker.encoder(frames[0])
        rates = dnf.Recurrent(tracker.cell, tracker.steps)(evidence[:, None])[0][:, 0]
    for column, time in enumerate((2, 25, 50, 75)):
        rows = {f"frame {time}": frames[0].clamp(0, 1), "CNN": evidence, "field": rates}
        for ax, (title, values) in zip(axes[column::4], rows.items(), strict=True):
            dnf.plot.activity(values[time, 0], title=title, ax=ax)
            ax.plot(
                *path[0, time].flip(0),
                "o",
                color="cyan",
                markersize=38,
                fillstyle="none",
                scalex=False,
                scaley=False,
            )
    report.save("digit_tracking", figure)
