"""From what was recorded of a model to the summaries of all its parts."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.architecture import Architecture, Hebbian
from torchdnf.core.cross_channel import connects_channels
from torchdnf.core.internals import tree_map_only
from torchdnf.core.kernels import Kernel
from torchdnf.engine.protocol import Request
from torchdnf.fields.cell import Cell
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.filter.tuning_curves import TuningCurves
from torchdnf.layers.rollout import roll_out
from torchdnf.layers.settle import Settle
from torchdnf.maps import FieldMap, Map
from torchdnf.maps.layers.convolution import MapConv2d
from torchdnf.maps.layers.quantizer import MapQuantizer
from torchdnf.maps.layers.retina import OnOff
from torchdnf.maps.layers.sheet import HebbianSheet
from torchdnf.metrics.measured import Probes, measured_fields
from torchdnf.metrics.orientation import shape_of_images
from torchdnf.metrics.receptive import Unit, batch_axis, receptive_fields
from torchdnf.plot import summaries
from torchdnf.plot.recorder import ModuleCall, Recorder
from torchdnf.plot.scales import Limits, Scales
from torchdnf.plot.summaries import Items

# The input's values that the receptive fields of one layer may send back through the model.
_BACKWARD_BUDGET = 2**19
# The values that spots may have in all, and that the responses to them may have.
_SPOTS_BUDGET = 2**20
_RESPONSES_BUDGET = 2**23


class Inspection:
    """One drawing of a model.

    Args:
        scales: those of earlier drawings, which it adds to.
        whole: the batch that the model itself may be called on, where it was not seen called.
        replays: whether it may run the model, which one process alone cannot if it is sharded.
        probes: gives those that measure receptive fields. By default they are spots on an image.
    """

    def __init__(
        self,
        seen: Recorder,
        scales: dict[str, Limits],
        image_shape: Sequence[int] | None,
        whole: Tensor | None = None,
        replays: bool = True,
        probes: Callable[[], Probes] | None = None,
    ) -> None:
        self.seen = seen
        self.scales = scales
        self.image_shape = image_shape
        self.whole = whole
        self.replays = replays
        self.probes = probes
        parts = seen.model.named_modules()
        self._images = {cell: x for cell, x in seen.inputs.items() if x.ndim == 3}
        self.names = {part: _plain(name) or "model" for name, part in parts}

    def items(self) -> Items:
        return self._of_each_part(self._of)

    def snapshots(self) -> Items:
        """Only what has been learned, which is quick to draw and needs no new input."""
        return self._of_each_part(self._learned_by)

    def embeddings(self) -> Items:
        for som, parts in self.seen.samples.items():
            shape = self._image_shape(som)
            yield self.names[som], summaries.of_embedding(som, torch.cat(parts), shape)

    def _of_each_part(self, draw: Callable[[nn.Module, Scales], Items]) -> Items:
        for module, name in self.names.items():
            for tag, item in draw(module, Scales(self.scales, f"{name}/")):
                yield f"{name}/{tag}", item

    def _learned_by(self, module: nn.Module, scales: Scales) -> Items:
        seen = self.seen
        if isinstance(module, Map) and module in seen.samples:
            x = torch.cat(seen.samples[module])
            shape = self._image_shape(module)
            examples = seen.examples.get(module)
            yield from summaries.of_prototypes(module, x, shape, scales, examples)
        elif isinstance(module, HebbianSheet) and module in seen.sheets:
            yield from summaries.of_sheet(module, scales)
        elif any(parameter.requires_grad for parameter in module.parameters()):
            yield from self._kernels(module, scales)

    def _kernels(self, module: nn.Module, scales: Scales) -> Items:
        seen = self.seen
        if isinstance(module, Cell | NormalizedFieldCell) and module in seen.fields:
            shape = seen.fields[module][1].u.shape[-module.ndim :]
            kernels = module.kernel_taps(shape)
            across = [name for name, part in module.named_children() if connects_channels(part)]
        elif isinstance(module, Kernel) and module in seen.grids and not self._is_part(module):
            weights = module.weights_on(seen.grids[module])
            taps = weights.taps(seen.grids[module].reach)
            kernels = {"kernel": taps if weights.cross else taps[:, None]}
            across = ["kernel"] if weights.cross else []
        else:
            return
        yield from summaries.of_kernels(kernels, scales, across)
        yield from summaries.of_parameters(module)

    def _of(self, module: nn.Module, scales: Scales) -> Items:
        seen = self.seen
        if isinstance(module, Map) and module in seen.samples:
            x = torch.cat(seen.samples[module])
            examples = seen.examples.get(module)
            yield from summaries.of_map(module, x, self._image_shape(module), scales, examples)
            if isinstance(module, FieldMap):  # learning does not show the field, so run it once
                inner = Recorder(module)
                with inner.watching():
                    module.forward(x[:1])
                seen.fields |= inner.fields
                if shape := self._image_shape(module):
                    self._images[module.cell] = x[0].view(shape_of_images(module, shape))
            with self._optional(module, "measured fields"):
                yield from self._measured_in_map(module, x, scales)
        elif isinstance(module, Cell | NormalizedFieldCell) and module in seen.fields:
            yield from summaries.of_field(
                module, *seen.fields[module], scales, self._images.get(module)
            )
        elif isinstance(module, HebbianSheet) and module in seen.sheets:
            yield from summaries.of_sheet(module, scales)
        elif isinstance(module, Hebbian) and module in seen.fields:
            yield "weights", summaries.of_weights(seen.fields[module][1].weights[0, 0], scales)
        elif isinstance(module, TuningCurves) and module in seen.curves:
            yield "receptive_fields", summaries.of_tuning_curves(module.rates)
        yield from self._kernels(module, scales)
        if module in seen.sequences:
            with self._optional(module, "activity over time"):
                yield from self._over_time(module, scales)
        if module in seen.calls and self.replays:
            with self._optional(module, "receptive fields in the input"):
                yield from self._input_fields(module, scales)

    def _over_time(self, module: nn.Module, scales: Scales) -> Items:
        """It runs again, since the model itself may have kept no history."""
        if not isinstance(module, Cell | NormalizedFieldCell | Architecture):
            return
        clip, start, steps = self.seen.sequences[module]
        outputs = roll_out(module, clip, start, Request(steps))[0]
        named = outputs if isinstance(outputs, dict) else {"": outputs}
        for name, values in named.items():
            if values.ndim > 3 and values.numel():
                figure = summaries.of_sequence(module, name or "output", values[:, 0], scales)
                yield "/".join(filter(None, ["over_time", name])), figure

    def _input_fields(self, layer: nn.Module, scales: Scales) -> Items:
        calls = self.seen.calls[layer]
        model = self.seen.model
        if callable(getattr(layer, "record", None)):
            return
        roots = calls[:1]
        if self.whole is not None and calls[0].module is not model:
            # A step that strings the parts together itself may still have a forward that does.
            fed = calls[0].x.shape == self.whole.shape and torch.equal(calls[0].x, self.whole)
            roots = roots if fed else [ModuleCall(model, self.whole), *roots]
        # A model that was given more than its input is first asked to do without, since then a
        # part of the batch will do.
        attempts = [ModuleCall(root.module, root.x) for root in roots]
        if calls[0].args or calls[0].kwargs:
            attempts.append(calls[0])
        if isinstance(layer, HebbianSheet):  # most of its units are silent, and have no gradient
            root, x, *_ = attempts[0]
            yield from self._measured_in_layer(root, layer, x, layer.threshold[None], scales)
            return
        for call in attempts:
            if call.module is layer and isinstance(layer, Map | MapQuantizer):
                return  # they are the prototypes
            try:
                found = _replayed(call, layer, calls[-1].x.shape)
            except Exception:  # whatever a forward that was meant for other input raises
                if call is attempts[-1]:
                    raise
                continue
            yield "input_fields", summaries.of_input_fields(self.names[call.module], *found, scales)
            if isinstance(layer, Settle) and not (call.args or call.kwargs):
                yield from self._measured_in_layer(call.module, layer, call.x, calls[-1].x, scales)
            return

    def _measured_in_map(self, som: Map, x: Tensor, scales: Scales) -> Items:
        """With the given probes if they suit it, or else on a grid over one or two features."""
        probes = self.probes() if self.probes else None
        if probes is not None and probes.inputs[0].numel() == som.in_features:
            probes = probes._replace(inputs=probes.inputs.flatten(1))
        elif som.in_features <= 2 and som.alive.numel() * 32**2 <= _RESPONSES_BUDGET:
            ends = [(column.min(), column.max()) for column in x.nan_to_num().cpu().float().T]
            lines = [torch.linspace(*pair, round(1024 ** (1 / len(ends)))) for pair in ends]
            places = torch.cartesian_prod(*lines).view(-1, len(ends))
            probes = Probes(places, places, som.period)
        else:
            return
        yield from summaries.of_measured_fields(measured_fields(som, som, probes), scales)

    def _measured_in_layer(
        self, root: nn.Module, layer: nn.Module, x: Tensor, field: Tensor, scales: Scales
    ) -> Items:
        """With the given probes if they suit the model, or else with as many spots as are cheap."""
        probes = self.probes() if self.probes else None
        if probes is None or probes.inputs.shape[1:] != x.shape[1:]:
            if x.ndim not in (3, 4):
                return
            most = min(_SPOTS_BUDGET // x[0].numel(), _RESPONSES_BUDGET // field[0].numel())
            count = min(16, int(most ** (1 / (x.ndim - 2))))  # along each axis
            if count < 6:
                return
            probes = Probes.spots(x.shape[1:], count, float(x.max()))
        yield from summaries.of_measured_fields(measured_fields(root, layer, probes), scales)

    @contextmanager
    def _optional(self, module: nn.Module, what: str) -> Iterator[None]:
        """Running the user's model again is not worth their run."""
        try:
            yield
        except Exception as error:
            text = f"FieldInspector cannot draw the {what} of {self.names[module]}: {error}"
            warnings.warn(text, stacklevel=2)

    def _image_shape(self, som: Map) -> Sequence[int] | None:
        for layer in self.names:
            if isinstance(layer, MapConv2d) and layer.som is som:
                return layer.patch_shape if min(layer.kernel_size) > 1 else None
            if isinstance(layer, MapQuantizer) and layer.som is som:
                return None
        examples = self.seen.examples.get(som)
        if self.image_shape is None and examples is not None and examples.images is not None:
            return None  # its samples are embeddings, even if their number is a square
        return summaries.image_shape_of(som, self.image_shape)

    def _is_part(self, kernel: Kernel) -> bool:
        owners = (part for part in self.names if isinstance(part, Cell | Map | OnOff))
        return any(kernel in owner.modules() for owner in owners)


class _Bound(nn.Module):
    """A module with all arguments of a call but the first."""

    def __init__(self, call: ModuleCall) -> None:
        super().__init__()
        self.module = call.module
        # Those of a validation run are inference tensors, which autograd refuses.
        with torch.inference_mode(False):
            self.others = tree_map_only(Tensor, Tensor.clone, (call.args, call.kwargs or {}))

    def forward(self, x: Tensor) -> Any:
        args, kwargs = self.others
        return self.module(x, *args, **kwargs)


def _replayed(
    call: ModuleCall, layer: nn.Module, given: Sequence[int]
) -> tuple[list[Unit], Tensor]:
    """Some units' receptive fields in the input of a call, which reaches the layer as ``given``."""
    axis = batch_axis(layer, given, call.x)
    size = call.x.select(axis, 0).numel()
    if call.args or call.kwargs:  # which suit only the whole batch
        units = min(16, max(4, _BACKWARD_BUDGET // call.x.numel()))
        return receptive_fields(_Bound(call), layer, call.x, units)
    units = min(16, max(4, _BACKWARD_BUDGET // size))
    count = min(call.x.shape[axis], 16, max(1, _BACKWARD_BUDGET // size // units))
    return receptive_fields(call.module, layer, call.x.narrow(axis, 0, count), units)


def _plain(name: str) -> str:
    """Without the wrappers of ``torch.compile``."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")
