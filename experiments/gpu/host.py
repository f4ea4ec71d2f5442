"""Prints the microseconds that the host spends on a training call, as JSON.

No kernel is launched, and the tensors are tiny, so what remains is Python's and torch's own work.
It runs as a script with ``TRITON_INTERPRET=1``, and times the torchdnf that ``PYTHONPATH`` names.
"""

import json
import statistics
import timeit
from functools import partial
from unittest import mock

import torch

import torchdnf as dnf
from torchdnf.engine.gpu import launch, trial


def train(layer: dnf.Recurrent, x: torch.Tensor, trained: list[torch.Tensor]) -> None:
    torch.autograd.grad(layer(x)[0], trained, x)


def main() -> None:
    torch.set_num_threads(1)
    mock.patch.object(launch, "interpret", lambda *_: None).start()
    mock.patch.object(trial.Trial, "gap", lambda *_: 0.0).start()
    cells = {
        "FieldCell": dnf.FieldCell(),
        "BINP": dnf.presets.binp((16, 16), update="sync").requires_grad_(),
        "LocalInhibitionCell": dnf.LocalInhibitionCell(),
    }
    found = {}
    for name, cell in cells.items():
        cell.backend = "triton"
        x = torch.rand(2, 1, 1, 16, 16, requires_grad=True)
        call = partial(train, dnf.Recurrent(cell, check_finite=False), x, [x, *cell.parameters()])
        found[name] = 1e6 * statistics.median(timeit.repeat(call, repeat=200, number=1))
    print(json.dumps(found))


if __name__ == "__main__":
    main()
