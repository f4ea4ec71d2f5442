"""The papers' models, ready to run.

Each returns a frozen cell; ``requires_grad_()`` makes it trainable. Keywords override the cell's
arguments. Where a paper does not work as printed, ``printed=True`` gives its numbers all the same.
"""

import math
from typing import Any, TypeVar

import torch
from torch import nn

from torchdnf.core import checks
from torchdnf.core.kernels import Gaussian
from torchdnf.fields.amari import FieldCell
from torchdnf.fields.cell import Cell

__all__ = ["attention"]

AnyCell = TypeVar("AnyCell", bound=Cell)


def attention(size: int = 30, *, printed: bool = False, **options: Any) -> FieldCell:
    """A torus that holds one target among noise and distractors (Rougier & Vitay 2006).

    Give it inputs in [0, 1] and about 10 steps per frame.

    Args:
        size: the side of the field. Widths and amplitudes follow it.
        printed: use the afferent amplitude 1 and not 1/13. The input then overwhelms the bump.

    Example:
        >>> x = dnf.stimuli.blob([[[10.0, 20.0]]], (30, 30), sigma=2.1)
        >>> rate = dnf.Settle(dnf.presets.attention(), steps=20)(x)
        >>> dnf.decode(rate).round()
        tensor([[[10., 20.]]])
    """
    zoom = checks.whole("size", size) / 30

    def bell(amplitude: float, width: float) -> Gaussian:
        return _bell(amplitude / 13 / zoom**2, width * zoom)

    return _frozen(
        FieldCell,
        options,
        kernel=bell(1.4, 5) - bell(0.65, 17),
        afferent=bell(1 if printed else 1 / 13, 3),
        shape=(size, size),
        rate=nn.Identity(),
        clamp=(0.0, 1.0),
        resting=0.0,
        tau=0.75,
        dt=1.0,
        update="random",
    )


def _bell(amplitude: float, width: float) -> Gaussian:
    """``amplitude * exp(-d² / width²)``, unrounded until a cell gives it its own dtype."""
    return Gaussian(amplitude, width / math.sqrt(2), dtype=torch.float64)


def _frozen(kind: type[AnyCell], options: dict[str, Any], **paper: Any) -> AnyCell:
    arguments = paper | options
    arguments["dtype"] = arguments.get("dtype") or torch.get_default_dtype()
    return kind(**arguments).requires_grad_(False)
