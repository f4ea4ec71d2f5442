"""Independent answers: dense float64 sums, written from the definitions."""

import functools
import itertools

import numpy as np
import torch
from hypothesis import settings

F64 = {"dtype": torch.float64}


def offset(receiver, sender, size, boundary):
    d = receiver - sender
    if boundary == "circular":
        d %= size
        d -= size * (d > size // 2)
    return d


def dense(weight, shape, boundary="circular"):
    """The (receiver, sender) matrix of weight(*offsets)."""
    sides = [boundary] * len(shape) if isinstance(boundary, str) else boundary
    units, weight = list(itertools.product(*map(range, shape))), functools.cache(weight)
    rows = [[weight(*map(offset, a, b, shape, sides)) for b in units] for a in units]
    return torch.tensor(np.array(rows, float))


def applied(matrix, x):
    return (x.flatten(2) @ matrix.T).view(x.shape)


def bell(amplitude, sigma):
    return lambda *d: amplitude * np.exp(-sum(np.square(np.divide(d, sigma))) / 2)


def taps_at(taps):
    def weight(*d):
        index = [k + (n - 1) // 2 for k, n in zip(d, taps.shape, strict=True)]
        inside = all(0 <= i < n for i, n in zip(index, taps.shape, strict=True))
        return float(taps[tuple(index)]) if inside else 0.0

    return weight


def close(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def tries(count):
    """A property test's examples under --thorough. It otherwise takes half as many."""
    return settings(max_examples=-(-count * settings.default.max_examples // 40))
