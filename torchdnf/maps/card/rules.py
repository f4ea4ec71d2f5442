"""The loop over samples, on the card: from each row of a table of distances to that sample's pulls.

For a batch the rows are independent, or share only a field's activity. *Online*, each sample moves
the prototypes before the next one is measured. The table then holds squared distances from the
start of a block, and each row is brought up to date as ``maps.blocks`` explains.
"""

import math
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdnf.engine.gpu import launch
from torchdnf.engine.protocol import Unsupported
from torchdnf.maps.base import Map, Update
from torchdnf.maps.card import products
from torchdnf.maps.job import CardRule, Elastic

__all__ = ["contrast", "distances_now", "record"]

_BLOCK = 32  # samples
_MOST_UNITS = 128 * 128
_LAST_KEY = tl.constexpr(2**63 - 1)


class InBlocks(CardRule):
    """It learns online by blocks of samples, with three kinds of launch for each block."""

    def learn_sequence(self, x: Tensor, state: Update) -> Update:
        prototypes = state["prototypes"].clone(memory_format=torch.contiguous_format)
        state = dict(state)
        for rows in x.split(_BLOCK):
            table = products.distances(rows, prototypes, squared=True)
            shares, own = self.pulls(table, state, products.distances(rows, rows, squared=True))
            products.move(rows, prototypes, shares)
            state |= own | {"samples_seen": state["samples_seen"] + len(rows)}
        return {name: state[name] for name in (*own, "samples_seen")} | {"prototypes": prototypes}


class KohonenSchedule(NamedTuple):
    """Kohonen's settings."""

    first_rate: float
    last_rate: float
    first_sigma: float
    last_sigma: float
    duration: float


class ByWinner(InBlocks):
    """``weights`` multiply the squared offsets along each axis of the lattice.

    For a batch, DSOM's ``state`` has the running distances that follow from the whole batch.
    """

    def __init__(self, som: Map, weights: list[float], settings: Elastic | KohonenSchedule) -> None:
        lattice = som.unit_lattice
        if lattice.units > _MOST_UNITS:
            raise Unsupported(f"it has more than {_MOST_UNITS:,} units")
        self._alive = som.alive.contiguous()
        self._is_dsom = isinstance(settings, Elastic)
        self._tile = max(32, triton.next_power_of_2(lattice.units))
        self.kind = self._is_dsom, self._tile
        # Every lattice has three axes here. Those that it lacks come first, and have one unit.
        absent = 3 - len(lattice.shape)
        sides = (1,) * absent + lattice.shape
        periods = [period or math.inf for period in (0,) * absent + lattice.periods]
        unused = [0] * (len(Elastic._fields) - len(settings))
        numbers = [*periods, *[0] * absent, *weights, *settings, *unused]
        self._settings = lattice.units, *sides[1:], int(lattice.hexagonal), *map(float, numbers)

    def pulls(
        self, table: Tensor, state: Update, apart: Tensor | None = None
    ) -> tuple[Tensor, Update]:
        names = ("largest_distance", "usual_distance") if self._is_dsom else ()
        running = torch.stack([state[name] for name in names]) if names else table
        pulls = torch.empty_like(table)
        programs = len(table) if apart is None else 1
        given: list[Any] = [table, pulls, table if apart is None else apart, self._alive, running]
        given += [state["samples_seen"], len(table) // programs, int(apart is not None)]
        given += [*self._settings, self._is_dsom, self._tile]
        warps = min(32, max(4, self._tile // 512))
        launch.call(_by_winner, (programs, 1, 1), *given, num_warps=warps)
        return pulls, {name: running[index] for index, name in enumerate(names)}


@triton.jit
def distances_now(table, shares, apart, sample, count, units, is_online, unit, is_alive):
    """One sample's distances. Online, ``record`` has been called for those before it."""
    now = tl.load(table + sample * units + unit, is_alive, 0.0)
    if is_online != 0:
        for earlier in range(sample):
            share = tl.load(shares + earlier * units + unit, is_alive, 0.0)
            then = tl.load(table + earlier * units + unit, is_alive, 0.0)
            between = tl.load(apart + earlier * count + sample)
            now = (1 - share) * (now - share * then) + share * between
        now = tl.sqrt_rn(tl.where(now < 0, 0.0, now))
    return now


@triton.jit
def record(table, pulls, sample, units, is_online, unit, inside, distance, pull):
    tl.store(pulls + sample * units + unit, pull, inside)
    if is_online != 0:
        tl.debug_barrier()  # all threads have read this row
        tl.store(table + sample * units + unit, distance * distance, inside)
        tl.debug_barrier()


@triton.jit
def _keys(distance, unit, is_alive):
    """Whole numbers in the order of the distances. Of two equally near units, the first is less."""
    bits = distance.to(tl.int32, bitcast=True).to(tl.int64) & 0x7FFFFFFF
    return tl.where(is_alive, (bits << 32) | unit.to(tl.int64), _LAST_KEY)


@triton.jit
def _distance_of(key):
    return (key >> 32).to(tl.int32).to(tl.float32, bitcast=True)


@triton.jit
def contrast(distance, unit, is_alive, nearest, power, silence):
    """A ``ContrastTuning`` that ends at the ``nearest`` of the living units."""
    keys = _keys(distance, unit, is_alive)
    first = tl.min(keys)
    last = first
    for _ in range(nearest - 1):
        following = tl.min(tl.where(keys > last, keys, _LAST_KEY))
        last = tl.where(following == _LAST_KEY, last, following)
    span = _distance_of(last) - _distance_of(first)
    closeness = tl.where(span == 0, 1.0, (_distance_of(last) - distance) / span)
    closeness = tl.where((keys < last) | (keys == first), closeness, 0.0)
    value = closeness
    for _ in range(power - 1):
        value *= closeness
    return tl.where(is_alive, value, silence)


@triton.jit
def _squared_offset(here, there, period, weight):
    offset = tl.abs(here - there)
    offset = tl.minimum(offset, period - offset)
    return weight * offset * offset


@triton.jit
def _position(unit, rows, columns, is_hexagonal):
    """As ``Lattice.positions``."""
    row = unit // columns % rows
    y = row * tl.where(is_hexagonal != 0, 0.8660254037844386, 1.0)
    x = unit % columns + 0.5 * (row % 2) * is_hexagonal
    return (unit // (rows * columns)).to(tl.float32), y, x


@triton.jit(do_not_specialize=range(24))
def _by_winner(
    table, pulls, apart, alive, running, samples_seen, count, is_online,
    units, rows, columns, is_hexagonal,
    z_period, y_period, x_period, z_weight, y_weight, x_weight,
    setting_0, setting_1, setting_2, setting_3, setting_4, setting_5,
    IS_DSOM: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """The settings are an ``Elastic`` or a ``KohonenSchedule``."""
    unit = tl.arange(0, TILE)
    inside = unit < units
    is_alive = tl.load(alive + unit, inside, 0) != 0
    z, y, x = _position(unit, rows, columns, is_hexagonal)
    largest = tl.load(running) if IS_DSOM else 0.0
    usual = tl.load(running + 1) if IS_DSOM else 0.0
    for index in range(count):
        sample = tl.program_id(0) * count + index
        seen = (tl.load(samples_seen) + index).to(tl.float32)
        distance = distances_now(
            table, pulls, apart, sample, count, units, is_online, unit, is_alive
        )
        best = tl.min(_keys(distance, unit, is_alive))
        winner_z, winner_y, winner_x = _position(best.to(tl.int32), rows, columns, is_hexagonal)
        squared = _squared_offset(z, winner_z, z_period, z_weight)
        squared += _squared_offset(y, winner_y, y_period, y_weight)
        squared += _squared_offset(x, winner_x, x_period, x_weight)
        if IS_DSOM:
            learning_rate = setting_0
            is_automatic = setting_1
            memory = setting_2
            stretch = setting_3
            far = setting_4
            outlier = setting_5
            nearest = _distance_of(best)
            if is_online != 0:
                largest = tl.maximum(largest, tl.max(distance))
                counted = tl.where(usual > 0, tl.minimum(nearest, outlier * usual), nearest)
                usual += (counted - usual) / (tl.minimum(seen, memory) + 1)
            width = nearest / tl.maximum(tl.where(is_automatic != 0, usual, largest), 1e-37)
            width = tl.minimum(tl.maximum(width, 1e-6), stretch)
            full = tl.maximum(tl.where(far != 0, far * usual, largest), 1e-37)
            rate = tl.where(nearest > 0, learning_rate, 0.0) * tl.minimum(distance / full, 1.0)
            exponent = squared / (width * width)
        else:
            progress = tl.minimum(seen / setting_4, 1.0)
            rate = _geometric(setting_0, setting_1, progress)
            sigma = _geometric(setting_2, setting_3, progress)
            exponent = squared / (2 * sigma * sigma)
        pull = tl.where(is_alive & (exponent < 36), rate * tl.exp(-exponent), 0.0)
        pull = tl.where(is_online != 0, tl.minimum(pull, 1.0), pull)
        record(table, pulls, sample, units, is_online, unit, inside, distance, pull)
    if IS_DSOM and is_online != 0:
        tl.store(running, largest)
        tl.store(running + 1, usual)


@triton.jit
def _geometric(first, last, progress):
    return first * tl.exp(tl.log(tl.cast(last / first, tl.float32)) * progress)
