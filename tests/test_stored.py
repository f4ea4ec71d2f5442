"""What users stored with a release opens, and gives what it gave. See fixtures/record.py."""

import functools
import subprocess
import sys
from pathlib import Path

import joblib
import lightning
import pytest
import torch

import torchdnf as dnf
from tests.conformance.subjects import SUBJECTS
from tests.fixtures.record import RUNS, output
from tests.reference import close
from torchdnf.cli import main

FOLDER = Path(__file__).parent / "fixtures" / "format1"


@functools.cache
def stored(name):
    return torch.load(FOLDER / f"{name}.pt", weights_only=name in ("outputs", "state_dicts"))


@pytest.mark.parametrize("name", stored("state_dicts"))
def test_a_pickled_module_gives_the_same_outputs(name):
    kind, x, expected = stored("outputs")[name]
    module = stored("pickled")[name]
    close(output(module, kind, x), expected, 1e-4)
    close(module.state_dict(), stored("state_dicts")[name], 0)


@pytest.mark.parametrize("name", [name for name in stored("state_dicts") if name in SUBJECTS])
def test_a_state_dict_gives_the_same_outputs(name):
    kind, x, expected = stored("outputs")[name]
    module = SUBJECTS[name].build()
    module.load_state_dict(stored("state_dicts")[name])
    close(output(module, kind, x), expected, 1e-4)


def test_a_pickle_opens_before_torchdnf_is_imported_and_trains():
    code = (
        "import sys, torch; model = torch.load(sys.argv[1], weights_only=False)['network']; "
        "import torchdnf; assert type(model[1]) is torchdnf.Settle; "
        "model(torch.rand(1, 1, 7, 8)).sum().backward(); "
        "assert all(p.grad.any() for p in model.parameters())"
    )
    subprocess.run([sys.executable, "-c", code, FOLDER / "pickled.pt"], check=True)


def test_pickled_states_keep_their_types():
    kinds = [type(state) for state in stored("states").values()]
    assert kinds == [dnf.FieldState, dnf.AdaptiveState, dnf.PathState]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("method", ["field", "dsom", "kohonen", "binp"])
def test_an_estimator_transforms_and_goes_on_learning(method):
    rows, distances, centers = stored("outputs")[f"estimator {method}"]
    estimator = joblib.load(FOLDER / "estimators.joblib")[method]
    close(torch.tensor(estimator.transform(rows.numpy())), distances)
    close(torch.tensor(estimator.partial_fit(rows.numpy()[:3]).cluster_centers_), centers, 1e-8)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_from_its_config_and_checkpoint(name, tmp_path, monkeypatch):
    kind, x, expected = stored("outputs")[f"run {name}"]
    config, checkpoint = (FOLDER / f"{name}.{ending}" for ending in ("yaml", "ckpt"))
    close(output(dnf.load(checkpoint), kind, x), expected, 1e-4)
    monkeypatch.chdir(tmp_path)
    if lightning.__version__.startswith("2.5"):
        pytest.skip("the config lists options of the Lightning that wrote it")
    main(["fit", f"--config={config}", f"--ckpt_path={checkpoint}", "--trainer.max_epochs=2"])
    before, after = (torch.load(path) for path in (checkpoint, next(tmp_path.rglob("*.ckpt"))))
    assert after["global_step"] == 2 * before["global_step"] > 0
