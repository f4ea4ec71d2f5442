"""What users wrote against a release, or saved with it, keeps working."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import lightning as L
import pytest
import torch

import torchdnf as dnf
from tests.support.reference import close
from torchdnf.cli import _COMMANDS, main
from torchdnf.training import DigitsData, MapModule
from torchdnf.training.log_filters import quiet_lightning

HERE = Path(__file__).parent
MODULES = "analysis architecture cosivina maps metrics plot presets sklearn stimuli training video"
TORCHS = {"extra_repr", "named_parameters", "register_buffer", "register_parameter"}
HOOKS = {*dir(L.LightningModule), *dir(L.LightningDataModule), *dir(L.Callback)}
HOOKS |= {*dir(L.pytorch.plugins.TorchCheckpointIO)}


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
            members = {key for kind in ours for key in vars(kind)} - TORCHS
            if space.__name__ == "torchdnf.training":  # only the methods that Lightning lacks
                members = {
                    key for key in members - HOOKS if inspect.isfunction(getattr(value, key))
                }
            for member in sorted(members):
                if not member.startswith("_") and not is_internal(ours, member):
                    found = getattr(value, member)
                    yield f"{path}.{member}" + (
                        signature(found) if inspect.isfunction(found) else ""
                    )


def test_the_public_api_is_as_recorded():
    """After an addition, record it with `python -m tests.test_promises`."""
    assert list(public_api()) == (HERE / "public_api.txt").read_text().splitlines()


def parsed(lines):
    """Each name with its arguments, or with ``None`` if it is not called."""
    found = {}
    for line in lines:
        name, bracket, rest = line.partition("(")
        found[name] = ast.parse(f"def f({rest}: pass").body[0].args if bracket else None
    return found


def defaults(arguments):
    """By name, as text. An argument that is required has ``None``."""
    required = [None] * (len(arguments.args) - len(arguments.defaults))
    names = [each.arg for each in arguments.args + arguments.kwonlyargs]
    values = required + arguments.defaults + arguments.kw_defaults
    return {name: value and ast.unparse(value) for name, value in zip(names, values, strict=True)}


# Without a ``shape`` these have the defaults that they had, which ``test_one_way.py`` checks.
FOLLOW_SHAPE = ("ndim", "size")
# What each class has never taken of its base's arguments, or has had its own default for.
OWN = {
    "BINPCell": ["kernel"],
    "LeakyCell": ["kernel", "ndim"],
    "LocalInhibitionCell": ["dt"],
    "Node": ["kernel", "ndim", "shape", "tau", "dt"],
    "VelocityFieldCell": ["kernel", "ndim"],
}


def inherited(name, released):
    """The keywords that a class passed on as ``**options``, with their defaults."""
    kind = name.rpartition(".")[2]
    base = "torchdnf.maps.Map" if kind in ("DSOM", "KohonenMap", "FieldMap") else "torchdnf.Cell"
    arguments = defaults(released[base])
    return {key: value for key, value in arguments.items() if key not in OWN.get(kind, [])}


def breaks(released, present):
    """The ways in which a program that was written against the first lines fails on the second."""
    now = parsed(present)
    for name, old in parsed(released).items():
        if name not in now:
            yield f"{name} is gone"
        elif old is not None and not (old.vararg and old.kwarg):  # those are nn.Module's own
            before, after = defaults(old), defaults(now[name])
            order = [each.arg for each in now[name].args]
            if order[: len(old.args)] != [each.arg for each in old.args]:
                yield f"{name} takes its arguments in another order"
            if old.kwarg and not now[name].kwarg:
                before = inherited(name, parsed(released)) | before
            for key, value in before.items():
                is_worked_out = key in FOLLOW_SHAPE and after.get(key) == "None"
                if key not in after or not (value in (None, after[key]) or is_worked_out):
                    yield f"{name} has lost {key}, or its default"
            for key in after.keys() - before.keys():
                if after[key] is None:
                    yield f"{name} requires {key}"


@pytest.mark.parametrize("release", ["44eca18", "c88987f", "3b80f94"])
def test_the_names_of_each_release_are_still_there(release):
    """These lists are never recorded again."""
    released = (HERE / "fixtures" / "public_api" / f"{release}.txt").read_text().splitlines()
    assert list(breaks(released, public_api())) == []


@pytest.mark.parametrize(
    "changed",
    [
        "g(a, b=1, *, c=2)",
        "f(b, a=1, *, c=2)",
        "f(a, b=2, *, c=2)",
        "f(a, b=1)",
        "f(a, b=1, *, c=2, d)",
    ],
)
def test_a_break_of_a_released_name_is_found(changed):
    assert list(breaks(["f(a, b=1, *, c=2)"], [changed]))
    assert not list(breaks(["f(a, b=1, *, c=2)"], ["f(a=0, b=1, d=3, *, c=2)"]))


FLAGS = {
    "demo": "out quick device",
    "explore": "preset page",
    "track": "box out truth backbone device checkpoint target",
    "organize": "out updates seed shape method lattice boundary distance no-scale map train "
    "warm-up columns ignore label header delimiter decimal encoding device clusters missing "
    "one-hot scale sheet",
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
