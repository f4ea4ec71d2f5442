"""The cells of ``equations`` as jitted JAX scans, with FFTs or with circulant matrices.

Each model takes the parameters by name and a way to convolve. It returns its first state, a
function from a state to the rate, and one from the state, that rate and an input to the next state.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from torch import Tensor


class Space:
    """A ring or a square torus. Taps are in the FFT's order, with offset 0 first."""

    def __init__(self, shape: tuple[int, ...], form: str) -> None:
        self.shape, self.form, self.axes = shape, form, tuple(range(-len(shape), 0))
        side = shape[0]
        self.offsets = (jnp.arange(side) + (side - 1) // 2) % side - (side - 1) // 2
        self._differences = (jnp.arange(side)[:, None] - jnp.arange(side)) % side

    def bell(self, p: Any, name: str, radius: int | None = None) -> list[Any]:
        """A normalized Gaussian, as a profile for each axis."""
        line = jnp.exp(-0.5 * (self.offsets / jnp.exp(p[f"{name}.log_sigma"])) ** 2)
        line = line if radius is None else line * (jnp.abs(self.offsets) <= radius)
        line = jnp.where(line > 1e-18, line, 0) / line.sum()  # no denormals
        return [p[f"{name}.amplitude"] * line, *[line] * (len(self.shape) - 1)]

    def taps(self, *terms: list[Any]) -> Any:
        return sum(reduce(jnp.outer, term) for term in terms)

    def kernel(self, *terms: list[Any]) -> Callable[[Any], Any]:
        """A sum of separable terms."""
        if self.form == "FFT" or len(self.shape) == 1:
            return self.dense(self.taps(*terms))
        pairs = [[line[self._differences] for line in term] for term in terms]
        rows, columns = (jnp.stack(each) for each in zip(*pairs, strict=True))
        return lambda f: jnp.einsum(
            "tij,bctjl->bcil", rows, jnp.einsum("bcjk,tlk->bctjl", f, columns)
        )

    def dense(self, taps: Any) -> Callable[[Any], Any]:
        """On a sheet, taps that are not separable take the FFT in either form."""
        if self.form != "FFT" and len(self.shape) == 1:
            matrix = taps[self._differences].T
            return lambda f: f @ matrix
        spectrum, axes = jnp.fft.rfftn(taps), self.axes
        return lambda f: jnp.fft.irfftn(jnp.fft.rfftn(f, axes=axes) * spectrum, self.shape, axes)

    def total(self, f: Any) -> Any:
        return f.sum(self.axes, keepdims=True)


def negated(term: list[Any]) -> list[Any]:
    return [-term[0], *term[1:]]


def sigmoid_of(p: Any) -> Callable[[Any], Any]:
    return lambda state: jax.nn.sigmoid(jnp.exp(p["rate.log_slope"]) * state[0])


def depression(p: Any, space: Space) -> Any:
    lateral = space.kernel(space.bell(p, "kernel"))

    def step(state: Any, rate: Any, drive: Any) -> Any:
        u, used = state
        released = (1 - used) * rate
        du, dv = -u + drive + lateral(released), 0.05 * released - used / 50
        return u + p["gain"] * du, used + p["dt"] * dv

    return (p["resting"], 0.0), sigmoid_of(p), step


def shunting(p: Any, space: Space) -> Any:
    lateral = space.kernel(space.bell(p, "kernel"))

    def step(state: Any, rate: Any, drive: Any) -> Any:
        (u,) = state
        return (u + p["gain"] * (-u + (1 - u) * (drive + lateral(rate))),)

    return (p["resting"],), sigmoid_of(p), step


def wilson_cowan(p: Any, space: Space) -> Any:
    names = "kernel", "i_to_e", "e_to_i", "i_to_i"
    ee, ie, ei, ii = (space.kernel(space.bell(p, name)) for name in names)

    def step(state: Any, rate: Any, drive: Any) -> Any:
        e, i = state
        to_e, to_i = jax.nn.sigmoid(ee(e) - ie(i) + drive), jax.nn.sigmoid(ei(e) - ii(i))
        return e + p["gain"] * (-e + (1 - e) * to_e), i + p["gain"] / 2 * (-i + (1 - i) * to_i)

    return (p["resting"], 0.0), lambda state: state[0], step


def divisive(p: Any, space: Space) -> Any:
    lateral = space.kernel(space.bell(p, "kernel"))

    def step(state: Any, rate: Any, drive: Any) -> Any:
        (u,), square = state, rate**2
        return (u + p["gain"] * (-u + drive + lateral(square / (1 + 0.05 * space.total(square)))),)

    return (p["resting"],), lambda state: jax.nn.relu(state[0]), step


def tanh_rate(p: Any, space: Space) -> Any:
    near, far = (space.bell(p, f"kernel.terms.{k}") for k in (0, 1))
    lateral = space.kernel(near, negated(far))

    def step(state: Any, rate: Any, drive: Any) -> Any:
        return (state[0] + p["gain"] * (drive - state[0] + lateral(rate)),)

    return (p["resting"],), lambda state: jnp.tanh(state[0]), step


def binp(p: Any, space: Space) -> Any:
    near, far = (space.kernel(space.bell(p, name)) for name in ("kernel", "inhibition"))

    def ramp(state: Any) -> Any:
        z = jnp.exp(p["rate.log_slope"]) * (state[0] - 0.4)
        return jnp.where(z <= 0, 0, jnp.where(z >= 1, 1, z))

    def step(state: Any, rate: Any, drive: Any) -> Any:
        (u, v), i, inhibited = state, jnp.clip(drive, 0, 1), far(rate)
        e = jnp.minimum(2.4 * near(rate), 0.8)
        inhibited = jnp.minimum(jnp.minimum(2 * inhibited, 0.15 + 0.14 * inhibited), 1)
        g1 = jnp.where(i > 0.45, 0.18 - 0.18 * i, jnp.where(i > 0.3, 2.5 - 5.33 * i, 1 - 0.33 * i))
        g2 = jnp.where(v > 0.8, 0.5 + 0.5 * v, jnp.where(v > 0.6, 3.5 * v - 1.9, 0.33 * v))
        h = jnp.where(e > 0.2, 0.62 * e - 0.175, 0.215 * e - 0.095)
        h = jnp.where(e > 0.3, 0.014 * e + 0.005, h)
        du = drive + p["excitation_gain"] * e - p["inhibition_gain"] * inhibited
        du = du - p["back_inhibition"] * g1 * g2
        return jnp.clip(u + p["gain"] * du, 0, 1), jnp.clip(v + p["dt"] * h, 0, 1)

    return (p["resting"], 0.0), ramp, step


def local_inhibition(p: Any, space: Space) -> Any:
    near, far = (space.bell(p, f"kernel.terms.{k}", radius=6) for k in (0, 1))
    whole = space.kernel(near, negated(far))
    excitation = space.dense(jax.nn.relu(space.taps(near, negated(far))))

    def step(state: Any, rate: Any, drive: Any) -> Any:
        (u,) = state
        return (jnp.clip(u + p["gain"] * (drive - u + whole(rate) + excitation(u - rate)), -1, 1),)

    return (0.0,), lambda state: jax.nn.relu(state[0]), step


def velocity(p: Any, space: Space) -> Any:
    """With rk4, and with no command. The sublayers are on axis 2."""
    ndim, amplitude, radian = len(space.shape), p["kernel.amplitude"], 2 * jnp.pi / space.shape[0]
    kappa, angle = (radian * jnp.exp(p["kernel.log_sigma"])) ** -2, radian * space.offsets
    floor, bell = jnp.exp(-2 * kappa), jnp.exp(kappa * (jnp.cos(angle) - 1))
    curves = (bell - floor) / (1 - floor), -kappa * radian * jnp.sin(angle) * bell / (1 - floor)
    kernels = []
    for axis in range(-1, ndim):
        first, *others = (curves[axis == each] for each in range(ndim))
        scale = amplitude if axis < 0 else -p["shift"] * amplitude
        kernels.append(space.kernel([scale * first, *others]))
    mix = jnp.pad(p["directions"], ((0, 0), (1, 0)), constant_values=1)

    def slope(drive: Any, u: Any) -> Any:
        moments = jnp.einsum("sm,bcs...->mbc...", mix, jax.nn.relu(u))
        shared = sum(kernel(moment) for kernel, moment in zip(kernels, moments, strict=True))
        shared = shared - amplitude * space.total(moments[0])
        return p["gain"] * (drive[:, :, None] - u + shared[:, :, None])

    def step(state: Any, rate: Any, drive: Any) -> Any:
        (u,), at = state, partial(slope, drive)
        k1 = at(u)
        k2 = at(u + k1 / 2)
        k3 = at(u + k2 / 2)
        return (u + (k1 + 2 * (k2 + k3) + at(u + k3)) / 6,)

    first = jnp.repeat(p["bump"][:, None], len(mix), 1)
    return (first,), lambda state: jax.nn.relu(state[0]).sum(2), step


MODELS = {
    "Depression": depression,
    "Shunting": shunting,
    "Wilson–Cowan": wilson_cowan,
    "Divisive": divisive,
    "Tanh rate": tanh_rate,
    "BINP": binp,
    "Local inhibition": local_inhibition,
    "Velocity": velocity,
}


def gradients(name: str, cell: Any, xs: Tensor, form: str) -> Callable[[], Any]:
    """Those of the input and then of each parameter. The kernels are built inside the timing."""
    names, space = [key for key, _ in cell.named_parameters()], Space(tuple(xs.shape[3:]), form)
    buffers = {key: jnp.asarray(value.numpy()) for key, value in cell.named_buffers()}

    def loss(xs: Any, *values: Any) -> Any:
        p = buffers | dict(zip(names, values, strict=True))
        first, rate_of, step = MODELS[name](p | {"gain": p["dt"] / jnp.exp(p["log_tau"])}, space)
        shape = cell.initial_state(like).u.shape

        def frame(carried: Any, x: Any) -> Any:
            state = step(*carried, x + p["resting"])
            return (state, rate := rate_of(state)), rate

        state = tuple(jnp.zeros(shape) + variable for variable in first)
        return jnp.square(jax.lax.scan(frame, (state, rate_of(state)), xs)[1]).sum()

    like, given = xs[0], [jnp.asarray(t.numpy(force=True)) for t in (xs, *cell.parameters())]
    run = jax.jit(jax.value_and_grad(loss, tuple(range(len(given)))))
    return lambda: jax.block_until_ready(run(*given))[1]
