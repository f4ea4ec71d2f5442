"""What the kernels share. A field is an ``(H, W)`` block, and a ring is one with ``H = 1``."""

import triton
import triton.language as tl

RUNS, RESETS = tl.constexpr(1), tl.constexpr(2)  # the bits of a frame's timing

# So that one binary serves every call, and the one that was checked is the one that runs.
SIZES = ["fields", "channels", "kinds", "terms", "height", "width", "frames", "hold"]
SIZES += ["drives", "timed", "every", "taped", "switch"]
kernel = triton.jit(do_not_specialize=SIZES)


@triton.jit
def places(height, width, H: tl.constexpr, W: tl.constexpr):
    """Each unit's place in its field, and whether there is one."""
    row, column = tl.arange(0, H)[:, None], tl.arange(0, W)[None, :]
    return row * width + column, (row < height) & (column < width)


@triton.jit
def _matrix(matrix, size, TRANSPOSED: tl.constexpr, N: tl.constexpr):
    down, across = tl.arange(0, N)[:, None], tl.arange(0, N)[None, :]
    at = across * size + down if TRANSPOSED else down * size + across
    return tl.load(matrix + at, (down < size) & (across < size), 0.0)


@triton.jit
def spread(
    f,
    rows,
    columns,
    term,
    line,
    height,
    width,
    BACK: tl.constexpr,
    H: tl.constexpr,
    W: tl.constexpr,
):
    """One term of the lateral sum, or ``BACK`` its adjoint. A ring needs room for a ``line``."""
    columns += term * width * width
    if H == 1:  # too long for its matrix to fit, so that comes by in strips
        to = tl.arange(0, W)[None, :]
        tl.debug_barrier()
        tl.store(line + to, f, to < width)
        tl.debug_barrier()
        total = tl.zeros((1, W), tl.float32)
        for first in range(0, width, 16):
            source = first + tl.arange(0, 16)[:, None]
            at = source * width + to if BACK else to * width + source
            strip = tl.load(columns + at, (source < width) & (to < width), 0.0)
            total += tl.sum(strip * tl.load(line + source, source < width, 0.0), 0, keep_dims=True)
    else:
        left = _matrix(rows + term * height * height, height, BACK, H)
        half = tl.dot(left, f, input_precision="ieee")
        total = tl.dot(half, _matrix(columns, width, not BACK, W), input_precision="ieee")
    return total
