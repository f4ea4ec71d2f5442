"""Learning that a field drives."""

import math
from typing import NamedTuple

from torchdnf._compiled.jit import entry, helper, inline
from torchdnf._compiled.lateral import fill, gather, lateral_sums
from torchdnf._compiled.layout import Array, Model, Work
from torchdnf._compiled.learning import Codebook, measure, move
from torchdnf._compiled.simd import clip, exp, if_less, lanes, load, splat, store
from torchdnf._compiled.steps import step

CONTRAST, LINEAR, GAUSSIAN, EXPONENTIAL, COSINE = range(5)


class Rule(NamedTuple):
    tuning: int
    setting: float  # the tuning's width, or its power
    gain: float  # of the input
    excitation: bool  # the gate is a kernel over the rate, and not the potential
    reset: bool
    steps: int
    learning_rate: float
    silence: float  # the input of a site with no living unit
    sites: Array  # (units,): where each lies in a padded map
    alive: Array  # (map,)
    resting: Array  # (map,)


@helper
def _tune(rule: Rule, distances: Array, drive: Array) -> None:
    low, scale = 0.0, 1 / rule.setting
    if rule.tuning == CONTRAST:
        low, high = math.inf, 0.0
        for site in rule.sites:
            if rule.alive[site]:
                low, high = min(low, distances[site]), max(high, distances[site])
        scale = 1 / (high - low) if high > low else 1.0
    elif rule.tuning == COSINE:
        for site in rule.sites:
            drive[site] = math.cos(distances[site] * scale)
    for i in range(0, drive.size, lanes(drive)):
        d = (load(distances, i) - low) * scale
        if rule.tuning == CONTRAST:
            value = splat(d, 1)
            for _ in range(int(rule.setting)):
                value = value * if_less(d, 0.999, 1 - d, 0)
        elif rule.tuning == LINEAR:
            value = 1 - d
        elif rule.tuning == COSINE:
            value = load(drive, i)
        else:
            value = exp(-0.5 * d * d if rule.tuning == GAUSSIAN else 0 - d)
        value = if_less(0, load(rule.alive, i), value, rule.silence)
        store(drive, i, rule.gain * value + load(rule.resting, i))


@inline
def _spread(gate: Model, work: Work, rate: Array) -> None:
    """Replace ``rate`` by its convolution with the gate's kernel."""
    gather(gate, work, 0, rate)
    lateral_sums(gate, work, 0)
    _copy(rate, work.sums[0])


@inline
def _copy(to: Array, source: Array) -> None:
    for i in range(0, to.size, lanes(to)):
        store(to, i, load(source, i))


@entry
def by_field(
    model: Model,
    work: Work,
    gate: Model,
    gate_work: Work,
    rule: Rule,
    book: Codebook,
    scratch: Array,
    activity: Array,
    rows: Array,
    seeds: Array,
) -> None:
    """Learn from each of ``rows``, and carry ``activity`` unless the rule resets to it.

    With an empty codebook, ``rows`` are distances, and are replaced by the pull on each unit.
    """
    online, size = len(book.prototypes) > 0, scratch.shape[1]
    distances, summed, remaining = scratch[0], scratch[1], scratch[2]
    for t in range(len(rows)):
        if online:
            measure(book, rows[t], t % 2 == 1)
        for unit, site in enumerate(rule.sites):
            distances[site] = book.distances[unit] if online else rows[t, unit]
        if rule.reset or t == 0:
            _copy(work.state, activity)
            gather(model, work, 0, work.state)
        fill(summed, 0)
        fill(remaining, 1)
        for index in range(rule.steps):
            if index == 0 or not rule.reset:
                _tune(rule, distances, work.drive[0])
            step(model, work, 0, seeds[t, index] if model.asynchronous else 0)
            signal = work.sources[0] if rule.excitation else work.state[0]
            if rule.reset:
                floor = -math.inf if rule.excitation else 0.0
                for i in range(0, size, lanes(signal)):
                    store(summed, i, load(summed, i) + clip(load(signal, i), floor, math.inf))
            else:
                _copy(summed, signal)
                if rule.excitation:
                    _spread(gate, gate_work, summed)
                for i in range(0, size, lanes(signal)):
                    kept = 1 - clip(load(summed, i) * rule.learning_rate, 0, 1)
                    store(remaining, i, load(remaining, i) * kept)
                    store(distances, i, load(distances, i) * kept)
        if rule.reset and rule.excitation:
            _spread(gate, gate_work, summed)
        for unit, site in enumerate(rule.sites):
            if rule.reset:
                pull = rule.learning_rate * summed[site]
            else:
                pull = -math.log(1e-30 if remaining[site] < 1e-30 else remaining[site])
            if online:
                book.pull[unit] = 0 if pull < 1e-15 else -math.expm1(-pull)
            else:
                rows[t, unit] = pull
        if online:
            move(book)
    if not rule.reset:
        _copy(activity, work.state)
