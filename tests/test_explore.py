import pytest
import torch
from matplotlib.backend_bases import MouseButton, MouseEvent
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import torchdnf as dnf
from tests.support.reference import close
from torchdnf.explore import MODELS, Explorer

pytestmark = pytest.mark.slow


@pytest.fixture
def view(monkeypatch):
    FigureCanvasAgg(figure := Figure((11, 6)))
    explorer = Explorer(figure)
    figure.canvas.draw()
    monkeypatch.setattr(figure.canvas, "draw_idle", lambda: None)
    return explorer


def mouse(ax, kind, at, button=MouseButton.LEFT):
    canvas, (x, y) = ax.figure.canvas, ax.transData.transform(at)
    canvas.callbacks.process(f"{kind}_event", MouseEvent(f"{kind}_event", canvas, x, y, button))


def click(ax, at, button=MouseButton.LEFT):
    mouse(ax, "button_press", at, button)
    mouse(ax, "button_release", at, button)


def shown(view, pictures=15):
    for _ in range(pictures):
        view.advance()
    return torch.tensor(view.field_ax.images[0].get_array().data)


def test_the_bump_follows_a_dragged_stimulus(view):
    click(view.input_ax, (21, 21), MouseButton.RIGHT)
    close(dnf.decode(shown(view), 2), torch.tensor([8.1, 8.1]), 0.5)
    mouse(view.input_ax, "button_press", (8, 8))
    for column in range(9, 21):
        mouse(view.input_ax, "motion_notify", (column, 8))
        shown(view, 4)
    mouse(view.input_ax, "button_release", (20, 8))
    mouse(view.input_ax, "motion_notify", (3, 25))
    close(dnf.decode(shown(view), 2), torch.tensor([8.0, 20]), 0.5)


@pytest.mark.parametrize(
    ("slider", "value", "expected"),
    [
        ("inhibition ×", 0.05, lambda u: u.min() > 0.9),
        ("resting level +", -0.9, lambda u: u.max() == 0),
        ("excitation ×", 0.05, lambda u: u.max() < 0.15),
    ],
)
def test_a_slider_changes_the_running_field(view, slider, value, expected):
    assert not expected(shown(view))
    click(view.sliders[slider].ax, (value, 0.5))
    assert expected(shown(view, 40))


def test_the_input_sliders_change_the_input(view):
    click(view.sliders["stimulus height"].ax, (0.001, 0.5))
    click(view.sliders["input noise"].ax, (0.5, 0.5))
    view.advance()
    assert view.input_ax.images[0].get_array().std() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("model", MODELS)
def test_every_preset_runs(view, model):
    view.menu.set_active(list(MODELS).index(model))
    view.sliders["input noise"].set_val(0.05)
    for _ in range(10):
        view.advance()
    view.figure.canvas.draw()
    assert view.state.u.shape[2:] == MODELS[model][0]().shape and view.state.u.max() > 0.05
