"""How often a rat lies within the filter's 90% region, before and after calibration.

``--data`` holds the recordings of ``place_cells``. For each of ten folds, the power is fitted on
the next fold, and the tuning curves on the other eight.
"""

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report
from experiments.studies import place_cells
from experiments.studies import spike_decoders as decoders
from experiments.studies.spike_decoders import Recording

POWERS = torch.logspace(-1.3, 0.3, 33)


def regions(data: Recording, layer: dnf.FieldFilter, index: int) -> dict[str, Tensor]:
    """For each way to calibrate, the share of regions that hold the truth, and their mean size."""
    folds, following = list(torch.arange(len(data.counts)).tensor_split(10)), (index + 1) % 10
    curves = decoders.curves_of(data, place_cells.without(folds, index, following))
    rows, columns = data.cells.round().long().T
    truth = (rows * data.shape[1] + columns)[:, None]

    def belief(bins: Tensor, power: float = 1.0) -> Tensor:
        return layer(power * curves(data.counts[bins, None]))[0].flatten(1)

    held, tested, found = folds[following], folds[index], {}
    plain = belief(held)
    on_belief = max(POWERS, key=lambda p: (p * plain).log_softmax(1).gather(1, truth[held]).mean())
    on_logits = max(POWERS, key=lambda p: belief(held, p).gather(1, truth[held]).mean())
    for name, log_p in (
        ("As it is", belief(tested)),
        ("A power on the belief", (on_belief * belief(tested)).log_softmax(1)),
        ("A power on the logits", belief(tested, on_logits)),
    ):
        region = dnf.credible_region(log_p.exp(), 0.9, ndim=1).float()
        found[name] = torch.stack([region.gather(1, truth[tested]).mean(), region.sum(1).mean()])
    return found


@torch.no_grad()
def run(report: Report) -> None:
    torch.set_num_threads(1)
    for rat, data in place_cells.recordings(report).items():
        for mode, two_way in (("causal", False), ("two-way", True)):
            layer = dnf.FieldFilter(2, 1.0, place_cells.SUBLAYERS, two_way, "zeros")
            folds = [regions(data, layer, index) for index in range(report.size(10, 1))]
            for name in folds[0]:
                share, size = torch.stack([each[name] for each in folds]).mean(0)
                row = f"{rat}, {mode}"
                report.table("coverage", "Holds the truth, %").put(row, name, 100 * share, ".0f")
                report.table("sizes", "Cells in a region, of 400").put(row, name, size, ".0f")
