"""Lateral sums within a kernel, for one field. They work in tiles, so any size fits the registers.

Each function takes pointers, and ends with a barrier: one thread may read what another has written.
A ``..._back`` takes the gradient of a sum, and gives that of its source. A ``..._learn`` adds to
the gradient of the weights.
"""

import triton
import triton.language as tl

__all__ = ["ring_back", "ring_learn", "ring_sum", "sheet_back", "sheet_learn", "sheet_sum"]


@triton.jit(noinline=True)
def _product(
    target, left, right, rows, columns, inner, left_row, left_k, right_k, right_column, add
):
    """A product of matrices with any strides. With ``add`` it is added to the target."""
    for top in range(0, rows, 32):
        row = top + tl.arange(0, 32)[:, None]
        for side in range(0, columns, 32):
            column = side + tl.arange(0, 32)[None, :]
            place, inside = target + row * columns + column, (row < rows) & (column < columns)
            total = tl.load(place, inside & (row < add * rows), 0.0)
            for first in range(0, inner, 16):
                across, down = first + tl.arange(0, 16)[None, :], first + tl.arange(0, 16)[:, None]
                a = tl.load(
                    left + row * left_row + across * left_k, (row < rows) & (across < inner), 0.0
                )
                b = tl.load(
                    right + down * right_k + column * right_column,
                    (down < inner) & (column < columns),
                    0.0,
                )
                total = tl.dot(a, b, total, input_precision="ieee")
            tl.store(place, total, inside)
    tl.debug_barrier()


@triton.jit
def sheet_sum(target, source, spare, rows, columns, terms, h, w):
    """``rows @ source @ columns.T``, summed over the terms, for a sheet of ``h`` by ``w``."""
    for term in range(terms):
        _product(spare, source, columns + term * w * w, h, w, w, w, 1, 1, w, 0)
        _product(target, rows + term * h * h, spare, h, w, h, h, 1, w, 1, term)


@triton.jit
def sheet_back(target, of_sum, spare, rows, columns, terms, h, w):
    for term in range(terms):
        _product(spare, of_sum, columns + term * w * w, h, w, w, w, 1, w, 1, 0)
        _product(target, rows + term * h * h, spare, h, w, h, 1, h, w, 1, term)


@triton.jit
def sheet_learn(of_rows, of_columns, of_sum, source, spare, rows, columns, terms, h, w):
    for term in range(terms):
        _product(spare, source, columns + term * w * w, h, w, w, w, 1, 1, w, 0)
        _product(of_rows + term * h * h, of_sum, spare, h, h, w, w, 1, 1, w, 1)
        _product(spare, rows + term * h * h, source, h, w, h, h, 1, w, 1, 0)
        _product(of_columns + term * w * w, of_sum, spare, w, w, h, 1, w, w, 1, 1)


@triton.jit(noinline=True)
def _slide(target, count, line, length, source, size, origin, by_target, by_source, add):
    """``target[i]`` is the sum of ``line[origin + by_target * i + by_source * k] * source[k]``."""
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
def ring_sum(target, source, line, n):
    """``line`` has the weight for each difference of two places, from ``1 - n`` to ``n - 1``."""
    _slide(target, n, line, 2 * n - 1, source, n, n - 1, 1, -1, 0)


@triton.jit
def ring_back(target, of_sum, line, n):
    _slide(target, n, line, 2 * n - 1, of_sum, n, n - 1, -1, 1, 0)


@triton.jit
def ring_learn(of_line, of_sum, source, line, n):
    _slide(of_line, 2 * n - 1, of_sum, n, source, n, 1 - n, 1, 1, 1)
