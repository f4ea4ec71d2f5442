"""The README and the manual: every code block runs, and the tables read as tables."""

import json
import os
import re
import shlex
import subprocess
import sys
from collections import Counter
from fractions import Fraction
from functools import reduce
from inspect import ismodule
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_sample_image, load_wine
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer

import torchdnf
from experiments.__main__ import MODULES
from experiments.manual.pages import INCLUDED, PICTURE, ROOT, blocks, pages
from experiments.manual.tutorials import follow
from experiments.papers import attention, binp_scenarios, velocity
from tests.support.animals import made_up_animals, made_up_rat
from tests.support.configs import OFFLINE
from tests.support.cosivina import element
from tests.support.reference import close
from tests.support.videos import backbone, frame, labeled_clips
from torchdnf import cli
from torchdnf.video.files import video_writer

TEXTS = {page: page.read_text(encoding="utf-8") for page in pages()}
NUMBER = r"-?\d[\d,]*\.?\d*(?:e-\d+)?%?"


def name(page):
    return page.relative_to(ROOT).as_posix()


def named(path):
    return reduce(getattr, path.split(".")[1:], torchdnf)


def rows(text):
    lines = re.findall(r"^\| (.*) \|$", text, re.M)
    return [[cell.strip(" *") for cell in line.split(" | ")] for line in lines]


def lay_out_the_files_of(page, monkeypatch):
    """Made-up ones, by the names that the page uses."""
    Path("configs").symlink_to(ROOT / "configs")
    for block in blocks(page):
        if block.title:
            Path(block.title).write_text(block.text)
    if page.stem == "filter":
        np.savez("place_cells_R2192.npz", **made_up_rat())
    if page.stem == "channels":
        heat_maps, positions = made_up_animals()
        np.savez("labelled.npz", heat_maps=heat_maps, positions=positions)
        np.savez("new.npz", heat_maps=heat_maps)
    if page.stem == "cortex":
        Path("photos").mkdir()
        Image.fromarray(load_sample_image("china.jpg")).save("photos/china.jpg")
    if page.stem == "organize":
        load_wine(as_frame=True).frame[::2].to_csv("wine.csv", index=False)
        load_wine(as_frame=True).frame[1::2].to_csv("more.csv", index=False)
    if page.stem == "migrating":
        line = {"size": [1, 397], "circular": 1, "normalized": 1, "cutoffFactor": 5}
        elements = [
            element("field u", "NeuralField", line | {"tau": 20, "h": -5, "beta": 4}, "u -> u"),
            element("u -> u", "GaussKernel1D", line | {"sigma": 5, "amplitude": 9}, "field u"),
        ]
        content = {"simulator": {"deltaT": 1, "tZero": 0, "elements": elements}}
        Path("presetThreeLayerField_adult.json").write_text(json.dumps(content))
    if page.stem == "tracking":
        monkeypatch.setattr("torchdnf.video.evidence.pretrained", backbone)
        labeled_clips(Path("clips"))
        Path("frames").symlink_to("clips/b/img")
        Path("groundtruth.txt").symlink_to("clips/a.txt")
        for clip in ("clip.mp4", "new.mp4"):
            with video_writer(Path(clip), Fraction(25)) as write:
                for _ in range(3):
                    write(frame((205, 151, 17, 50), size=(320, 220)))


def run_command(page, program, *arguments):
    is_bare = arguments[:2] == ("fit", "--config") and len(arguments) == 3
    if is_bare and "tensorboard --logdir" not in TEXTS[page]:
        assert ROOT / arguments[2] in OFFLINE  # test_training_commands runs each of these
    elif program == "torchdnf":
        briefly = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2"]
        briefly += ["--trainer.limit_val_batches=1"]
        briefly += ["--data.puppets=0", "--data.length=3"] * ("configs/video.yaml" in arguments)
        cli.main([*arguments, *briefly * (arguments[0] == "fit")])
    elif program == "tensorboard":
        assert arguments[0] == "--logdir"
        runs = EventMultiplexer().AddRunsFromDirectory(arguments[1]).Reload().Runs()
        assert any(tags["images"] for tags in runs.values())
    elif program == "scripts/test" and arguments:
        subprocess.run([sys.executable, "-m", "pytest", *arguments], cwd=ROOT, check=True)
    elif program == "python":  # test_examples runs each of these
        assert (ROOT / arguments[0]).parent.name == "examples" and (ROOT / arguments[0]).exists()
    else:  # these would install, and then start this suite, the demo or the device tests
        assert program.startswith("scripts/") and os.access(ROOT / program, os.X_OK)


@pytest.mark.parametrize("page", [*filter(blocks, TEXTS)], ids=name)
@pytest.mark.slow
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, request):
    if page.stem == "organize":  # test_organize draws the same reports
        request.getfixturevalue("no_report")
    if "tensorboard --logdir" not in TEXTS[page]:  # test_inspector draws the same pictures
        request.getfixturevalue("no_pictures")
    assert all(block.language in ("python", "sh") or block.title for block in blocks(page))
    monkeypatch.chdir(tmp_path)
    lay_out_the_files_of(page, monkeypatch)
    follow(page, tmp_path)
    plt.close("all")
    for block in blocks(page):
        for line in block.text.replace("\\\n", "").splitlines() * (block.language == "sh"):
            run_command(page, *shlex.split(line, comments=True))


def test_the_retuned_values_on_the_pages_are_those_that_were_measured(tmp_path):
    def shown(page, variable):
        return follow(ROOT / "docs" / "papers" / f"{page}.md", tmp_path)[variable].state_dict()

    close(shown("attention", "retuned"), attention.retuned(**attention.CROWDED).state_dict())
    close(shown("binp", "nimble"), binp_scenarios.nimble(**binp_scenarios.NIMBLE).state_dict())
    close(
        shown("binp", "restless"), binp_scenarios.restless(**binp_scenarios.RESTLESS).state_dict()
    )
    arguments = ", ".join(f"{key}={value}" for key, value in velocity.SHALLOW.items())
    assert arguments in TEXTS[ROOT / "docs" / "papers" / "velocity.md"]


@pytest.mark.parametrize("page", TEXTS, ids=name)
def test_links_and_commands_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        assert (linked := (page.parent / (target or page.name)).resolve()).exists()
        headings = re.findall(r"^#+ (.*)", TEXTS[linked] if anchor else "", re.M)
        assert anchor in [
            "",
            *(re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings),
        ]
    assert set(re.findall(r"python -m experiments (\w+)", TEXTS[page])) <= {*MODULES, "NAME"}


@pytest.mark.parametrize("page", TEXTS, ids=name)
def test_a_cell_has_one_number_and_no_target(page):
    for cell in (cell for row in rows(TEXTS[page]) for cell in row):
        assert not re.search(rf"(^|: ){NUMBER}[,;] {NUMBER}", cell), cell
        assert cell not in ("holds", "fails", "reported", "Measured"), cell


def test_each_table_is_filled_and_stands_once():
    found = [match for text in TEXTS.values() for match in INCLUDED.finditer(text)]
    assert [match[1] for match in found if len(rows(match[0])) < 3] == []
    assert {match[2] for match in found} <= {*MODULES, "benchmarks"}
    assert max(Counter(match[1] for match in found).values()) == 1


def test_a_figure_in_the_readme_stands_in_a_table_on_the_page_that_it_links():
    headlines = [row for row in rows(TEXTS[ROOT / "README.md"]) if re.fullmatch(NUMBER, row[-1])]
    assert len(headlines) > 5
    for first, *cells in headlines:
        page = ROOT / re.search(r"\]\(([^)#]+)", first)[1]
        figures = {cell for cell in cells if re.fullmatch(NUMBER, cell)}
        tables = [rows(match[0]) for match in INCLUDED.finditer(TEXTS[page])]
        columns = [column for table in tables for column in zip(*table, strict=False)]
        assert any(figures <= set(line) for line in rows(TEXTS[page]) + columns), first


def test_every_picture_is_on_exactly_one_page():
    shown = [picture for text in TEXTS.values() for picture in PICTURE.findall(text)]
    assert sorted(shown) == sorted(path.name for path in (ROOT / "docs" / "images").iterdir())


def test_the_reference_has_every_public_name_once():
    listed = [found for text in TEXTS.values() for found in re.findall(r"^::: (\S+)", text, re.M)]
    shown = []
    for value in map(named, listed):
        shown += [getattr(value, name) for name in value.__all__] if ismodule(value) else [value]
    paths = re.findall(r"^([\w.]+)\(", (ROOT / "tests" / "public_api.txt").read_text(), re.M)
    public = {named(path) for path in paths if not re.search(r"[A-Z]\w*\.", path)}
    assert Counter(shown) == Counter(public)
