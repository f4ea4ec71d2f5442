"""cosivina's example presets, from a ``--data`` folder that holds their JSON files."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchdnf as dnf
from experiments.benchmarks.timing import Bench, beside, require_agreement
from experiments.report import Report


def numpy_trial(path: Path) -> Callable[[int], dict[str, np.ndarray]]:
    """The three-layer model's elements one after another, with ``np.convolve``.

    Like torchdnf it draws no noise of amplitude 0, and unlike it, it skips silent kernels.
    """
    elements = json.loads(path.read_text())["simulator"]["elements"]
    program, start = [], {}
    for element in elements:
        label, kind, p = element["label"], element["class"], element["param"]
        given = element["input"] if element["nInputs"] else []
        reads = [
            (i["label"], i["component"]) for i in (given if isinstance(given, list) else [given])
        ]
        size = p["size"][1]
        start[label, "output"] = np.zeros(size)
        if kind == "NeuralField":
            start[label, "h"] = start[label, "activation"] = np.full(size, float(p["h"]))
            start[label, "output"] += 1 / (1 + np.exp(-p["beta"] * p["h"]))
        elif kind == "GaussStimulus1D":
            gap = np.abs(np.arange(1, size + 1) - p["position"])
            gap = np.minimum(gap, size - gap) if p["circular"] else gap
            start[label, "output"] = p["amplitude"] * np.exp(-0.5 * (gap / p["sigma"]) ** 2)
        elif kind == "GaussKernel1D":
            reach = min(
                int(np.ceil(p["sigma"] * p["cutoffFactor"])), (size - 1) // (1 + p["circular"])
            )
            bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(p["sigma"], 1e-3)) ** 2)
            p = p | {
                "taps": p["amplitude"] * bell / (bell.sum() if p["normalized"] else 1),
                "reach": reach,
            }
        program.append((label, kind, p, reads))

    def run(steps: int) -> dict[str, np.ndarray]:
        v = dict(start)
        for _ in range(steps):
            for label, kind, p, reads in program:
                x = sum(v[read] for read in reads)
                if kind == "NeuralField":
                    u = v[label, "activation"]
                    u = v[label, "activation"] = u + (-u + p["h"] + x) / p["tau"]
                    v[label, "output"] = 1 / (1 + np.exp(-p["beta"] * u))
                elif kind == "GaussKernel1D" and p["amplitude"] and x.any():
                    edges = (x[len(x) - p["reach"] :], x[: p["reach"]])
                    before, after = edges if p["circular"] else (np.zeros(p["reach"]),) * 2
                    v[label, "output"] = np.convolve(
                        np.concatenate([before, x, after]), p["taps"], "valid"
                    )
                elif kind in ("SumInputs", "ScaleInput", "SumDimension"):
                    v[label, "output"] = p.get("amplitude", 1) * (
                        x.sum() if kind == "SumDimension" else x
                    )
                elif kind == "NormalNoise" and p["amplitude"]:
                    v[label, "output"] = p["amplitude"] * np.random.randn(p["size"][1])
        return {label: value for (label, part), value in v.items() if part == "activation"}

    return run


def trials(model: dnf.Architecture, batch_size: int, steps: int) -> dict:
    return dnf.Recurrent(model, record="last")(
        None, model.initial_state(batch_size=batch_size), length=steps
    )[1]


def cosivina(report: Report, bench: Bench) -> None:
    three, scene = (
        report.find(f"*{name}.json") for name in ("ThreeLayerField_adult", "SceneRepresentation")
    )
    if three is None or scene is None:
        print("  cosivina is left out: give --data a folder with its example presets")
        return
    model, plain = dnf.cosivina.load(three, device=bench.device), numpy_trial(three)
    if not any(
        element.amplitude.any()
        for element in model.modules()
        if isinstance(element, dnf.architecture.Noise)
    ):
        require_agreement(
            "numpy", torch.tensor(plain(50)["field u"]), trials(model, 32, 50)["field u"].u[-1]
        )
    seconds = bench.race(
        {"ours": (partial(trials, model, 256, 200), 256), "numpy": (partial(plain, 200), 1)}
    )
    ratio = seconds["numpy"] / seconds["ours"]
    beside(report, "architectures", "Three-layer model, batch 256", "a numpy loop per trial", ratio)
    models = {
        name: dnf.cosivina.load(scene, backend=name, device=bench.device)
        for name in ("auto", "conv")
    }
    seconds = bench.race(
        {name: (partial(trials, model, 1, 50), 1) for name, model in models.items()}, 3
    )
    ratio = seconds["conv"] / seconds["auto"]
    beside(report, "architectures", "SceneRepresentation", '`backend="conv"`', ratio)


def one_trial(report: Report, bench: Bench) -> None:
    """Microseconds per step of a single trial: in a rollout, in a call of its own, and in numpy."""
    if (three := report.find("*ThreeLayerField_adult.json")) is None:
        print("  one_trial is left out: give --data a folder with cosivina's example presets")
        return
    table = report.table("one-trial", "Microseconds per step of one trial")
    for path in filter(None, [three, report.find("*SceneRepresentation.json")]):
        model, steps = dnf.cosivina.load(path), 500 if path == three else 100
        start = model.initial_state()

        def closed_loop(model: Any = model, state: Any = start, steps: int = steps) -> None:
            for _ in range(steps):
                _, state = model(None, state)

        jobs = {
            "In a rollout": (partial(dnf.Recurrent(model), None, start, length=steps), steps),
            "One call per step": (closed_loop, steps),
        }
        jobs |= (
            {"A numpy loop": (partial(numpy_trial(path), steps), steps)} if path == three else {}
        )
        cells = {name: 1e6 * each for name, each in bench.race(jobs).items()}
        table.row("Three-layer model" if path == three else "SceneRepresentation", cells, ",.0f")
