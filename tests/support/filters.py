"""The filter as a dense hidden Markov model, and filters to compare with that."""

import functools
import itertools
import math

import pytest
import torch

from tests.support.reference import F64, seeded

BOTH_WAYS = pytest.mark.parametrize("two_way", [False, True], ids=["causal", "two-way"])


def kernel(sigma, shift, size, is_ring):
    """``(receiver, sender)`` along one axis, for a width at which a sampled Gaussian is right."""
    apart = torch.arange(size)[:, None] - torch.arange(size) - shift
    apart = (apart + size / 2) % size - size / 2 if is_ring else apart
    return (-0.5 * (apart / sigma).square()).softmax(0)


def carrying(velocity, shape, boundary):
    """The matrix of a ``(ndim, *space)`` velocity: one axis after another, cell by cell."""
    units, whole = list(itertools.product(*map(range, shape))), torch.eye(math.prod(shape), **F64)
    for axis, size in enumerate(shape):
        columns = []
        for unit in units:
            goal, column = unit[axis] + velocity[axis].expand(shape)[unit], 0
            below = math.floor(goal.item())
            for place, share in ((below, below + 1 - goal), (below + 1, goal - below)):
                place = (
                    place % size if boundary[axis] == "circular" else min(max(place, 0), size - 1)
                )
                target = units.index((*unit[:axis], place, *unit[axis + 1 :]))
                column = column + share * (torch.arange(len(units)) == target)
            columns.append(column)
        whole = torch.stack(columns, 1) @ whole
    return whole


def transition(cell, channel, shape, velocity=None, dt=1.0):
    """``(K N, K N)``, from the column's sublayer and unit to the row's."""
    count, moves, rings = cell.sublayers, [], [edge == "circular" for edge in cell.boundary]
    for sigma, shift in zip(cell.sigma[channel], cell.shift[channel], strict=True):
        axes = map(kernel, sigma.expand_as(shift) * dt**0.5, shift * dt, shape, rings)
        moves.append(functools.reduce(torch.kron, [each.contiguous() for each in axes]))
    moves = torch.stack(moves)
    moves = moves if velocity is None else moves @ carrying(velocity * dt, shape, cell.boundary)
    coupling, same = cell.coupling[channel], torch.eye(count, **F64)
    if count > 1 and isinstance(dt, torch.Tensor):
        holds = coupling.diag() - (1 - coupling.diag()) / (count - 1)
        coupling = same * holds**dt + (coupling - same * holds) / (1 - holds) * (1 - holds**dt)
    size, jump = count * math.prod(shape), 1 - (1 - cell.jump[channel]) ** dt
    return (1 - jump) * torch.einsum("kj,jrs->krjs", coupling, moves).reshape(
        size, size
    ) + jump / size


def chain(log_ts, frames, two_way):
    """The beliefs, the log-likelihoods and the best path of one episode, on logarithms."""
    alphas, betas = [torch.zeros_like(frames[0]).log_softmax(0)], [torch.zeros_like(frames[0])]
    likelihoods, origins = [], []
    for log_t, x in zip(log_ts, frames, strict=True):
        joint = (log_t + alphas[-1]).logsumexp(1) + x
        likelihoods.append(joint.logsumexp(0))
        alphas.append(joint.log_softmax(0))
    scores = alphas[1]
    for log_t, x in zip(log_ts[1:], frames[1:], strict=True):
        scores, origin = (log_t + scores).max(1)
        scores, origins = scores + x, [*origins, origin]
    path = [scores.argmax()]
    for log_t, x, origin in zip(log_ts[:0:-1], frames[:0:-1], origins[::-1], strict=True):
        betas.append((log_t.T + betas[-1] + x).logsumexp(1).log_softmax(0))
        path.append(origin[path[-1]])
    beliefs = (torch.stack(alphas[1:]) + two_way * torch.stack(betas[::-1])).log_softmax(1)
    return beliefs, torch.stack(likelihoods), torch.stack(path[::-1])


def dense(cell, xs, two_way, velocity=None, dt=None):
    """The same for ``(T, B, C)`` fields. ``velocity`` is ``(T, B, C, ndim, *space)``."""
    shape, count, found = xs.shape[-cell.ndim :], cell.sublayers, []
    layered = xs if xs.ndim == cell.ndim + 4 else xs[:, :, :, None]
    evidence = layered.expand(*xs.shape[:3], count, *shape).flatten(3)
    for item, channel in itertools.product(*map(range, xs.shape[1:3])):
        log_ts = []
        for time in range(len(xs) if velocity is not None or dt is not None else 1):
            own = None if velocity is None else velocity[time, item, channel % velocity.shape[2]]
            lasts = 1.0 if dt is None else dt[time, item]
            log_ts.append(transition(cell, channel % len(cell.shift), shape, own, lasts).log())
        found.append(
            chain(log_ts * (len(xs) // len(log_ts)), evidence[:, item, channel].unbind(), two_way)
        )
    beliefs, likelihoods, paths = (
        torch.stack(each, 1).unflatten(1, xs.shape[1:3]) for each in zip(*found, strict=True)
    )
    cells = torch.stack(torch.unravel_index(paths % math.prod(shape), shape), 3)
    return beliefs.unflatten(3, (count, *shape)).logsumexp(3), likelihoods, cells


def sampled(layer):
    """As a filter that was stored by an earlier release, whose kernels are sampled Gaussians."""
    layer.load_state_dict({k: v for k, v in layer.state_dict().items() if "exact" not in k})
    return layer


def trained(layer):
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.3 * torch.randn(parameter.shape, generator=seeded(1), **F64)
    return layer


def with_gradients(log_p, leaves):
    weights = torch.randn(log_p.shape, generator=seeded(2), dtype=log_p.dtype)
    return log_p, *torch.autograd.grad((weights * log_p).sum(), leaves)
