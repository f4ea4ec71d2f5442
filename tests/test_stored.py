"""What users stored with a release opens, and gives what it gave. See fixtures/record.py."""

import copy
import functools
import lzma
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import joblib
import lightning
import pytest
import torch

import torchdnf as dnf
from tests.conformance.subjects import SUBJECTS
from tests.fixtures import record_others
from tests.fixtures.record import data_for, output, tracked
from tests.support.reference import close
from torchdnf.cli import main
from torchdnf.training.log_filters import quiet_lightning

# What each release wrote. All are in format 1.
RELEASES = [Path(__file__).parent / "fixtures" / name for name in ("format1", "c88987f", "3b80f94")]
FIRST, SECOND, THIRD = RELEASES
MODULES = [
    pytest.param(folder, name, id=f"{folder.name}, {name}")
    for folder in RELEASES
    for name in torch.load(folder / "state_dicts.pt")
]
RUNS = [config for folder in RELEASES for config in sorted(folder.glob("*.yaml"))]


@functools.cache
def stored(folder, name):
    if name == "saved":
        return dnf.load(folder / "saved.pt")
    if name == "others":
        return pickle.loads(lzma.decompress((folder / "others.pickle.xz").read_bytes()))
    return torch.load(folder / f"{name}.pt", weights_only=name in ("outputs", "state_dicts"))


def others(folder):
    pickles = stored(folder, "others")
    return {name: pickle.loads(each) for name, each in pickles.items() if name != "classes"}


@pytest.mark.parametrize(("folder", "name"), MODULES)
@pytest.mark.slow
def test_a_stored_module_gives_the_same_outputs(folder, name):
    kind, x, expected = stored(folder, "outputs")[name]
    modules, state = [stored(folder, "pickled")[name]], stored(folder, "state_dicts")[name]
    if name in SUBJECTS:
        modules.append(SUBJECTS[name].build())
        modules[-1].load_state_dict(state)
    if folder != FIRST and name in stored(folder, "saved"):
        modules.append(stored(folder, "saved")[name])
    close(modules[0].state_dict(), state, 0)
    for module in modules:
        close(output(module, kind, x), expected, 1e-4)


@pytest.mark.parametrize("file", ["pickled", "saved"])
@pytest.mark.parametrize("name", ["Recurrent, VelocityFieldCell", "FieldFilter", "Settle"])
def test_a_stored_module_goes_back_to_its_first_values(file, name):
    module = pickle.loads(pickle.dumps(stored(SECOND, file)[name]))
    module.reset_parameters()
    close(module.state_dict(), SUBJECTS[name].build().state_dict(), 1e-3)


@pytest.mark.slow
def test_a_pickle_opens_before_torchdnf_is_imported_and_trains():
    code = (
        "import sys, torch; model = torch.load(sys.argv[1], weights_only=False)['network']; "
        "import torchdnf; assert type(model[1]) is torchdnf.Settle; "
        "model(torch.rand(1, 1, 7, 8)).sum().backward(); "
        "assert all(p.grad.any() for p in model.parameters())"
    )
    subprocess.run([sys.executable, "-c", code, FIRST / "pickled.pt"], check=True)


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_pickled_states_keep_their_types(folder):
    kinds = [type(state) for state in stored(folder, "states").values()]
    assert kinds == [dnf.FieldState, dnf.AdaptiveState, dnf.PathState]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
@pytest.mark.parametrize("method", ["field", "dsom", "kohonen", "binp"])
def test_an_estimator_transforms_and_goes_on_learning(folder, method):
    rows, distances, centers = stored(folder, "outputs")[f"estimator {method}"]
    estimator = joblib.load(folder / "estimators.joblib")[method]
    close(torch.tensor(estimator.transform(rows.numpy())), distances)
    close(torch.tensor(estimator.partial_fit(rows.numpy()[:3]).cluster_centers_), centers, 1e-8)


@pytest.mark.parametrize("name", ["field", "trained"])
@pytest.mark.parametrize("folder", [SECOND, THIRD], ids=lambda folder: folder.name)
def test_a_pickled_tracker_goes_on_tracking(folder, name):
    tracker = pickle.loads((folder / "trackers.pickle").read_bytes())[name]
    close(tracked(tracker), stored(folder, "outputs")[f"tracker {name}"], 0.05)


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
@pytest.mark.slow
def test_pickled_data_modules_callbacks_and_results_still_work(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with record_others.files(), quiet_lightning():
        old = others(folder)
        for name in record_others.RUNS.keys() & old.keys():
            (data, module), helpers = old[name], others(folder)
            before = copy.deepcopy(module.state_dict())
            callbacks = [helpers["FieldInspector"]] * (name == "AnnulusData")
            options = {"callbacks": callbacks, "plugins": [helpers["AtomicCheckpointIO"]]}
            options |= {"accelerator": "cpu", "limit_val_batches": 0, "enable_progress_bar": False}
            lightning.Trainer(max_steps=1, **options).fit(module, data)
            assert not all(map(torch.equal, before.values(), module.state_dict().values())), name
    assert old["Tracker"].update(record_others.frame(1)).box == pytest.approx(
        old["Estimate"].box, abs=0.5
    )
    assert [each[50, 50, 0] for each in old["Frames"]] == [255, 0, 0, 0]
    assert old["Bumps"].position.item() == 2
    assert "OrientationMap" not in old or old["OrientationMap"].angle.shape == (6, 6)


def test_pickled_results_of_the_third_release_can_be_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with record_others.files():
        old = others(THIRD)
    close(old["Branch"].values, record_others.a_branch().values, 1e-6)
    assert dnf.plot.branch(old["Branch"]).lines
    assert dnf.plot.measured_fields(old["MeasuredFields"]).collections
    close(old["Probes"].places, torch.eye(2), 0)
    _, state = dnf.MapCell(dnf.KohonenMap((2, 3), 2))(torch.ones(1, 2), old["MapState"])
    assert state.samples_seen.item() == 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_every_public_class_of_a_release_is_among_its_pickles(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with record_others.files():
        found = [*others(folder).values(), *stored(folder, "states").values()]
    found += [part for pair in found if type(pair) is tuple for part in pair]
    found += [part for each in stored(folder, "pickled").values() for part in each.modules()]
    found += joblib.load(folder / "estimators.joblib").values()
    kinds = {kind for each in found for kind in type(each).__mro__}
    names = stored(folder, "others")["classes"]
    assert [name for name in names if pkgutil.resolve_name(name) not in kinds] == []


@pytest.mark.parametrize("config", RUNS, ids=lambda path: f"{path.parent.name}, {path.stem}")
@pytest.mark.slow
def test_a_run_resumes_from_its_config_and_checkpoint(config, tmp_path, monkeypatch, no_pictures):
    checkpoint, outputs = config.with_suffix(".ckpt"), stored(config.parent, "outputs")
    trained = dnf.load(checkpoint).eval()
    if f"run {config.stem}" in outputs:
        kind, x, expected = outputs[f"run {config.stem}"]
        close(output(trained, kind, x), expected, 1e-4)
    monkeypatch.chdir(tmp_path)
    if lightning.__version__.startswith("2.5"):
        pytest.skip("the config lists options of the Lightning that wrote it")
    with data_for(config.stem):
        main(["fit", f"--config={config}", f"--ckpt_path={checkpoint}", "--trainer.max_epochs=2"])
    before, after = (torch.load(path) for path in (checkpoint, next(tmp_path.rglob("*.ckpt"))))
    assert after["global_step"] == 2 * before["global_step"] > 0


CLASS_PATHS = (Path(__file__).parent / "fixtures/public_api/class_paths.txt").read_text().split()


@pytest.mark.parametrize("path", CLASS_PATHS)
def test_a_released_class_is_found_by_the_path_that_its_pickles_have(path):
    module, _, name = path.rpartition(".")
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found.__name__ == name
    assert pickle.loads(pickle.dumps(found)) is found
