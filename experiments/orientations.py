"""The orientation maps that configs/patches.yaml and configs/binp_orientations.yaml learn."""

import math
import tempfile
from pathlib import Path

import torch

import torchdnf as dnf
from experiments.report import Report, panels
from torchdnf.cli import main
from torchdnf.training import AnglesData, PatchesData

CONFIGS = {
    "patches": lambda: PatchesData(11, whiten=True, seed=1),
    "binp_orientations": lambda: AnglesData(seed=1),
}
STYLES = {
    "Flat units": ".1%",
    "Units that win no sample": ".1%",
    "Units with a selectivity over 0.5": ".0%",
    "Median angle between neighbours, in degrees": ".1f",
    "Pinwheels": ".1f",
    "Column spacing, in units": ".1f",
    "Pinwheels per squared spacing": ".1f",
}


def trained(name: str, seed: int) -> dnf.maps.Map:
    config = Path(__file__).parents[1] / "configs" / f"{name}.yaml"
    with tempfile.TemporaryDirectory() as folder:
        quiet = ["callbacks=[]", "enable_progress_bar=false", "enable_model_summary=false"]
        options = [f"--trainer.{option}" for option in (*quiet, f"default_root_dir={folder}")]
        main(["fit", f"--config={config}", f"--seed_everything={seed}", *options])
        return dnf.load(next(Path(folder).rglob("*.ckpt")))


def measures(som: dnf.maps.Map, x: torch.Tensor) -> list[float]:
    """A filter is flat if it has under a fifth of a sample's contrast."""
    found = dnf.metrics.orientation_map(som)
    steps = torch.cat([found.angle.diff(dim=axis).flatten() for axis in (0, 1)]).abs()
    flat = selective = torch.tensor(math.nan)  # a unit that holds an angle has no filter
    if x.shape[1] > 1:
        flat, selective = som.prototypes.std(2) < 0.2 * x.std(1).median(), found.selectivity > 0.5
    shares = flat, dnf.metrics.hit_map(som, x) == 0, selective
    return [
        *(float(share.double().mean()) for share in shares),
        math.degrees(torch.minimum(steps, math.pi - steps).median()),
        len(found.pinwheels),
        found.spacing,
        found.density,
    ]


def run(report: Report) -> None:
    seeds, columns = range(report.size(5, 1)), {}
    figure, axes = panels(1, 3, height=3.6)
    for name, data in CONFIGS.items():
        x = torch.cat(list(data().train_dataloader())).flatten(1)
        maps = [trained(name, seed) for seed in seeds]
        values = torch.tensor([measures(som, x) for som in maps])
        columns[f"`{name}`"] = {
            row: "" if math.isnan(mean) else format(mean, style)
            for (row, style), mean in zip(STYLES.items(), values.mean(0).tolist(), strict=True)
        }
        good = (values[:, 0] == 0) & (values[:, 2] >= 0.55) & (values[:, 3] < 6)
        holds = good.all() if name == "patches" else None
        report.claim(name, f"`{name}`, each seed: {', '.join(STYLES)}", values, holds, seeds)
        if name == "patches":
            dnf.plot.receptive_fields(maps[0], ax=axes[0])
        dnf.plot.orientation_map(maps[0], ax=axes[len(columns)]).set_title(name)
    report.table("orientations", f"Mean of {len(seeds)} seeds", columns)
    report.save("orientations", figure)
