import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, applied, bell, close, dense
from torchdnf import architecture as parts


def copier(shape):
    """A cell whose output is its input."""
    return parts.LeakyCell(shape, tau=1.0, rate=nn.Identity())


def through(element, x):
    model = dnf.Architecture(outputs=["out"], **F64).add("out", element, shape=x.shape[2:])
    return model({"out": x[:, :1]})[0]["out"]


def test_earlier_elements_give_this_step_and_later_ones_the_last():
    model = dnf.Architecture().add("before", copier((1,)), "middle")
    model.add("middle", copier((1,)), "middle").add("after", copier((1,)), "middle")
    outputs, state = dnf.Recurrent(model)({"middle": torch.ones(3, 1, 1, 1)})
    assert {name: value.flatten().tolist() for name, value in outputs.items()} == {
        "before": [0, 1, 2], "middle": [1, 2, 3], "after": [1, 2, 3],
    }  # fmt: skip
    assert state["clock"] == 3


@pytest.mark.parametrize("boundary", ["circular", "zeros"])
@pytest.mark.parametrize(("size", "batch_size"), [(9, 2), (47, 45), (64, 32)])
def test_connections_make_the_same_field_as_a_cell(size, batch_size, boundary):
    kernel = (
        dnf.Gaussian(0.8, 2.0, **F64)
        + dnf.Uniform(-0.05, **F64)
        + dnf.Learned(torch.randn(4, **F64))
    )
    model = dnf.Architecture(0.5, **F64).add(
        "u", parts.LeakyCell((size,), tau=2.0, dt=0.5, resting=-1.0)
    )
    model["u"].log_tau.data.fill_(math.log(2))
    model["u"].rate.log_slope.data.fill_(math.log(4))
    model.connect("u", "u", parts.Convolve(kernel, boundary))
    cell = dnf.FieldCell(kernel, ndim=1, boundary=boundary, tau=2.0, dt=0.5, resting=-1.0)
    xs = torch.randn(4, batch_size, 1, size, **F64)
    expected = dnf.Recurrent(cell)(xs)[0]
    close(dnf.Recurrent(model)({"u": xs})[0]["u"], expected)
    with torch.no_grad():
        close(dnf.Recurrent(model)({"u": xs})[0]["u"], expected)


def test_projections_against_numpy():
    x = torch.randn(2, 1, 3, 4, **F64)
    sheet = x[1, 0].numpy()
    for element, expected in [
        (parts.Sum(0), sheet.sum(0)),
        (parts.Sum(), [sheet.sum()]),
        (parts.Transpose(), sheet.T),
        (parts.Expand(1), sheet[:, None]),
        (parts.Reshape((12,)), sheet.ravel()),
        (parts.Resize((3, 2)), (sheet[:, ::2] + sheet[:, 1::2]) / 2),
        (parts.Diagonal(), [np.trace(sheet[::-1], k) for k in range(-2, 4)]),
        (parts.Diagonal(difference=True), [np.trace(sheet, k) for k in range(3, -3, -1)]),
        (-2.0, -2 * sheet),
        (dnf.Gaussian(1.0, 1.0), applied(dense(bell(1, 1), (3, 4)), x)[1, 0].numpy()),
    ]:
        close(through(element, x)[1, 0], torch.tensor(np.array(expected)))


def test_a_product_of_ridges_and_its_diagonal_subtract_two_angles():
    model = dnf.Architecture(outputs=["difference"])
    for axis, (name, center) in enumerate((("gaze", 25.0), ("target", 4.0))):
        model.add(name, parts.GaussianStimulus((30,), center, 1.0)).add(
            f"{name} ridge", parts.Expand(axis), name
        )
    model.add("both", parts.Product(), ["gaze ridge", "target ridge"])
    model.add("difference", parts.Diagonal(difference=True, circular=True), "both")
    assert dnf.decode(model()[0]["difference"]).item() == pytest.approx(9, abs=1e-4)


def test_a_timed_stimulus_includes_both_ends():
    model = dnf.Architecture(0.1, outputs=["cue"]).add(
        "cue", parts.Stimulus(2.0, 3.0, [(0.3, 0.4), (0.7, 0.7)])
    )
    assert dnf.Recurrent(model)(length=8)[0]["cue"].flatten().tolist() == [0, 0, 6, 6, 0, 0, 6, 0]


def test_noise_has_its_spread_and_its_correlation():
    model = dnf.Architecture(0.25, outputs=["white", "smooth"]).add(
        "white", parts.Noise((50,), 3.0)
    )
    model.add("smooth", parts.Noise((50,), 1.0, dnf.Gaussian(1.0, 2.0)))
    white, smooth = model(None, model.initial_state(batch_size=2000))[0].values()
    assert white.std().item() == pytest.approx(6, rel=0.02)
    assert ((smooth * smooth.roll(3, 2)).mean() / smooth.var()).item() == pytest.approx(
        math.exp(-9 / 16), abs=0.02
    )


def test_a_memory_trace_builds_decays_and_freezes():
    model = dnf.Architecture().add("m", parts.MemoryTrace(2.0, 4.0), shape=(2,))
    xs = torch.tensor([[1, 0.4], [0, 0], [0.2, 0.8]])[:, None, None]
    close(
        dnf.Recurrent(model)({"m": xs})[0]["m"][:, 0, 0],
        torch.tensor([[0.5, 0], [0.5, 0], [0.375, 0.4]]),
        1e-6,
    )


def test_hebbian_weights_recall_what_was_paired():
    model = dnf.Architecture().add("a", copier((3,))).add("b", copier((2,)))
    model.add("link", parts.Hebbian(2.0), ["a", "b"])
    a, b = (
        torch.eye(3)[[0, 0, 2, 0], None, None],
        torch.tensor([[0, 1.0], [0, 1], [1, 0], [0, 0]])[:, None, None],
    )
    outputs, state = dnf.Recurrent(model)({"a": a, "b": b})
    close(state["link"].weights[0, 0], torch.tensor([[0, 0, 0.5], [0.75, 0, 0]]), 1e-6)
    close(outputs["link"][-1, 0, 0], torch.tensor([0, 0.75]), 1e-6)


@pytest.mark.parametrize(
    "preset", [dnf.presets.binp, dnf.presets.touchstone, dnf.presets.velocity_ring]
)
def test_any_cell_is_an_element(preset):
    cell = preset(30)
    model, xs = dnf.Architecture(float(cell.dt)).add("a.b", cell), torch.rand(3, 2, 1, 30)
    cell.update = "sync"
    close(dnf.Recurrent(model)({"a.b": xs})[0]["a.b"], dnf.Recurrent(cell)(xs)[0], 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.connect("line", "sheet"), r"'line' has shape \(4,\).*\(4, 5\) of 'sheet'"),
        (
            lambda m: m.connect("sheet", "line", parts.Sum(0)),
            r"'sheet -> line' has shape \(5,\).*'line'",
        ),
        (
            lambda m: m.connect("line", "sheet", parts.Diagonal()),
            "'line -> sheet'.*'line'.*needs a sheet",
        ),
        (lambda m: m.connect("lien", "line"), "'line' reads from 'lien'"),
        (lambda m: m.connect(("line", "v"), "line"), "reads 'v' of 'line'"),
        (lambda m: m.add("line", 1.0), "name of its own"),
        (lambda m: m.add("slow", dnf.FieldCell()), "'slow' has dt=0.25"),
        (lambda m: m.add("loop", 1.0, "loop"), "'loop' depend on each other"),
        (lambda m: m({"line": torch.ones(1, 1, 5)}), r"'line' expects an input of \(1, 1, 4\)"),
    ],
)
def test_a_fault_names_the_elements(change, message):
    model = dnf.Architecture().add("line", copier((4,))).add("sheet", copier((4, 5)))
    with pytest.raises(ValueError, match=message):
        change(model)()


def test_the_wiring_shows_each_connection_with_its_sign():
    ax = dnf.plot.wiring(dnf.presets.switching_attention(), ax=Figure().add_subplot())
    colors = [text.arrowprops["color"] for text in ax.texts if hasattr(text, "arrowprops")]
    assert sorted(colors) == ["tab:green"] * 5 + ["tab:red"]


@pytest.mark.parametrize("taps", [4, 9, 46, 200])
@pytest.mark.parametrize("size", [47, 94])
def test_many_rings_of_an_awkward_length(size, taps):
    kernel = dnf.Learned(torch.randn(taps, **F64)).requires_grad_(False)
    x = torch.randn(33, 1, size, **F64)
    close(through(kernel, x), kernel(x, backend="conv"))
