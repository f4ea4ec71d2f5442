"""The examples in the README and the manual run, each page as one script."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page, fence="python"):
    return re.findall(rf"^```{fence}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), str(page), "exec"), {"__name__": "example"})
    plt.close("all")


def test_the_cosivina_example_runs(tmp_path, monkeypatch):
    import torch

    import torchdnf
    from tests.outside import recorded

    text = recorded("cosivina/ThreeLayerField_adult.json").read_text()
    (tmp_path / "presetThreeLayerField_adult.json").write_text(text)
    monkeypatch.chdir(tmp_path)
    exec(
        examples(ROOT / "docs" / "migrating.md", "py")[0],
        names := {"dnf": torchdnf, "torch": torch},
    )
    assert names["state"]["field u"].u.shape == (256, 1, 397)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
