"""A model's parameters, in the groups that an optimizer should treat differently."""

from typing import Any

from torch import nn
from torch.nn.utils import parametrize

from torchdnf.core import checks
from torchdnf.core.cross_channel import CrossChannel
from torchdnf.core.kernels import Uniform
from torchdnf.core.resetting import Resettable
from torchdnf.fields.cell import Cell


def parameter_groups(
    model: nn.Module, lr: float = 1e-2, weight_decay: float = 0.0
) -> list[dict[str, Any]]:
    """Groups for any torch optimizer, with every parameter of ``model`` once.

    A field's own parameters get no weight decay, which would pull a width or a time constant to 1
    and a resting level to 0. A ``Uniform`` weight acts once for each active unit, so it also gets a
    hundredth of ``lr``. All others, such as an encoder's, get ``lr`` and ``weight_decay``.

    Examples:
        >>> model = nn.Sequential(nn.Conv2d(3, 8, 3), dnf.Settle(dnf.FieldCell(channels=8)))
        >>> optimizer = torch.optim.AdamW(dnf.parameter_groups(model, lr=1e-2, weight_decay=0.05))
        >>> [(group["lr"], group["weight_decay"]) for group in optimizer.param_groups]
        [(0.01, 0.05), (0.01, 0.0), (0.0001, 0.0)]
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"parameter_groups expects a module, got {type(model).__name__}")
    lr = checks.positive("lr", lr, or_zero=True)
    plain = lr, checks.positive("weight_decay", weight_decay, or_zero=True)
    own, fine = (lr, 0.0), (lr / 100, 0.0)
    settings: dict[nn.Parameter, tuple[float, float]] = {}
    for module in model.modules():
        if isinstance(module, Resettable) and not isinstance(module, CrossChannel):
            found = [*module.parameters(recurse=False)]
            if parametrize.is_parametrized(module):
                found += module.get_submodule("parametrizations").parameters()
            found += module.rate.parameters() if isinstance(module, Cell) else []
            settings |= dict.fromkeys(found, fine if isinstance(module, Uniform) else own)
    groups: dict[tuple[float, float], list[nn.Parameter]] = {plain: [], own: [], fine: []}
    for parameter in model.parameters():
        groups[settings.get(parameter, plain)].append(parameter)
    return [
        {"params": parameters, "lr": rate, "weight_decay": decay}
        for (rate, decay), parameters in groups.items()
        if parameters
    ]
