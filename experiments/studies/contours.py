"""A field with a kernel between orientations, beside networks, at finding a curve among dashes."""

from collections.abc import Callable

import torch
from sklearn.metrics import average_precision_score
from torch import Tensor, nn

import torchdnf as dnf
from experiments.report import Report
from experiments.runs import configured, fit, in_processes, tried
from experiments.studies.networks import convolution

STEPS = {4096: 512, 64: 300}  # of training, for each number of scenes
RATES = (0.002, 0.005, 0.01, 0.02, 0.05)


class GatedField(nn.Module):
    """A ConvGRU that starts as the field does: the same taps, rate and steps, and two gates."""

    def __init__(self) -> None:
        super().__init__()
        self.gates, self.enter = nn.Conv2d(16, 16, 1), nn.Conv2d(8, 8, 1)
        self.lateral = convolution(8, 8, 7)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        with torch.no_grad():
            self.enter.weight[:, :, 0, 0], self.enter.bias[:] = 0.5 * torch.eye(8), -0.1

    def forward(self, x: Tensor) -> Tensor:
        drive, hidden = self.enter(x), torch.zeros_like(x)
        for _ in range(8):
            update, reset = self.gates(torch.cat([x, hidden], 1)).sigmoid().chunk(2, 1)
            candidate = nn.functional.softplus(drive + self.lateral(2 * reset * hidden), 15)
            hidden = torch.lerp(hidden, candidate, update)
        return hidden


def cnn(width: int, dilations: list[int]) -> nn.Module:
    layers: list[nn.Module] = []
    for index, dilation in enumerate(dilations):
        inputs = width if index else 8
        layers += [nn.Conv2d(inputs, width, 3, 1, dilation, dilation, padding_mode="circular")]
        layers += [nn.BatchNorm2d(width), nn.ReLU()]
    return nn.Sequential(*layers, nn.Conv2d(width, 1, 1))


def independent(field: dnf.Settle) -> nn.Module:
    field.cell.kernel = dnf.Learned(torch.zeros(8, 7, 7))
    return field


# Each takes the config's layer, and gives the one to train.
MODELS: dict[str, Callable[[dnf.Settle], nn.Module]] = {
    "Field": lambda field: field,
    "Field with independent channels": independent,
    "Dilated CNN": lambda _: cnn(10, [1, 2, 3, 1]),
    "CNN of 8 layers": lambda _: cnn(20, [1] * 8),
    "ConvGRU that starts as the field": lambda _: GatedField(),
}


def trial(name: str, scenes: int, setting: tuple[float, int], seed: int) -> tuple[int, float]:
    """The parameters, and the average precision over all dashes of 256 new scenes."""
    module, data, _ = configured("contours", seed, scenes=scenes)
    module.layers[0] = MODELS[name](module.layers[0])
    module.learning_rate, steps = setting
    fit(module, data, max_steps=steps, max_epochs=-1)
    with torch.no_grad():
        batches = [(module.eval()(x), labels) for x, labels in data.val_dataloader()]
    logits, labels = map(torch.cat, zip(*batches, strict=True))
    precision = average_precision_score(labels[~labels.isnan()], logits[~labels.isnan()])
    return sum(p.numel() for p in module.parameters()), float(precision)


def searched(name: str, scenes: int, steps: int) -> tuple[float, int]:
    scores = tried(trial, (name, scenes), [(rate, steps) for rate in RATES])
    if name != "Field":  # the others may also train three times as long, at their best rate
        rate, _ = max(scores, key=scores.__getitem__)
        scores |= tried(trial, (name, scenes), [(rate, 3 * steps)])
    return max(scores, key=scores.__getitem__)


def run(report: Report) -> None:
    seeds = range(report.size(3, 1))
    table = report.table("precision", f"Average precision, mean of {len(seeds)} seeds")
    for name in MODELS:
        for scenes, steps in STEPS.items():
            best = (0.01, 3) if report.quick else searched(name, scenes, steps)
            results = torch.tensor(in_processes(trial, [(name, scenes, best, s) for s in seeds]))
            print(f"  {name}, {scenes} scenes, {best}: {results[:, 1].tolist()}", flush=True)
            table.put(name, "Parameters", results[0, 0], ",.0f")
            table.put(name, f"{scenes:,} scenes", results[:, 1].mean(), ".2f")
