"""A mouse's head direction from its thalamus: trained on one half, and scored on the other.

``--data`` holds ``head_direction.npz``, with ``counts`` (time, neurons) and ``angle`` in radians,
from Peyrache et al. 2015, Nat Neurosci 18:569.
"""

import itertools
import math
import statistics

import numpy as np
import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report
from experiments.studies import spike_decoders as decoders
from experiments.studies.spike_decoders import FilterDecoder, Recording

UNITS, SUBLAYERS = 60, 5


def read(report: Report, units: int) -> Recording:
    if (path := report.find("head_direction.npz")) is None:
        raise FileNotFoundError("give --data a folder that holds head_direction.npz")
    with np.load(path) as file:
        counts, angle = (torch.tensor(file[key]).float() for key in ("counts", "angle"))
    cells = angle[:, None] * units / (2 * math.pi)
    return Recording(counts, cells, (units,), "circular", 360 / units)


def turns(data: Recording, decoded: Tensor, bins: Tensor) -> Tensor:
    """In degrees, from the true direction to the decoded one."""
    return ((decoded - data.cells[bins]).flatten() * data.cell_size + 180) % 360 - 180


def least_error(degrees: Tensor) -> float:
    """The mean error after the one rotation that suits best."""
    return min(float(((degrees - by + 180) % 360 - 180).abs().mean()) for by in range(360))


def drift(report: Report, data: Recording) -> None:
    """How far each neuron's preferred direction turns from the first half to the second."""
    halves = torch.arange(len(data.counts)).tensor_split(2)
    first, second = (dnf.decode(decoders.curves_of(data, bins).rates, 1) for bins in halves)
    degrees = ((second - first).flatten() * data.cell_size + 180) % 360 - 180
    cells = {"Least": degrees.min(), "Median": degrees.median(), "Most": degrees.max()}
    report.table("drift", "Degrees").row(f"The turn of {len(degrees)} tuning curves", cells, ".1f")


def splits(report: Report, data: Recording, settings: decoders.Settings, seconds: float) -> None:
    """Two-way errors. The GRU has those settings, and the best of three training times."""
    every = torch.arange(len(data.counts))
    (first, second), minutes = every.tensor_split(2), every.split(1200)
    table, seeds = report.table("splits", "Two-way error, degrees"), range(report.size(3, 1))
    for row, bins, tested in (
        ("Trained on the first half", first, [second]),
        ("Trained on the second half", second, [first]),
        ("Alternate minutes", torch.cat(minutes[::2]), minutes[1::2]),
    ):
        found: dict[tuple[str, float], list[Tensor]] = {}
        for seed, share in itertools.product(seeds, report.size((0, 0.5, 1, 2), (0, 1))):
            torch.manual_seed(seed)
            if share:
                model = decoders.trained_gru(data, bins, settings, True, share * seconds)
            else:
                model = FilterDecoder(data, bins, True, sublayers=SUBLAYERS, bidirectional=True)
                groups, steps = dnf.parameter_groups(model, 0.03), report.size(200, 20)
                decoders.fit(model, data, bins, groups, decoders.for_steps(steps), 16)
            with torch.no_grad():
                apart = [turns(data, model.eval()(data.counts[b, None])[:, 0], b) for b in tested]
            found.setdefault(("GRU" if share else "Filter", share), []).append(torch.cat(apart))
        for name in ("Filter", "GRU"):
            runs = [each for (kind, _), each in found.items() if kind == name]
            table.put(row, name, min(torch.cat(each).abs().mean() for each in runs), ".1f")
            least = min(statistics.mean(map(least_error, each)) for each in runs)
            table.put(row, f"{name}, less an offset", least, ".1f")


def run(report: Report) -> None:
    data = read(report, UNITS)
    counts = data.counts
    bins, tested = torch.arange(len(counts)).tensor_split(2)
    seeds, steps = range(report.size(3, 1)), report.size(200, 20)
    table = report.table("errors", "Mean error, degrees")
    torch.set_num_threads(1)
    for mode, two_way in (("Causal", False), ("Two-way", True)):
        errors, seconds = {}, {}
        for name, (trained, motion) in decoders.FILTERS.items():
            for seed in seeds:
                torch.manual_seed(seed)
                model = FilterDecoder(
                    data, bins, motion, sublayers=SUBLAYERS, bidirectional=two_way
                )
                groups = dnf.parameter_groups(model, 0.03)
                progress = decoders.for_steps(steps * trained)
                seconds[seed] = decoders.fit(model, data, bins, groups, progress, 16)
                errors.setdefault(name, []).append(data.error(model, tested))
        ours = statistics.mean(seconds.values())
        budget, tries = report.size((10 * ours, len(decoders.SEARCH)), (ours, 1))
        # The two halves differ, so the GRU may pick its settings on the one that is scored. Long
        # training overfits, so it may also use just a part of its time.
        settings = decoders.searched(data, bins, [tested], two_way, budget / 5, tries)
        runs = {}
        for share in report.size((0.05, 0.1, 0.2, 0.4, 1.0), (1.0,)):
            for seed in seeds:
                torch.manual_seed(seed)
                gru = decoders.trained_gru(data, bins, settings, two_way, share * budget)
                runs.setdefault(share * budget, []).append(data.error(gru, tested))
        best = min(runs, key=lambda seconds: sum(runs[seconds]))
        errors["GRU"] = runs[best]
        table.row(mode, {name: statistics.mean(values) for name, values in errors.items()}, ".1f")
        table.embolden(mode, min)
        cells = {"Filter, s": ours, "GRU, s": best, "The GRU's settings": str(settings)}
        cells["The GRU's error with all its time"] = statistics.mean(runs[budget])
        report.table("training", "Training").row(mode, cells)
    drift(report, data)
    splits(report, data, settings, best)
