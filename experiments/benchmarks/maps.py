"""Maps of 20 × 20 units on MNIST-5k."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments import mnist
from experiments.benchmarks.fields import installed
from experiments.benchmarks.timing import Bench
from experiments.report import Report, seeded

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
    report.claim("dsom", "Online DSOM: at least 25× MiniSom per update", ratio, ratio >= 25)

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
    text = "`FieldMap` reaches MiniSom's quantisation error at least 10× sooner"
    measured = {"ratio": theirs / spent, "our errors": reached, "its errors": goal}
    report.claim("field map", text, measured, reached[0] <= goal[0] and theirs >= 10 * spent)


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
        measured = {"ratio": ratio, "our errors": scores["torchdnf"], "its errors": scores[name]}
        holds = ratio >= 1 and (scores["torchdnf"] <= scores[name]).all()
        text = f"Batch Kohonen map: no slower than {name}, and no worse in either error"
        report.claim(name, text, measured, holds, seeds)
