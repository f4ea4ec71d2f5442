"""Each script in `examples/` runs in its quick mode, prints a good result and draws one picture."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from PIL import Image

import torchdnf as dnf
from examples import iowa
from experiments.benchmarks.saccades import numpy_latencies
from tests.support.animals import made_up_animals, made_up_rat
from tests.support.reference import seeded

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
# What must be true of the numbers that each one prints.
GOOD = {
    "association_field": lambda weight: weight > 0.1,
    "attention_in_a_crowd": lambda cells: cells < 2,
    "behind_a_wall": lambda cells: cells < 2,
    "bifurcation": lambda fold: fold == pytest.approx(1.49, abs=0.02),
    "compass": lambda guess, filtered: filtered < min(guess, 15),
    "edge_filters": lambda percent: percent > 30,
    "fit_to_data": lambda percent: percent < 5,
    "fly_keypoints": lambda detector, field, filtered: max(field, filtered) < 0.7 * detector,
    "growing_cortex": lambda percent: percent > 70,
    "inhibition_wave": lambda cells: cells < 1,
    "iowa": lambda *figures: figures[-1] > 0.9,
    "kidnapped_robot": lambda before, later: max(before, later) < 2,
    "parameter_sweep": lambda cells: cells < 1,
    "phase_diagram": lambda phases: phases == 4,
    "rat_position": lambda alone, field: field < 0.5 * alone,
    "skin_lesion": lambda percent: percent < 8,
    "traveling_bump": lambda cells: cells < 0.5,
    "unfolding_map": lambda distance: distance < 0.1,
}


def made_up_mouse():
    walk = dnf.stimuli.random_walk(4000, 1, (40,), speed=0.3, generator=seeded(0))[:, 0]
    angle, preferred = walk * torch.pi / 20, 2 * torch.pi * torch.rand(20, generator=seeded(1))
    counts = torch.poisson(0.5 * (3 * (angle - preferred).cos() - 3).exp(), seeded(2))
    return {"counts": counts.numpy(), "angle": angle[:, 0].numpy()}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
@pytest.mark.slow
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", arguments := [script.name, "--quick"])
    if script.stem == "rat_position":
        np.savez("rat.npz", **made_up_rat())
        arguments.append("rat.npz")
    if script.stem == "compass":
        np.savez("mouse.npz", **made_up_mouse())
        arguments.append("mouse.npz")
    if script.stem == "fly_keypoints":
        heat_maps, positions = made_up_animals()
        np.savez("flies.npz", heat_maps=-8 * heat_maps, positions=positions)
        arguments.append("flies.npz")
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    printed = capsys.readouterr().out
    assert GOOD[script.stem](*map(float, re.findall(r"\d+\.?\d*", printed))), printed
    (picture,) = [*tmp_path.glob("*.png"), *tmp_path.glob("*.gif")]
    with Image.open(picture) as image:
        assert picture.suffix == ".png" or image.n_frames > 1
    assert f"images/{picture.name}" in (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_is_short_and_imports_only_public_names(script):
    text, public = script.read_text("utf-8"), (ROOT / "tests" / "public_api.txt").read_text()
    assert len(text.splitlines()) < 80
    for module, names in re.findall(r"^from (torchdnf\S*) import (.*)", text, re.M):
        assert all(f"{module}.{name}" in public for name in names.split(", "))


def test_the_iowa_model_agrees_with_a_numpy_loop_and_with_infants():
    ours = iowa.latencies(8).nanmean(2)
    np.testing.assert_allclose(ours, np.nanmean(numpy_latencies(2), 2), rtol=0.08)
    assert np.corrcoef(ours.flatten(), iowa.INFANTS.flatten())[0, 1] > 0.9
