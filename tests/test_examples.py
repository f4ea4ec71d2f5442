"""The scripts in `examples/` run, on made-up data."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchdnf as dnf
from examples import iowa
from experiments.benchmarks.trials import numpy_latencies
from tests.reference import seeded

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_rat_decoder_beats_single_bins(tmp_path, monkeypatch, capsys):
    walk = dnf.stimuli.random_walk(3000, 1, (40, 40), speed=0.5, generator=seeded(0))[:, 0]
    position = 5 * (walk - 20).abs()  # folded, so that it has walls
    centers = 100 * torch.rand(40, 2, generator=seeded(1))
    counts = torch.poisson(torch.exp(-((torch.cdist(position, centers) / 14) ** 2)), seeded(2))
    np.savez(tmp_path / "rat.npz", counts=counts.numpy(), position=position.numpy())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["example", "rat.npz"])
    runpy.run_path(str(EXAMPLES / "rat_position.py"))
    plt.close("all")
    alone, field = map(float, re.findall(r"([\d.]+) cm", capsys.readouterr().out))
    assert field < 0.5 * alone and Path("rat_position.png").exists()


def test_the_iowa_model_agrees_with_a_numpy_loop_and_with_infants():
    ours = iowa.latencies(8).nanmean(2)
    np.testing.assert_allclose(ours, np.nanmean(numpy_latencies(2), 2), rtol=0.08)
    assert np.corrcoef(ours.flatten(), iowa.INFANTS.flatten())[0, 1] > 0.9
