"""Compiling, the cache, and numba's own switches. Each case needs a process of its own."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SETTLE = """
import torch, torchdnf as dnf
x = torch.rand(2, 1, 20, 20)
with torch.no_grad():
    for _ in range(2):
        ours, conv = (dnf.Settle(dnf.FieldCell(backend=b))(x) for b in ("auto", "conv"))
        torch.testing.assert_close(ours, conv)
"""
NOTICE = "torchdnf is compiling"


def python(code, **environment):
    """What it wrote to stderr."""
    env = os.environ | {name: str(value) for name, value in environment.items()}
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=env)
    assert result.returncode == 0, result.stderr
    return result.stderr


def on_host(features):
    return f"import numba.core.codegen as c; c.get_host_cpu_features = lambda: {features!r}\n"


@pytest.fixture(scope="module")
def first_use(tmp_path_factory):
    """With the target that numba advises for a cache that several machines share."""
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": tmp_path_factory.mktemp("cache")}
    return settings, python(on_host("+avx512f") + SETTLE, **settings)


def test_the_life_of_a_cache(first_use):
    settings, said = first_use
    assert said.count(NOTICE) == 1
    files = list(settings["NUMBA_CACHE_DIR"].rglob("*.nbc"))
    modules = {file.name.partition(".")[0] for file in files}
    assert len(modules - {"forward"}) == 1  # the lateral method, which depends on the machine
    assert not [file for file in files if "back" in file.name]

    # Another kind of machine reads it, and compiles nothing.
    assert NOTICE not in python(on_host("+avx2") + SETTLE, **settings)

    # A file is cut short, as by a full disk.
    damaged = next(file for file in files if file.name.startswith("forward"))
    damaged.write_bytes(damaged.read_bytes()[:500])
    assert NOTICE in python(SETTLE, **settings)


def test_everything_runs_with_numba_switched_off():
    more = """
dnf.Settle(dnf.FieldCell())(x).sum().backward()
dnf.Settle(dnf.presets.attention(8, update="async"), 2)(x[..., :8, :8])
dnf.PathIntegrator(1, 0.9, 0.02)(torch.zeros(2, 1, 1))
for som in (dnf.DSOM((3, 4), 2), dnf.FieldMap((3, 4), 2)):
    som.learn_sequence(torch.rand(3, 2))
    assert som.samples_seen == 3
"""
    assert NOTICE not in python(SETTLE + more, NUMBA_DISABLE_JIT=1)
