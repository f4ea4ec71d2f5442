"""The same field, written the ways that people write it without torchdnf.

Each takes centered taps and an input, and returns a function from a number of steps to ``u``.
Kernels and spectra are prepared outside the timing, which torchdnf's are not.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

Loop = Callable[[int], Any]
RESTING, DT = -0.1, 0.1


def _euler(lateral: Callable[[Tensor], Tensor], x: Tensor, sigmoid: bool) -> Loop:
    def run(steps: int) -> Tensor:
        u, drive = torch.full_like(x, RESTING), x + RESTING
        for _ in range(steps):
            u = torch.lerp(u, drive + lateral(torch.sigmoid(4 * u) if sigmoid else u.relu()), DT)
        return u

    return run


def conv_loop(taps: Tensor, x: Tensor, sigmoid: bool) -> Loop:
    padding = [side for n in reversed(taps.shape) for side in (n // 2, (n - 1) // 2)]
    weight = taps.flip(0, 1)[None, None]
    return _euler(lambda f: F.conv2d(F.pad(f, padding, "circular"), weight), x, sigmoid)


def _spectrum(taps: Tensor) -> Tensor:
    return torch.fft.rfftn(
        taps.roll([-((n - 1) // 2) for n in taps.shape], tuple(range(taps.ndim)))
    )


def fft_loop(taps: Tensor, x: Tensor, sigmoid: bool) -> Loop:
    spectrum, axes = _spectrum(taps), tuple(range(2, x.ndim))
    return _euler(
        lambda f: torch.fft.irfftn(torch.fft.rfftn(f, dim=axes) * spectrum, taps.shape, axes),
        x,
        sigmoid,
    )


def jax_loop(taps: Tensor, x: Tensor, sigmoid: bool) -> Loop:
    import jax
    import jax.numpy as jnp

    axes = tuple(range(2, x.ndim))

    @jax.jit
    def run(spectrum: Any, drive: Any, steps: int) -> Any:
        def step(_: int, u: Any) -> Any:
            f = jnp.fft.rfftn(jax.nn.sigmoid(4 * u) if sigmoid else jnp.maximum(u, 0), axes=axes)
            return u + DT * (drive - u + jnp.fft.irfftn(f * spectrum, taps.shape, axes))

        return jax.lax.fori_loop(0, steps, step, jnp.full_like(drive, RESTING))

    spectrum, drive = (jnp.asarray(t.cpu().numpy()) for t in (_spectrum(taps), x + RESTING))
    return lambda steps: run(spectrum, drive, steps).block_until_ready()


def _circulants(cell: Any, x: Tensor) -> list[tuple[Tensor, ...]]:
    """For a difference of two Gaussians: one matrix on a ring, and a pair for each on a square."""
    side = x.shape[-1]
    index = (torch.arange(side)[:, None] - torch.arange(side) + (side - 1) // 2) % side
    terms = zip(cell.kernel.terms, cell.kernel.signs, strict=True)
    pairs = [(sign * term.taps((side,))[0][index], term.amplitude) for term, sign in terms]
    if x.ndim == 3:
        return [(sum(left for left, _ in pairs),)]
    return [(left, left / amplitude.abs() * left.sign()) for left, amplitude in pairs]


def matrix_loop(cell: Any, x: Tensor, sigmoid: bool) -> Loop:
    matrices = _circulants(cell, x)
    if x.ndim == 3:
        return _euler(lambda f: f @ matrices[0][0], x, sigmoid)
    (near, near_across), (far, far_across) = matrices
    return _euler(lambda f: near @ f @ near_across + far @ f @ far_across, x, sigmoid)


def jax_matrix_loop(cell: Any, x: Tensor, sigmoid: bool) -> Loop:
    import jax
    import jax.numpy as jnp

    @jax.jit
    def run(matrices: Any, drive: Any, steps: int) -> Any:
        def step(_: int, u: Any) -> Any:
            f = jax.nn.sigmoid(4 * u) if sigmoid else jnp.maximum(u, 0)
            lateral = f @ matrices[0][0] if x.ndim == 3 else sum(a @ f @ b for a, b in matrices)
            return u + DT * (drive - u + lateral)

        return jax.lax.fori_loop(0, steps, step, jnp.full_like(drive, RESTING))

    given = jax.tree.map(
        lambda t: jnp.asarray(t.cpu().numpy()), (_circulants(cell, x), x + RESTING)
    )
    return lambda steps: run(*given, steps).block_until_ready()


def jax_gradients(cell: Any, xs: Tensor, steps: int, form: str) -> Callable[[], Any]:
    """For a default ``FieldCell`` with channels: those of the input and then of each parameter.

    The kernel is built inside the timing here, since its gradient is wanted.
    """
    import jax
    import jax.numpy as jnp

    shape, dt = xs.shape[3:], float(cell.dt)
    axes, names = tuple(range(2, 2 + len(shape))), [name for name, _ in cell.named_parameters()]

    def loss(xs: Any, *values: Any) -> Any:
        named = zip(names, values, strict=True)
        p = {
            name.removeprefix("kernel.terms."): v.reshape(-1, *[1] * len(shape))
            for name, v in named
        }
        offsets = (jnp.arange(shape[0]) + shape[0] // 2) % shape[0] - shape[0] // 2
        bell = jnp.exp(-0.5 * (offsets / jnp.exp(p["0.log_sigma"]).reshape(-1, 1)) ** 2)
        bell = jnp.where(bell > 1e-18, bell, 0) / bell.sum(1, keepdims=True)  # no denormals
        matrix = bell[:, (jnp.arange(shape[0])[:, None] - jnp.arange(shape[0])) % shape[0]]
        taps = bell if len(shape) == 1 else bell[:, :, None] * bell[:, None]
        spectrum = jnp.fft.rfftn(taps, axes=tuple(range(1, taps.ndim)))
        gain, slope = dt / jnp.exp(p["log_tau"]), jnp.exp(p["rate.log_slope"])

        def near(f: Any) -> Any:
            if form == "FFT":
                return jnp.fft.irfftn(jnp.fft.rfftn(f, axes=axes) * spectrum, shape, axes)
            if len(shape) == 1:
                return jnp.einsum("cij,bcj->bci", matrix, f)
            return jnp.einsum("cij,bcjl->bcil", matrix, jnp.einsum("bcjk,clk->bcjl", f, matrix))

        def frame(carried: Any, x: Any) -> Any:
            def step(carried: Any, _: None) -> Any:
                u, f = carried
                lateral = p["0.amplitude"] * near(f) + p["1.amplitude"] * f.sum(axes, keepdims=True)
                u = u + gain * (x + p["resting"] - u + lateral)
                return (u, jax.nn.sigmoid(slope * u)), None

            carried = (
                step(carried, None) if steps == 1 else jax.lax.scan(step, carried, length=steps)
            )[0]
            return carried, carried[1]

        rest = jnp.zeros(xs.shape[1:]) + p["resting"]
        return jnp.square(jax.lax.scan(frame, (rest, jax.nn.sigmoid(slope * rest)), xs)[1]).sum()

    given = [jnp.asarray(t.numpy(force=True)) for t in (xs, *cell.parameters())]
    run = jax.jit(jax.value_and_grad(loss, tuple(range(len(given)))))
    return lambda: jax.block_until_ready(run(*given))[1]


def step_by_hand(cell: Any, x: Tensor, u: Tensor, form: str) -> Callable[[], tuple[Tensor, Tensor]]:
    """One step of a default ``FieldCell`` on a square, in as few operations as we could find."""
    near, far = cell.kernel.terms
    side, spectrum = x.shape[-1], _spectrum(cell.kernel.taps(x.shape[2:])[0])
    index = (torch.arange(side)[:, None] - torch.arange(side) + (side - 1) // 2) % side
    left = near.taps((side,))[0][index]
    right, inhibition = left / near.amplitude, far.amplitude.detach()
    slope, resting, dt = cell.rate.slope, cell.resting.detach(), float(cell.dt)

    def step() -> tuple[Tensor, Tensor]:
        f = torch.sigmoid(slope * u)
        if form == "FFT":
            goal = torch.fft.irfft2(torch.fft.rfft2(f) * spectrum, (side, side)) + resting
        else:
            goal = left @ f @ right + torch.addcmul(resting, inhibition, f.sum((2, 3), True))
        new = torch.lerp(u, goal + x, dt)
        return torch.sigmoid(slope * new), new

    return step


def canns_loop(side: int, mode: str) -> Loop:
    """Its own model, with divisive inhibition and one Gaussian, so only the time compares."""
    import brainpy.math as bm
    from canns.models.basic import CANN2D

    bm.set_dt(DT)
    model = CANN2D(length=side)
    model.x = bm.linspace(-bm.pi, bm.pi, side, endpoint=False)  # which its FFT mode needs
    model.conn_mat = model.make_conn()
    model.set_accl_mode(mode)
    x = model.get_stimulus_by_pos([0.0, 0.0])

    @functools.partial(bm.jit, static_argnums=0)
    def run(steps: int) -> Any:
        bm.for_loop(lambda _: model.update(x), bm.arange(steps), progress_bar=False)
        return model.u.value

    return lambda steps: np.asarray(run(steps))


def dense_asynchronous(taps: Tensor, x: Tensor) -> Loop:
    """Each unit in random order takes a dot product with all others, compiled and vectorized."""
    import numba

    @numba.njit(fastmath=True)
    def run(weights: np.ndarray, drive: np.ndarray, steps: int) -> np.ndarray:
        u = np.full_like(drive, RESTING)
        f = np.maximum(u, np.float32(0))
        for _ in range(steps):
            for i in np.random.permutation(len(u)):
                total = np.float32(0)
                for j in range(len(u)):
                    total += weights[i, j] * f[j]
                u[i] += DT * (drive[i] - u[i] + total)
                f[i] = max(u[i], 0)
        return u

    n = len(taps)
    index = (torch.arange(n)[:, None] - torch.arange(n) + (n - 1) // 2) % n
    weights = taps[index[:, None, :, None], index[None, :, None, :]].reshape(n * n, -1).numpy()
    return functools.partial(run, weights, (x + RESTING).flatten().numpy())
