"""The two kernels that read all prototypes: one measures distances, and one adds up pulls.

They do the work of a matrix product each, but on the differences of samples and prototypes. So they
lose no precision to data far from the origin or to TF32, and take one launch in place of twenty.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchdnf.engine.gpu import launch

_ROWS = 16  # samples or units in a tile
_FEATURES = 32
_PART = 256  # samples whose pulls one program adds up
_MOST_PARTIAL_SUMS = 2**22


def distances(x: Tensor, prototypes: Tensor, squared: bool = False) -> Tensor:
    """``(samples, units)``, Euclidean."""
    count, features = x.shape
    units = len(prototypes)
    table = x.new_empty(count, units)
    tiles = triton.cdiv(count, _ROWS) * triton.cdiv(units, _ROWS)
    given = x.contiguous(), prototypes.contiguous(), table, count, units, features, int(squared)
    launch.call(_distances, (tiles, 1, 1), *given, _ROWS, _FEATURES)
    return table


def attraction(x: Tensor, prototypes: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
    """As ``Space.attraction``."""
    most_parts = max(1, _MOST_PARTIAL_SUMS // prototypes.numel())
    parts = min(triton.cdiv(len(x), _PART), most_parts)
    sums = x.new_empty(parts, *prototypes.shape)
    _launch_pulls(x, prototypes.contiguous(), pull, sums, in_turn=False)
    return sums[0] if parts == 1 else sums.sum(0), pull.sum(0)[:, None]


def move(x: Tensor, prototypes: Tensor, shares: Tensor) -> None:
    """In place, each prototype goes its share of the way to each sample in turn."""
    _launch_pulls(x, prototypes, shares, prototypes[None], in_turn=True)


def _launch_pulls(
    x: Tensor, prototypes: Tensor, pull: Tensor, results: Tensor, in_turn: bool
) -> None:
    units, features = prototypes.shape
    tiles = triton.cdiv(units, _ROWS) * triton.cdiv(features, 2 * _FEATURES)
    given = x.contiguous(), prototypes, pull.contiguous(), results, len(x), units, features
    launch.call(_pulls, (tiles, len(results), 1), *given, int(in_turn), _ROWS, 2 * _FEATURES)


@triton.jit(do_not_specialize=range(7))
def _distances(
    x,
    prototypes,
    table,
    count,
    units,
    features,
    is_squared,
    ROWS: tl.constexpr,
    FEATURES: tl.constexpr,
):
    tile = tl.program_id(0).to(tl.int64)
    across = (units + ROWS - 1) // ROWS
    sample = tile // across * ROWS + tl.arange(0, ROWS)
    unit = tile % across * ROWS + tl.arange(0, ROWS)
    rows = sample[:, None, None]
    columns = unit[None, :, None]
    squares = tl.zeros((ROWS, ROWS, FEATURES), tl.float32)
    for first in range(0, features, FEATURES):
        feature = first + tl.arange(0, FEATURES)[None, None, :]
        is_feature = feature < features
        here = tl.load(x + rows * features + feature, (rows < count) & is_feature, 0.0)
        there = tl.load(
            prototypes + columns * features + feature, (columns < units) & is_feature, 0.0
        )
        squares = tl.fma(here - there, here - there, squares)
    total = tl.sum(squares, 2)
    inside = (sample[:, None] < count) & (unit[None, :] < units)
    places = table + sample[:, None] * units + unit[None, :]
    tl.store(places, tl.where(is_squared != 0, total, tl.sqrt_rn(total)), inside)


@triton.jit(do_not_specialize=range(8))
def _pulls(
    x,
    prototypes,
    pull,
    results,
    count,
    units,
    features,
    in_turn,
    ROWS: tl.constexpr,
    FEATURES: tl.constexpr,
):
    """It gives the moved prototypes if ``in_turn``, and otherwise the sums of their pulls."""
    tile = tl.program_id(0).to(tl.int64)
    part = tl.program_id(1).to(tl.int64)
    across = (features + FEATURES - 1) // FEATURES
    unit = tile // across * ROWS + tl.arange(0, ROWS)[:, None]
    feature = tile % across * FEATURES + tl.arange(0, FEATURES)[None, :]
    inside = (unit < units) & (feature < features)
    now = tl.load(prototypes + unit * features + feature, inside, 0.0)
    total = tl.zeros((ROWS, FEATURES), tl.float32)
    for index in range(tl.program_id(1), count, tl.num_programs(1)):
        sample = tl.cast(index, tl.int64)
        here = tl.load(x + sample * features + feature, feature < features, 0.0)
        step = tl.load(pull + sample * units + unit, unit < units, 0.0) * (here - now)
        total += step
        now = tl.where(in_turn != 0, now + step, now)
    places = results + (part * units + unit) * features + feature
    tl.store(places, tl.where(in_turn != 0, now, total), inside)
