"""The velocity-integrating field of Sauser & Billard (2007), in six protocols.

Positions are in radians and speeds in radians a second, so that the top speed is 1.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report, panels, seeded, share

Field = Callable[..., dnf.VelocityFieldCell]
FIELDS: dict[str, Field] = {"ring": dnf.presets.velocity_ring, "torus": dnf.presets.velocity_torus}
DT, SIGMA = 0.01, 0.3


def run(report: Report, fields: dict[str, Field] = FIELDS) -> None:
    figure, axes = panels(2 * len(fields), 3)
    for row, (name, field) in enumerate(fields.items()):
        protocols = (response, changing_command, lag, tuning, locking, discrimination)
        for protocol, ax in zip(protocols, axes[6 * row :], strict=False):
            if not report.quick or name == "ring" or protocol is lag:
                protocol(report, name, partial(field, dt=DT), ax)
                ax.set_title(f"{name}: {protocol.__name__.replace('_', ' ')}")
    report.save("velocity", figure)


def wrapped(angle: Tensor) -> Tensor:
    return (angle + math.pi) % (2 * math.pi) - math.pi


def along(cell: dnf.Cell, speeds: Any) -> Tensor:
    """Velocities along the first axis."""
    return torch.as_tensor(speeds, dtype=torch.float32)[..., None] * torch.eye(cell.ndim)[0]


def times(seconds: float) -> Tensor:
    """The end of each step, ``(T, 1, 1)``."""
    return DT * torch.arange(1, round(seconds / DT) + 1).view(-1, 1, 1)


def simulate(
    cell: dnf.VelocityFieldCell,
    seconds: float,
    command: Tensor | None = None,
    stimuli: tuple[Tensor, ...] = (),
    **style: Any,
) -> tuple[Tensor, Tensor]:
    """The bump's position ``(T, B, ndim)`` and energy ``(T, B)``. Stimuli start from 0."""
    cells, state, positions, sums = cell.shape[0] / (2 * math.pi), None, [], []
    clock = times(seconds)
    commands = None if command is None else cells * command.expand(len(clock), -1, -1)
    if stimuli:
        still = sum(cell.stimulus(0 * velocity, **style) for velocity in stimuli)
        state = dnf.Recurrent(cell, round(1 / DT), check_finite=False)(still[None])[1]
    for steps in torch.arange(len(clock)).split(25):
        middle = cells * (clock[steps] - DT / 2)
        # A classical field gets the plain stimulus, without the term that leads it.
        leading = cells * (cell.sublayers > 1)
        xs = [cell.stimulus(middle * velocity, leading * velocity, **style) for velocity in stimuli]
        velocity = None if commands is None else commands[steps]
        layer = dnf.Recurrent(cell, check_finite=False)
        rates, state = layer(sum(xs) if xs else None, state, velocity=velocity)
        positions.append(dnf.decode(rates[:, :, 0], cell.ndim) / cells)
        sums.append(rates.flatten(2).sum(2))
    return torch.cat(positions), torch.cat(sums) * (cell.energy(state)[0] / sums[-1][-1, 0])


def velocities(path: Tensor) -> Tensor:
    return wrapped(path.diff(dim=0)) / DT


def response(report: Report, name: str, field: Field, ax: Any) -> None:
    """P1."""
    inverse, linear = field(), field(printed=True)
    commands = torch.cat([torch.arange(1, 10) / 10, torch.tensor([1.0, 1.5, 2.0, 3.0])])
    plain, corrected = (
        velocities(simulate(cell, 10, along(cell, commands))[0][200:]).mean(0)[:, 0]
        for cell in (linear, inverse)
    )
    mu = dnf.VelocityProjection(linear, linear).direction_gain.detach()
    constants = {"gamma": linear.response_slope, "eta": linear.stimulus_gain, "mu": mu}
    report.claim(f"{name} constants", f"The {name}'s constants", constants, None)
    gain = plain[:3] / commands[:3]
    text = f"P1, {name}: speed is within 6% of commands of 0.1 to 0.3 (ratio)"
    report.claim(f"{name} linear", text, gain, (gain - 1).abs().max() < 0.06)
    report.claim(f"{name} top", f"P1, {name}: speed tends to 1", plain.max(), plain.max() > 0.98)
    top = 9 if name == "ring" else 7
    miss = (corrected / commands - 1)[:top].abs().max()
    text = f"With the inverse curve the {name} meets commands of 0.1 to 0.{top} within 2%"
    report.claim(f"{name} inverse", text, miss, miss <= 0.02)
    ax.plot(commands, plain, "o-", label="linear")
    ax.plot(commands, corrected, ".-", label="inverse curve")
    ax.set(xlabel="command", ylabel="speed")
    ax.legend()


def changing_command(report: Report, name: str, field: Field, ax: Any) -> None:
    """P2."""
    cell, phase = field(), math.pi * times(8)
    turning = torch.cat([phase.sin(), phase.cos()], 2)[..., : cell.ndim]
    step = along(cell, [0.4]).expand_as(turning)
    command = torch.cat([0.3 * turning, 1.5 * turning, step], 1)
    actual = velocities(simulate(cell, 8, command)[0])
    swing = (actual[-400:, 0, 0] * torch.exp(-1j * (phase[-400:, 0, 0] - math.pi / 2))).mean()
    gain, delay = 2 * swing.abs() / 0.3, -swing.angle() / math.pi
    rise = DT * (1 + (actual[:, 2, 0] > 0.63 * 0.4).int().argmax())
    text = f"P2, {name}: a command with a period of 2 s is followed, about tau late"
    measured = {"gain": gain, "delay": delay, "rise time of a step": rise}
    report.claim(f"{name} follows", text, measured, abs(gain - 1) < 0.1 and 0 < delay < 0.15)
    peak = actual[-400:, 1].norm(dim=1).max()
    text = f"P2, {name}: a command of 1.5 is cut off near 1"
    report.claim(f"{name} cut off", text, peak, 0.8 < peak < 1.1)
    ax.plot(times(8)[:400, 0], command[:400, :2, 0], "k:", times(8)[:400, 0], actual[:400, :2, 0])
    ax.set(xlabel="seconds", ylabel="velocity")


def lag(report: Report, name: str, field: Field, ax: Any) -> None:
    """P3."""
    speeds = report.size([0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0], [0.25, 0.5])
    cell, classical = field(resting=0.0), field(resting=0.0, sublayers=1)
    velocity, seconds = along(cell, speeds), report.size(5, 2)

    def behind(cell: dnf.VelocityFieldCell, form: str = "multiplicative") -> Tensor:
        path = simulate(cell, seconds, stimuli=(velocity,), form=form)[0]
        return wrapped(times(seconds) * velocity - path)[-100:, :, 0].mean(0) / SIGMA

    lags = {
        "classical": behind(classical),
        "multiplicative": behind(cell),
        "linear": behind(cell, "linear"),
    }
    for form in ("multiplicative", "linear"):
        pair = [lags[form][1], lags["classical"][1]]
        text = (
            f"P3, {name}, {form} stimulus: at speed 0.5 the lag is at most a fifth of the classical"
        )
        report.claim(
            f"{name} {form} lag", f"{text} (both in sigmas)", pair, abs(pair[0]) <= pair[1] / 5
        )
    if not report.quick:
        for zoom in (0.5, 2):
            lags[f"top speed {zoom}"] = behind(field(resting=0.0, shift=zoom * cell.shift))
        at_one = [lags[key][3] for key in ("top speed 0.5", "multiplicative", "top speed 2")]
        grows = lags["multiplicative"][-1] > 2 * lags["multiplicative"][2] and at_one[0] > at_one[1]
        text = (
            f"P3, {name}: the lag grows above the top speed (at speed 1, for tops of 0.5, 1 and 2)"
        )
        report.claim(f"{name} lag grows", text, at_one, grows)
        pair = [follower_lag(each, velocity[1:2]) for each in (cell, classical)]
        text = f"P3, {name}: one field follows another with at most a fifth of the classical lag"
        report.claim(f"{name} projection", text, pair, abs(pair[0]) <= pair[1] / 5)
    for label, values in lags.items():
        ax.plot(speeds, values, "o-", label=label, markersize=3)
    ax.set(xlabel="stimulus speed", ylabel="lag / sigma")
    ax.legend(fontsize="x-small")


@torch.no_grad()
def follower_lag(cell: dnf.VelocityFieldCell, velocity: Tensor) -> float:
    project, cells = dnf.VelocityProjection(cell, cell), cell.shape[0] / (2 * math.pi)
    a = b = cell.initial_state()
    for time in times(3):
        x = cell.stimulus(
            cells * (time - DT / 2) * velocity, cells * velocity * (cell.sublayers > 1)
        )
        leader, moved = cell(x, a)
        follower, b = cell((project(a) + project(moved)) / 2, b)
        a = moved
    return float(wrapped((dnf.decode(leader) - dnf.decode(follower)) / cells)[0, 0, 0]) / SIGMA


def pairs(cell: dnf.Cell, first: Tensor, second: Tensor) -> list[Tensor]:
    return [along(cell, speeds) for speeds in torch.cartesian_prod(first, second).T]


def tuning(report: Report, name: str, field: Field, ax: Any) -> None:
    """P4."""
    cell, commands = field(), torch.tensor([0.0, 0.25, 0.5])
    speeds = torch.linspace(-1.5, 1.5, report.size(61 if name == "ring" else 13, 13))
    command, stimulus = pairs(cell, commands, speeds)
    for amplitude in (1.0, 0.1):
        energy = simulate(cell, 5, command, (stimulus,), amplitude=amplitude)[1]
        energy = energy[200:].mean(0).view(len(commands), -1)
        best = speeds[energy.argmax(1)].round(decimals=3)
        text = f"P4, {name}, stimulus height {amplitude:g}: energy peaks at the commanded speed"
        holds = (best - commands).abs().max() < 0.06
        report.claim(f"{name} tuning {amplitude:g}", f"{text} (0, 0.25, 0.5)", best, holds)
    ax.plot(speeds, energy.T, label=[f"command {value}" for value in commands.tolist()])
    ax.set(xlabel="stimulus speed", ylabel="energy")
    ax.legend(fontsize="x-small")


def locking(report: Report, name: str, field: Field, ax: Any) -> None:
    """P5."""
    cell, fine, seconds = field(), name == "ring" and not report.quick, report.size(20, 10)
    commands, speeds = (
        torch.linspace(0, 0.6, 7 if fine else 2),
        torch.linspace(-1, 1, 21 if fine else 11),
    )
    command, stimulus = pairs(cell, commands, speeds)
    locked = {}
    for ratio in (1, 5, 20):
        path = simulate(cell, seconds, command, (stimulus,), amplitude=1 / ratio)[0]
        gap = wrapped(times(seconds) * stimulus - path).norm(dim=2)
        locked[ratio] = gap[len(gap) // 2 :].amax(0) < 2 * SIGMA
    shares = {ratio: share(outcomes) for ratio, outcomes in locked.items()}
    text = (
        f"P5, {name}: a strong stimulus takes control, a weak one does not (share locked, by h0/h1)"
    )
    report.claim(f"{name} locking", text, shares, shares[1] > 0.9 and 0 < shares[20] < 0.3)
    count = torch.stack(list(locked.values())).sum(0).view(len(commands), -1)
    ax.pcolormesh(speeds, commands, count, cmap="Blues", vmin=0, vmax=3)
    ax.set(xlabel="stimulus speed (darker: weaker ones lock)", ylabel="command")


def discrimination(report: Report, name: str, field: Field, ax: Any) -> None:
    """P6."""
    if name == "ring":
        step = report.size(0.25, 0.5)
        ours, other = pairs(field(), torch.arange(0, 2.1, step), torch.arange(-2, 2.1, step))
    else:
        ours, other = torch.rand(2, 40, 2, generator=seeded(0)) - 0.5
    apart = (ours - other).abs().amax(1)
    ours, other, apart = (values[apart >= 0.25] for values in (ours, other, apart))
    decision, items = (math.pi / apart / DT).long() - 1, torch.arange(len(apart))
    time, slow = times(13)[decision, 0], ours.norm(dim=1) < 1
    for label, cell, amplitude in (
        ("as printed", field(printed=True), 1.0),
        ("calibrated", field(), 0.2),
    ):
        at = simulate(cell, 13, ours, (ours, other), amplitude=amplitude)[0][decision, items]
        correct = wrapped(at - time * ours).norm(dim=1) < wrapped(at - time * other).norm(dim=1)
        text = (
            f"P6, {name}, {label}: below the top speed, the stimulus that moves as commanded wins"
        )
        report.claim(f"{name} {label}", text, share(correct[slow]), correct[slow].all())
    if name == "ring":
        text = "P6, ring: above the top speed it sometimes loses (share won)"
        report.claim("ring fast", text, share(correct[~slow]), not correct[~slow].all())
    ax.scatter(other[:, 0], ours[:, 0], c=["C0" if won else "C3" for won in correct])
    ax.set(xlabel="the other's speed (red: it wins)", ylabel="commanded speed")
