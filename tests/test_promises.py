"""What users wrote against a release, or saved with it, keeps working."""

import importlib
import inspect
import re
from pathlib import Path

import lightning as L
import pytest
import torch

import torchdnf as dnf
from tests.reference import close
from torchdnf.cli import _COMMANDS, main
from torchdnf.training import DigitsData, MapModule
from torchdnf.training.log_filters import quiet_lightning

HERE = Path(__file__).parent
MODULES = "analysis architecture cosivina maps metrics plot presets sklearn stimuli training video"
TORCHS = {"extra_repr", "named_parameters", "register_buffer", "register_parameter"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def is_internal(classes, name):
    members = [vars(kind).get(name) for kind in classes]
    return any(hasattr(getattr(member, "fget", member), "is_internal") for member in members)


def public_api():
    for space in [dnf, *(importlib.import_module(f"torchdnf.{name}") for name in MODULES.split())]:
        for name in space.__all__:
            value, path = getattr(space, name), f"{space.__name__}.{name}"
            if callable(value):
                yield path + signature(value)
            ours = [k for k in getattr(value, "__mro__", ()) if k.__module__.startswith("torchdnf")]
            if space.__name__ == "torchdnf.training":  # their methods are Lightning's hooks
                continue
            for member in sorted({key for kind in ours for key in vars(kind)} - TORCHS):
                if not member.startswith("_") and not is_internal(ours, member):
                    found = getattr(value, member)
                    yield f"{path}.{member}" + (
                        signature(found) if inspect.isfunction(found) else ""
                    )


def test_the_public_api_is_as_recorded():
    """After an addition, record it with `python -m tests.test_promises`. No line may go."""
    assert list(public_api()) == (HERE / "public_api.txt").read_text().splitlines()


FLAGS = {
    "demo": "out quick device",
    "explore": "preset page",
    "track": "box out truth backbone device",
    "organize": "out updates seed shape method lattice boundary distance no-scale map train "
    "warm-up columns ignore label header delimiter decimal encoding device",
    "fit": "config print_config ckpt_path",
    **dict.fromkeys(["validate", "test", "predict"], "config ckpt_path"),
}


@pytest.mark.parametrize("command", _COMMANDS)
def test_the_commands_keep_their_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert set(FLAGS[command].split()) <= set(re.findall(r"--([\w-]+)", capsys.readouterr().out))


def test_modules_saved_in_format_1_give_the_same_outputs():
    from tests.conformance.subjects import Call

    cases = torch.load(HERE / "fixtures" / "format1_outputs.pt", weights_only=True)
    modules = dnf.load(HERE / "fixtures" / "format1_modules.pt")
    assert len(modules) == len(cases) > 20
    for module, (kind, x, expected) in zip(modules, cases, strict=True):
        close(Call(module, kind)(x), expected, 1e-4)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = HERE / "fixtures" / "format1.ckpt"
    module = MapModule(dnf.FieldMap((2, 3), 64))
    with quiet_lightning():
        options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        L.Trainer(max_epochs=2, **options).fit(module, DigitsData(500), ckpt_path=path)
    assert module.som.samples_seen == 2 * dnf.load(path).samples_seen == 2 * 1438


if __name__ == "__main__":
    (HERE / "public_api.txt").write_text("\n".join(public_api()) + "\n")
