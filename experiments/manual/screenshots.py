"""Runs the commands that the manual shows, and takes a picture of what each gives a user.

It needs the ``benchmarks`` and ``video`` extras, and Chromium on the PATH.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.loggers import CSVLogger
from matplotlib.figure import Figure
from PIL import Image
from sklearn.datasets import load_sample_images, load_wine
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.program import TensorBoard

from experiments.manual.pages import ROOT
from experiments.manual.tutorials import follow
from experiments.report import Report
from torchdnf.cli import main
from torchdnf.explore import Explorer
from torchdnf.maps import FieldMap
from torchdnf.training import DigitsData, FieldInspector
from torchdnf.video import Frames
from torchdnf.video.files import video_writer


def run(report: Report) -> None:
    assert report.folder is not None
    with tempfile.TemporaryDirectory() as scratch, browser() as page:
        for take in (demo, tensorboard, sweep, embeddings, organize, track, belief):
            (work := Path(scratch, take.__name__)).mkdir()
            take(report, report.folder, work, page)
    explorer = Explorer(figure := Figure((11, 6)))
    explorer.sliders["input noise"].set_val(0.15)
    for _ in range(30):
        explorer.advance()
    report.save("explore", figure)


@contextmanager
def browser() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        raise FileNotFoundError("the screenshots need chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program).new_page()


def fit(report: Report, config: str, work: Path, *options: str) -> None:
    options += (f"--trainer.default_root_dir={work}", "--trainer.enable_progress_bar=false")
    brief = report.size([], ["--trainer.max_epochs=1"])
    main(["fit", f"--config={ROOT / 'configs' / config}.yaml", *options, *brief])


def served(logs: Path) -> str:
    board = TensorBoard()
    board.configure(logdir=str(logs), host="127.0.0.1", port=0, load_fast="false")
    return board.launch()


def demo(report: Report, out: Path, work: Path, page: Any) -> None:
    main(["demo", f"--out={work}", *report.size([], ["--quick"])])
    for name in ("demo.png", "cortex.png"):
        shutil.copy(work / "run-1" / name, out)
    page.set_viewport_size({"width": 1200, "height": 740})
    page.goto(served(work / "run-1" / "map") + "#projector")
    page.wait_for_timeout(15_000)
    page.screenshot(path=out / "projector.png")


def tensorboard(report: Report, out: Path, work: Path, page: Any) -> None:
    follow(ROOT / "docs" / "tutorials" / "tensorboard.md", work)
    page.set_viewport_size({"width": 1450, "height": 1130})
    page.goto(served(work) + "#images&tagFilter=receptive|1/input|1/measured|1.cell/activity")
    page.wait_for_timeout(15_000)
    # Without the side bar, which names the folder of the run.
    page.screenshot(
        path=out / "tensorboard.png", clip={"x": 340, "y": 0, "width": 790, "height": 1130}
    )


def sweep(report: Report, out: Path, work: Path, page: Any) -> None:
    runs = [("digits_dsom", rate) for rate in (0.02, 0.1, 0.5)]
    runs += [("digits", 0.001), ("digits", 0.005)]
    for config, rate in runs:
        fit(report, config, work, f"--model.som.learning_rate={rate}", "--trainer.callbacks=[]")
    fit(report, "binp_digits", work, "--trainer.callbacks=[]")
    page.set_viewport_size({"width": 1500, "height": 520})
    page.goto(served(work / "lightning_logs") + "#hparams")
    page.wait_for_timeout(10_000)
    wanted = {"som", "som.cell", "som.learning_rate", "online", "Score", "val/accuracy"}
    for box in page.locator("paper-checkbox.hparam-checkbox, paper-checkbox.metric-checkbox").all():
        if (box.get_attribute("aria-checked") == "true") != (box.inner_text().strip() in wanted):
            box.dispatch_event("click")
    page.wait_for_timeout(3_000)
    page.screenshot(path=out / "hparams.png")


def embeddings(report: Report, out: Path, work: Path, page: Any) -> None:
    """The inspector's own pictures, of a map behind a random convolution."""
    images, labels = next(iter(DigitsData(2000, validation=0).train_dataloader()))
    with torch.no_grad():
        x = torch.nn.Conv2d(1, 8, 3, padding=1)(images).relu().flatten(1)
    som = FieldMap((12, 12), x.shape[1]).fit(x)
    with FieldInspector().watch(som, CSVLogger(work), 0, (images, labels)):
        som(x)
    left, right = (
        Image.open(next(work.rglob(f"{tag}/*.png"))) for tag in ("nearest_samples", "label_map")
    )
    both = Image.new("RGB", (left.width + right.width, left.height), "white")
    both.paste(left)
    both.paste(right, (left.width, (left.height - right.height) // 2))
    both.reduce(2).save(out / "embeddings.png")


def organize(report: Report, out: Path, work: Path, page: Any) -> None:
    wine = load_wine(as_frame=True)
    table = wine.data.assign(cultivar=[f"cultivar {number + 1}" for number in wine.target])
    table.to_csv(work / "wine.csv", index=False)
    main(["organize", str(work / "wine.csv"), f"--out={work / 'map'}"])
    page.set_viewport_size({"width": 1170, "height": 710})
    page.goto((work / "map" / "report.html").as_uri())
    page.screenshot(path=out / "report.png")


def track(report: Report, out: Path, work: Path, page: Any) -> None:
    """One of two flowers drifts over a landscape. Both photographs ship with scikit-learn."""
    scenery, flower = map(Image.fromarray, load_sample_images().images)
    flower = flower.crop((180, 95, 440, 355)).resize((48, 48))
    petals = Image.fromarray(np.asarray(flower)[..., 0] > 110)
    with video_writer(work / "clip.mp4", Fraction(25)) as write:
        for time in range(report.size(60, 3)):
            frame = scenery.resize((540, 360))
            frame.paste(flower, (440 - 2 * time, 170), petals)
            frame.paste(flower, (120 + 2 * time, 150 + round(50 * np.sin(time / 20))), petals)
            write(np.asarray(frame))
    main(["track", str(work / "clip.mp4"), "--box=120,150,48,48", f"--out={work}"])
    *_, last = Frames(work / "tracked.mp4")
    Image.fromarray(last).save(out / "tracked.png")


def belief(report: Report, out: Path, work: Path, page: Any) -> None:
    if (recording := report.find("place_cells_R2192.npz")) is None:
        print("  belief.png is left out: give --data a folder that holds place_cells_R2192.npz")
        return
    names = ["inputs=counts", "positions=position", "cell_size=5.7", f"path={recording}"]
    fit(report, "filter", work, *(f"--data.{name}" for name in names))
    events = EventAccumulator(str(next(work.rglob("events.*")))).Reload()
    tag = next(tag for tag in events.Tags()["images"] if "belief" in tag)
    (out / "belief.png").write_bytes(events.Images(tag)[-1].encoded_image_string)
