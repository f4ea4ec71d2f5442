"""Maps as the codebook of an autoencoder on MNIST, beside vector-quantize-pytorch."""

import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

import torchdnf as dnf
from experiments.report import Report, panels, seeded
from experiments.studies import maps_on_mnist as mnist

SHAPE, CODES, CHANNELS = (16, 16), 256, 16


def peer(**options: Any) -> nn.Module:
    library = importlib.import_module("vector_quantize_pytorch")
    return library.VectorQuantize(
        CHANNELS, CODES, commitment_weight=0.25, accept_image_fmap=True, **options
    )


def narrow() -> nn.Module:
    gate = dnf.maps.ExcitationGate(dnf.Gaussian(1.5, 0.4)).requires_grad_(False)
    return dnf.MapQuantizer(dnf.FieldMap(SHAPE, CHANNELS, gate=gate))


CODEBOOKS: dict[str, Callable[[], nn.Module]] = {
    "`DSOM`": lambda: dnf.MapQuantizer(dnf.DSOM(SHAPE, CHANNELS)),
    "`FieldMap`": lambda: dnf.MapQuantizer(dnf.FieldMap(SHAPE, CHANNELS)),
    "`FieldMap`, narrow": narrow,
    "Peer": peer,
    "Peer, tuned": partial(
        peer, kmeans_init=True, dead_code_threshold_ratio=0.1, rotation_trick=False
    ),
}


def trained(build: Callable[[], nn.Module], steps: int, seed: int) -> tuple[list[float], Any]:
    """Test error, the share of codes that the test images use, and seconds per step."""
    x, _, held, _ = mnist.split(seed)
    x, held = x.view(-1, 1, 28, 28), held.view(-1, 1, 28, 28)
    torch.manual_seed(seed)
    encoder = nn.Sequential(
        nn.Conv2d(1, CHANNELS, 4, 2, 1), nn.ReLU(), nn.Conv2d(CHANNELS, CHANNELS, 4, 2, 1)
    )
    decoder = nn.Sequential(
        nn.ConvTranspose2d(CHANNELS, CHANNELS, 4, 2, 1),
        nn.ReLU(),
        nn.ConvTranspose2d(CHANNELS, 1, 4, 2, 1),
    )
    codebook, seconds = build(), []
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 3e-3)
    for rows in torch.randint(len(x), (steps, 32), generator=seeded(seed)):
        start = time.perf_counter()
        quantized, _, loss = codebook(encoder(x[rows]))
        optimizer.zero_grad()
        (F.mse_loss(decoder(quantized), x[rows]) + loss.sum()).backward()
        optimizer.step()
        seconds.append(time.perf_counter() - start)
    with torch.no_grad():
        quantized, units, _ = codebook.eval()(encoder(held))
        error = float(F.mse_loss(decoder(quantized), held))
    used = len(units.unique()) / CODES
    return [error, used, float(torch.tensor(seconds).median())], (codebook, decoder)


def run(report: Report) -> None:
    seeds, steps = range(report.size(3, 1)), report.size(800, 100)
    table = report.table("scores", f"Mean of {len(seeds)} seeds")
    figure, axes = panels(1, 2, height=3.8)
    for index, (name, build) in enumerate(CODEBOOKS.items()):
        runs = [trained(build, steps, seed) for seed in seeds]
        error, used, seconds = torch.tensor([run[0] for run in runs]).mean(0)
        table.put("Test error (MSE)", name, error, ".4f")
        table.put("Codes in use", name, used, ".1%")
        table.put("Milliseconds per step", name, 1000 * seconds, ".0f")
        if index < len(axes):
            codebook, decoder = runs[0][1]
            tiles = decoder(codebook.som.prototypes.view(CODES, CHANNELS, 1, 1))[:, 0]
            dnf.plot.activity(
                tiles.view(*SHAPE, 4, 4), ndim=2, title=name.strip("`"), ax=axes[index]
            )
    table.embolden("Test error (MSE)", min)
    report.save("codebook", figure)
