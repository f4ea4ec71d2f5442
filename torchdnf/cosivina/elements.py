"""Each cosivina class as a chain of our elements, in float64."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdnf import architecture as parts
from torchdnf.core import checks
from torchdnf.core.kernels import Gaussian, Kernel, Uniform
from torchdnf.core.rates import Sigmoid
from torchdnf.cosivina.records import MOST_UNITS, Record
from torchdnf.fields.cell import Cell
from torchdnf.fields.element import Element, Shape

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
    rate = Sigmoid(record.number("beta"), dtype=EXACT)
    shape = shape_of(record.size)
    tau = record.number("tau")
    resting = record.number("h")
    return [parts.LeakyCell(shape, tau=tau, resting=resting, rate=rate, dt=dt, dtype=EXACT)]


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


def _gaussian(record: Record, part: str, alone: bool = True) -> Kernel:
    sigma = _per_axis(record, f"sigma{part}")
    kernel = Gaussian(
        record.number(f"amplitude{part}"),
        sigma if len(sigma) > 1 else sigma[0],
        bool(record.number("normalized")),
        dtype=EXACT,
    )
    cutoff = checks.positive("cutoffFactor", min(record.number("cutoffFactor"), 1e12), or_zero=True)
    kernel.cut_at(cutoff, alone)
    return kernel


def _gauss_kernel(record: Record, dt: float) -> Chain:
    return [parts.Convolve(_gaussian(record, ""), _boundary(_per_axis(record, "circular")))]


def _lateral(record: Record, dt: float) -> Chain:
    alone = record.kind.endswith("2D")
    kernel = _gaussian(record, "Exc", alone) - _gaussian(record, "Inh", alone)
    if record.kind.startswith("Lateral"):
        kernel = kernel + Uniform(record.number("amplitudeGlobal"), dtype=EXACT)
    if not alone:
        kernel.share_support()
    return [parts.Convolve(kernel, _boundary(_per_axis(record, "circular")))]


def _kernel_fft(record: Record, dt: float) -> Chain:
    shape = shape_of(record.size)
    normalize = bool(record.number("normalized"))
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
    rows, columns = record.size
    along = record.number("expandDimension")
    if along not in (1, 2):
        raise ValueError(f"expandDimension must be 1 or 2, got {along:g}")
    line = (1, columns) if along == 1 else (rows, 1)
    return [parts.Reshape(line if rows > 1 else shape_of(line)), parts.Scale(dtype=EXACT)]


def _trace(record: Record, dt: float) -> Chain:
    tau_build, tau_decay, threshold = map(record.number, ("tauBuild", "tauDecay", "threshold"))
    return [parts.MemoryTrace(tau_build, min(tau_decay, 1e30), threshold, dtype=EXACT)]


def sum_dimension(record: Record, sender: Shape) -> Chain:
    """``sender`` is the size of its input, as cosivina has it."""
    dimensions = record.whole("sumDimensions")
    dropped = len(sender) - len(shape_of(sender))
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


def _table(record: Record, key: str) -> Tensor:
    values = torch.tensor(record.numbers(key, math.prod(record.given_size)), dtype=EXACT)
    return values.view(record.given_size)


def _expand_dimension(record: Record, dt: float) -> Chain:
    given = record.input_size
    wanted = record.size
    mapping = record.whole("dimensionMapping")
    if len(mapping) == 1 and sorted(given)[-2] == 1:  # a row or a column
        given = (math.prod(given),)
    axes = {at - 1: n for at, n in zip(mapping, given, strict=False) if n > 1}
    fits = all(axis < len(wanted) and wanted[axis] == n for axis, n in axes.items())
    if not fits or math.prod(axes.values()) != math.prod(given):
        raise ValueError(f"{list(mapping)} does not map {list(given)} into {list(wanted)}")
    spread = tuple(axes.get(axis, 1) for axis in range(len(wanted)))
    order = [list(axes).index(axis) for axis in sorted(axes)] or [0]
    return [
        parts.Reshape(tuple(axes.values()) or (1,)),
        parts.Transpose(order),
        parts.Reshape(spread[len(wanted) - len(shape_of(wanted)) :]),
        parts.Scale(dtype=EXACT),
    ]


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
    "RunningHistory": partial(_scale, None),
    "WeightMatrix": lambda record, _: [parts.Dense(_table(record, "weights").T)],
    "CustomStimulus": lambda record, _: [
        parts.Stimulus(_table(record, "pattern").view(shape_of(record.size)))
    ],
    "DiagonalExpansion": lambda record, _: [parts.Diagonal(transposed=True)],
    "DiagonalSum": lambda record, dt: [parts.Diagonal(), *_scale("amplitude", record, dt)],
    "ExpandDimension": _expand_dimension,
}
