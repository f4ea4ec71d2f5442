"""The estimator's defaults beside MiniSom on small data, and on a million rows."""

import importlib
import itertools
import subprocess
import sys
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn import datasets
from sklearn.preprocessing import scale

import torchdnf as dnf
from experiments.report import Report, in_parallel, panels, seeded
from torchdnf.sklearn import SelfOrganizingMap


def two_rings(count: int) -> np.ndarray:
    """Thin and interlocked, in three dimensions."""
    random = np.random.default_rng(0)
    angle, second = random.uniform(0, 2 * np.pi, count), np.arange(count) % 2
    x = np.stack([np.cos(angle) + second, np.sin(angle) * (1 - second), np.sin(angle) * second], 1)
    return x + random.normal(0, 0.02, x.shape)


DATA = {
    "iris": lambda: scale(datasets.load_iris().data),
    "wine": lambda: scale(datasets.load_wine().data),
    "digits": lambda: datasets.load_digits().data / 16,
    "two rings": lambda: two_rings(2000),
    "ring": lambda: dnf.stimuli.annulus(2000, generator=seeded(0)).double().numpy(),
}
METHODS = ("field", "dsom", "kohonen", "binp")
STARTS = {"pca": "from PCA", "sample": "from random samples"}
# MiniSom's sigma, its learning rate, and the decay of each. The first is a user's usual choice.
SETTINGS = list(
    itertools.product(
        (2, 1, 3, 5),
        (0.5, 1.0),
        ("linear_decay_to_zero", "asymptotic_decay"),
        ("asymptotic_decay", "linear_decay_to_one"),
    )
)


def minisom(
    x: np.ndarray, shape: Sequence[int], updates: int, settings: Any, start: str, seed: int
) -> dnf.maps.Map:
    """Its prototypes in a map of ours, so that the same code scores everyone."""
    sigma, rate, decay, sigma_decay = settings
    peer = importlib.import_module("minisom").MiniSom(
        *shape, x.shape[1], sigma, rate, decay, random_seed=seed, sigma_decay_function=sigma_decay
    )
    (peer.pca_weights_init if start == "pca" else peer.random_weights_init)(x)
    peer.train(x, updates, random_order=True)
    som = dnf.KohonenMap(shape, x.shape[1], dtype=torch.from_numpy(x).dtype)
    som.prototypes.copy_(torch.from_numpy(peer.get_weights()))
    return som


def errors(
    data: np.ndarray, method: Any, start: str, seed: int, times: float = 1, plus: float = 0
) -> list[float]:
    """Quantisation and topographic error on a held-out fifth, of a method or MiniSom's settings."""
    x = np.random.default_rng(seed).permutation(data) * times + plus
    train, held = np.split(x, [len(x) * 4 // 5])
    if method in METHODS:
        estimator = SelfOrganizingMap(method=method, initialization=start, random_state=seed)
        som = estimator.fit(train).map_
    else:
        som = minisom(train, (10, 10), 10_000, method, start, seed)
    return [
        dnf.metrics.quantization_error(som, held) / times,
        dnf.metrics.topographic_error(som, held),
    ]


def mean(data: np.ndarray, method: Any, start: str, seeds: range, **change: float) -> np.ndarray:
    return np.mean(in_parallel(partial(errors, data, method, start, **change), seeds), 0)


def tuned(data: np.ndarray, start: str, seeds: range = range(100, 103)) -> Any:
    """MiniSom's settings that quantise best, among those that order about as well as ``field``."""
    found = {settings: mean(data, settings, start, seeds) for settings in SETTINGS}
    tidiest = min(twists for _, twists in found.values())
    allowed = max(tidiest, mean(data, "field", start, seeds)[1] + 0.02)
    return min((each for each in found if found[each][1] <= allowed), key=lambda s: found[s][0])


def run(report: Report, seeds: range = range(5)) -> None:
    figure, axes = panels(1, len(METHODS))
    quantization = report.table("quantization", "Quantisation error")
    topographic = report.table("topographic", "Topographic error")
    units = report.table("units", "Change of the quantisation error in other units")
    names = report.size(list(DATA), ["iris", "ring"])
    for start, name in itertools.product(report.size(list(STARTS), ["pca"]), names):
        data, row = DATA[name](), f"{name.capitalize()}, {STARTS[start]}"
        settings = SETTINGS[0] if report.quick else tuned(data, start)
        report.table("settings", "MiniSom's settings").put(row, "Chosen", str(settings))
        for method in (settings, *report.size(METHODS, METHODS[:3])):
            error, twists = mean(data, method, start, seeds)
            column = f"`{method}`" if method in METHODS else "MiniSom, tuned"
            quantization.put(row, column, error)
            topographic.put(row, column, twists, ".1%")
            if method in METHODS and start == "pca":
                changes = {"times": 1000}, {"plus": 10_000}
                others = [mean(data, method, start, seeds, **change)[0] for change in changes]
                units.put(row, column, np.abs(np.divide(others, error) - 1).max(), ".1%")
        quantization.embolden(row, min)
    for method, ax in zip(METHODS, axes, strict=True):
        som = SelfOrganizingMap(method=method, random_state=0).fit(data).map_
        dnf.plot.mesh(som, data, ax=ax).set_title(method)
    report.save("small_data", figure)
    if not report.quick:
        million_rows(report)


def million_rows(report: Report) -> None:
    result = subprocess.run([sys.executable, "-m", __name__], check=True, stdout=subprocess.PIPE)
    megabytes, seconds = map(float, result.stdout.split())
    cells = {"Seconds": seconds, "MB beyond the data": megabytes}
    report.table("million", "Train and score").row("A million rows of 64 columns", cells, ".0f")


if __name__ == "__main__":
    from experiments.benchmarks.scaling import peak_megabytes

    rows = np.random.default_rng(0).random((1_000_000, 64), np.float32)
    before, start = peak_megabytes(), time.perf_counter()
    estimator = SelfOrganizingMap((20, 20), updates=len(rows), random_state=0).fit(rows)
    estimator.score(rows), dnf.metrics.topographic_error(estimator.map_, rows)
    print(peak_megabytes() - before, time.perf_counter() - start)
