"""Maps of 20 × 20 units on MNIST-5k."""

import copy
import importlib
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.benchmarks.timing import Bench, installed, repeated, require_agreement
from experiments.report import Report, seeded
from experiments.studies import maps_on_mnist as mnist
from experiments.studies.maps_on_small_data import minisom
from experiments.tables import two_digits
from torchdnf.sklearn import SelfOrganizingMap

SHAPE = (20, 20)
# MiniSom's settings that suit 10 x 10 units, and the same with twice the width for this map.
MINISOM = [(width, 0.5, "linear_decay_to_zero", "asymptotic_decay") for width in (2, 4)]


def errors(prototypes: Any, held: Tensor) -> Tensor:
    """Everyone's prototypes are scored by the same code."""
    som = dnf.KohonenMap(SHAPE, 784)
    som.prototypes.copy_(torch.as_tensor(prototypes).view(som.prototypes.shape))
    scores = (dnf.metrics.quantization_error, dnf.metrics.topographic_error)
    return torch.tensor([score(som, held) for score in scores])


def fastersom(x: Tensor, device: torch.device, seed: int) -> Any:
    kind = importlib.import_module("fastersom").SOM
    return kind(*SHAPE, n_epochs=10, random_state=seed, device=device).fit(x).weights_


def torchsom(x: Tensor, device: torch.device, seed: int) -> Any:
    kind = importlib.import_module("torchsom").SOM
    som = kind(*SHAPE, 784, epochs=5, batch_size=64, sigma=3, device=str(device), random_seed=seed)
    som.initialize_weights(x.to(device), "random")
    som.fit(x.to(device), verbose=False)
    return som.weights.detach()


def batch_kohonen(x: Tensor, device: torch.device, seed: int, start: str = "sample") -> Tensor:
    """A schedule made by hand for these digits: one pass to order the map, and seven to refine."""
    som = dnf.KohonenMap(
        SHAPE, 784, sigma=(7, 1.5), learning_rate=(1, 1), duration=3500, device=device
    )
    som.initialize(x, start, generator=seeded(seed))
    for batch in x.split(500):
        som.learn(batch)
    som.sigma, som.learning_rate, som.duration = (1.5, 0.655), (1, 0.3), 26_000
    som.samples_seen.zero_()
    for batch in x.split(2000) * 7:
        som.learn(batch)
    return som.prototypes


def default_kohonen(x: Tensor, device: torch.device, seed: int) -> Tensor:
    """The map's own schedule, in the five passes that it lasts."""
    som = dnf.KohonenMap(SHAPE, 784, device=device)
    som.initialize(x, "sample", generator=seeded(seed))
    for batch in x.split(64) * 5:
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
    peer = partial(minisom, x.numpy(), SHAPE, start="sample", seed=0)
    jobs = {
        "ours": (partial(dsom.learn_sequence, x), 4000),
        "theirs": (partial(peer, 500, MINISOM[0]), 500),
    }
    seconds = bench.race(jobs, 5)
    _row(report, "DSOM beside MiniSom, per update", seconds["theirs"] / seconds["ours"])

    updates, kept = report.size(20_000, 300), []
    estimator = SelfOrganizingMap(SHAPE, initialization="sample", updates=updates, random_state=0)
    estimator.fit(x[:50].numpy())  # which compiles
    ours = bench.once(partial(estimator.fit, x.numpy()))
    for settings in MINISOM:
        theirs = bench.once(lambda settings=settings: kept.append(peer(updates, settings)))
        scores = errors(estimator.cluster_centers_, held), errors(kept[-1].prototypes, held)
        _row(report, f"The estimator beside MiniSom of width {settings[0]}", theirs / ours, *scores)


def blocks(report: Report, bench: Bench) -> None:
    """100 x 100 units on 512 digits, beside one sample at a time and the blocks' two products."""
    table, x = report.table("blocks", "Microseconds for a sample"), mnist.split(0)[0]
    side = report.size(100, 20)
    rows, weights, numbers = x[:64], torch.rand(side**2, 64), torch.rand(side**2, 784)

    def products() -> None:
        torch.mm(numbers, rows.T)
        numbers.addmm_(weights, rows)

    for name in ("DSOM", "KohonenMap", "FieldMap"):
        som = getattr(dnf, name)((side, side), 784)
        som.initialize(x[512:], "sample", generator=seeded(0))
        som.learn(x[512:576])
        first = copy.deepcopy(som.state_dict())

        def learn(size: int, som: dnf.maps.Map = som, first: Any = first) -> None:
            som.load_state_dict(first)
            with mock.patch("torchdnf.maps.blocks._FEWEST_SAMPLES", size):
                som.learn_sequence(x[:512])

        jobs = {"By blocks": (partial(learn, 1), 512), "One at a time": (partial(learn, 1000), 512)}
        seconds = bench.race(jobs | {"The products alone": (repeated(products, 8)[0], 512)}, 5)
        table.row(f"`{name}`", {key: 1e6 * value for key, value in seconds.items()}, two_digits)
        ratio = seconds["By blocks"] / seconds["The products alone"]
        table.put(f"`{name}`", "Blocks ÷ products", ratio, ".1f")


def batch(report: Report, bench: Bench) -> None:
    learners: dict[str, Callable[..., Any]] = {
        "Our schedule by hand": batch_kohonen,
        "The same from PCA": partial(batch_kohonen, start="pca"),
        "Our default schedule": default_kohonen,
    }
    learners |= {peer.__name__: peer for peer in (fastersom, torchsom) if installed(peer.__name__)}
    seeds, scores = range(report.size(5, 1)), dict.fromkeys(learners, torch.zeros(2))
    for seed in seeds:
        x, _, held, _ = mnist.split(seed)
        for name, learn in learners.items():
            scores[name] = scores[name] + errors(learn(x, bench.device, seed), held) / len(seeds)
    seconds = bench.race(
        {name: (partial(learn, x, bench.device, 0), 1) for name, learn in learners.items()}, 5
    )
    table = report.table("batch-maps", "Batch Kohonen map")
    for name, (quantization, topographic) in scores.items():
        table.put(name, "Milliseconds", 1e3 * seconds[name], two_digits)
        table.put(name, "Quantisation error", quantization, ".2f")
        table.put(name, "Topographic error", topographic, ".1%")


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
