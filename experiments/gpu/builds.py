"""Builds the models' kernels for a card that need not be there, and says what each needs.

    python -m experiments.gpu.builds CARD:MODEL ...

Triton's interpreter must be off, so this runs as a process of its own. It prints JSON.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

from experiments.gpu import models

# The shared memory that one block may have, in KB: a T4's, an A100's, an L4's and an H100's.
CARDS = {75: 64, 80: 163, 89: 99, 90: 227}


def needs(builds: list[tuple[int, str]]) -> list[dict[str, int]]:
    """For each card and model, the most bytes that a kernel ``spills`` and has ``shared``."""
    command = [sys.executable, "-m", __name__, *[f"{card}:{name}" for card, name in builds]]
    return json.loads(subprocess.check_output(command, env=os.environ | {"TRITON_INTERPRET": "0"}))


def _built(name: str) -> list[Any]:
    """Its kernels in both ways, forward and backward. No size enters a kernel's source."""
    from torchdnf.engine.gpu import card, choice, launch

    binaries = {}

    def build(function: Any, programs: tuple[int, int], given: dict[str, Any]) -> int:
        values = [given[parameter] for parameter in function.arg_names]
        if id(function) not in binaries:
            options = {"grid": programs, "warmup": True, **launch.OPTIONS}
            binaries[id(function)] = function.run(*values, **options)
        return 0

    layer = models.layer_of(name, 12, "triton")
    for way in choice.WAYS:
        with (
            mock.patch.object(launch, "start", build),
            mock.patch.object(card, "is_card", lambda _: True),
            mock.patch.object(choice, "choose", lambda *_, way=way: choice.Choice(way, "")),
        ):
            training = name != "Filter" or way is choice.OneLaunch
            models.run(layer, models.inputs_of(layer, 12, frames=1, batch=1), training)
    return list(binaries.values())


def _spills(binary: Any) -> int:
    import triton

    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        usage = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    return max(map(int, re.findall(r"STACK:(\d+)", usage)))


def main(*builds: str) -> None:
    import triton
    from triton.backends.compiler import GPUTarget

    found = []
    for card, name in (build.split(":") for build in builds):
        driver = mock.Mock()  # which only names its card, since nothing is launched
        driver.get_current_device.return_value = card
        driver.get_current_target.return_value = GPUTarget("cuda", int(card), 32)
        triton.runtime.driver.set_active(driver)
        binaries = _built(name)
        assert {binary.metadata.target.arch for binary in binaries} == {int(card)}
        shared = max(binary.metadata.shared for binary in binaries)
        found.append({"spills": max(map(_spills, binaries)), "shared": shared})
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
