"""What ``python -m experiments`` writes, and how that reaches the manual."""

import importlib
import json

import pytest
import torch

from experiments.__main__ import MODULES, main
from experiments.benchmarks.__main__ import main as benchmarks
from experiments.manual.pages import publish
from experiments.tables import Table, percent, two_digits
from torchdnf import cli

pytestmark = pytest.mark.slow

RELEASED = """attention local_inhibition self_organization binp velocity switching path_integration
mnist small_data lifelong tracker comparison digit_tracking video"""
PAGE = "<!-- table one/a -->\n| old |\n\n<!-- table two/a -->\n\n| kept |\n![](images/a.png)\n"


def test_every_name_has_its_module_and_the_released_names_stay():
    assert set(RELEASED.split()) <= set(MODULES)
    assert all(callable(importlib.import_module(f"experiments.{m}").run) for m in MODULES.values())


@pytest.mark.parametrize(
    ("cell", "encoder"),
    [("normalized.NormalizedField", "normalized.Likelihood"), ("trackers.ConvGRU", None)],
)
def test_a_stored_config_finds_its_classes(cell, encoder, tmp_path):
    options = ["--model=torchdnf.training.TrackerModule", f"--model.cell=experiments.{cell}"]
    options += [f"--model.encoder=experiments.{encoder}"] * bool(encoder)
    options += ["--data=torchdnf.training.MovingTargetData", "--data.length=3", "--data.size=8"]
    options += ["--trainer.max_steps=1", "--trainer.limit_val_batches=0"]
    cli.main(["fit", *options, f"--trainer.default_root_dir={tmp_path}"])
    saved = torch.load(next(tmp_path.rglob("*.ckpt")), weights_only=True)
    assert saved["global_step"] == 1 and all(
        t.isfinite().all() for t in saved["state_dict"].values()
    )


def test_the_command_writes_results_and_overwrites_none(tmp_path):
    (tmp_path / "switching").mkdir()
    main(["switching", "--quick", "--out", str(tmp_path)])
    run = tmp_path / "switching-2"
    first = json.loads((run / "results.json").read_text())["claims"][0]
    assert first["measured"] == 1 and first["holds"] and first["seeds"] == [0, 1, 2, 3, 4]
    assert "| 100% | yes |" in (run / "claims.md").read_text("utf-8")
    assert (run / "switching.png").exists()


@pytest.mark.parametrize(
    ("command", "arguments"),
    [(main, ["switching", "--quick"]), (benchmarks, ["--only", "peak"])],
)
def test_a_partial_run_is_not_published(command, arguments, capsys):
    with pytest.raises(SystemExit):
        command([*arguments, "--publish"])
    assert "--publish" in capsys.readouterr().err.splitlines()[-1]


def test_the_benchmark_runs_and_its_contenders_agree(tmp_path):
    benchmarks(["--quick", "--only", "synchronous", "training", "--out", str(tmp_path)])
    times = json.loads((tmp_path / "benchmarks" / "microseconds.json").read_text())
    assert {"torchdnf", "torch FFT", "torch matrices", "conv2d"} <= set(times["30 × 30, bump"])


def test_a_table_has_one_number_in_a_cell():
    table = Table("Held")
    table.row("noise", {"Ours": 0.9971, "Peer": 0.888}, percent)
    table.row("ms", {"Ours": 1901.2, "Peer": 0.821}, two_digits)
    table.put("gap", "Peer", -1e-9, ".2f")
    table.put("gap", "Note", "small")
    table.embolden("noise", max)
    assert table.markdown().splitlines() == [
        "| Held | Ours | Peer | Note |",
        "| --- | --: | --: | --- |",
        "| noise | **99.7%** | 89% |  |",
        "| ms | 1,901 | 0.82 |  |",
        "| gap |  | 0.00 | small |",
    ]


@pytest.fixture
def manual(tmp_path):
    (tmp_path / "docs" / "images").mkdir(parents=True)
    (tmp_path / "README.md").write_text(PAGE)
    (tmp_path / "run").mkdir()
    for name, text in {"a.md": "| new |\n| 1 |\n", "a.png": "a", "b.png": "b"}.items():
        (tmp_path / "run" / name).write_text(text)
    return tmp_path


def test_publishing_replaces_the_tables_and_pictures_of_one_experiment(manual):
    for _ in range(2):
        publish("one", manual / "run", manual)
        assert (manual / "README.md").read_text() == PAGE.replace("| old |", "\n| new |\n| 1 |")
    assert [path.name for path in (manual / "docs" / "images").iterdir()] == ["a.png"]


def test_a_first_table_leaves_the_text_after_it_apart(manual):
    (page := manual / "README.md").write_text("<!-- table one/a -->\n\nText.\n")
    publish("one", manual / "run", manual)
    assert page.read_text() == "<!-- table one/a -->\n\n| new |\n| 1 |\n\nText.\n"


def test_a_run_that_lacks_a_table_publishes_nothing(manual):
    (manual / "docs" / "later.md").write_text("<!-- table one/b -->\n")
    with pytest.raises(FileNotFoundError, match="'b'"):
        publish("one", manual / "run", manual)
    assert (manual / "README.md").read_text() == PAGE
    assert not any((manual / "docs" / "images").iterdir())
