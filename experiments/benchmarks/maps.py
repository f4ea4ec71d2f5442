"""Maps of 20 × 20 units on MNIST-5k."""

import copy
import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.benchmarks.timing import Bench, installed, require_agreement
from experiments.report import Report, seeded
from experiments.studies import maps_on_mnist as mnist
from experiments.tables import two_digits

SHAPE = (20, 20)


def errors(prototypes: Any, held: Tensor) -> Tensor:
    """Everyone's prototypes are scored by the same code."""
    som = dnf.KohonenMap(SHAPE, 784)
    som.prototypes.copy_(torch.as_tensor(prototypes).view(som.prototypes.shape))
    scores = (dnf.metrics.quantization_error, dnf.metrics.topographic_error)
    return torch.tensor([score(som, held) for score in scores])


def minisom(x: Tensor, updates: int, seed: int = 0) -> Any:
    som = importlib.import_module("minisom").MiniSom(*SHAPE, 784, sigma=3, random_seed=seed)
    som.random_weights_init(x.numpy())
    som.train(x.numpy(), updates, random_order=True)
    return som.get_weights()


def fastersom(x: Tensor, device: torch.device, seed: int) -> Any:
    kind = importlib.import_module("fastersom").SOM
    return kind(*SHAPE, n_epochs=10, random_state=seed, device=device).fit(x).weights_


def torchsom(x: Tensor, device: torch.device, seed: int) -> Any:
    kind = importlib.import_module("torchsom").SOM
    som = kind(*SHAPE, 784, epochs=5, batch_size=64, sigma=3, device=str(device), random_seed=seed)
    som.initialize_weights(x.to(device), "random")
    som.fit(x.to(device), verbose=False)
    return som.weights.detach()


def batch_kohonen(x: Tensor, device: torch.device, seed: int) -> Tensor:
    """Kohonen's two phases: one pass to order the map, and seven to refine it."""
    som = dnf.KohonenMap(
        SHAPE, 784, sigma=(7, 1.5), learning_rate=(1, 1), duration=3500, device=device
    )
    som.initialize(x, "sample", generator=seeded(seed))
    for batch in x.split(500):
        som.learn(batch)
    som.sigma, som.learning_rate, som.duration = (1.5, 0.655), (1, 0.3), 26_000
    som.samples_seen.zero_()
    for batch in x.split(2000) * 7:
        som.learn(batch)
    return som.prototypes


def _row(report: Report, name: str, ratio: float, ours: Any = (), theirs: Any = ()) -> None:
    table = report.table("maps", "Map")
    table.put(name, "Its time ÷ ours", ratio, two_digits)
    kinds = (("quantisation", ".2f"), ("topographic", ".1%"))
    for (kind, style), our, their in zip(kinds, ours, theirs, strict=False):
        cells = {f"Our {kind} error": our, f"Its {kind} error": their}
        table.row(name, cells, style)
        table.embolden(name, min, cells)


def online(report: Report, bench: Bench) -> None:
    if not installed("minisom"):
        return
    x, _, held, _ = mnist.split(0)
    dsom = dnf.DSOM(SHAPE, 784)
    seconds = bench.race(
        {
            "ours": (partial(dsom.learn_sequence, x), 4000),
            "theirs": (partial(minisom, x, 500), 500),
        },
        5,
    )
    ratio = seconds["theirs"] / seconds["ours"]
    _row(report, "DSOM beside MiniSom, per update", ratio)

    kept: list[Any] = []
    theirs = bench.once(lambda: kept.append(minisom(x, report.size(20_000, 300))))
    goal, spent = errors(kept[0], held), 0.0
    som = dnf.FieldMap(SHAPE, 784, generator=seeded(0))
    dnf.FieldMap(SHAPE, 784).learn_sequence(x[:2])
    for rows in torch.cat([torch.randperm(4000, generator=seeded(n)) for n in range(20)]).split(
        1000
    ):
        spent += bench.once(partial(som.learn_sequence, x[rows]))
        if (reached := errors(som.prototypes, held))[0] <= goal[0]:
            break
    _row(report, "`FieldMap` beside MiniSom, to the same error", theirs / spent, reached, goal)


def batch(report: Report, bench: Bench) -> None:
    learners: dict[str, Callable[..., Any]] = {"torchdnf": batch_kohonen}
    learners |= {peer.__name__: peer for peer in (fastersom, torchsom) if installed(peer.__name__)}
    seeds, scores = range(report.size(5, 1)), dict.fromkeys(learners, torch.zeros(2))
    for seed in seeds:
        x, _, held, _ = mnist.split(seed)
        for name, learn in learners.items():
            scores[name] = scores[name] + errors(learn(x, bench.device, seed), held) / len(seeds)
    seconds = bench.race(
        {name: (partial(learn, x, bench.device, 0), 1) for name, learn in learners.items()}, 5
    )
    for name in list(learners)[1:]:
        ratio = seconds[name] / seconds["torchdnf"]
        _row(report, f"Batch Kohonen beside {name}", ratio, scores["torchdnf"], scores[name])


def streams(report: Report, bench: Bench) -> None:
    """32 streams of 500 samples with 64 features, on 16 x 16 units."""
    table, x = report.table("streams", "Map"), torch.rand(500, 32, 64, generator=seeded(0))
    kinds = {"FieldMap": dnf.FieldMap, "DSOM": dnf.DSOM, "KohonenMap": dnf.KohonenMap}
    for name, kind in (kinds | {"presets.binp_map": dnf.presets.binp_map}).items():
        som = kind((16, 16), 64)
        som.initialize(x[:, 0], "sample", generator=seeded(1))
        layer, maps = dnf.Recurrent(dnf.MapCell(som)), [copy.deepcopy(som) for _ in range(32)]

        def one_by_one(som: dnf.maps.Map = som, maps: list[dnf.maps.Map] = maps) -> None:
            for stream, each in enumerate(maps):
                for key, start in som.named_buffers(recurse=False):
                    each.get_buffer(key).copy_(start)
                each.learn_sequence(x[:, stream])

        seconds = bench.race({"cell": (partial(layer, x), 1), "calls": (one_by_one, 1)})
        require_agreement(name, maps[-1].prototypes, layer(x)[1].prototypes[-1])
        times = {
            "`MapCell`, ms": seconds["cell"],
            "32 calls of `learn_sequence`, ms": seconds["calls"],
        }
        table.row(f"`{name}`", {key: 1e3 * value for key, value in times.items()}, two_digits)
        table.put(f"`{name}`", "Ratio", seconds["cell"] / seconds["calls"], ".2f")
