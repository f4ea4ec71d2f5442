"""The lint's search for import circles."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "scripts" / "circles.py"


@pytest.mark.parametrize(
    ("back", "refused"),
    [
        ("", False),
        ("def late():\n    import ring.a\n", True),
        ("from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    from ring import a\n", True),
        ("import importlib\nimportlib.import_module('ring.a')\n", True),
        ("import importlib\nimportlib.import_module(f'{__package__}.a')\n", True),
    ],
    ids=["none", "in a function", "for typing", "by name", "by a made-up name"],
)
def test_a_circle_is_refused_however_it_is_hidden(tmp_path, back, refused):
    (package := tmp_path / "ring").mkdir()
    for name, text in {
        "__init__": "",
        "a": "import ring.b",
        "b": "import ring.c",
        "c": back,
    }.items():
        (package / f"{name}.py").write_text(text)
    command = [sys.executable, SCRIPT, "ring"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode != 0, "ring.c -> ring.a" in result.stderr) == (refused, refused)
