"""Runs each script in ``examples/`` for its picture."""

import os
import subprocess
import sys

from experiments.manual.pages import ROOT
from experiments.report import Report

# The scripts that read a recording, and its name in ``--data``.
RECORDINGS = {
    "rat_position": "place_cells_R2192.npz",
    "fly_keypoints": "flies_new_recording.npz",
    "compass": "head_direction.npz",
}


def run(report: Report) -> None:
    for script in sorted((ROOT / "examples").glob("*.py")):
        command = [sys.executable, script, *report.size([], ["--quick"])]
        if name := RECORDINGS.get(script.stem):
            if (recording := report.find(name)) is None:
                print(f"  {script.name} is left out: give --data a folder that holds {name}")
                continue
            command.append(recording.resolve())
        print(f"  {script.name}", flush=True)
        environment = os.environ | {"MPLBACKEND": "Agg"}
        subprocess.run(command, cwd=report.folder, env=environment, check=True)
