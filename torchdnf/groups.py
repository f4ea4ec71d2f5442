"""A model's parameters, in the groups that an optimizer should treat differently."""

from typing import Any

from torch import nn
from torch.nn.utils import parametrize

from torchdnf.core import checks
from torchdnf.core.cross_channel import CrossChannel
from torchdnf.core.kernels import Uniform
from torchdnf.core.resetting import Resettable
from torchdnf.fields.cell import Cell
from torchdnf.fields.local_inhibition import LocalInhibitionCell
from torchdnf.velocity.sublayers import SublayerCell

FRAGILE_RATE = 0.001


def parameter_groups(
    model: nn.Module, lr: float = 1e-2, weight_decay: float = 0.0
) -> list[dict[str, Any]]:
    """Groups for any torch optimizer, with every parameter of ``model`` once.

    A field's own parameters get no weight decay, which would pull a width or a time constant to 1
    and a resting level to 0. A ``Uniform`` weight acts once for each active unit, so it also gets a
    hundredth of ``lr``. ``presets.local_inhibition`` and ``presets.input_fitting`` get a rate of
    0.001 at most, since one larger step can lose their bump. So does a velocity field, and at most
    a hundredth of its kernel's amplitude, which must not cross zero. All others, such as an
    encoder's and the taps of a ``CrossChannel``, get ``lr`` and ``weight_decay``.

    Examples:
        >>> model = nn.Sequential(nn.Conv2d(3, 8, 3), dnf.Settle(dnf.FieldCell(channels=8)))
        >>> optimizer = torch.optim.AdamW(dnf.parameter_groups(model, lr=1e-2, weight_decay=0.05))
        >>> [(group["lr"], group["weight_decay"]) for group in optimizer.param_groups]
        [(0.01, 0.05), (0.01, 0.0), (0.0001, 0.0)]
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"parameter_groups expects a module, got {type(model).__name__}")
    lr = checks.positive("lr", lr, or_zero=True)
    weight_decay = checks.positive("weight_decay", weight_decay, or_zero=True)
    fragile_lr = min(lr, FRAGILE_RATE)
    fragile = [module for module in model.modules() if is_fragile_preset(module)]
    for module in model.modules():
        if isinstance(module, SublayerCell):
            fragile.append(module)
            amplitude = module.kernel.amplitude.detach()
            if checks.is_eager(amplitude):
                fragile_lr = min(fragile_lr, float(amplitude.abs().min()) / 100)
    return grouped(model, lr, weight_decay, fragile, fragile_lr)


def grouped(
    model: nn.Module, lr: float, weight_decay: float, cells: list[nn.Module], fragile_lr: float
) -> list[dict[str, Any]]:
    """The own parameters of these ``cells`` get ``fragile_lr``."""
    plain = (lr, weight_decay)
    own = (lr, 0.0)
    fine = (lr / 100, 0.0)
    fragile = (fragile_lr, 0.0)
    settings: dict[nn.Parameter, tuple[float, float]] = {}
    for module in model.modules():
        if isinstance(module, Resettable) and not isinstance(module, CrossChannel):
            found = [*module.parameters(recurse=False)]
            if parametrize.is_parametrized(module):
                found += module.get_submodule("parametrizations").parameters()
            found += module.rate.parameters() if isinstance(module, Cell) else []
            settings |= dict.fromkeys(found, fine if isinstance(module, Uniform) else own)
    for cell in cells:
        found = [p for p in cell.parameters() if settings.get(p) == own]
        settings |= dict.fromkeys(found, fragile)
    groups = {key: list[nn.Parameter]() for key in (plain, own, fine, fragile)}
    for parameter in model.parameters():
        groups[settings.get(parameter, plain)].append(parameter)
    return [
        {"params": parameters, "lr": rate, "weight_decay": decay}
        for (rate, decay), parameters in groups.items()
        if parameters
    ]


def is_fragile_preset(module: nn.Module) -> bool:
    """Whether it is a preset whose bump rests on a fine balance of excitation and inhibition."""
    if not (isinstance(module, Cell) and module.is_preset):
        return False
    return isinstance(module, LocalInhibitionCell) or isinstance(module.rate, nn.ReLU)
