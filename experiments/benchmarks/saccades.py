"""The IOWA task of ``examples/iowa.py``, beside the same model as a numpy loop."""

from functools import partial

import numpy as np

from examples import iowa
from experiments.benchmarks.timing import Bench, beside
from experiments.report import Report

PLACE = np.arange(-150.0, 151)
FOVEA, RIM = np.exp(-0.5 * (PLACE / 8) ** 2), 1 - np.exp(-0.5 * (PLACE / 10) ** 2)


def bell(gain: float, sigma: float, reach: int | None = None) -> np.ndarray:
    offsets = np.arange(-(reach or round(4 * sigma)), 1 + (reach or round(4 * sigma)))
    taps = np.exp(-0.5 * (offsets / sigma) ** 2) * (np.abs(offsets) <= round(4 * sigma))
    return gain * taps / taps.sum()


def numpy_latency(task: int, cue: int, random: np.random.Generator) -> float:
    """One trial, which stops when its saccade ends. The scene is convolved only when it changes."""
    spread = partial(np.convolve, mode="same")
    own, sharp, onward = bell(27, 8, 80) - bell(30, 20), bell(50, 8), bell(9.75, 10)
    point, target, left, right = (
        spread(1.0 * (np.abs(PLACE - at) <= width / 2), bell(8, 2.5))
        for at, width in [(0, 27), (110, 46), (-110, 17), (110, 17)]
    )
    cued, smooth = left * (cue < 2) + right * (cue % 4 == 0), bell(1, 2)
    ua, us, ur, ux, ug = np.full(301, -5.0), np.full(301, -5.0), -5.0, -5.0, -1.0
    a, s, r, x, g = (1 / (1 + np.exp(-v)) for v in (ua, 4 * us, 4 * ur, ux, ug))
    flying, way = False, 0.0
    for time in range(1, 1800):
        fixed, now = (task or time <= 300) and not flying, 400 <= time <= 500
        white = random.standard_normal(605)
        drive = spread(a, own) - 0.195 * a.sum() + (5 * x - 10 * g) * FOVEA + (2 * g - 30 * r - 5)
        for shown, pattern in ((fixed, point), (now, cued), (time >= 600, target)):
            drive = drive + pattern if shown and not flying else drive
        before = a
        ua += (drive + 0.9 * spread(white[:301], smooth) - ua) / 60
        a = 1 / (1 + np.exp(-ua))
        drive = spread(s, sharp) + spread(RIM * before, onward) - (1.25 * s.sum() + 30 * r + 5)
        us += (drive + 0.5 * spread(white[301:602], smooth) - us) / 60
        s = 1 / (1 + np.exp(-4 * us))
        ur += (2.5 * r + 1.5 * s.sum() + 0.05 * white[602] - 5 - ur) / 60
        r = 1 / (1 + np.exp(-4 * ur))
        ux += (5 * x - g - 5 * r + 7 * fixed + 0.05 * white[603] - 5 - ux) / 60
        x = 1 / (1 + np.exp(-ux))
        ug += (2.5 * g - x - 5 * r + 4 * (now and cue != 2) + 0.05 * white[604] - 1 - ug) / 60
        g, way = 1 / (1 + np.exp(-ug)), way + PLACE @ s
        if flying and r < 0.05:
            return time - 525 if way > 0 and time >= 625 else np.nan
        flying = flying or r > 0.95
    return np.nan


def numpy_latencies(each: int) -> np.ndarray:
    random = np.random.default_rng(0)
    trials = [numpy_latency(task, cue, random) for task, cue, _ in np.ndindex(2, 5, each)]
    return np.reshape(trials, (2, 5, each))


def saccades(report: Report, bench: Bench) -> None:
    many, few = report.size((100, 3), (2, 1))
    jobs = {
        "ours": (partial(iowa.latencies, many), many),
        "numpy": (partial(numpy_latencies, few), few),
    }
    seconds = bench.race(jobs, 2)
    work, ratio = f"IOWA task, {10 * many:,} trials", seconds["numpy"] / seconds["ours"]
    beside(report, "architectures", work, "a numpy loop per trial", ratio)
