"""The Triton kernels: built ahead of time for three kinds of card, and timed where one is."""

import itertools
import os
import subprocess
import sys

import torch

import torchdnf as dnf
from experiments.benchmarks.timing import Bench, beside
from experiments.report import Report

# The shared memory that one block may have, in KB: a T4's, an A100's and an H100's.
CARDS = {75: 64, 80: 163, 90: 227}


def shared_memory(card: int, block: tuple[int, int]) -> int:
    """The most bytes that any kernel of this size needs. The interpreter must be off."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torchdnf.engine.gpu.kernels import common, launch

    types = dict.fromkeys(common.SIZES, "i32") | {"timing": "*i32"}
    types |= dict.fromkeys(["low", "high", "lowest", "_unused"], "fp32")
    sizes, needs = dict(zip("HW", block, strict=True)), []
    for rule, direction in itertools.product(launch.RULES.values(), ("forward", "backward")):
        kernel = getattr(rule, direction)
        signature = {
            n: "constexpr" if n in sizes else types.get(n, "*fp32") for n in kernel.arg_names
        }
        # As at a launch, the compiler may count on the alignment of every array.
        arrays = [index for index, kind in enumerate(signature.values()) if kind.startswith("*")]
        aligned = {(index,): [["tt.divisibility", 16]] for index in arrays}
        hints = None if triton.__version__.startswith("3.2") else aligned  # it has another form
        source, target = ASTSource(kernel, signature, sizes, hints), GPUTarget("cuda", card, 32)
        needs.append(triton.compile(source, target, launch.options(block)).metadata.shared)
    return max(needs)


def kilobytes(card: int, blocks: list[tuple[int, int]]) -> list[float]:
    """From a process of its own, as this one may be interpreting."""
    code = f"import {__name__} as k; print(*[k.shared_memory({card}, b) for b in {blocks}])"
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    return [int(number) / 1024 for number in printed.split()]


def builds(report: Report, bench: Bench) -> None:
    from torchdnf.engine.gpu.autograd import BLOCKS

    blocks, table = [*BLOCKS[1], *BLOCKS[2]], report.table("builds", "Shared memory, KB")
    for card, most in CARDS.items():
        cells = {"The largest kernel needs": max(kilobytes(card, blocks)), "The card has": most}
        table.column(f"sm_{card}", cells, ".0f")


def rollouts(report: Report, bench: Bench) -> None:
    """Forward and backward through 24 frames, by ``"auto"`` and by the plain steps."""
    layers = {
        "Recurrent": lambda backend: dnf.Recurrent(dnf.FieldCell(backend=backend), 4),
        "FieldFilter": lambda backend: dnf.FieldFilter(backend=backend),
    }
    for (name, build), side in itertools.product(layers.items(), report.size((30, 64), (8,))):
        x = torch.rand(24, 16, 1, side, side, device=bench.device)
        pair = {backend: build(backend).to(bench.device) for backend in ("auto", "separable")}
        jobs = {
            k: (lambda m=m, x=x: m(x)[0].square().mean().backward(), 1) for k, m in pair.items()
        }
        seconds, work = bench.race(jobs), f"{name}, {side} × {side}"
        beside(report, "device", work, "the plain steps", seconds["separable"] / seconds["auto"])
