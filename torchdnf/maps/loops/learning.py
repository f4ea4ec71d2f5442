"""Online learning: find a sample's distances, move the prototypes, and the rules with a winner."""

import math
from typing import Any, NamedTuple

from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.simd import (
    Vector,
    if_less,
    lanes,
    load,
    magnitude,
    splat,
    store,
    total,
)
from torchdnf.engine.cpu.runtime.structs import Doubles, Ints, Reals, is_raised
from torchdnf.engine.cpu.runtime.threads import STOP

EUCLIDEAN, MANHATTAN, COSINE = range(3)
_LARGEST, _USUAL, _SEEN = range(3)


class Block(NamedTuple):
    """For ``maps.blocks``, where a codebook has a feature for each sample of the block.

    Its prototypes and its samples then hold their squared distances from those samples. After the
    block, a real prototype is ``kept`` times itself, plus the ``weights`` times the real samples.
    """

    taken: Ints  # (1,): the samples that have been measured
    weights: Reals  # (units, stride)
    kept: Reals  # (units,)


class Codebook(NamedTuple):
    """A map's prototypes with zeros after the last feature, and room for one sample."""

    units: int
    features: int
    stride: int
    prototypes: Reals  # (units, stride)
    alive: Ints  # (units,)
    distance: int
    period: float  # 0 for none
    plain: bool  # Euclidean, with no period and no missing values
    negligible: float  # a pull below the rounding of a step
    sample: Reals  # (stride,)
    present: Reals  # (stride,): 1 for a feature that the sample has
    distances: Reals  # (units,)
    pull: Reals  # (units,): the share of the way that each unit goes
    block: Block | None


@inline
def _wrapped(value: Vector, period: float) -> Vector:
    value = if_less(0.5 * period, value, value - period, value)
    return if_less(value, -0.5 * period, value + period, value)


@inline
def _measure_four(book: Codebook, a: int) -> None:
    """Euclidean distances from unit ``a`` on, whose four sums the processor can overlap."""
    rows = book.prototypes
    stride = book.stride
    last = book.units - 1
    b = min(a + 1, last)
    c = min(a + 2, last)
    d = min(a + 3, last)
    to_a = to_b = to_c = to_d = splat(rows, 0)
    for j in range(0, stride, lanes(rows)):
        x = load(book.sample, j)
        da = x - load(rows + a * stride, j)
        db = x - load(rows + b * stride, j)
        dc = x - load(rows + c * stride, j)
        dd = x - load(rows + d * stride, j)
        to_a = to_a + da * da
        to_b = to_b + db * db
        to_c = to_c + dc * dc
        to_d = to_d + dd * dd
    for unit, squares in ((a, to_a), (b, to_b), (c, to_c), (d, to_d)):
        book.distances[unit] = math.sqrt(total(squares))


@helper
def measure(book: Codebook, row: Reals, backward: bool) -> None:
    """Take ``row`` as the sample. Going back and forth reuses what the last pass left in cache."""
    prototypes = book.prototypes
    sample = book.sample
    present = book.present
    units = book.units
    stride = book.stride
    step = lanes(sample)
    count = 0
    if book.plain:
        for j in range(book.features):
            sample[j] = row[j]
        if book.block:
            column = prototypes + book.block.taken[0]
            book.block.taken[0] += 1
            for unit in range(units):
                square = column[unit * stride]
                book.distances[unit] = 0.0 if square < 0 else math.sqrt(square)
            return
        for k in range(0, units, 4):
            _measure_four(book, max(units - 4 - k, 0) if backward else k)
        return
    for j in range(book.features):
        known = row[j] == row[j]
        sample[j] = row[j] if known else 0
        present[j] = known
        count = count + known
    for unit in range(units):
        sums = splat(sample, 0)  # of the differences, or for a cosine of the products
        sample_squares = splat(sample, 0)
        own_squares = splat(sample, 0)
        for j in range(0, stride, step):
            x = load(sample, j)
            w = load(prototypes, unit * stride + j) * load(present, j)
            if book.distance == COSINE:
                sums += x * w
                sample_squares += x * x
                own_squares += w * w
            else:
                d = _wrapped(x - w, book.period)
                sums += magnitude(d) if book.distance == MANHATTAN else d * d
        if book.distance == COSINE:
            norms = max(math.sqrt(total(sample_squares)) * math.sqrt(total(own_squares)), 1e-30)
            book.distances[unit] = max(1 - total(sums) / norms, 0)
        else:
            whole = total(sums) * book.features / count
            book.distances[unit] = whole if book.distance == MANHATTAN else math.sqrt(whole)


@inline
def _move_in_block(book: Codebook, unit: int) -> None:
    block: Any = book.block
    now = block.taken[0] - 1
    squares = book.prototypes + unit * book.stride
    weights = block.weights + unit * book.stride
    share = splat(squares, book.pull[unit])
    kept = 1 - share
    gained = share * splat(squares, squares[now])
    for j in range(0, book.stride, lanes(squares)):
        store(squares, j, kept * (load(squares, j) - gained) + share * load(book.sample, j))
        weight = kept * load(weights, j)
        store(weights, j, if_less(weight, 1e-20, 0, weight))  # a denormal one would be very slow
    weights[now] = book.pull[unit]
    block.kept[unit] *= 1 - book.pull[unit]


@helper
def move(book: Codebook) -> None:
    prototypes = book.prototypes
    sample = book.sample
    units = book.units
    stride = book.stride
    for unit in range(units):
        if book.pull[unit] < book.negligible or not book.alive[unit]:
            continue
        share = splat(sample, book.pull[unit])
        start = unit * stride
        if book.block:
            _move_in_block(book, unit)
        elif book.plain:
            for j in range(0, stride, lanes(sample)):
                w = load(prototypes, start + j)
                store(prototypes, start + j, w + share * (load(sample, j) - w))
        else:
            for j in range(0, stride, lanes(sample)):
                w = load(prototypes, start + j)
                way = _wrapped(load(sample, j) - w, book.period) * load(book.present, j)
                store(prototypes, start + j, _wrapped(w + share * way, book.period))


class Ranking(NamedTuple):
    """A ``ContrastTuning`` that ends at the ``nearest`` of the living units."""

    nearest: int
    power: int
    gain: float
    units: int
    sites: Ints  # (units,): where each unit's distance lies
    alive: Ints  # (units,)


@helper
def rank(ranking: Ranking, distances: Reals, ranked: Ints, values: Reals) -> int:
    """List the units that get an input, with their inputs, and count them."""
    last = ranking.nearest - 1
    worst = math.inf
    for place in range(ranking.nearest):
        ranked[place] = 0
        values[place] = math.inf
    for unit in range(ranking.units):
        distance = distances[ranking.sites[unit]]
        if distance < worst and ranking.alive[unit]:
            place = last
            while place > 0 and distance < values[place - 1]:
                ranked[place] = ranked[place - 1]
                values[place] = values[place - 1]
                place -= 1
            ranked[place] = unit
            values[place] = distance
            worst = values[last]
    span = worst - values[0]
    for place in range(max(1, last)):
        closeness = (worst - values[place]) / span if span != 0 else 1.0
        value = ranking.gain
        for _ in range(ranking.power):
            value *= closeness
        values[place] = value
    return max(1, last)


class Responses(NamedTuple):
    """Zeros that a loop fills with its response to each sample."""

    rows: Reals
    stride: int  # from one sample's row to the next


class ElasticRule(NamedTuple):
    """DSOM's settings, as in ``maps.job.Elastic``, after the numbers that it keeps up to date."""

    running: Doubles  # the largest and the usual distance, and the samples seen
    learning_rate: float
    is_automatic: bool
    memory: float
    stretch: float
    far: float
    outlier: float


class WinnerJob(NamedTuple):
    """Samples for Kohonen's rule, with a ``schedule``, or else for DSOM's."""

    counters: Ints
    book: Codebook
    length: int
    rows: Reals  # (length, features)
    axes: int
    positions: Doubles  # (units, axes)
    periods: Doubles
    schedule: Reals  # (length, 2): widths and rates
    dsom: ElasticRule | None
    responses: Responses | None
    ranking: Ranking | None  # without one, the responses are the distances
    ranked: Ints  # (nearest,)


def by_winner(job: WinnerJob) -> None:
    book = job.book
    positions = job.positions
    periods = job.periods
    dsom = job.dsom
    distances = book.distances
    units = book.units
    axes = job.axes
    for t in range(job.length):
        if is_raised(job.counters, STOP):
            return
        measure(book, job.rows + t * book.features, t % 2 == 1)
        if job.responses:
            response = job.responses.rows + t * job.responses.stride
            if job.ranking:
                for place in range(rank(job.ranking, distances, job.ranked, book.pull)):
                    response[job.ranked[place]] = book.pull[place]
            else:
                for unit in range(units):
                    response[unit] = distances[unit]
        winner = 0
        nearest = math.inf
        farthest = 0.0
        for unit in range(units):
            if book.alive[unit]:
                farthest = max(farthest, distances[unit])
                if distances[unit] < nearest:
                    winner = unit
                    nearest = distances[unit]
        if dsom:
            largest, usual = _running_distances(dsom, nearest, farthest)
            if nearest == 0:
                continue
            scale = usual if dsom.is_automatic else largest
            sharpness = 1 / min(nearest / scale, dsom.stretch) ** 2
            rate = dsom.learning_rate
            far = dsom.far * usual if dsom.far else largest
        else:
            sharpness = 0.5 / job.schedule[2 * t] ** 2
            rate = job.schedule[2 * t + 1]
            far = 0.0
        squares = book.pull  # of the distances on the lattice, until they become the pulls
        for axis in range(axes):
            center = positions[winner * axes + axis]
            period = periods[axis] or math.inf
            for unit in range(units):
                offset = abs(positions[unit * axes + axis] - center)
                offset = min(offset, period - offset)
                squares[unit] = offset * offset + (squares[unit] if axis else 0.0)
        for unit in range(units):
            exponent = squares[unit] * sharpness
            pull = rate * math.exp(-exponent) if exponent < 36 else 0.0
            if dsom:
                pull *= min(distances[unit] / far, 1)
            book.pull[unit] = min(pull, 1)
        move(book)


@inline
def _running_distances(rule: ElasticRule, nearest: float, farthest: float) -> tuple[float, float]:
    """Take in a sample's distances, and return the largest and the usual one."""
    running = rule.running
    usual = running[_USUAL]
    counted = min(nearest, rule.outlier * usual) if usual > 0 else nearest
    running[_LARGEST] = max(running[_LARGEST], farthest)
    running[_USUAL] += (counted - usual) / (min(running[_SEEN], rule.memory) + 1)
    running[_SEEN] += 1
    return running[_LARGEST], running[_USUAL]
