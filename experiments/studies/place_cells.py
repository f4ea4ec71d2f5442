"""A rat's position from its place cells, over ten contiguous folds.

``--data`` holds ``place_cells_RAT.npz``, with ``counts`` (time, neurons) and ``position`` (time, 2)
in cm, from Tampuu et al. 2019, doi:10.1371/journal.pcbi.1006822.
"""

import statistics
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report
from experiments.studies import spike_decoders as decoders
from experiments.studies.spike_decoders import FilterDecoder, Recording

SIDE, SUBLAYERS = 20, 7
# Their mean errors in cm, for two layers of 512 units and each rat's best centered window.
PUBLISHED_LSTM = {"R2192": 12.50, "R2217": 14.49, "R2336": 16.29}


def read(path: Path) -> Recording:
    with np.load(path) as file:
        counts, position = (torch.tensor(file[key]).float() for key in ("counts", "position"))
    position = position - position.amin(0)
    size = float(position.max()) / (SIDE - 1)
    return Recording(counts, position / size, (SIDE, SIDE), "zeros", size)


def without(folds: list[Tensor], *left_out: int) -> Tensor:
    return torch.cat([fold for index, fold in enumerate(folds) if index not in left_out])


def compare(report: Report, row: str, data: Recording, two_way: bool) -> None:
    folds = list(torch.arange(len(data.counts)).tensor_split(10))
    tested, errors, seconds = range(report.size(10, 1)), {}, {}
    for name, (trained, motion) in decoders.FILTERS.items():
        for index in tested:
            bins = without(folds, index)
            model = FilterDecoder(data, bins, motion, sublayers=SUBLAYERS, bidirectional=two_way)
            groups, progress = dnf.parameter_groups(model, 0.03), decoders.for_steps(50 * trained)
            seconds[index] = decoders.fit(model, data, bins, groups, progress, 8)
            errors.setdefault(name, []).append(data.error(model, folds[index]))
    ours = statistics.mean(seconds.values())
    budget, tries = report.size((10 * ours, len(decoders.SEARCH)), (ours, 1))
    held = [folds[2], folds[7]]
    settings = decoders.searched(data, without(folds, 2, 7), held, two_way, budget, tries)
    for index in tested:
        gru = decoders.trained_gru(data, without(folds, index), settings, two_way, budget)
        errors.setdefault("GRU", []).append(data.error(gru, folds[index]))
    table = report.table("errors", "Mean error, cm")
    table.row(row, {name: statistics.mean(values) for name, values in errors.items()}, ".1f")
    table.embolden(row, min)
    won = sum(a < b for a, b in zip(errors["Filter"], errors["GRU"], strict=True))
    table.put(row, "Folds that the filter wins", won, ".0f")
    cells = {"Filter, s": ours, "GRU, s": budget, "The GRU's settings": str(settings)}
    report.table("training", "Training").row(row, cells)


def recordings(report: Report) -> dict[str, Recording]:
    files = sorted(report.data.rglob("place_cells_*.npz")) if report.data else []
    if not files:
        raise FileNotFoundError("give --data a folder that holds place_cells_RAT.npz")
    files = report.size(files, files[:1])
    return {file.stem.removeprefix("place_cells_"): read(file) for file in files}


def run(report: Report) -> None:
    torch.set_num_threads(1)
    for rat, data in recordings(report).items():
        for mode, two_way in (("causal", False), ("two-way", True)):
            compare(report, row := f"{rat}, {mode}", data, two_way)
        if not report.quick:  # their figure is for all ten folds
            report.tables["errors"].put(row, "Published LSTM", PUBLISHED_LSTM.get(rat), ".1f")
