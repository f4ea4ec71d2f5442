"""Many copies of one map, each of which learns from its own stream of samples.

``step`` takes one sample for each stream in torch, and is the reference. ``run_compiled`` gives
each stream's samples to the loop that ``learn_sequence`` uses. ``Stepping`` does that for samples
that come one by one.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.engine.protocol import Clip, Timing
from torchdnf.fields.state import exportable
from torchdnf.maps.base import Map, Update
from torchdnf.maps.job import run_together


@exportable
class MapState(NamedTuple):
    """The state of a ``MapCell``. Each tensor has the streams as its first axis.

    Attributes:
        response: to the latest sample, ``(B, 1, *shape)``.
        prototypes: ``(B, *shape, in_features)``.
        samples_seen: ``(B,)``.
        memory: ``(B, numbers)``, whatever else the rule carries on: the activity of a field that is
            not reset, or the running distances of a DSOM.
    """

    response: Tensor
    prototypes: Tensor
    samples_seen: Tensor
    memory: Tensor


def first_state(som: Map, count: int) -> MapState:
    prototypes = som.flat_prototypes
    buffers = {name: som.get_buffer(name) for name in ("samples_seen", *som.carried_buffers)}
    buffers |= {"prototypes": prototypes, "response": torch.zeros_like(prototypes[:, 0])}
    return _packed(som, {name: t.expand(count, *t.shape).clone() for name, t in buffers.items()})


def checked(som: Map, state: Any, x: Tensor) -> MapState:
    if not isinstance(state, tuple) or len(state) != len(MapState._fields):
        raise TypeError(
            f"MapCell expects the MapState that it returned, got {type(state).__name__}"
        )
    state = MapState(*state)
    expected = (x.shape[0], *som.prototypes.shape)
    if state.prototypes.shape != expected:
        raise ValueError(
            f"the input needs a state with prototypes of {expected}, got "
            f"{tuple(state.prototypes.shape)}; pass state=None to start afresh"
        )
    return state._replace(prototypes=state.prototypes.to(som.flat_prototypes.dtype))


def step(som: Map, x: Tensor, state: MapState, generator: torch.Generator | None) -> MapState:
    return _packed(som, som.step_streams(x, _unpacked(som, state), generator))


def run_compiled(
    som: Map, state: MapState, clip: Clip, steps: int, generator: torch.Generator | None
) -> tuple[Tensor, MapState]:
    """The ``(T, B, 1, *shape)`` responses, and the last state.

    The samples of a stream from one reset to the next are an *episode*. Episodes do not depend on
    each other, so they all run side by side.
    """
    length = clip.length
    count = len(state.prototypes)
    x = clip.x.expand(length, count, -1).flatten(0, 1)
    x = som.in_prototype_units(x).unflatten(0, (length, count))
    mask, reset, _ = clip.timing or Timing()
    carried = _unpacked(som, state)
    fresh = _unpacked(som, first_state(som, 1))
    responses = x.new_zeros(length, count, som.alive.numel())
    episodes = []
    jobs = []
    for stream in range(count):
        resets = [] if reset is None else reset[:, stream].nonzero()[:, 0].tolist()
        for first, stop in pairwise(sorted({0, *resets, length})):
            is_reset = reset is not None and bool(reset[first, stream])
            source, row = (fresh, 0) if is_reset else (carried, stream)
            start = {name: values[row] for name, values in source.items()}
            frames = slice(first, stop)
            kept = None if mask is None else mask[first:stop, stream]
            rows = x[frames, stream] if kept is None else x[frames, stream][kept]
            shown = responses[frames, stream]
            out = shown  # which the loop fills, unless frames are skipped or repeated
            if kept is not None or steps > 1:
                rows = rows.repeat_interleave(steps, 0)
                out = x.new_zeros(len(rows), shown.shape[1])
            job = som.compiled_job(rows, start, generator, out) if len(rows) else None
            jobs += [job] if job else []
            episodes.append((stream, start, job, kept, shown, out))
    run_together(jobs)

    last: dict[int, Update] = {}
    for stream, start, job, kept, shown, out in episodes:
        last[stream] = start | (job.result() if job else {})
        if out is not shown:
            so_far = torch.cat([start["response"][None], out[steps - 1 :: steps]])
            shown[:] = so_far[1:] if kept is None else so_far[kept.cumsum(0)]
        last[stream]["response"] = shown[-1]
    stacked = {name: torch.stack([each[name] for each in last.values()]) for name in carried}
    return responses.view(length, *state.response.shape), _packed(som, stacked)


class Stepping:
    """The streams' jobs stay packed from one sample to the next, within one run.

    Attributes:
        state: after the latest sample.
    """

    def __init__(
        self, som: Map, state: MapState, x: Tensor, generator: torch.Generator | None
    ) -> None:
        x = som.in_prototype_units(x).clone()
        carried = _unpacked(som, state)
        self._som = som
        self._responses = x.new_zeros(len(x), som.alive.numel())
        self._shown = self._responses.view(state.response.shape)
        self._jobs = []
        for stream in range(len(x)):
            start = {name: values[stream] for name, values in carried.items()}
            response = self._responses[stream, None]
            self._jobs.append(som.compiled_job(x[stream, None], start, generator, response))
        self.state = state
        self._run()

    def take(self, x: Tensor) -> None:
        rows = self._som.sample_space.canonical(self._som.in_prototype_units(x)).numpy(force=True)
        self._responses.zero_()
        for job, row, seen in zip(self._jobs, rows, self.state.samples_seen.tolist(), strict=True):
            job.renew(row, seen)
        self._run()

    def _run(self) -> None:
        run_together(self._jobs)
        results = [job.result() for job in self._jobs]
        before = self.state
        prototypes = torch.stack([each["prototypes"] for each in results])
        memory = before.memory
        if names := self._som.carried_buffers:
            carried = [each[name].flatten() for each in results for name in names]
            memory = torch.cat(carried).view(memory.shape).to(prototypes.dtype)
        self.state = MapState(
            response=self._shown.clone(),
            prototypes=prototypes.view_as(before.prototypes),
            samples_seen=before.samples_seen + 1,
            memory=memory,
        )


def _packed(som: Map, buffers: Update) -> MapState:
    """From a map's buffers by name, with streams first and the units along one axis."""
    prototypes = buffers["prototypes"]
    carried = [buffers[name][..., None].flatten(1) for name in som.carried_buffers]
    return MapState(
        buffers["response"].unflatten(1, (1, *som.shape)),
        prototypes.unflatten(1, som.shape),
        buffers["samples_seen"],
        torch.cat([prototypes[:, 0, :0], *carried], 1).to(prototypes.dtype),
    )


def _unpacked(som: Map, state: MapState) -> Update:
    buffers = {}
    start = 0
    for name in som.carried_buffers:
        like = som.get_buffer(name)
        numbers = state.memory[:, start : start + like.numel()]
        buffers[name] = numbers.reshape(numbers.shape[0], *like.shape)
        start += like.numel()
    return buffers | {
        "response": state.response.flatten(1),
        "prototypes": state.prototypes.flatten(1, -2),
        "samples_seen": state.samples_seen,
    }
