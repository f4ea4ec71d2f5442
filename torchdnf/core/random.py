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


def uniform(count: int, seed: int, device: torch.device) -> Tensor:
    """Numbers inside (0, 1), the same on every device and with no copy to it.

    They are the counter-based stream of SplitMix64 (Steele et al. 2014), with signed shifts.
    """
    bits = torch.arange(count, device=device) * -0x61C8864680B583EB + seed
    for shift, factor in ((30, -0x40A7B892E31B1A47), (27, -0x6B2FB644ECCEEE15)):
        bits = (bits ^ (bits >> shift)) * factor
    return (bits >> 41).float() * 2**-23 + (0.5 + 2**-24)


def seed_from(generator: torch.Generator | None) -> int:
    source = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=source))


def on_host(generator: torch.Generator | None) -> torch.Generator | None:
    if generator is None or generator.device.type == "cpu":
        return generator
    return torch.Generator().manual_seed(seed_from(generator))
