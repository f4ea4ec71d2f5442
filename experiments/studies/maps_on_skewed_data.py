"""The estimator's default method beside its Kohonen map, on awkward data and on many shapes."""

import itertools
import time
from collections import defaultdict

import numpy as np
from sklearn import datasets
from sklearn.preprocessing import scale

import torchdnf as dnf
from experiments.report import Report, in_parallel
from torchdnf.sklearn import SelfOrganizingMap

SHAPES = [(1, 30), (5, 5), (6, 15), (10, 10), (18, 18), (40, 40)]
METHODS = ("field", "kohonen")


def tables(seed: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(seed)
    counts = np.exp(random.normal(0, 1.8, (4000, 1)) + random.normal(0, 0.4, (4000, 8)))
    wild, repeated = random.normal(size=(2, 4000, 4))
    wild[7], repeated[2000:] = -9999, repeated[random.integers(5, size=2000)]
    made = {"Log-normal counts": counts, "One wild row": wild, "Half are duplicates": repeated}
    names = ("iris", "wine", "breast_cancer", "digits")
    real = {n.capitalize().replace("_", " "): getattr(datasets, f"load_{n}")().data for n in names}
    return {name: scale(x) for name, x in (made | real).items()}


def scores(x: np.ndarray, shape: tuple[int, int], method: str, seed: int) -> list[float]:
    """Quantisation error, topographic error and the share of empty units, on the training rows."""
    som = SelfOrganizingMap(shape, method, random_state=seed).fit(x).map_
    errors = dnf.metrics.quantization_error(som, x), dnf.metrics.topographic_error(som, x)
    return [*errors, float((dnf.metrics.hit_map(som, x) == 0).double().mean())]


def run(report: Report) -> None:
    seeds, shapes = range(report.size(3, 1)), report.size(SHAPES, SHAPES[::3])
    data, table = [tables(seed) for seed in seeds], report.table("gaps", "At the worst shape")
    for name in data[0]:
        cases = list(itertools.product(METHODS, shapes, seeds))
        runs = in_parallel(lambda c, name=name: scores(data[c[2]][name], c[1], c[0], c[2]), cases)
        ours, theirs = np.reshape(runs, (2, len(shapes), len(seeds), 3)).mean(2)
        ratio, (twists, empty) = (ours[:, 0] / theirs[:, 0]).max(), (ours - theirs)[:, 1:].max(0)
        table.put(name, "Quantisation error, ratio", ratio, ".2f")
        table.put(name, "Topographic error, points more", 100 * twists, ".1f")
        table.put(name, "Empty units, points more", 100 * empty, ".1f")

    seconds = defaultdict(list)
    for method in 3 * METHODS:
        start = time.perf_counter()
        SelfOrganizingMap(shapes[-1], method).fit(data[0]["Log-normal counts"])
        seconds[method].append(time.perf_counter() - start)
    times = {f"`{method}`": min(each) for method, each in seconds.items()}
    report.table("time", "Seconds to fit").row("{} × {} units".format(*shapes[-1]), times, ".2f")
