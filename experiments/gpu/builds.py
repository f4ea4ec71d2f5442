"""Builds the models' kernels for a card that need not be there, and says what each needs.

    python -m experiments.gpu.builds CARD:MODEL:SIDE ...

Triton's interpreter must be off, so this runs as a process of its own. It prints JSON.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from experiments.gpu import models
from torchdnf.engine.protocol import Unsupported

# The shared memory that one block may have, in KB: a T4's, an A100's, an L4's and an H100's.
CARDS = {75: 64, 80: 163, 89: 99, 90: 227}
SIDES = (16, 32, 64, 128)  # one for each tile of a sheet, and one that runs step by step


def needs(builds: list[tuple[int, str, int]]) -> list[list[dict[str, int]]]:
    """For each card, model and side, what each of its kernels needs.

    That is a thread's ``registers``, the bytes that it ``spills``, and the ``shared`` bytes.
    """
    command = [sys.executable, "-m", __name__, *[":".join(map(str, each)) for each in builds]]
    return json.loads(subprocess.check_output(command, env=os.environ | {"TRITON_INTERPRET": "0"}))


def _built(name: str, side: int) -> list[Any]:
    """The kernels of its training, in the first way that takes it. Nothing is launched."""
    from torchdnf.engine.gpu import card, choice, launch

    binaries = {}

    def build(bound: launch.Launch) -> bool:
        function, _, _, options = bound.kernel
        if id(function) not in binaries:
            options = options | {"grid": bound.programs, "warmup": True}
            binaries[id(function)] = function.run(*bound.values, **options)
        return False

    way = choice.OneLaunch if side <= 64 else choice.EachStep
    with (
        mock.patch.object(launch, "start", build),
        mock.patch.object(card, "is_card", lambda _: True),
        mock.patch.object(choice, "choose", lambda *_: choice.WayChoice(way, "")),
        mock.patch("torchdnf.maps.card.choice._works", lambda *_: True),
    ):
        if name in models.MAPS:
            _learn(models.MAPS[name]((side, side), 8))
        else:
            layer = models.layer_of(name, side, "triton")
            training = name != "Filter" or way is choice.OneLaunch
            models.run(layer, models.inputs_of(layer, side, frames=2, batch=1), training)
    return list(binaries.values())


@torch.no_grad()
def _learn(som: Any) -> None:
    if hasattr(som, "cell"):
        som.cell.backend = "triton"
    with suppress(Unsupported):  # a field of more than 64 x 64 learns on the host
        som.rule_on_card().learn_sequence(torch.rand(2, 8), som._buffers_now())


def _needs_of(binary: Any) -> dict[str, int]:
    import triton

    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        usage = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    return {
        "registers": max(map(int, re.findall(r"REG:(\d+)", usage))),
        "spills": max(map(int, re.findall(r"STACK:(\d+)", usage))),
        "shared": binary.metadata.shared,
    }


def main(*builds: str) -> None:
    import triton
    from triton.backends.compiler import GPUTarget

    found = []
    for card, name, side in (build.split(":") for build in builds):
        driver = mock.Mock()  # which only names its card, since nothing is launched
        driver.get_current_device.return_value = card
        driver.get_current_target.return_value = GPUTarget("cuda", int(card), 32)
        triton.runtime.driver.set_active(driver)
        binaries = _built(name, int(side))
        assert all(binary.metadata.target.arch == int(card) for binary in binaries)
        found.append([_needs_of(binary) for binary in binaries])
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
