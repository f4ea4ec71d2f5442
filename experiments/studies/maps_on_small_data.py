"""The estimator's defaults beside MiniSom on small data, and on a million rows."""

import importlib
import subprocess
import sys
import time
from functools import partial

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


def errors(
    data: np.ndarray, method: str, seed: int, times: float = 1, plus: float = 0
) -> list[float]:
    """Quantisation and topographic error on a held-out fifth."""
    x = np.random.default_rng(seed).permutation(data) * times + plus
    train, held = np.split(x, [len(x) * 4 // 5])
    if method == "MiniSom":
        peer = importlib.import_module("minisom").MiniSom(
            10, 10, x.shape[1], 3, 0.5, random_seed=seed
        )
        peer.random_weights_init(train)
        peer.train(train, 10_000, random_order=True)
        som = dnf.KohonenMap((10, 10), x.shape[1], dtype=torch.float64)
        som.prototypes.copy_(torch.from_numpy(peer.get_weights()))
    else:
        som = SelfOrganizingMap(method=method, random_state=seed).fit(train).map_
    return [
        dnf.metrics.quantization_error(som, held) / times,
        dnf.metrics.topographic_error(som, held),
    ]


def run(report: Report, seeds: range = range(5)) -> None:
    figure, axes = panels(1, len(METHODS))
    quantization = report.table("quantization", "Quantisation error")
    topographic = report.table("topographic", "Topographic error")
    units = report.table("units", "Change of the quantisation error in other units")
    for name in report.size(list(DATA), ["iris", "ring"]):
        data = DATA[name]()

        def mean(method: str, data: np.ndarray = data, **change: float) -> np.ndarray:
            return np.mean(in_parallel(partial(errors, data, method, **change), seeds), 0)

        for method in ("MiniSom", *report.size(METHODS, METHODS[:3])):
            (error, twists), column = mean(method), f"`{method}`" if method in METHODS else method
            quantization.put(name, column, error)
            topographic.put(name, column, twists, ".1%")
            if method in METHODS:
                others = [mean(method, times=1000)[0], mean(method, plus=10_000)[0]]
                units.put(name, column, np.abs(np.divide(others, error) - 1).max(), ".1%")
        quantization.embolden(name, min)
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
