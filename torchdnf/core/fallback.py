"""Operations that a device may lack, as a Mac's MPS does in older versions of torch."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_COMPLETE = ("cpu", "cuda", "meta")


def on_any_device(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Runs it on the CPU if its device cannot, or cannot take its gradient. That is tried once."""
    is_lacking: dict[tuple[torch.device, bool], bool] = {}

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Tensor:
        device = args[0].device
        if device.type in _COMPLETE or torch.compiler.is_compiling():
            return function(*args, **options)
        trained = [arg for arg in args if isinstance(arg, Tensor) and arg.requires_grad]
        key = device, bool(trained) and torch.is_grad_enabled()
        if key not in is_lacking:
            is_lacking[key] = not _runs(function, args, options, with_gradient=key[1])
        if not is_lacking[key]:
            return function(*args, **options)
        on_host = [arg.cpu() if isinstance(arg, Tensor) else arg for arg in args]
        return function(*on_host, **options).to(device)

    return call


def _runs(function: Callable[..., Tensor], args: Any, options: Any, with_gradient: bool) -> bool:
    own = [a.detach().requires_grad_(a.requires_grad) if isinstance(a, Tensor) else a for a in args]
    try:
        result = function(*own, **options)
        if with_gradient:
            result.sum().backward()
    except RuntimeError:  # of which NotImplementedError is a kind
        return False
    return True


@on_any_device
def grid_sample(images: Tensor, grid: Tensor, beyond: str = "border") -> Tensor:
    return torch.nn.functional.grid_sample(images, grid, "bilinear", beyond, align_corners=False)


@on_any_device
def cholesky_solve(matrix: Tensor, columns: Tensor) -> Tensor:
    return torch.cholesky_solve(columns, torch.linalg.cholesky(matrix))
