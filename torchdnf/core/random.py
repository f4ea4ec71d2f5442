"""Random numbers from a generator on any device, for a tensor on any other."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def drawn(
    sample: Callable[..., Tensor],
    *arguments: Any,
    generator: torch.Generator | None,
    device: torch.device,
    **options: Any,
) -> Tensor:
    """``sample`` is such as ``torch.randn``. One generator gives the same numbers everywhere."""
    if generator is None:
        return sample(*arguments, device=device, **options)
    return sample(*arguments, generator=generator, device=generator.device, **options).to(device)


def seed_from(generator: torch.Generator | None) -> int:
    source = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=source))


def on_host(generator: torch.Generator | None) -> torch.Generator | None:
    if generator is None or generator.device.type == "cpu":
        return generator
    return torch.Generator().manual_seed(seed_from(generator))
