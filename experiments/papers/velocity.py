"""The velocity-integrating field of Sauser & Billard (2007), protocol by protocol.

Positions are in radians and speeds in radians a second, so that the top speed is 1.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import Measure, Report, panels, seeded, share
from experiments.tables import percent

Field = Callable[..., dnf.VelocityFieldCell]
FIELDS: dict[str, Field] = {"Ring": dnf.presets.velocity_ring, "Torus": dnf.presets.velocity_torus}
DT, SIGMA = 0.01, 0.3
# From ``search``: under a weak, wide kernel one sublayer of the torus silences its neighbors.
SHALLOW = {"amplitude": 0.0142, "sigma": 4.01}
# The paper's recipe for mu leaves a lag on the torus, which this value removes.
TORUS_MU = 2.6


def run(report: Report, fields: dict[str, Field] = FIELDS) -> None:
    figure, axes = panels(2 * len(fields), 3)
    for row, (name, field) in enumerate(fields.items()):
        protocols = (response, changing_command, lag, tuning, locking, discrimination)
        for protocol, ax in zip(protocols, axes[6 * row :], strict=False):
            if not report.quick or name == "Ring" or protocol is lag:
                protocol(report, name, partial(field, dt=DT), ax)
                ax.set_title(f"{name}: {protocol.__name__.replace('_', ' ')}")
    report.save("velocity", figure)
    for name, field in fields.items():
        if not report.quick or name == "Ring":
            imagery(report, name, field(dt=DT))
    if "Ring" in fields:
        selection_in_time(report, partial(fields["Ring"], dt=DT))
    if "Torus" in fields and not report.quick:
        selection_in_space(report, fields["Torus"](dt=DT))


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


def speed_of(cell: dnf.VelocityFieldCell, commands: Any) -> Tensor:
    """``(commands, C)``, over the last 4 s of 10. It is NaN if no bump is left by then."""
    velocity = along(cell, commands)[:, None] * cell.top_speed[:, None]
    rates = dnf.Recurrent(cell, 10)(velocity=velocity.expand(100, -1, -1, -1))[0][-41:]
    moves = wrapped(dnf.decode(rates, cell.ndim)[..., 0].diff(dim=0) * 2 * math.pi / cell.shape[0])
    lowest, highest = rates[-1].flatten(2).aminmax(dim=2)
    return torch.where(lowest < highest / 2, moves.mean(0) / (10 * DT), torch.nan)


def response(report: Report, name: str, field: Field, ax: Any) -> None:
    inverse, linear = field(), field(printed=True)
    commands = torch.tensor([0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 1.5, 3.0, 15.0])
    plain, corrected = (speed_of(cell, commands)[:, 0] for cell in (linear, inverse))
    mu = dnf.VelocityProjection(linear, linear).direction_gain.detach()
    constants = {"γ": linear.response_slope, "η": linear.stimulus_gain, "μ": mu}
    report.table("constants", "Constant").column(name, constants, ".2f")
    columns, other = {f"{name}, linear": plain, name: corrected}, plain
    if name == "Torus":
        columns["Torus, retuned"] = other = speed_of(field(printed=True, **SHALLOW), commands)[:, 0]
    table = report.table("speeds", "Speed at a command of")
    for column, speeds in columns.items():
        for command, speed in zip(commands, speeds, strict=True):
            table.put(f"{command:g}", column, "no bump" if speed.isnan() else speed, ".3f")

    claim, below = partial(report.claim, subject=name), Measure("See below")
    near = [(speeds[:3] / commands[:3] - 1).abs().max() < 0.06 for speeds in (plain, other)]
    text = "Small commands are met by a linear rule (Fig. 4)"
    claim("linear", text, near[0], below, retuned=near[1])
    text = "Under large ones the speed tends to λ/τ (Fig. 4)"
    claim("top", text, plain[-1] > 0.98, below, retuned=other[-1] > 0.98)
    ax.plot(commands[:-1], plain[:-1], "o-", label="linear")
    ax.plot(commands[:-1], corrected[:-1], ".-", label="inverse curve")
    ax.set(xlabel="command", ylabel="speed")
    ax.legend()


def changing_command(report: Report, name: str, field: Field, ax: Any) -> None:
    cell, phase = field(), math.pi * times(8)
    turning = torch.cat([phase.sin(), phase.cos()], 2)[..., : cell.ndim]
    command = torch.cat([0.3 * turning, 1.5 * turning], 1)
    actual = velocities(simulate(cell, 8, command)[0])
    swing = (actual[-400:, 0, 0] * torch.exp(-1j * (phase[-400:, 0, 0] - math.pi / 2))).mean()
    gain, delay = 2 * swing.abs() / 0.3, -swing.angle() / math.pi
    text, holds = "A changing command is followed (Figs. 5 and 6)", abs(gain - 1) < 0.1
    measure = Measure("Delay, in seconds", delay, ".2f")
    report.claim("follows", text, holds and 0 < delay < 0.15, measure, subject=name)
    peak = actual[-400:, 1].norm(dim=1).max()
    text, measure = "A fast one is cut off (Fig. 5)", Measure("Highest speed", peak, ".2f")
    report.claim("cut off", text, 0.8 < peak < 1.1, measure, subject=name)
    ax.plot(times(8)[:400, 0], command[:400, :2, 0], "k:", times(8)[:400, 0], actual[:400, :2, 0])
    ax.set(xlabel="seconds", ylabel="velocity")


def lag(report: Report, name: str, field: Field, ax: Any) -> None:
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
    table, claim = report.table("lags", "Lag at speed 0.5"), partial(report.claim, subject=name)
    below, plain = Measure("See below"), f"{name}, classical"
    for form in ("multiplicative", "linear"):
        table.row(
            f"Behind a {form} stimulus", {name: lags[form][1], plain: lags["classical"][1]}, ".3f"
        )
    worst = max(abs(lags[form][1]) for form in ("multiplicative", "linear"))
    text = "A stimulus is followed with almost no lag (Fig. 7a, b)"
    claim("lag", text, worst <= lags["classical"][1] / 5, below)
    if not report.quick:
        for zoom in (0.5, 2):
            lags[f"top speed {zoom}"] = behind(field(resting=0.0, shift=zoom * cell.shift))
        own = lags["multiplicative"]
        grows = own[-1] > 2 * own[2] and lags["top speed 0.5"][3] > own[3]
        text = "The lag grows above the top speed (Fig. 7)"
        claim("lag grows", text, grows, Measure("Lag at speed 3", own[-1], ".2f"))
        ours, theirs = (follower_lag(each, velocity[1:2]) for each in (cell, classical))
        table.row("Behind another field", {name: ours, plain: theirs}, ".3f")
        other = ours
        if name == "Torus":
            other = follower_lag(cell, velocity[1:2], TORUS_MU)
            table.put(f"The same with μ = {TORUS_MU}", name, other, ".3f")
        text = "Another field is followed with almost no lag (Fig. 7c)"
        claim("projection", text, abs(ours) <= theirs / 5, below, retuned=abs(other) <= theirs / 5)
    for label, values in lags.items():
        ax.plot(speeds, values, "o-", label=label, markersize=3)
    ax.set(xlabel="stimulus speed", ylabel="lag / sigma")
    ax.legend(fontsize="x-small")


@torch.no_grad()
def follower_lag(cell: dnf.VelocityFieldCell, velocity: Tensor, mu: float | None = None) -> float:
    project, cells = dnf.VelocityProjection(cell, cell), cell.shape[0] / (2 * math.pi)
    if mu is not None:
        project.direction_gain.fill_(mu)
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
    cell, commands = field(), torch.tensor([0.0, 0.25, 0.5])
    speeds = torch.linspace(-1.5, 1.5, report.size(61 if name == "Ring" else 13, 13))
    command, stimulus = pairs(cell, commands, speeds)
    table, met = report.table("tuning", "Preferred speed at a command of"), []
    for amplitude in (1.0, 0.1):
        energy = simulate(cell, 5, command, (stimulus,), amplitude=amplitude)[1]
        energy = energy[200:].mean(0).view(len(commands), -1)
        best = speeds[energy.argmax(1)].round(decimals=3)
        cells = {f"{command:g}": speed for command, speed in zip(commands, best, strict=True)}
        table.column(f"{name}, h₁ = {amplitude:g}", cells, ".2f")
        met.append((best - commands).abs().max() < 0.06)
    text = "The response is greatest to a stimulus that moves as commanded (Fig. 8)"
    report.claim("tuning", text, met[0], Measure("See below"), retuned=met[1], subject=name)
    ax.plot(speeds, energy.T, label=[f"command {value}" for value in commands.tolist()])
    ax.set(xlabel="stimulus speed", ylabel="energy")
    ax.legend(fontsize="x-small")


def locking(report: Report, name: str, field: Field, ax: Any) -> None:
    cell, fine, seconds = field(), name == "Ring" and not report.quick, report.size(20, 10)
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
    text = "A strong stimulus takes control, and a weak one does not (Fig. 9)"
    measure = Measure("Runs that lock at h₀/h₁ = 20", shares[20], percent)
    report.claim("locking", text, shares[1] > 0.9 and 0 < shares[20] < 0.3, measure, subject=name)
    count = torch.stack(list(locked.values())).sum(0).view(len(commands), -1)
    ax.pcolormesh(speeds, commands, count, cmap="Blues", vmin=0, vmax=3)
    ax.set(xlabel="stimulus speed (darker: weaker ones lock)", ylabel="command")


def imagery(report: Report, name: str, cell: dnf.VelocityFieldCell) -> None:
    """The stimulus moves against the command, while the resting level rises and falls again."""
    cells = cell.shape[0] / (2 * math.pi)
    command = cells * along(cell, [0.5])
    stimulus = cells * along(cell, [-0.25])
    clock = times(12)
    phases = {"h₀ = 1": 1.0, "Raised to 20": 20.0, "Lowered to 1 again": 1.0}
    state = None
    speeds = {}
    for (phase, resting), part in zip(phases.items(), clock.chunk(3), strict=True):
        cell.resting.fill_(resting)
        frames = cell.stimulus((part - DT / 2) * stimulus, stimulus)
        rates, state = dnf.Recurrent(cell)(
            frames, state, velocity=command.expand(len(part), -1, -1)
        )
        path = dnf.decode(rates[:, :, 0], cell.ndim) / cells
        speeds[phase] = velocities(path)[-200:, 0, 0].mean()
    report.table("imagery", "The bump's speed").column(name, speeds, ".2f")
    gaps = torch.stack(list(speeds.values())) - torch.tensor([-0.25, 0.5, -0.25])
    text = "A raised resting level frees the bump from its input (section 4.3)"
    report.claim("imagery", text, gaps.abs().max() < 0.1, Measure("See below"), subject=name)


def discrimination(report: Report, name: str, field: Field, ax: Any) -> None:
    if name == "Ring":
        step = report.size(0.25, 0.5)
        ours, other = pairs(field(), torch.arange(0, 2.1, step), torch.arange(-2, 2.1, step))
    else:
        ours, other = torch.rand(2, 40, 2, generator=seeded(0)) - 0.5
    apart = (ours - other).abs().amax(1)
    ours, other, apart = (values[apart >= 0.25] for values in (ours, other, apart))
    decision, items = (math.pi / apart / DT).long() - 1, torch.arange(len(apart))
    time, slow = times(13)[decision, 0], ours.norm(dim=1) < 1
    won = []
    for cell, amplitude in ((field(printed=True), 1.0), (field(), 0.2)):
        at = simulate(cell, 13, ours, (ours, other), amplitude=amplitude)[0][decision, items]
        correct = wrapped(at - time * ours).norm(dim=1) < wrapped(at - time * other).norm(dim=1)
        won.append(share(correct[slow]))
    claim = partial(report.claim, subject=name)
    text = "Of two stimuli, the one that moves as commanded wins (Fig. 12)"
    claim(
        "discrimination",
        text,
        won[0] == 1,
        Measure("Runs won", won[0], percent),
        retuned=won[1] == 1,
    )
    if name == "Ring":
        measure = Measure("Runs won", share(correct[~slow]), percent)
        claim("fast", "Above the top speed it can lose (Fig. 12)", measure.value < 1, measure)
    ax.scatter(other[:, 0], ours[:, 0], c=["C0" if won else "C3" for won in correct])
    ax.set(xlabel="the other's speed (red: it wins)", ylabel="commanded speed")


def selection_in_time(report: Report, field: Field) -> None:
    """The paper's Fig. 11: two pairs of stimuli below the top speed, and two above it."""
    ours, other = torch.tensor([[0.5, -0.5], [0.25, 0.75], [1.5, -0.5], [2.0, 1.25]]).T[..., None]
    clock, settled = times(4), slice(-100, None)
    figure, axes = panels(1, len(ours))
    table, met = report.table("selection", "Lag behind the commanded stimulus"), []
    for label, cell, amplitude in (("1", field(printed=True), 1.0), ("0.2", field(), 0.2)):
        path = simulate(cell, 4, ours, (ours, other), amplitude=amplitude)[0]
        path = path[:1] + torch.cat([0 * path[:1], DT * velocities(path).cumsum(0)])
        lags, rivals = ((clock * v - path)[settled, :, 0].mean(0) / SIGMA for v in (ours, other))
        for case, ax in enumerate(axes):
            row = f"Speed {ours[case, 0]:g} beside speed {other[case, 0]:g}"
            is_followed = lags[case].abs() < rivals[case].abs()
            table.put(row, f"h₁ = {label}", lags[case] if is_followed else "the other wins", ".2f")
            ax.plot(clock[:, 0, 0], path[:, case, 0], label=f"bump, h₁ = {label}")
        wins = (lags.abs() < rivals.abs()).tolist()
        met.append(wins == [True, True, True, False] and lags[2] > 2 * lags[:2].abs().max())
    for ax, row, first, second in zip(axes, table.values, ours, other, strict=True):
        ax.plot(clock[:, 0, 0], clock[:, 0, 0] * first, "k--", linewidth=1, label="commanded")
        ax.plot(clock[:, 0, 0], clock[:, 0, 0] * second, "k:", linewidth=1, label="the other")
        ax.set(title=row, xlabel="seconds", ylabel="position, radians")
    axes[0].legend(fontsize="small")
    text = "Above the top speed the bump lags, or takes the stimulus that it can follow (Fig. 11)"
    report.claim("selection", text, met[0], Measure("See below"), retuned=met[1], subject="Ring")
    report.save("velocity_selection", figure)


def selection_in_space(report: Report, cell: dnf.VelocityFieldCell) -> None:
    """The paper's Fig. 10: the input and four sublayers, as two stimuli move apart."""
    cells = cell.shape[0] / (2 * math.pi)
    ours, other = cells * torch.tensor([[[0.0, 0.5]], [[0.0, -0.5]]])
    start, clock = torch.tensor(cell.shape) / 2, times(3)
    frames = sum(cell.stimulus(start + clock * velocity, velocity) for velocity in (ours, other))
    state = dnf.Recurrent(cell, round(1 / DT))(2 * cell.stimulus(start[None])[None])[1]
    layer = dnf.Recurrent(cell, record="state")
    u = layer(frames, state, velocity=ours.expand(len(clock), -1, -1))[0].u[:, 0, 0]
    figure, axes = panels(3, 5, height=2.3)
    figure.set_figwidth(11)
    for row, step in enumerate((0, 79, 299)):
        first, *others = axes[5 * row : 5 * row + 5]
        first.imshow(frames[step, 0, 0].mean(0), cmap="gray")
        first.set(title="input", ylabel=f"after {clock[step].item():.1f} s")
        for ax, sublayer in zip(others, range(0, cell.sublayers, cell.sublayers // 4), strict=True):
            ax.imshow(u[step, sublayer], cmap="magma", vmin=u.min(), vmax=u.max())
            ax.contour(u[step, sublayer], [0], colors="white", linestyles=":")
            down, across = cell.directions[sublayer].round().int().tolist()
            ways = {(1, 0): "down", (-1, 0): "up", (0, 1): "right", (0, -1): "left"}
            ax.set_title(f"prefers {ways[down, across]}")
    for ax in axes:
        ax.set(xticks=[], yticks=[])
    report.save("velocity_sublayers", figure)
