"""A rollout as one launch, and as one autograd node, once its kernel has proved itself."""

import functools
import importlib
import importlib.util
import warnings
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.backends import full_precision
from torchdnf.core.grid import Grid
from torchdnf.core.internals import is_batched
from torchdnf.engine.gpu.loop import Course, in_torch
from torchdnf.engine.host import moved

# The sizes that kernels are built for. A field is padded to the first that holds it.
BLOCKS = {1: ((1, 32), (1, 128), (1, 512)), 2: ((16, 16), (32, 32), (64, 64))}
_CPU = torch.device("cpu")
_verdicts: dict[tuple[str, tuple[int, int] | None, torch.device], bool] = {}


def block_for(grid: Grid) -> tuple[int, int] | None:
    return next((block for block in BLOCKS[grid.ndim] if max(grid.shape) <= block[1]), None)


def obstacle(grid: Grid, asked: bool) -> str | None:
    """Why no kernel can run on this grid. Unless ``asked`` for, kernels run on CUDA only."""
    if not (asked or grid.device.type == "cuda"):
        return "it is not on a CUDA device"
    if not _is_installed():
        return "Triton is not installed"
    if grid.device.type != "cuda" and not _launcher().INTERPRETED:
        return f"it is on {grid.device}, where kernels run only with TRITON_INTERPRET=1"
    if grid.dtype != torch.float32:
        return f"its state is {grid.dtype}, and the kernels are for float32"
    if block_for(grid) is None:
        return f"the kernels are for rings up to 512 and sheets up to 64 x 64, not {grid.shape}"
    return None


def works(rule: ModuleType, course: Course) -> bool:
    """Whether this kernel builds and agrees with torch. Each is tried once in a process."""
    key = course.name, block_for(course.grid), course.grid.device
    if key not in _verdicts:
        try:
            _require_agreement(rule, course)
        except Exception as error:  # a compiler or a driver may raise anything
            _verdicts[key] = False
            warnings.warn(
                f"the Triton kernel for {course.name} fields of {course.grid.shape} does not work "
                f"on {course.grid.device}, so torch runs them, with the same results but more "
                f"slowly. {type(error).__name__}: {str(error).strip()[-300:]}",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            _verdicts[key] = True
    return _verdicts[key]


def in_triton(course: Course, *inputs: Tensor) -> Tensor:
    """As ``in_torch``."""
    taped = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
    if taped:
        return _Rollout.apply(course, *inputs)
    return _launcher().forward(course, block_for(course.grid), inputs, taped=False)[0]


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, course: Course, start: Tensor, *inputs: Tensor) -> Tensor:
        launch, block = _launcher(), block_for(course.grid)
        v, tape = launch.forward(course, block, (start, *inputs), taped=True)
        ctx.course = course
        ctx.save_for_backward(tape, start, *inputs)
        return v

    @staticmethod
    def backward(ctx: Any, of_v: Tensor) -> Any:
        """The kernel finds the gradient of each step's result. Those of the drive and the numbers
        then follow in torch, from one step that has all of time as its batch."""
        course, wanted, (tape, *inputs) = ctx.course, ctx.needs_input_grad[1:], ctx.saved_tensors
        again = torch.is_grad_enabled()
        batched = is_batched(of_v)
        with torch.enable_grad(), full_precision(of_v.device):
            aliases = [each.view_as(each) for each in inputs]  # one input may depend on another
            if again or batched or not checks.is_eager(of_v):
                return None, *_gradients(in_torch(course, *aliases), of_v, aliases, wanted, again)
            launch, (_, drive, _, *numbers) = _launcher(), aliases
            with torch.no_grad():
                found = launch.backward(course, block_for(course.grid), inputs, tape, of_v)
            rest = [False, wanted[1], False, *wanted[3:]]
            stepped = course.stepper(course, *numbers)(tape, drive[:, None]) if any(rest) else tape
        _, of_drive, _, *of_numbers = _gradients(stepped, found[2], aliases, rest, False)
        return None, found[0], of_drive, found[1], *of_numbers


def _gradients(result: Tensor, of_it: Tensor, inputs: Any, wanted: Any, again: bool) -> list[Any]:
    chosen = [each for each, want in zip(inputs, wanted, strict=True) if want]
    if not (chosen and result.requires_grad):
        return [None] * len(inputs)
    found = iter(torch.autograd.grad(result, chosen, of_it, create_graph=again, allow_unused=True))
    return [next(found) if want else None for want in wanted]


def _require_agreement(rule: ModuleType, like: Course) -> None:
    """On made-up numbers, since the user's may be chaotic or not finite, against the CPU."""
    generator, host = torch.Generator().manual_seed(0), like.grid._replace(device=_CPU)
    # A checkpoint around the caller must not see these tensors, which it would not see again.
    apart = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t)
    with apart, torch.inference_mode(False), torch.enable_grad(), _CPU, full_precision(_CPU):
        for settings, shape, numbers in rule.example(host, generator):
            sizes = 2 * [(1, 2, *shape), (3, 1, 2, *shape)]
            *inputs, of_v = (torch.randn(size, generator=generator) for size in sizes)
            mask, reset = torch.tensor([[[True], [True], [False]], [[False], [True], [False]]])
            course = Course(like.name, like.stepper, settings, host, 3, 1, False, mask, reset)
            right = _with_gradients(in_torch, course, [*inputs, *numbers], of_v)
            ours = _with_gradients(
                in_triton, course._replace(grid=like.grid), inputs + numbers, of_v
            )
            for index, (a, b) in enumerate(zip(right, ours, strict=True)):
                # TF32, if it is on, reaches what torch makes of the kernel's gradients.
                gap, limit = (a - b).abs().max() / a.abs().max(), 1e-4 if index < 2 else 1e-2
                if not gap < limit:
                    raise ArithmeticError(f"it differs from torch by {gap:.1g}")


def _with_gradients(run: Any, course: Course, inputs: list[Tensor], of_v: Tensor) -> list[Tensor]:
    course, inputs, of_v = moved((course, inputs, of_v), course.grid.device)
    inputs = [each.detach().requires_grad_() for each in inputs]
    found = torch.autograd.grad(v := run(course, *inputs), inputs, of_v, allow_unused=True)
    return moved([each.detach() for each in (v, *found) if each is not None], _CPU)


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


def _launcher() -> ModuleType:
    return importlib.import_module(f"{__package__}.kernels.launch")
