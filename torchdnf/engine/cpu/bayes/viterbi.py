"""One step of Viterbi's algorithm for a filter, whose states are a sublayer and a unit.

The chance of a transition is a sum: over the cells between which a velocity splits the mass, and of
a move and a jump. A maximum does not pass through a sum, so it cannot be taken axis by axis as the
filter's own step is. Each state is followed by itself instead, unless it is too unlikely to win.

The code only indexes arrays, so it also runs as plain Python where numba does not.
"""

from typing import Annotated, Any, NamedTuple

# These are as in ``runtime.structs``, which needs numba.
Doubles = Annotated[Any, "float64"]
Ints = Annotated[Any, "int64"]
_NEGLIGIBLE = 1e-6  # as a share of a jump, which is open to every path


class AxisKernel(NamedTuple):
    size: int
    taps: int
    weights: Doubles  # (fields, sublayers, taps)
    targets: Ints  # (size, taps): the place that each tap reaches, or -1 beyond an edge


class PathStep(NamedTuple):
    """A field counts as a volume, whose first axes may have size 1. All arrays are flat."""

    counters: Ints
    fields: int
    sublayers: int
    corners: int
    axes: list[AxisKernel]
    landings: Ints  # (fields, units, corners): the units to which the velocity takes each
    shares: Doubles  # the same shape
    scale: Doubles  # (fields, sublayers, units)
    table: Doubles  # (fields, sublayers, sublayers)
    floor: Doubles  # (fields,)
    scores: Doubles  # (fields, sublayers, units): of the best path to each state, at most 1
    best: Doubles  # the same after this step, which starts as a jump from the best state
    origins: Ints  # the state that each of those comes from
    worst: Doubles  # (fields, units): the least of ``best`` among the sublayers
    reach: Doubles  # (units,): zeros, for the chance that the present state goes to each
    reached: Ints  # (units,)


def advance(step: PathStep) -> None:
    first = step.axes[0]
    second = step.axes[1]
    third = step.axes[2]
    count = step.sublayers
    units = first.size * second.size * third.size
    reach = step.reach
    reached = step.reached

    def spread(row: int, unit: int, weight: float, least: float, found: int) -> int:
        """Add a unit's kernel to ``reach``, and count the units that it is the first to reach."""
        z = unit // third.size // second.size
        y = unit // third.size % second.size
        x = unit % third.size
        for a in range(first.taps):
            sheet = first.targets[z * first.taps + a]
            deep = weight * first.weights[row * first.taps + a]
            if sheet < 0 or not deep > least:
                continue
            for b in range(second.taps):
                line = second.targets[y * second.taps + b]
                down = deep * second.weights[row * second.taps + b]
                if line < 0 or not down > least:
                    continue
                for c in range(third.taps):
                    place = third.targets[x * third.taps + c]
                    chance = down * third.weights[row * third.taps + c]
                    if place >= 0 and chance > least:
                        target = (sheet * second.size + line) * third.size + place
                        if reach[target] == 0:
                            reached[found] = target
                            found += 1
                        reach[target] += chance
        return found

    for state in range(step.fields * count * units):
        row = state // units
        unit = state % units
        field = row // count
        sublayer = row % count
        score = step.scores[state]
        floor = step.floor[field]
        found = 0
        if not score * (1 + floor) > floor:
            continue
        first_corner = (field * units + unit) * step.corners
        for corner in range(first_corner, first_corner + step.corners):
            landing = step.landings[corner]
            weight = step.shares[corner] * step.scale[row * units + landing]
            found = spread(row, landing, weight, _NEGLIGIBLE * floor / score, found)
        for index in range(found):
            target = reached[index]
            chance = reach[target]
            reach[target] = 0.0
            if score * (chance + floor) <= step.worst[field * units + target]:
                continue
            worst = 1.0 + floor
            for to in range(field * count, (field + 1) * count):
                at = to * units + target
                value = score * (step.table[to * count + sublayer] * chance + floor)
                if value > step.best[at]:
                    step.best[at] = value
                    step.origins[at] = sublayer * units + unit
                worst = min(worst, step.best[at])
            step.worst[field * units + target] = worst
