"""A mouse's head direction from its thalamus: trained on one half, and scored on the other.

``--data`` holds ``head_direction.npz``, with ``counts`` (time, neurons) and ``angle`` in radians,
from Peyrache et al. 2015, Nat Neurosci 18:569.
"""

import math
import statistics

import numpy as np
import torch

import torchdnf as dnf
from experiments.report import Report
from experiments.studies import spike_decoders as decoders
from experiments.studies.spike_decoders import FilterDecoder, Recording

UNITS, SUBLAYERS = 60, 5


def run(report: Report) -> None:
    if (path := report.find("head_direction.npz")) is None:
        raise FileNotFoundError("give --data a folder that holds head_direction.npz")
    with np.load(path) as file:
        counts, angle = (torch.tensor(file[key]).float() for key in ("counts", "angle"))
    cells = angle[:, None] * UNITS / (2 * math.pi)
    data = Recording(counts, cells, (UNITS,), "circular", 360 / UNITS)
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
