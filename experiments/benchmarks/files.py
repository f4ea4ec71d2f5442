"""Reading large tables beside pandas, and tracking a long video. Each runs in a new process."""

import subprocess
import sys
import tempfile
from fractions import Fraction
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
from sklearn.datasets import load_sample_images

from experiments.benchmarks.timing import Bench
from experiments.report import Report
from torchdnf.training import VideoModule
from torchdnf.video.files import video_writer

_MEASURE = """
import os, pathlib, re, time
import pandas, torchdnf.cli, torchdnf.readers.tables as tables
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
path, before, start = pathlib.Path({path!r}), peak(), time.perf_counter()
{code}
print(time.perf_counter() - start, peak() - before)
"""
_READERS = {
    "torchdnf": "tables.read_table(path, tables.TableOptions())",
    "pandas": "pandas.read_csv(path)",
}


def measured(code: str, path: Path) -> list[float]:
    """The seconds, and the megabytes by which the peak of memory rose."""
    command = [sys.executable, "-c", _MEASURE.format(path=str(path), code=code)]
    printed = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
    return [float(word) for word in printed.split()[-2:]]


def tables(report: Report, bench: Bench) -> None:
    """An identifier, 20 columns of numbers of which one in a hundred is NA, and a label."""
    random = np.random.default_rng(0)
    values = random.normal(size=(62_000, 20)).round(4)
    part = pd.DataFrame(np.where(random.random(values.shape) < 0.01, np.nan, values))
    part = part.add_prefix("x").assign(kind=random.choice(["oak", "elm", "ash"], len(part)))
    head, *rows = part.to_csv(index=False, na_rep="NA").splitlines()
    lines = (f"s{number},{row}\n" for number, row in enumerate(rows * 10))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table.csv")).write_text(f"name,{head}\n{''.join(lines)}")
        table = report.table("tables", f"{path.stat().st_size / 1e6:.0f} MB, median of 7")
        for row, count in (("One core", 1), ("Two cores", 2)):
            cores = f"os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{count}]); "
            runs = [[measured(cores + code, path) for code in _READERS.values()] for _ in range(7)]
            (ours, our_peak), (theirs, their_peak) = np.median(runs, 0)
            table.row(row, {"Ours, s": ours, "pandas, s": theirs}, ".2f")
            table.put(row, "Ours ÷ pandas", ours / theirs, ".1f")
            table.row(row, {"Ours, MB": our_peak, "pandas, MB": their_peak}, ".0f")


def long_video(report: Report, bench: Bench) -> None:
    scenery, flower = load_sample_images().images
    code = (
        "torchdnf.cli.main(['track', str(path), '--box=140,90,46,46', f'--out={path}.out', "
        "f'--checkpoint={path.parent}/new.ckpt'])"
    )
    cells = {}
    with tempfile.TemporaryDirectory() as folder:
        trainer = L.Trainer(logger=False, accelerator="cpu")
        trainer.strategy.connect(VideoModule())  # untrained, which takes the same memory
        trainer.save_checkpoint(Path(folder, "new.ckpt"))
        for length in (150, 1500):
            with video_writer(path := Path(folder, f"{length}.mp4"), Fraction(25)) as write:
                for time in range(length):
                    frame, left = scenery[150:390, :320].copy(), round(140 + 90 * np.sin(time / 30))
                    frame[90:136, left : left + 46] = flower[110:340:5, 200:430:5]
                    write(frame)
            cells[f"{length:,} frames"] = measured(code, path)[1]
    report.table("long-video", "`torchdnf track`").row("Memory, MB", cells, ".0f")
