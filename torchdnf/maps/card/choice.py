"""Whether a map may use the kernels. Each is checked against torch when it is first needed."""

import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks, observers, random
from torchdnf.core.grid import Grid
from torchdnf.engine import dispatch, host
from torchdnf.engine.gpu import card
from torchdnf.engine.protocol import Unsupported
from torchdnf.maps.job import CardRule
from torchdnf.maps.space import PLAIN, Space

_SAMPLES = 3  # in a check
_FEATURES = 5
_verdicts: dict[Hashable, bool] = {}


def products_for(space: Space, x: Tensor, prototypes: Tensor) -> Any:
    """The module ``products``, if its kernels can take these. Otherwise ``None``."""
    if space != PLAIN or not (card.is_card(x.device) and checks.is_eager(x, prototypes)):
        return None
    if torch.is_grad_enabled() and (x.requires_grad or prototypes.requires_grad):
        return None
    if not len(x) or prototypes.dtype != x.dtype:
        return None
    if card.obstacle(Grid((), (), x.dtype, x.device), asked=False):
        return None
    from torchdnf.maps.card import products

    works = _works("products", x.device, partial(_gap_of_products, products, x.device))
    return products if works else None


def rule_of(som: Any) -> CardRule | None:
    """A map's rule, or ``None`` if the card cannot run it.

    Call it only where no gradient is recorded.
    """
    if not card.is_card(som.prototypes.device):
        return None
    prototypes = som.flat_prototypes
    if products_for(som.sample_space, prototypes, prototypes) is None:
        return None
    try:
        rule = som.rule_on_card()
    except Unsupported as reason:
        dispatch.report(som, f"no kernel of its own for learning, because {reason}")
        return None
    if not _works(rule.kind, prototypes.device, partial(_gap_of_rule, som, rule)):
        return None
    dispatch.report(som, "Triton kernels for learning")
    return rule


def _works(kind: Hashable, device: torch.device, measure_gap: Callable[[], float | None]) -> bool:
    key = kind, device
    if key not in _verdicts:
        try:
            with torch.no_grad(), observers.unwatched():
                cause = card.fault_of(device, measure_gap)
        except card.Unchecked:
            return False
        _verdicts[key] = cause is None
        if cause is not None:
            warnings.warn(
                f"the Triton kernels for a map do not work on {device}, so they are not used. "
                f"{cause}",
                RuntimeWarning,
                stacklevel=2,
            )
    return _verdicts[key]


def _made_up(rows: int, seed: int) -> Tensor:
    return random.uniform(rows * _FEATURES, seed, torch.device("cpu")).view(rows, _FEATURES)


def _gap(ours: Tensor, right: Tensor) -> float | None:
    if not checks.is_finite([right]):
        return None
    return float((ours.cpu() - right).norm() / (right.norm() + 1e-6))


def _gap_of_products(products: Any, device: torch.device) -> float | None:
    x = _made_up(_SAMPLES, 1)
    prototypes = _made_up(20, 2)
    table = PLAIN.between(x[:, None], prototypes)
    toward, _ = PLAIN.attraction(x, prototypes, table)
    given = x.to(device), prototypes.to(device)
    ours, _ = products.attraction(*given, products.distances(*given))
    return _gap(ours, toward)


def _gap_of_rule(som: Any, rule: CardRule) -> float | None:
    """A few samples online, against the steps in torch of a copy on the CPU."""
    twin = host.twin(som.without_prototypes(), ())[0]
    if hasattr(twin, "cell"):
        twin.cell.backend = "separable"
    x = _made_up(_SAMPLES, 1)
    first = _made_up(som.alive.numel(), 2)
    # From rest, a field is least sensitive to rounding. A DSOM's distances must suit these samples.
    buffers = {name: first.new_zeros(twin.get_buffer(name).shape) for name in twin.carried_buffers}
    state = buffers | {"prototypes": first, "samples_seen": twin.samples_seen}
    ours = rule.learn_sequence(*host.moved((x, state), som.prototypes.device))
    streams = {name: value[None] for name, value in state.items()}
    with dispatch.explaining():  # which keeps the copy out of what the user is told
        for row in x:
            streams |= twin.step_streams(row[None], streams, None)
    return _gap(ours["prototypes"].cpu() - first, streams["prototypes"][0] - first)
