"""Each cosivina class as a chain of our elements, in float64."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from torchdnf import architecture as parts
from torchdnf.architecture.element import Element, Shape
from torchdnf.core.kernels import Gaussian, Kernel, Uniform
from torchdnf.core.rates import Sigmoid
from torchdnf.cosivina.records import MOST_UNITS, Record
from torchdnf.fields.cell import Cell

EXACT = torch.float64
Chain = list[Cell | Element]


def shape_of(size: Shape) -> Shape:
    """A row of cosivina's is a line of ours."""
    return size[1:] if len(size) == 2 and size[0] == 1 else size


def _suffixes(record: Record) -> Sequence[str]:
    """What the names of its per-axis parameters end in."""
    suffixes = ("Y", "X") if record.kind.endswith("2D") else ("",)
    if len(record.size) != 2 or (len(suffixes) == 1 and record.size[0] != 1):
        raise ValueError(f"a {record.kind} cannot have the size {list(record.size)}")
    return suffixes[-len(shape_of(record.size)) :]


def _per_axis(record: Record, key: str) -> list[float]:
    return [record.number(key + suffix) for suffix in _suffixes(record)]


def _boundary(flags: list[float]) -> list[str]:
    return ["circular" if flag else "zeros" for flag in flags]


def _field(record: Record, dt: float) -> Chain:
    rate, shape = Sigmoid(record.number("beta"), dtype=EXACT), shape_of(record.size)
    return [
        parts.LeakyCell(
            shape,
            tau=record.number("tau"),
            resting=record.number("h"),
            rate=rate,
            dt=dt,
            dtype=EXACT,
        )
    ]


def _stimulus(record: Record, dt: float) -> Chain:
    times = None
    if record.kind.startswith("Timed"):
        times = [(on, off) for on, off in np.reshape(record.numbers("onTimes"), (-1, 2)).tolist()]
    center = [position - 1 for position in _per_axis(record, "position")]
    return [
        parts.GaussianStimulus(
            shape_of(record.size),
            center,
            _per_axis(record, "sigma"),
            record.number("amplitude"),
            times,
            boundary=_boundary(_per_axis(record, "circular")),
            normalize=bool(record.number("normalized")),
            dtype=EXACT,
        )
    ]


def _gaussian(record: Record, part: str, reach: list[float]) -> Kernel:
    radius = [
        math.ceil(min(record.number("cutoffFactor") * sigma, 1e9)) if sigma else 0
        for sigma in reach
    ]
    sigma = _per_axis(record, f"sigma{part}")
    return Gaussian(
        record.number(f"amplitude{part}"),
        sigma if len(sigma) > 1 else sigma[0],
        bool(record.number("normalized")),
        radius=radius,
        dtype=EXACT,
    )


def _gauss_kernel(record: Record, dt: float) -> Chain:
    kernel = _gaussian(record, "", _per_axis(record, "sigma"))
    return [parts.Convolve(kernel, _boundary(_per_axis(record, "circular")))]


def _lateral(record: Record, dt: float) -> Chain:
    reach = {part: _per_axis(record, f"sigma{part}") for part in ("Exc", "Inh")}
    if record.kind.endswith("1D"):  # both share the support of the wider one that is in use
        used = [reach[part] for part in reach if record.number(f"amplitude{part}")]
        reach = dict.fromkeys(reach, max(used or reach.values()))
    kernel = _gaussian(record, "Exc", reach["Exc"]) - _gaussian(record, "Inh", reach["Inh"])
    if record.kind.startswith("Lateral"):
        kernel = kernel + Uniform(record.number("amplitudeGlobal"), dtype=EXACT)
    return [parts.Convolve(kernel, _boundary(_per_axis(record, "circular")))]


def _kernel_fft(record: Record, dt: float) -> Chain:
    shape, normalize = shape_of(record.size), bool(record.number("normalized"))
    circular = record.numbers("circular", len(shape))
    sigmas = {part: record.numbers(f"sigma{part}", len(shape)) for part in ("Exc", "Inh")}

    def term(part: str) -> Kernel:
        amplitude = record.number(f"amplitude{part}")
        for axis, sigma in enumerate(sigmas[part]):
            if normalize and sigma and not circular[axis]:
                # cosivina normalizes over the padded axis, and we over the offsets that occur.
                widest = max(
                    sigmas[p][axis] for p in sigmas if p == part or record.number(f"amplitude{p}")
                )
                padding = record.number("paddingFactor") * widest
                if not 0 <= padding <= MOST_UNITS:
                    raise ValueError(
                        f"paddingFactor times sigma is {padding:g}, and must be 0 to {MOST_UNITS:,}"
                    )
                length = shape[axis] + 2 * math.ceil(padding)
                amplitude *= _mass(2 * shape[axis] - 1, sigma) / _mass(length, sigma)
        return Gaussian(amplitude, sigmas[part], normalize, dtype=EXACT)

    kernel = term("Exc") - term("Inh") + Uniform(record.number("amplitudeGlobal"), dtype=EXACT)
    return [parts.Convolve(kernel, _boundary(circular))]


def _mass(taps: int, sigma: float) -> float:
    return float(np.exp(-0.5 * ((np.arange(taps) - (taps - 1) // 2) / sigma) ** 2).sum())


def _expand(record: Record, dt: float) -> Chain:
    (rows, columns), along = record.size, record.number("expandDimension")
    if along not in (1, 2):
        raise ValueError(f"expandDimension must be 1 or 2, got {along:g}")
    line = (1, columns) if along == 1 else (rows, 1)
    return [parts.Reshape(line if rows > 1 else shape_of(line)), parts.Scale(dtype=EXACT)]


def _trace(record: Record, dt: float) -> Chain:
    tau_build, tau_decay, threshold = map(record.number, ("tauBuild", "tauDecay", "threshold"))
    return [parts.MemoryTrace(tau_build, min(tau_decay, 1e30), threshold, dtype=EXACT)]


def sum_dimension(record: Record, sender: Shape) -> Chain:
    """``sender`` is the size of its input, as cosivina has it."""
    dimensions, dropped = record.whole("sumDimensions"), len(sender) - len(shape_of(sender))
    axes = [d - 1 - dropped for d in dimensions if dropped < d <= len(sender)]
    order = record.whole("dimensionOrder") if "dimensionOrder" in record.parameters else ()
    if len(record.size) > 1 and min(record.size) > 1 and list(order) != sorted(order):
        raise ValueError(f"the dimensionOrder {list(order)} is not supported")
    return [
        parts.Sum(axes),
        parts.Reshape(shape_of(record.size)),
        parts.Scale(record.number("amplitude"), dtype=EXACT),
    ]


def _transpose(record: Record, dt: float) -> Chain:
    return [parts.Transpose() if min(record.size) > 1 else parts.Reshape(shape_of(record.size))]


def _scale(key: str | None, record: Record, dt: float) -> Chain:
    return [parts.Scale(1.0 if key is None else record.number(key), dtype=EXACT)]


BUILDERS: dict[str, Callable[[Record, float], Chain]] = {
    "NeuralField": _field,
    **{f"{timed}GaussStimulus{n}D": _stimulus for timed in ("", "Timed") for n in (1, 2)},
    "BoostStimulus": lambda record, _: [
        parts.Stimulus(1.0, record.number("amplitude"), dtype=EXACT)
    ],
    "NormalNoise": lambda record, _: [
        parts.Noise(shape_of(record.size), record.number("amplitude"), dtype=EXACT)
    ],
    **{f"GaussKernel{n}D": _gauss_kernel for n in (1, 2)},
    **{
        f"{kind}{n}D": _lateral
        for kind in ("MexicanHatKernel", "LateralInteractions")
        for n in (1, 2)
    },
    "KernelFFT": _kernel_fft,
    "MemoryTrace": _trace,
    "SumInputs": partial(_scale, None),
    "ScaleInput": partial(_scale, "amplitude"),
    "SumAllDimensions": lambda record, _: [parts.Sum()],
    "ExpandDimension2D": _expand,
    "PointwiseProduct": lambda record, _: [parts.Product()],
    "Transpose": _transpose,
}
