"""The Triton functions with which one program computes the lateral sums of its field.

Along an axis of ``size`` units, weights are a *line*: one for each difference of two places, from
``1 - size`` to ``size - 1``. A sheet's kernel is a sum of *terms*, each with a line for the rows
and one for the columns. A term's sum is then two products of tiles, ``rows @ source @ columns.T``.

A ``..._back`` takes the gradient of a sum, and gives that of its source. A ``..._learn`` is for the
gradient of the weights. Sources and gradients must be zero in the padding of their tile.
"""

import math

import triton
import triton.language as tl

from torchdnf.core.parameters import MIN_LOG_WIDTH
from torchdnf.core.weights import FAINTEST_TAP

__all__ = ["bell", "bell_learn", "matrix", "ring_learn", "ring_sum", "term_sum"]
__all__ += ["terms_back", "terms_sum"]

CAN_LEARN_TERMS = hasattr(tl, "gather")  # which came with Triton 3.3
_MIN_LOG_WIDTH = tl.constexpr(MIN_LOG_WIDTH)
_FAINTEST_TAP = tl.constexpr(FAINTEST_TAP)
_NO_TAP = tl.constexpr(-math.inf)


@triton.jit
def bell(exponents, log_sigma, size, first_tap, NORMALIZE: tl.constexpr, LENGTH: tl.constexpr):
    """The line of a ``Bell``, and its slope along ``log_sigma``.

    The line of its ``exponents`` is minus infinity where there is no tap. From ``first_tap`` on it
    has each tap once.
    """
    place = tl.arange(0, LENGTH)
    exponent = tl.load(exponents + place, place < 2 * size - 1, _NO_TAP)
    is_tap = exponent > _NO_TAP
    log_sigma = tl.where(log_sigma < _MIN_LOG_WIDTH, _MIN_LOG_WIDTH, log_sigma)
    logit = tl.where(is_tap, exponent * tl.exp(-2 * log_sigma), 0.0)
    line = tl.where(is_tap, tl.exp(logit), 0.0)
    if NORMALIZE:
        line = line / tl.sum(tl.where(place >= first_tap, line, 0.0))
        logit -= tl.sum(tl.where(place >= first_tap, line * logit, 0.0))
    line = tl.where(line <= _FAINTEST_TAP, 0.0, line)
    return line, -2 * logit * line


@triton.jit
def matrix(line, size, SIZE: tl.constexpr, SIGN: tl.constexpr):
    """A line's weights with a row for each receiver, or with a ``SIGN`` of -1 for each sender."""
    i = tl.arange(0, SIZE)[:, None]
    j = tl.arange(0, SIZE)[None, :]
    return tl.load(line + (size - 1) + SIGN * (i - j), (i < size) & (j < size), 0.0)


@triton.jit
def term_sum(source, left, right, PRECISION: tl.constexpr):
    return tl.dot(tl.dot(left, source, input_precision=PRECISION), right, input_precision=PRECISION)


@triton.jit
def bell_learn(of_sum, source, rows, columns, row_slopes, column_slopes, PRECISION: tl.constexpr):
    """For a bell of height 1: the gradients of its source, of its height and of its two widths.

    Its matrices are symmetric. Their slopes spare the gradient of each of their weights.
    """
    half = tl.dot(rows, of_sum, input_precision=PRECISION)
    back = tl.dot(half, columns, input_precision=PRECISION)
    of_width = tl.sum(source * tl.dot(half, column_slopes, input_precision=PRECISION))
    of_height = tl.sum(source * term_sum(of_sum, row_slopes, columns, PRECISION))
    return back, tl.sum(source * back), of_height, of_width


@triton.jit
def terms_sum(source, rows, columns, used, first, end, height, width, PRECISION: tl.constexpr):
    """Over the terms from ``first`` to before ``end``, but for those that are not ``used``."""
    total = tl.zeros_like(source)
    for term in range(first, end):
        if tl.load(used + term):
            left = matrix(rows + term * (2 * height - 1), height, source.shape[0], 1)
            half = tl.dot(left, source, input_precision=PRECISION)
            right = matrix(columns + term * (2 * width - 1), width, source.shape[1], -1)
            total = tl.dot(half, right, total, input_precision=PRECISION)
    return total


@triton.jit
def terms_back(
    of_sum,
    source,
    of_rows,
    of_columns,
    rows,
    columns,
    used,
    first,
    end,
    height,
    width,
    PRECISION: tl.constexpr,
):
    """It also adds to the gradients ``of_rows`` and ``of_columns``, unless they are ``None``."""
    total = tl.zeros_like(of_sum)
    for term in range(first, end):
        if tl.load(used + term):
            # With a tile of the loop's own, the compiler cannot put the source in shared memory
            # early. It would keep those of all of a step's sums there at once.
            rates = tl.where(term >= 0, source, 0.0)
            row_line = term * (2 * height - 1)
            column_line = term * (2 * width - 1)
            left = matrix(rows + row_line, height, of_sum.shape[0], -1)
            half = tl.dot(left, of_sum, input_precision=PRECISION)
            right = matrix(columns + column_line, width, of_sum.shape[1], 1)
            total = tl.dot(half, right, total, input_precision=PRECISION)
            if of_columns is not None:
                of_right = tl.dot(tl.trans(half), rates, input_precision=PRECISION)
                _add_diagonals(of_columns + column_line, of_right, width, source.shape[1])
            if of_rows is not None:
                other_half = tl.dot(of_sum, right, input_precision=PRECISION)
                of_left = tl.dot(other_half, tl.trans(rates), input_precision=PRECISION)
                _add_diagonals(of_rows + row_line, of_left, height, source.shape[0])
    tl.debug_barrier()  # another thread may add to those gradients next time
    return total


@triton.jit
def _add_diagonals(of_line, of_matrix, size, SIZE: tl.constexpr):
    """From the gradient of a matrix, with a row for each receiver, to that of its line."""
    i = tl.arange(0, SIZE)[:, None]
    k = tl.arange(0, SIZE)
    # Column k then holds the differences k, from row k on, and k - SIZE above that.
    sheared = tl.gather(of_matrix, (i - k[None, :]) & (SIZE - 1), 1)
    is_below = i >= k[None, :]
    _add(of_line + (size - 1) + k, tl.sum(tl.where(is_below, sheared, 0.0), 0), k < size)
    above = tl.sum(tl.where(is_below, 0.0, sheared), 0)
    _add(of_line + (size - 1 - SIZE) + k, above, SIZE - k < size)


@triton.jit
def _add(places, values, mask):
    tl.store(places, tl.load(places, mask, 0.0) + values, mask)


# A ring's matrix would not fit the registers. So its sums go through ``room`` for two rings in
# memory, with barriers, since one thread reads what another has written.


@triton.jit(noinline=True)
def _slide(target, count, line, length, source, size, origin, by_target, by_source, add):
    """``target[i]`` is the sum of ``line[origin + by_target * i + by_source * k] * source[k]``."""
    tl.debug_barrier()
    for top in range(0, count, 64):
        i = top + tl.arange(0, 64)
        terms = tl.zeros((64, 32), tl.float32)
        for first in range(0, size, 32):
            k = first + tl.arange(0, 32)[None, :]
            at = origin + by_target * i[:, None] + by_source * k
            weights = tl.load(line + at, (at >= 0) & (at < length) & (k < size), 0.0)
            terms += weights * tl.load(source + k, k < size, 0.0)
        before = tl.load(target + i, i < add * count, 0.0)
        tl.store(target + i, before + tl.sum(terms, 1), i < count)
    tl.debug_barrier()


@triton.jit
def ring_sum(source, room, line, n, sign):
    """With a ``sign`` of -1, senders and receivers change places."""
    unit = tl.arange(0, source.shape[0])
    tl.store(room + unit, source, unit < n)
    _slide(room + n, n, line, 2 * n - 1, room, n, n - 1, sign, -sign, 0)
    total = tl.load(room + n + unit, unit < n, 0.0)
    tl.debug_barrier()
    return total


@triton.jit
def ring_learn(of_sum, source, room, of_line, n):
    unit = tl.arange(0, source.shape[0])
    tl.store(room + unit, of_sum, unit < n)
    tl.store(room + n + unit, source, unit < n)
    _slide(of_line, 2 * n - 1, room, n, room + n, n, 1 - n, 1, 1, 1)
