"""Compiles the loops with numba, which keeps them on disk, and generated stages with LLVM.

A failure of either is a ``CompilerError``, upon which torch takes over.
"""

import functools
import hashlib
import inspect
import logging
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from torchdnf.engine.codegen.emit_llvm import FunctionWriter, Signature
from torchdnf.engine.codegen.schedule import Pass, Schedule
from torchdnf.engine.compiler import CompilerError
from torchdnf.engine.cpu.runtime.simd import VECTOR_BYTES
from torchdnf.engine.cpu.runtime.structs import annotations, numba_type

# Without numba's runtime a loop cannot allocate, and pays no reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_INTERNAL = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# Generated loops take this many vectors at a time, so the processor can overlap their long chains.
_INTERLEAVED = 2

_compiled: dict[tuple[Callable[..., None], np.dtype[Any]], Any] = {}
_lock = threading.Lock()


def helper(function: Callable[..., Any]) -> Any:
    """A function that stages call by name, and that is compiled into each."""
    return numba.njit(**_INTERNAL)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper for inner loops."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def compiled(stage: Callable[..., None], precision: np.dtype[Any]) -> int:
    """The address of a stage: a plain function, which is compiled for its annotations."""
    if (stage, precision) not in _compiled:
        with _lock:
            if (stage, precision) not in _compiled:
                try:
                    _compiled[stage, precision] = _compile(stage, precision)
                except Exception as error:  # a compiler may raise anything
                    raise CompilerError from error
    return int(_compiled[stage, precision].address)


class Library:
    """Generated functions that are compiled together. It holds their machine code."""

    def __init__(self, precision: np.dtype[Any]) -> None:
        self._module = ir.Module()
        self._names = list[str]()
        self._bits = 8 * precision.itemsize

    def function(self, name: str, signature: Signature, one_unit: bool = False) -> FunctionWriter:
        self._names.append(name)
        # One unit takes the narrowest vector, which unlike a number needs no branch to choose.
        bits = 128 if one_unit else 8 * VECTOR_BYTES * _INTERLEAVED
        return FunctionWriter(self._module, name, signature, self._bits, bits // self._bits)

    def write(
        self,
        name: str,
        signature: Signature,
        schedule: Schedule,
        passes: Sequence[Pass],
        kernels: Sequence[str] = (),
    ) -> None:
        function = self.function(name, signature)
        function.run(schedule, passes, kernels)
        function.finish()

    def compile(self) -> dict[str, Any]:
        """The address of each function."""
        try:
            with global_compiler_lock:
                triple, cpu, features = _target()
                target = binding.Target.from_triple(triple)
                machine = target.create_target_machine(
                    cpu, features, codemodel="jitdefault", jit=True
                )
                self._module.triple = triple
                module = binding.parse_assembly(str(self._module))
                module.verify()
                self._engine = binding.create_mcjit_compiler(module, machine)
                self._engine.finalize_object()
        except Exception as error:  # a compiler may raise anything
            raise CompilerError from error
        del self._module
        return {name: self._engine.get_function_address(name) for name in self._names}


def _target() -> tuple[str, str, str]:
    """The system, the processor and its features, as numba sees them."""
    return numba.core.registry.cpu_target.target_context.codegen().magic_tuple()


def _compile(stage: Any, precision: np.dtype[Any]) -> Any:
    kinds = [kind for name, kind in annotations(stage).items() if name != "return"]
    signature = numba.void(*(numba_type(kind, numba.from_dtype(precision)) for kind in kinds))
    function = FunctionType(stage.__code__, stage.__globals__)
    function.__qualname__ = f"{stage.__name__}_{_digest(stage, precision)}"
    with event.install_listener("numba:run_pass", _NOTICE):
        try:
            return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
        except numba.core.errors.NumbaError:
            raise
        except Exception:  # no folder can be written, or a cached file is damaged
            return numba.cfunc(signature, **_OPTIONS)(function)


def _digest(stage: Any, precision: np.dtype[Any]) -> str:
    """All that the machine code depends on, which then names its files in the cache.

    numba itself notices edits to the function's own file only. And where two variants share an
    index, processes that compile at the same time can leave it pointing to the wrong one.
    """
    folders = {Path(inspect.getfile(stage)).parent, Path(__file__).parents[2]}
    facts = (
        sorted(map(_sources, folders)),
        precision.name,
        VECTOR_BYTES,
        _target(),
        numba.__version__,
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


@functools.cache
def _sources(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.rglob("*.py"))))).digest()


class _Notice(event.Listener):
    """Speaks when the compiler first runs, which it does not for a cached stage."""

    given = False

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            self.given = True
            logging.getLogger("torchdnf").warning(
                "torchdnf is compiling its loops for this kind of model. That takes some seconds, "
                "and later runs reuse the result."
            )

    def on_end(self, _: event.Event) -> None:
        pass


_NOTICE = _Notice()
