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
    config = Path(__file__).parents[2] / "configs" / f"{name}.yaml"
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
    seeds, (figure, axes) = range(report.size(5, 1)), panels(1, 3, height=3.6)
    table = report.table("measures", f"Mean of {len(seeds)} seeds")
    for ax, (name, data) in zip(axes[1:], CONFIGS.items(), strict=True):
        x = torch.cat(list(data().train_dataloader())).flatten(1)
        maps = [trained(name, seed) for seed in seeds]
        values = torch.tensor([measures(som, x) for som in maps])
        for (row, style), mean in zip(STYLES.items(), values.mean(0), strict=True):
            table.put(row, f"`{name}`", None if mean.isnan() else mean, style)
        low, high = values[:, -1].aminmax()
        table.column(f"`{name}`", {"The same, lowest seed": low, "The same, highest": high}, ".1f")
        if name == "patches":
            dnf.plot.receptive_fields(maps[0], ax=axes[0])
        dnf.plot.orientation_map(maps[0], ax=ax).set_title(name)
    report.save("orientations", figure)
