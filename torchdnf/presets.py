"""The papers' models, ready to run.

Each returns a frozen cell or map; ``requires_grad_()`` makes it trainable. Keywords override its
arguments. Where a paper does not work as printed, ``printed=True`` gives its numbers all the same.

A paper's numbers suit a narrow range of inputs, so a preset warns once if a clear one leaves it
silent.

``shape`` has a size for each axis, as it has for a cell, and the kernels follow it. ``size`` is the
short form. With both, the kernels are those for ``size``, on a field of ``shape``.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, Unpack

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
from torchdnf.maps import ExcitationGate, FieldMap, LinearTuning
from torchdnf.maps.initialization import JITTER
from torchdnf.maps.rules import binp as binp_maps
from torchdnf.options import (
    AdaptiveOptions,
    BINPOptions,
    FieldMapOptions,
    FieldOptions,
    TouchstoneOptions,
    VelocityOptions,
)
from torchdnf.velocity.cell import VelocityFieldCell

__all__ = [
    "amari",
    "attention",
    "binp",
    "binp_map",
    "input_fitting",
    "local_inhibition",
    "pinto_ermentrout",
    "skin_map",
    "switching_attention",
    "touchstone",
    "velocity_ring",
    "velocity_torus",
]

Size = int | Sequence[int] | None
AnyCell = TypeVar("AnyCell", bound=Cell)
# Parts stay unrounded until a cell gives them its dtype, and its device, which may lack float64.
_EXACT: Any = {"device": "cpu", "dtype": torch.float64}


def attention(
    size: Size = None, *, printed: bool = False, **options: Unpack[FieldOptions]
) -> FieldCell:
    """A torus that holds one target among noise and distractors (Rougier & Vitay 2006).

    Give it inputs in [0, 1] and about 10 steps per frame.

    Args:
        size: the side of the field, 30 by default, or both sides. Widths and amplitudes follow it.
        printed: wire the input one to one, with the paper's weight of 1/13. Otherwise it is
            blurred over 3 cells, which is better in noise and worse among distractors.

    Examples:
        >>> x = dnf.stimuli.blob([[[10.0, 20.0]]], (30, 30), sigma=2.1)
        >>> rate = dnf.Settle(dnf.presets.attention(), steps=20)(x)
        >>> dnf.decode(rate).round()
        tensor([[[10., 20.]]])
    """
    shape = _shape_of(size, options, 30, ndim=2)
    zoom = math.prod(shape) ** (1 / len(shape)) / 30

    def bell(amplitude: float, width: float) -> Gaussian:
        return _bell(amplitude / 13 / zoom**2, width * zoom)

    return _frozen(
        FieldCell,
        options,
        kernel=bell(1.4, 5) - bell(0.65, 17),
        afferent=_bell(1 / 13, 0.1) if printed else bell(1 / 13, 3),
        ndim=2,
        shape=shape,
        rate=nn.Identity(),
        clamp=(0.0, 1.0),
        resting=0.0,
        tau=0.75,
        dt=1.0,
        update="random",
    )


def local_inhibition(
    *, printed: bool = False, **options: Unpack[FieldOptions]
) -> LocalInhibitionCell:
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
    size: Size = None, *, printed: bool = False, **options: Unpack[FieldOptions]
) -> FieldCell:
    """A line whose one bump is as high as its input (Rougier & Detorakis 2011).

    Args:
        size: the length, 100 by default. Two sides give the sheet of Detorakis, Chaillet & Rougier
            (2020), whose bump is lower than its input.
        printed: on a line, leave out the gain of 0.1 on both inputs. The field then diverges.
    """
    shape = _shape_of(size, options, 100)
    if len(shape) == 1:
        zoom = shape[0] / 100
        gain = 1.0 if printed else 0.1
        dt = 0.2
        near = (1.5 * gain / zoom, 10 * zoom)
        far = (0.75 * gain / zoom, 100 * zoom)
    else:
        zoom = math.sqrt(math.prod(shape)) / 40
        gain = 1.0
        dt = 0.02
        near = (0.3 / zoom**2, 4.4 * zoom)
        far = (0.25 / zoom**2, 40 * zoom)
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


def amari(
    size: Size = None, *, printed: bool = False, **options: Unpack[FieldOptions]
) -> FieldCell:
    """Amari's field as Alecu et al. (2011) set it. It never lets go of its bump.

    Args:
        size: a ring, of 30 by default, whose kernel follows its length, or a torus, calibrated for
            ``(16, 16)``. It warns of a torus that it does not suit.
        printed: leave out what the paper does not state: the rate's threshold of 0.4, and the
            weaker kernel on the torus.
    """
    shape = _shape_of(size, options, 30)
    _warn_of_size("amari", shape, 10, 64, printed or "kernel" in options)
    shared, bell = _alecu(shape, printed, on_torus=0.55)
    return _frozen(FieldCell, options, kernel=bell(0.8, 0.05) - bell(0.5, 0.001), **shared)


def pinto_ermentrout(
    size: Size = None, *, printed: bool = False, **options: Unpack[AdaptiveOptions]
) -> AdaptiveFieldCell:
    """The adapting field of Alecu et al. (2011). The arguments are those of ``amari``."""
    shape = _shape_of(size, options, 30)
    _warn_of_size("pinto_ermentrout", shape, 10, 64, printed or "kernel" in options)
    shared, bell = _alecu(shape, printed, on_torus=0.7)
    kernel = bell(0.67, 0.05) - bell(0.35, 0.001)
    return _frozen(
        AdaptiveFieldCell, options, kernel=kernel, adaptation=0.85, tau_adaptation=2.0, **shared
    )


def binp(size: Size = None, *, printed: bool = False, **options: Unpack[BINPOptions]) -> BINPCell:
    """The field of Alecu et al. (2011) that resets itself, and so can drive a map.

    The arguments are those of ``amari``. ``printed`` also clips the two lateral sums plainly.
    """
    shape = _shape_of(size, options, 30)
    _warn_of_size("binp", shape, 10, 16, printed or "excitation" in options)
    shared, near = _alecu(shape, printed, on_torus=0.04)
    _, far = _alecu(shape, printed, on_torus=0.3)
    return _frozen(
        BINPCell,
        options,
        excitation=near(1, 0.15),
        inhibition=far(1, 0.005) - far(1, 0.04),
        saturation="clip" if printed else "calibrated",
        **shared,
    )


def binp_map(
    shape: Sequence[int], in_features: int, **options: Unpack[FieldMapOptions]
) -> FieldMap:
    """A map that a BINP field organizes from a random start, with no reset and no schedule.

    Its field has the equation of Alecu et al. (2011) and other numbers, which are the same at every
    size. The manual's page on that paper gives each departure.

    Args:
        options: those of ``FieldMap`` and ``Map``, such as ``lattice`` and ``boundary``.

    Examples:
        >>> som = dnf.presets.binp_map((8, 10), in_features=3, boundary="circular")
        >>> som.learn_sequence(torch.rand(100, 3))
    """
    return binp_maps.binp_map(shape, in_features, **options)


def skin_map(
    shape: Sequence[int] = (32, 32), in_features: int = 256, **options: Unpack[FieldMapOptions]
) -> FieldMap:
    """The cortex of Detorakis & Rougier (2012): a torus that learns where the skin is touched.

    A sample is the activity of ``in_features`` receptors, from 0 to 1, as ``training.TouchData``
    gives it. The prototypes start uniform in that range.

    Args:
        options: those of ``FieldMap`` and ``Map``.
    """
    plain = binp_maps.blank_map(shape, {"boundary": "circular", **options})
    if len(plain.shape) != 2 or math.prod(plain.shape) < 144:
        raise ValueError(
            f"a skin map is a sheet of at least 144 units, since on fewer its excitation is too "
            f"narrow and runs away, got the shape {shape}"
        )
    like: dict[str, Any] = {name: options.get(name) for name in ("device", "dtype")}
    units = math.prod(plain.shape)

    def bell(amplitude: float, share_of_side: float) -> Gaussian:
        sigma = plain.unit_lattice.in_field_cells(share_of_side * math.sqrt(units))
        return Gaussian(amplitude * 96 / units, sigma, **like)

    kernel = bell(3.72, 0.1) - bell(2.4, 1.0)
    cell = FieldCell(kernel, boundary=plain.boundary, rate=nn.ReLU(), resting=0.0, dt=0.1)
    recipe: dict[str, Any] = {
        "cell": cell.requires_grad_(False),
        "tuning": LinearTuning(in_features),
        # The paper has a gain of 0.1 on the input. A rectified field only scales with that.
        "gate": ExcitationGate(bell(0.372, 0.1)).requires_grad_(False),
        "steps": 100,
        "learning_rate": 0.004,
        "distance": "manhattan",
    }
    som = FieldMap(shape, in_features, **{**recipe, **options})
    som.prototypes.div_(JITTER)
    return som


def touchstone(
    size: Size = None, *, printed: bool = False, **options: Unpack[TouchstoneOptions]
) -> TouchstoneCell:
    """The ideal field of Alecu et al. (2011). They print no numbers, so ``printed`` is the same."""
    shape = _shape_of(size, options, 30)
    sigma = 3.0 * (shape[0] / 30 if len(shape) == 1 else 1)
    return _frozen(TouchstoneCell, options, sigma=sigma, shape=shape)


def velocity_ring(
    size: Size = None, *, printed: bool = False, **options: Unpack[VelocityOptions]
) -> VelocityFieldCell:
    """The ring of Sauser & Billard (2007). Its top speed is 1 rad, ``size / 2 pi`` cells, a second.

    Args:
        size: 128 by default.
        printed: encode commands linearly, and not by the measured response curve.
    """
    encoding = "linear" if printed else "inverse"
    return _frozen(
        VelocityFieldCell, options, shape=_shape_of(size, options, 128), encoding=encoding
    )


def velocity_torus(
    size: Size = None, *, printed: bool = False, **options: Unpack[VelocityOptions]
) -> VelocityFieldCell:
    """Their torus, with 8 sublayers and by default a side of 32. See ``velocity_ring``."""
    return velocity_ring(_shape_of(size, options, 32, ndim=2), printed=printed, **options)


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
        name = f"{source} -> {target}"
        model.add(name, Convolve(kernel, "zeros"), source)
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
    shape: tuple[int, ...], printed: bool, on_torus: float
) -> tuple[dict[str, Any], Callable[[float, float], Gaussian]]:
    """What the paper's fields share, and its ``amplitude * exp(-decay r²)`` at this size."""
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


def _warn_of_size(
    name: str, shape: tuple[int, ...], least: int, most: int, is_exempt: bool
) -> None:
    """On a smaller torus the bump fills the field, and inhibition does not span a larger one."""
    if len(shape) == 2 and not is_exempt and not least <= min(shape) <= max(shape) <= most:
        warnings.warn(
            f"presets.{name} works on a torus with sides from {least} to {most}, and not on "
            f"{shape}. At any size, FieldCell() selects and presets.binp_map organizes a map",
            stacklevel=3,
        )


def _shape_of(
    size: Size, options: Mapping[str, Any], default: int, ndim: int = 1
) -> tuple[int, ...]:
    """The shape that the kernels are made for. One number as ``size`` stands for ``ndim`` sides."""
    if size is None and options.get("shape") is not None:
        shape = checks.sizes("shape", options["shape"])
    elif isinstance(size, Sequence):
        shape = checks.sizes("size", size)
    else:
        shape = checks.sizes("size", [default if size is None else size] * ndim)
    if len(shape) > 2:
        raise ValueError(f"a preset has one or two axes, got {shape}")
    return shape


def _bell(amplitude: float, width: float) -> Gaussian:
    """``amplitude * exp(-d² / width²)``."""
    return Gaussian(amplitude, width / math.sqrt(2), **_EXACT)


def _frozen(kind: type[AnyCell], options: Mapping[str, Any], **paper: Any) -> AnyCell:
    arguments = {**paper, **options}
    arguments["dtype"] = arguments.get("dtype") or torch.get_default_dtype()
    own = options.get("kernel")
    if not (arguments.get("device") or isinstance(own, nn.Module)):
        arguments["device"] = torch.get_default_device()
    cell = kind(**arguments)
    cell.mark_as_preset()
    return cell.requires_grad_(False)
