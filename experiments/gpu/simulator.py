"""A stand-in for a GPU: it keeps a GPU's rules, counts launches and waits, and computes on the CPU.

Registering it changes torch for good, so whatever uses it has a process of its own.
"""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from unittest import mock

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _disable_current_modes,
    return_and_correct_aliasing,
)
from torch.utils._pytree import tree_leaves, tree_map_only

from torchdnf.core import checks
from torchdnf.engine import purity

aten = torch.ops.aten
CPU = torch.device("cpu")
# Operations whose result, or its size, the host has to know.
READS = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.bincount, aten._unique2}
COPIES = {aten._to_copy, aten.copy_}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
PRODUCTS = {aten.mm, aten.bmm, aten.addmm}


@dataclass
class Card:
    float64: bool = False  # CUDA has it, and MPS does not
    tf32: bool = False
    lacks: tuple = ()  # operations, as MPS does in an older torch
    launches: int = 0
    waits: int = 0


card = Card()


@cache
def register():
    class Backend(backend_registration._DummyBackendModule):
        get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16])

    backend_registration._setup_privateuseone_for_python_backend("card", Backend())
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch.autograd.set_multithreading_enabled(False)  # the modes below are a thread's own
    return torch.device("card:0")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128) and not card.float64:
            raise TypeError("this device has no float64")
        layout = values.shape, values.stride(), values.storage_offset()
        remote = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device="card:0")
        remote.values_ = values.resolve_conj().resolve_neg()
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return execute(operation, args, kwargs or {})

    def __repr__(self):
        return f"Remote({self.values_})"

    def __format__(self, style):
        return format(self.item(), style)

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        return (
            torch.nn.Parameter(twin, self.requires_grad)
            if self.is_leaf and isinstance(self, torch.nn.Parameter)
            else twin
        )

    def tolist(self):
        return self.cpu().tolist()


def execute(operation, args, kwargs):
    kind, goal = operation.overloadpacket, kwargs.get("device")
    given = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    starts_there = any(isinstance(each, Remote) for each in given)
    ends_there = starts_there if goal is None else goal.type == "card"
    if not (starts_there or ends_there):
        return operation(*args, **kwargs)
    with Operations():
        if (whole := _composite(operation, args, kwargs)) is not NotImplemented:
            return whole
    if kind in card.lacks:
        raise NotImplementedError(f"this device has no {kind}")
    strays = any(each.ndim and not isinstance(each, Remote) for each in given)
    allowed = kind in COPIES or (kind in INDEXING and isinstance(args[0], Remote))
    if (starts_there and strays and not allowed) or kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} got tensors or a generator from different devices")

    selects = kind is aten.index and any(each.dtype == torch.bool for each in given[1:])
    if kind in READS or selects or (kind in COPIES and (strays or starts_there != ends_there)):
        card.waits += any(each.numel() for each in given)
    elif not (operation.is_view or "empty" in kind.__name__ or kind is aten._unsafe_view):
        card.launches += 1

    plain, options = tree_map_only(Remote, lambda each: each.values_, (args, kwargs))
    if card.tf32 and kind in PRODUCTS:
        plain = (*plain[:-2], *map(_with_eleven_bits, plain[-2:]))
    result = operation(*plain, **options | ({} if goal is None else {"device": CPU}))
    if not ends_there or (kind is aten.copy_ and not isinstance(args[0], Remote)):
        return result
    with torch.inference_mode(args[0].is_inference()) if operation.is_view else ExitStack():
        result = tree_map_only(torch.Tensor, Remote, result)
    return return_and_correct_aliasing(operation, args, kwargs, result)


def _composite(operation, args, kwargs):
    """Without autograd these come undivided, and would count as one launch."""
    key = torch._C.DispatchKey.CompositeImplicitAutograd
    if not operation.has_kernel_for_dispatch_key(key):
        return NotImplemented
    return operation._op_dk(key, *args, **kwargs)


def _with_eleven_bits(values):
    fraction, exponent = values.frexp()
    return torch.ldexp((fraction * 2**11).round() / 2**11, exponent)


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return execute(operation, args, kwargs or {})


class Literals(TorchFunctionMode):
    """Tensors from Python's numbers are made where no dispatch mode sees it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            function, args = torch.tensor, args[1:]
        goal = kwargs.get("device")
        if function in (torch.tensor, torch.as_tensor) and "card" in str(goal):
            if isinstance(args[0], Remote):
                return args[0].to(kwargs.get("dtype"))
            return function(*args, **kwargs | {"device": CPU}).to(goal)
        return function(*args, **kwargs)


@contextmanager
def simulating():
    vars(card).update(vars(Card()))
    real = mock.patch.object(checks, "is_eager", lambda *values: not any(t.is_meta for t in values))
    # A real device runs no Python, so this file's code is no side effect of an equation.
    trusted = mock.patch.object(purity, "_TRUSTED", (*purity._TRUSTED, f"{__name__}."))
    with real, trusted, Literals(), Operations():
        yield card


@contextmanager
def with_triton():
    """Within the block ``"auto"`` takes the device for a CUDA card, and Triton's interpreter runs
    the kernels. The interpreter's times would mean nothing, so the clock counts launches."""
    from torchdnf.engine.gpu import card as questions
    from torchdnf.engine.gpu import choice, launch, trial

    def as_one_launch(function, programs, values, interpret=launch.interpret):
        card.launches += 1
        values = tree_map_only(Remote, lambda each: each.values_, values)
        with _disable_current_modes():
            interpret(function, programs, values)

    with (
        mock.patch.object(launch, "interpret", as_one_launch),
        mock.patch.object(questions, "is_card", lambda device: device.type == "card"),
        mock.patch.object(questions, "clock", lambda _: 1e-5 * card.launches),
        mock.patch.dict(choice._fastest, clear=True),
        mock.patch.object(choice, "_MOST_TIMED_STEPS", 2),
        mock.patch.object(trial, "_REPEATS", 1),
    ):
        yield


def strategy(device):
    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            """Lightning's own would refuse it."""

    return SingleDeviceStrategy(device, Accelerator())
