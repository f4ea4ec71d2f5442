"""Which precision work is done in."""

import torch

HALF = (torch.float16, torch.bfloat16)


def promoted(first: torch.dtype, second: torch.dtype = torch.float32) -> torch.dtype:
    """``torch.promote_types``, whose call torch 2.6 exports and then cannot load."""
    if first == second:
        return first
    if not (first.is_floating_point and second.is_floating_point):
        return torch.promote_types(first, second)
    return torch.float64 if torch.float64 in (first, second) else torch.float32
