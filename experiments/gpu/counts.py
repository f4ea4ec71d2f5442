"""Counts each model's launches on the simulated device, and the memory that its training takes.

As a command, which needs ``TRITON_INTERPRET=1``, it prints them as JSON.
"""

import json
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any
from unittest import mock

import torch

from experiments.gpu import models, simulator
from torchdnf.maps.card import choice as map_choice


def counted(name: str, side: int, way: str | None, device: torch.device) -> dict[str, list[float]]:
    """For inference and training: the launches of the first call of one frame, those that each
    further evaluation of the equation adds, and those of a later call of one frame.

    ``way`` is a class in ``engine.gpu``, or ``None`` for torch.
    """
    from torchdnf.engine.gpu import choice

    ways = [each for each in choice.WAYS if each.__name__ == way]
    layer, found = models.layer_of(name, side).to(device), {}
    with (
        simulator.with_triton() if way else nullcontext(),
        mock.patch.object(choice, "choose", lambda *_: choice.WayChoice(ways[0], "")),
    ):
        for work in ("inference", "training"):
            if (name, way, work) == ("Filter", "EachStep", "training"):  # which torch does
                continue
            counts = []
            for frames in (1, 2, 3, 1):
                inputs = models.inputs_of(layer, side, frames, batch=1)
                inputs = {key: value.to(device) for key, value in inputs.items()}
                simulator.card.launches = 0
                models.run(layer, inputs, work == "training")
                counts.append(simulator.card.launches)
            added = (counts[2] - counts[1]) / models.evaluations(layer)
            found[work] = [counts[0], added, counts[3]]
    return found


def of_maps(device: torch.device) -> dict[str, dict[str, float]]:
    """The launches of a later batch of 64 samples, and of 32 further samples online."""
    found = {}
    for name, build in models.MAPS.items():
        som, x = build((32, 32), 64).to(device), torch.rand(64, 64).to(device)
        counts = []
        with simulator.with_triton(), mock.patch.object(map_choice, "_works", lambda *_: True):
            som.learn(x)
            for learn, rows in (
                (som.learn, x),
                (som.learn_sequence, x),
                (som.learn_sequence, x[:32]),
            ):
                simulator.card.launches = 0
                learn(rows)
                counts.append(simulator.card.launches)
        found[name] = {
            "A batch of `learn`": counts[0],
            "`learn_sequence`, 32 samples": counts[2],
            "Each further 32": counts[1] - counts[2],
        }
    return found


def peaks_of(name: str) -> dict[str, float]:
    found = {}
    for steps, frames in ((1, (8, 16)), (4, (3, 6))):
        for way, backend in (("Plain steps", "separable"), ("Triton", "triton")):
            layer = models.layer_of(name, 32, backend)
            layer.steps = steps
            found[f"{way}, {steps} a frame"] = models.states_a_step(layer, 32, frames)
    return found


def _uncounted(zeros: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    """In place of empty memory, which takes no launch, and which no kernel fills here."""

    def call(*arguments: Any, **options: Any) -> torch.Tensor:
        with mock.patch.object(simulator.card, "launches", 0):
            return zeros(*arguments, **options)

    return call


def main() -> None:
    from torchdnf.engine.gpu import choice, launch

    # Neither count depends on a value, so the slow interpreter need not run the kernels.
    mock.patch.object(launch, "interpret", lambda *_: None).start()
    mock.patch.object(torch.Tensor, "new_empty", _uncounted(torch.Tensor.new_zeros)).start()
    mock.patch.object(torch, "empty_like", _uncounted(torch.zeros_like)).start()
    with mock.patch.object(choice, "choose", lambda *_: choice.WayChoice(choice.OneLaunch, "")):
        peaks = {name: peaks_of(name) for name in models.CELLS}
    device, sides = simulator.register(), {None: 128, "OneLaunch": 32, "EachStep": 128}
    with simulator.simulating():
        launches = {
            name: {str(way): counted(name, side, way, device) for way, side in sides.items()}
            for name in models.CELLS
        }
        maps = of_maps(device)
    print(json.dumps({"peaks": peaks, "launches": launches, "maps": maps}))


if __name__ == "__main__":
    main()
