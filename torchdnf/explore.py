"""A running field with stimuli to drag and sliders, made of matplotlib's widgets."""

import math
from collections.abc import Callable
from typing import Any

import torch
from matplotlib.backend_bases import MouseButton
from matplotlib.figure import Figure
from matplotlib.widgets import Button, RadioButtons, Slider
from torch import Tensor

from torchdnf import presets, stimuli
from torchdnf.core.kernels import Gaussian, KernelSum
from torchdnf.fields.amari import FieldCell
from torchdnf.fields.binp import BINPCell
from torchdnf.fields.cell import Cell
from torchdnf.layers.recurrent import Recurrent
from torchdnf.plot import weights

# Each model, and its steps per picture.
MODELS: dict[str, tuple[Callable[[], Cell], int]] = {
    "attention": (presets.attention, 2),
    "local_inhibition": (lambda: presets.local_inhibition(shape=(30, 30)), 2),
    "default": (lambda: FieldCell(shape=(30, 30)).requires_grad_(False), 4),
    "input_fitting": (presets.input_fitting, 8),
    "amari": (presets.amari, 1),
    "pinto_ermentrout": (presets.pinto_ermentrout, 1),
    "binp": (presets.binp, 1),
}
# The least, the first and the greatest value.
_SLIDERS = {
    "excitation ×": (0, 1, 2),
    "inhibition ×": (0, 1, 2),
    "width ×": (0.3, 1, 2),
    "resting level +": (-1, 0, 1),
    "input noise": (0, 0, 1),
    "stimulus height": (0, 1, 2),
}
_HELP = "Drag a stimulus. Right-click to add one or to remove one."


class Explorer:
    """Fills a figure. Something else calls ``advance`` at intervals."""

    def __init__(self, figure: Figure, model: str = "attention") -> None:
        self.figure = figure
        self.dragged = -1
        self.input_ax, self.field_ax, self.kernel_ax = (
            figure.add_axes((0.05 + 0.325 * column, 0.43, 0.27, 0.5)) for column in range(3)
        )
        self.menu = RadioButtons(
            figure.add_axes((0.05, 0.04, 0.19, 0.29)), list(MODELS), list(MODELS).index(model)
        )
        self.menu.on_clicked(self.choose)
        self.sliders = {
            name: Slider(
                figure.add_axes((0.4, 0.29 - 0.048 * row, 0.38, 0.035)),
                name,
                low,
                high,
                valinit=first,
            )
            for row, (name, (low, first, high)) in enumerate(_SLIDERS.items())
        }
        for slider in self.sliders.values():
            slider.on_changed(self.retune)
        self.button = Button(figure.add_axes((0.86, 0.15, 0.11, 0.07)), "restart")
        self.button.on_clicked(self.restart)
        self.message = figure.text(0.05, 0.355, _HELP)
        figure.canvas.mpl_connect("button_press_event", self._press)
        figure.canvas.mpl_connect("motion_notify_event", self._drag)
        figure.canvas.mpl_connect("button_release_event", self._release)
        self.choose(model)

    def choose(self, model: str | None) -> None:
        self.build, self.steps = MODELS[str(model)]
        shape = self.build().shape
        assert shape is not None
        self.shape = shape
        self.centers = [0.27 * torch.tensor(shape), 0.7 * torch.tensor(shape)]
        self.views = [self._view(self.input_ax, "input"), self._view(self.field_ax, "potential")]
        (self.handles,) = self.input_ax.plot([], [], "o", color="tab:green", markersize=9)
        for slider in self.sliders.values():
            slider.reset()
        self.retune()
        self.restart()

    def retune(self, _: object = None) -> None:
        """The preset afresh, with the sliders applied. The activity carries on."""
        cell = self.build()
        self.cell = cell
        excitation, inhibition, width, resting, *_rest = (s.val for s in self.sliders.values())
        cell.resting.add_(resting)
        names = ["kernel", "inhibition"] if isinstance(cell, BINPCell) else ["kernel"]
        for name in names:
            kernel = KernelSum([getattr(cell, name)])
            terms: list[Any] = list(kernel.terms)
            for term, sign in zip(terms, kernel.signs, strict=True):
                excites = name == "kernel" and sign * term.amplitude > 0
                term.amplitude *= excitation if excites else inhibition
                if isinstance(term, Gaussian):
                    term.log_sigma.add_(math.log(width))
        assert cell.kernel is not None
        self.kernel_ax.clear()
        shown = cell.kernel - cell.inhibition if isinstance(cell, BINPCell) else cell.kernel
        profile = weights.middle_row(shown.taps(self.shape, cell.boundary)[:, None])
        weights.draw_taps(profile, 0, None, self.kernel_ax).set_ylabel("")

    def restart(self, _: object = None) -> None:
        self.state = self.cell.initial_state()
        self.message.set_text(_HELP)

    def advance(self) -> None:
        centers = torch.stack(self.centers) if self.centers else torch.zeros(0, len(self.shape))
        height = self.sliders["stimulus height"].val
        x = torch.zeros(self.shape)
        for center in centers:
            x += stimuli.blob(
                center,
                self.shape,
                0.07 * self.shape[0],
                amplitude=height,
                boundary=self.cell.boundary,
            )
        x = stimuli.add_noise(x, self.sliders["input noise"].val ** 2)
        field = Recurrent(self.cell, self.steps, check_finite=False)
        _, self.state = field(x[None, None, None], self.state)
        if not self.state.u.abs().max() < 1e6:
            self.restart()
            self.message.set_text(
                "The field diverged, and was restarted: excitation outweighs inhibition."
            )
        for show, values in zip(self.views, (x, self.state.u[0, 0]), strict=True):
            show(values)
        up = centers[:, 0] if len(self.shape) == 2 else torch.full((len(centers),), float(height))
        self.handles.set_data(centers[:, -1].tolist(), up.tolist())
        self.figure.canvas.draw_idle()

    def _view(self, ax: Any, title: str) -> Callable[[Tensor], None]:
        ax.clear()
        ax.set_title(title)
        if len(self.shape) == 2:
            image = ax.imshow(torch.zeros(self.shape).numpy(), "RdBu_r", vmin=-1, vmax=1)
            return lambda values: image.set_data(values.numpy())
        (line,) = ax.plot(range(self.shape[0]), [0] * self.shape[0])
        ax.set(ylim=(-1.1, 2.1), aspect="auto")
        return lambda values: line.set_ydata(values.numpy())

    def _place(self, event: Any) -> Tensor:
        return torch.tensor([event.ydata, event.xdata], dtype=torch.float32)[-len(self.shape) :]

    def _press(self, event: Any) -> None:
        if event.inaxes is not self.input_ax:
            return
        gaps = [float((center - self._place(event)).norm()) for center in self.centers]
        nearest = gaps.index(min(gaps)) if gaps else -1
        if event.button != MouseButton.RIGHT:
            self.dragged = nearest
            self._drag(event)
        elif gaps and min(gaps) < 0.1 * self.shape[0]:
            del self.centers[nearest]
            self.dragged = -1
        else:
            self.centers.append(self._place(event))

    def _drag(self, event: Any) -> None:
        if self.dragged >= 0 and event.inaxes is self.input_ax:
            self.centers[self.dragged] = self._place(event)

    def _release(self, event: Any) -> None:
        self.dragged = -1


def show(model: str, page: bool) -> None:
    """In a window, or where there is no display on a page that only this computer can open."""
    import matplotlib
    import matplotlib.pyplot as plt

    if page or matplotlib.get_backend().lower() == "agg":
        matplotlib.rcParams["webagg.address"] = "127.0.0.1"
        matplotlib.rcParams["webagg.open_in_browser"] = False  # so that it prints the address
        plt.switch_backend("webagg")
    figure = plt.figure("torchdnf", figsize=(11, 6))
    explorer = Explorer(figure, model)
    print("Starting. The very first time, compiling the field takes half a minute.", flush=True)
    explorer.advance()
    timer = figure.canvas.new_timer(interval=80)
    timer.add_callback(explorer.advance)
    timer.start()
    plt.show()
