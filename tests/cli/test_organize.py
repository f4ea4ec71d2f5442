import csv
import re
import signal
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_digits, load_wine

import torchdnf as dnf
from torchdnf.cli import main
from torchdnf.maps import fitting
from torchdnf.organize import exports

pytestmark = pytest.mark.slow


def organize(data, out, *options):
    main(["organize", str(data), "--out", str(out), *map(str, options)])
    with (out / "assignments.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def places(rows):
    return [[int(row["row"]), int(row["column"])] for row in rows]


def write(path, rows):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def test_a_table_is_organized_applied_and_trained_further(tmp_path, capsys):
    wine = load_wine()
    x, names = wine.data[:, [0, 6, 9, 12]], ["alcohol", "<script>$a^$", "color", "proline"]
    table = [["row", *names, "kind"]]
    table += [[f"=cmd|{n}", *x[n], f"<b>{wine.target[n]}$^$"] for n in range(len(x))]
    rows = organize(write(tmp_path / "wine.csv", table), out := tmp_path / "out", "--shape", "5x7")
    assert "Not used: row (identifier), kind (label)" in capsys.readouterr().out
    som = dnf.load(out / "map.pt")
    scaled = (x - x.mean(0)) / x.std(0)
    nearest = torch.cdist(torch.tensor(scaled), som.prototypes.view(35, 4)).argmin(1)
    assert (
        places(rows)
        == som.winner(x).tolist()
        == [list(divmod(unit, 7)) for unit in nearest.tolist()]
    )
    assert (
        dnf.metrics.label_accuracy(som, dnf.metrics.label_map(som, x, wine.target), x, wine.target)
        > 0.9
    )
    assert rows[3]["data row"] == "'=cmd|3" and any((out / "logs").iterdir())
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in report and not re.search(r"<script|<b>|https?:", report)

    shuffled = write(tmp_path / "new.csv", [row[::-1] for row in table[:6]])
    assert places(organize(shuffled, tmp_path / "applied", "--map", out / "map.pt")) == places(
        rows[:5]
    )
    organize(shuffled, tmp_path / "more", "--map", out / "map.pt", "--train", "--updates", 9)
    assert dnf.load(tmp_path / "more" / "map.pt").samples_seen == som.samples_seen + 9
    with pytest.raises(SystemExit):
        organize(shuffled, out)
    assert "exists already" in capsys.readouterr().err


def test_an_array_with_missing_values_keeps_a_row_per_sample(tmp_path):
    x = np.random.default_rng(0).random((60, 3)).astype(">f4")
    x[5], x[9, 1] = np.nan, np.nan
    np.save(tmp_path / "x.npy", x)
    rows = organize(
        tmp_path / "x.npy", tmp_path / "out", "--method", "dsom", "--lattice", "hexagonal"
    )
    assert [n for n, row in enumerate(rows) if row["row"] == ""] == [5] and len(rows) == 60


def test_a_folder_of_images(tmp_path):
    digits = load_digits(n_class=2)
    for n in range(24):
        (folder := tmp_path / "images" / f"digit {digits.target[n]}").mkdir(
            parents=True, exist_ok=True
        )
        depth = (np.uint8, 15) if n % 3 else (np.uint16, 15 * 257)
        Image.fromarray(digits.images[n].astype(depth[0]) * depth[1]).save(folder / f"{n}.png")
    (folder / "._0.png").write_text("metadata")
    rows = organize(tmp_path / "images", tmp_path / "out")
    assert [row["file"] for row in rows[4:6]] == ["digit 0/7.png", "digit 0/10.png"]
    numbers = [int(re.search(r"(\d+).png", row["file"])[1]) for row in rows]
    assert (
        places(rows)
        == dnf.load(tmp_path / "out" / "map.pt").winner(digits.data[numbers] * 15 / 255).tolist()
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.npy", b"\x93NUMPY", "not a whole .npy"),
        ("x.csv", b"a,b\n", "no column"),
        ("f/x.png", b"no", "x.png cannot be read"),
    ],
)
def test_a_bad_file_is_named_and_nothing_is_written(name, content, message, tmp_path, capsys):
    (tmp_path / "f").mkdir()
    (tmp_path / name).write_bytes(content)
    with pytest.raises(SystemExit, match="1"):
        organize(tmp_path / name.split("/")[0], tmp_path / "out")
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_clusters_classes_and_prototypes_last_with_the_map(tmp_path, capsys):
    wine, names = load_wine(), ["京都", "=1+1", "007"]
    x = np.exp(wine.data[:, [0, 6, 9]])
    table = [["a", "b", "c", "cask", "class"]]
    table += [[*x[n], "pq"[n % 2], names[wine.target[n]]] for n in range(len(x))]
    options = "--scale", "log", "--one-hot", "cask", "--shape", "4x5"
    rows = organize(write(tmp_path / "t.csv", table), out := tmp_path / "out", *options)
    assert list(rows[0]) == ["row", "column", "distance", "class", "cluster", "predicted"]
    assert {row["predicted"] for row in rows} == {"京都", "'=1+1", "007"}
    assert np.mean([row["class"] == row["predicted"] for row in rows]) > 0.85
    som, hot = dnf.load(out / "map.pt"), np.eye(2)[np.arange(len(x)) % 2]
    assert places(rows) == som.winner(np.c_[x, hot]).tolist()
    clusters = dnf.metrics.unit_clusters(som, 3)
    assert [int(row["cluster"]) for row in rows] == [clusters[r, c] for r, c in places(rows)]
    units = pd.read_csv(out / "prototypes.csv")
    assert som.winner(units.iloc[:, 5:]).tolist() == units[["row", "column"]].to_numpy().tolist()
    assert units["hits"].sum() == len(x) and units["cask=p"].between(-0.1, 1.1).all()
    assert "<bdi>京都</bdi>" in (out / "report.html").read_text(encoding="utf-8")

    unlabeled = write(tmp_path / "new.csv", [row[3::-1] for row in table[::2]])
    applied = organize(unlabeled, tmp_path / "applied", "--map", out / "map.pt")
    for key in ("row", "column", "cluster", "predicted"):
        assert [row[key] for row in applied] == [row[key] for row in rows[1::2]]
    assert "stay empty" not in capsys.readouterr().out


def test_a_run_that_broke_off_does_not_block_its_folder(tmp_path, monkeypatch, capsys, no_report):
    np.savez(tmp_path / "x.npz", x=np.eye(3).repeat(30, 0), y=np.arange(3).repeat(30))
    options = tmp_path / "x.npz", tmp_path / "out", "--shape", "5x5", "--updates", 200
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("torchdnf.organize.run.write_report", lambda *_: 1 / 0)
        organize(*options)
    assert [row["predicted"] for row in organize(*options)[::30]] == list("012")
    assert "22 of the 25 units stay empty" in capsys.readouterr().out


def test_a_map_too_large_for_its_features_is_refused_up_front(tmp_path, capsys):
    np.save(tmp_path / "x.npy", np.eye(3, 10_000))
    with pytest.raises(SystemExit, match="1"):
        organize(tmp_path / "x.npy", tmp_path / "out", "--shape", "100x100")
    assert "smaller --shape" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_na_is_a_class_and_a_map_keeps_its_codes(tmp_path, capsys, no_report):
    x = np.random.default_rng(0).random((60, 2)) + 9 * (np.arange(60) % 2)[:, None]
    x[:4, 1] = -9999
    table = [["a", "b", "region"], *([*row, ("NA", "EU")[k % 2]] for k, row in enumerate(x))]
    path, out = write(tmp_path / "t.csv", table), tmp_path / "out"
    rows = organize(path, out, "--shape", "3x3", "--updates", 300, "--missing", -9999)
    assert [row["predicted"] for row in rows] == ["NA", "EU"] * 30
    assert "NA is a class of region" in capsys.readouterr().out
    assert organize(path, tmp_path / "again", "--map", out / "map.pt") == rows


@pytest.mark.parametrize("fault", ["Ctrl-C", "a full disk"])
def test_a_run_that_is_stopped_keeps_its_map(fault, tmp_path, monkeypatch, capsys, no_report):
    def lessons(*arguments, train=fitting.train):
        for count in train(*arguments):
            signal.raise_signal(signal.SIGINT)
            yield count

    if fault == "Ctrl-C":
        monkeypatch.setattr(fitting, "train", lessons)
    else:
        monkeypatch.setattr(exports, "_write", mock.Mock(side_effect=OSError(28, "No space")))
    np.save(path := tmp_path / "x.npy", np.random.default_rng(0).random((50, 2)))
    with pytest.raises(SystemExit, match="^130$" if fault == "Ctrl-C" else "^1$"):
        organize(path, tmp_path / "out", "--shape", "3x3", "--updates", 200)
    seen = int(dnf.load(tmp_path / "out" / "unfinished.pt").samples_seen)
    assert (0 < seen < 200) if fault == "Ctrl-C" else seen == 200
    assert f"The map is kept, after {seen} samples" in capsys.readouterr().err
