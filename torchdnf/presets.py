"""The papers' models, ready to run.

Each returns a frozen cell; ``requires_grad_()`` makes it trainable. Keywords override the cell's
arguments. Where a paper does not work as printed, ``printed=True`` gives its numbers all the same.

A paper's numbers suit a narrow range of inputs, so a preset warns once if a clear one leaves it
silent.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import nn

from torchdnf.architecture import Architecture, Convolve
from torchdnf.core import checks
from torchdnf.core.kernels import Gaussian
from torchdnf.core.parameters import Device
from torchdnf.core.rates import Ramp
from torchdnf.fields.adaptive import AdaptiveFieldCell
from torchdnf.fields.amari import FieldCell
from torchdnf.fields.binp import BINPCell
from torchdnf.fields.cell import Cell
from torchdnf.fields.local_inhibition import LocalInhibitionCell
from torchdnf.fields.touchstone import TouchstoneCell
from torchdnf.velocity.cell import VelocityFieldCell

__all__ = [
    "amari",
    "attention",
    "binp",
    "input_fitting",
    "local_inhibition",
    "pinto_ermentrout",
    "switching_attention",
    "touchstone",
    "velocity_ring",
    "velocity_torus",
]

AnyCell = TypeVar("AnyCell", bound=Cell)
# Parts stay unrounded until a cell gives them its dtype, and its device, which may lack float64.
_EXACT: Any = {"device": "cpu", "dtype": torch.float64}


def attention(size: int = 30, *, printed: bool = False, **options: Any) -> FieldCell:
    """A torus that holds one target among noise and distractors (Rougier & Vitay 2006).

    Give it inputs in [0, 1] and about 10 steps per frame.

    Args:
        size: the side of the field. Widths and amplitudes follow it.
        printed: use the afferent amplitude 1 and not 1/13. The input then overwhelms the bump.

    Examples:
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


def local_inhibition(*, printed: bool = False, **options: Any) -> LocalInhibitionCell:
    """A torus of any size that holds one target with short connections only (Rougier 2006).

    Give it blobs of height 1 and a sigma of 2.1 cells. It trains only in small steps, which
    ``parameter_groups`` sees to. ``LocalInhibitionCell()`` is the more tolerant layer.

    Args:
        printed: divide the weights by 12.5 and not by 14.5. The bump then dies within 20 steps.
    """
    alpha = 12.5 if printed else 14.5
    return _frozen(
        LocalInhibitionCell,
        options,
        kernel=_bell(3.15 / alpha, 2) - _bell(0.9 / alpha, 4),
        afferent=_bell(1.25 / alpha, 0.5),
        resting=0.1,
        tau=0.75,
        dt=1.0,
        update="random",
    )


def input_fitting(
    size: int | Sequence[int] = 100, *, printed: bool = False, **options: Any
) -> FieldCell:
    """A line whose one bump is as high as its input (Rougier & Detorakis 2011).

    Args:
        size: the length. Two sides give the sheet of Detorakis, Chaillet & Rougier (2020), whose
            bump is lower than its input.
        printed: on a line, leave out the gain of 0.1 on both inputs. The field then diverges.
    """
    shape = _line_or_sheet(size)
    if len(shape) == 1:
        zoom, gain, dt = shape[0] / 100, 1.0 if printed else 0.1, 0.2
        near, far = (1.5 * gain / zoom, 10 * zoom), (0.75 * gain / zoom, 100 * zoom)
    else:
        zoom, gain, dt = math.sqrt(math.prod(shape)) / 40, 1.0, 0.02
        near, far = (0.3 / zoom**2, 4.4 * zoom), (0.25 / zoom**2, 40 * zoom)
    return _frozen(
        FieldCell,
        options,
        kernel=Gaussian(*near, **_EXACT) - Gaussian(*far, **_EXACT),
        afferent=_bell(gain, 0),
        ndim=len(shape),
        shape=shape,
        boundary="zeros",
        rate=nn.ReLU(),
        resting=0.0,
        dt=dt,
    )


def amari(size: int | Sequence[int] = 30, *, printed: bool = False, **options: Any) -> FieldCell:
    """Amari's field as Alecu et al. (2011) set it. It never lets go of its bump.

    Args:
        size: a ring, whose kernel follows its length, or a torus, calibrated for ``(16, 16)``.
        printed: leave out what the paper does not state: the rate's threshold of 0.4, and the
            weaker kernel on the torus.
    """
    shared, bell = _alecu(size, printed, on_torus=0.55)
    return _frozen(FieldCell, options, kernel=bell(0.8, 0.05) - bell(0.5, 0.001), **shared)


def pinto_ermentrout(
    size: int | Sequence[int] = 30, *, printed: bool = False, **options: Any
) -> AdaptiveFieldCell:
    """The adapting field of Alecu et al. (2011). The arguments are those of ``amari``."""
    shared, bell = _alecu(size, printed, on_torus=0.7)
    kernel = bell(0.67, 0.05) - bell(0.35, 0.001)
    return _frozen(
        AdaptiveFieldCell, options, kernel=kernel, adaptation=0.85, tau_adaptation=2.0, **shared
    )


def binp(size: int | Sequence[int] = 30, *, printed: bool = False, **options: Any) -> BINPCell:
    """The field of Alecu et al. (2011) that resets itself, and so can drive a map.

    The arguments are those of ``amari``. ``printed`` also clips the two lateral sums plainly.
    """
    shared, near = _alecu(size, printed, on_torus=0.04)
    _, far = _alecu(size, printed, on_torus=0.3)
    return _frozen(
        BINPCell,
        options,
        excitation=near(1, 0.15),
        inhibition=far(1, 0.005) - far(1, 0.04),
        saturation="clip" if printed else "calibrated",
        **shared,
    )


def touchstone(
    size: int | Sequence[int] = 30, *, printed: bool = False, **options: Any
) -> TouchstoneCell:
    """The ideal field of Alecu et al. (2011). They print no numbers, so ``printed`` is the same."""
    shape = _line_or_sheet(size)
    sigma = 3.0 * (shape[0] / 30 if len(shape) == 1 else 1)
    return _frozen(TouchstoneCell, options, sigma=sigma, ndim=len(shape), shape=shape)


def velocity_ring(size: int = 128, *, printed: bool = False, **options: Any) -> VelocityFieldCell:
    """The ring of Sauser & Billard (2007). Its top speed is 1 rad, ``size / 2 pi`` cells, a second.

    Args:
        printed: encode commands linearly, and not by the measured response curve.
    """
    encoding = "linear" if printed else "inverse"
    return _frozen(VelocityFieldCell, options, shape=(size,), encoding=encoding)


def velocity_torus(size: int = 32, *, printed: bool = False, **options: Any) -> VelocityFieldCell:
    """Their torus, with 8 sublayers. The arguments are those of ``velocity_ring``."""
    options.setdefault("shape", (size, size))
    return velocity_ring(printed=printed, **options)


def switching_attention(*, device: Device = None, dtype: torch.dtype | None = None) -> Architecture:
    """Visits several identical moving targets once each (Vitay, Rougier & Alexandre 2005).

    The ``"focus"`` holds one target. The ``"memory"`` keeps following each that was in focus. When
    told to switch, the ``"inhibitor"`` puts out the focus wherever the memory is active.

    Its inputs are ``"input"``, ``(B, 1, 40, 40)`` with blobs about 4 cells wide, and ``"switch"``,
    ``(B, 1, 1)``: set that to 1 for each switch, and let it decay by 5% a step.
    """

    def bell(amplitude: float, sigma: float) -> Gaussian:
        return Gaussian(amplitude, sigma, **_EXACT)

    model = Architecture(0.5, device=device, dtype=dtype)
    model.add("input", 1.0, shape=(40, 40)).add("switch", 20 / 28, shape=(1,))
    # The projections come first, so that all three fields read the last step's rates.
    inputs = {"focus": [], "memory": [], "inhibitor": ["switch"]}
    for source, target, kernel in (
        ("input", "focus", bell(0.25 / 30, 2)),
        ("inhibitor", "focus", bell(-0.2 / 30, 4)),
        ("input", "memory", bell(0.35 / 31, 2)),
        ("focus", "memory", bell(0.2 / 31, 2)),
        ("memory", "inhibitor", bell(0.5 / 28, 2.5)),
    ):
        model.add(name := f"{source} -> {target}", Convolve(kernel, "zeros"), source)
        inputs[target].append(name)
    for name, lateral, resting, ceiling in (
        ("focus", bell(1.7 / 30, 4) - bell(0.65 / 30, 40), -0.05, math.inf),
        ("memory", bell(3 / 31, 2) - bell(0.5 / 31, 4), -0.2, 1.0),
        ("inhibitor", bell(2.5 / 28, 2) - bell(1 / 28, 4), -0.3, math.inf),
    ):
        field = FieldCell(
            lateral, boundary="zeros", rate=nn.ReLU(), resting=resting, dt=0.5, clamp=(0, ceiling)
        )
        model.add(name, field, inputs[name], shape=(40, 40))
    return model.requires_grad_(False)


def _alecu(
    size: int | Sequence[int], printed: bool, on_torus: float
) -> tuple[dict[str, Any], Callable[[float, float], Gaussian]]:
    """What the paper's fields share, and its ``amplitude * exp(-decay r²)`` at this size."""
    shape = _line_or_sheet(size)
    zoom = shape[0] / 30 if len(shape) == 1 else 1
    gain = 1 / zoom if len(shape) == 1 or printed else on_torus
    shared = {
        "ndim": len(shape),
        "shape": shape,
        "rate": Ramp(*((1.0, 0.0) if printed else (5.0, 0.4)), **_EXACT),
        "clamp": (0.0, 1.0),
        "resting": 0.0,
        "tau": 1 / 0.3,  # the paper's tau is a rate
        "dt": 1.0,
        "update": "random",
    }
    return shared, lambda amplitude, decay: _bell(gain * amplitude, zoom / math.sqrt(decay))


def _line_or_sheet(size: int | Sequence[int]) -> tuple[int, ...]:
    if len(shape := checks.sizes("size", size)) > 2:
        raise ValueError(f"size must have one or two axes, got {size}")
    return shape


def _bell(amplitude: float, width: float) -> Gaussian:
    """``amplitude * exp(-d² / width²)``."""
    return Gaussian(amplitude, width / math.sqrt(2), **_EXACT)


def _frozen(kind: type[AnyCell], options: dict[str, Any], **paper: Any) -> AnyCell:
    arguments = paper | options
    arguments["dtype"] = arguments.get("dtype") or torch.get_default_dtype()
    own = options.get("kernel")
    if not (arguments.get("device") or isinstance(own, nn.Module)):
        arguments["device"] = torch.get_default_device()
    cell = kind(**arguments)
    cell.mark_as_preset()
    return cell.requires_grad_(False)
