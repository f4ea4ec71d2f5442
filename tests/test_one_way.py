"""An argument means the same wherever it is taken."""

import inspect

import pytest
import torch

import torchdnf as dnf
from tests.support.reference import close, seeded
from torchdnf.architecture import LeakyCell, Node

FIELDS = [dnf.FieldCell, dnf.LocalInhibitionCell, dnf.TouchstoneCell, dnf.NormalizedFieldCell]


@pytest.mark.parametrize("kind", FIELDS)
@pytest.mark.parametrize("shape", [(9,), (6, 7), (4, 5, 6)])
def test_shape_implies_ndim(kind, shape):
    x = torch.rand(2, 1, *shape)
    cell = kind(shape=shape)
    close(cell(x), kind(ndim=len(shape))(x), 0)
    close(cell.initial_state(batch_size=2), cell.initial_state(x), 0)
    with pytest.raises(ValueError, match="built for a field of size"):
        cell(x[..., 1:])


@pytest.mark.parametrize("kind", [*FIELDS, dnf.FieldFilter])
def test_without_a_shape_a_field_is_a_sheet_and_with_one_ndim_must_agree(kind):
    model = kind()
    cell = getattr(model, "cell", model)
    assert cell.ndim == 2
    with pytest.raises(ValueError, match="build it with shape="):
        cell.initial_state()
    with pytest.raises(ValueError, match="ndim=2 axes"):
        kind(ndim=2, shape=(30,))


@pytest.mark.parametrize(
    ("name", "default", "size", "shape"),
    [
        ("attention", (30, 30), 40, (40, 40)),
        ("attention", (30, 30), (20, 45), (20, 45)),
        ("input_fitting", (100,), 50, (50,)),
        ("amari", (30,), 60, (60,)),
        ("pinto_ermentrout", (30,), (12, 15), (12, 15)),
        ("binp", (30,), (12, 15), (12, 15)),
        ("touchstone", (30,), 60, (60,)),
        ("velocity_ring", (128,), 32, (32,)),
        ("velocity_torus", (32, 32), 12, (12, 12)),
    ],
)
def test_a_preset_takes_its_size_as_a_shape(name, default, size, shape):
    preset = getattr(dnf.presets, name)
    assert preset().shape == default
    assert preset(size).shape == preset(shape=shape).shape == shape
    close(preset(shape=shape).state_dict(), preset(size).state_dict(), 0)


def test_a_size_beside_a_shape_keeps_its_kernels():
    for shape in ((40, 50), None):
        cell = dnf.presets.attention(30, shape=shape)
        assert cell.shape == shape
        close(cell.state_dict(), dnf.presets.attention().state_dict(), 0)


def test_attention_holds_a_target_on_an_oblong_field():
    place = torch.tensor([[[8.0, 31.0]]])
    layer = dnf.Settle(dnf.presets.attention(shape=(24, 40)), 20)
    close(dnf.decode(layer(dnf.stimuli.blob(place, (24, 40), 2.1))), place, 0.5)


@pytest.mark.parametrize(
    ("kind", "given"),
    [
        (dnf.FieldCell, ()),
        (dnf.LocalInhibitionCell, ()),
        (dnf.AdaptiveFieldCell, (dnf.Gaussian(1.0, 1.0),)),
        (dnf.BINPCell, (dnf.Gaussian(1.0, 1.0), dnf.Gaussian(1.0, 2.0))),
        (dnf.VelocityFieldCell, ((16,),)),
        (LeakyCell, ((5,),)),
        (Node, ()),
        (dnf.DSOM, ((3, 4), 2)),
        (dnf.KohonenMap, ((3, 4), 2)),
        (dnf.FieldMap, ((3, 4), 2)),
    ],
)
def test_a_signature_shows_its_bases_arguments_and_passes_each_on(kind, given, monkeypatch):
    base = dnf.Cell if issubclass(kind, dnf.Cell) else dnf.maps.Map
    theirs = inspect.signature(base).parameters
    own = inspect.signature(kind).parameters
    assert set(theirs) - set(own) <= {"kernel", "ndim", "shape"}
    assert not any(each.kind is each.VAR_KEYWORD for each in own.values())

    def receive(_, *args, **passed):
        raise LookupError(passed)

    monkeypatch.setattr(base, "__init__", receive)
    # A constructor works with these itself, and so needs real values for them.
    used = {"kernel", "shape", "in_features", "ndim", "device", "dtype", "boundary", "afferent"}
    marks = {name: object() for name in theirs if name not in used}
    with pytest.raises(LookupError) as received:
        kind(*given, **marks)
    assert marks.items() <= received.value.args[0].items()


@pytest.mark.parametrize("kind", [dnf.DSOM, dnf.KohonenMap, dnf.FieldMap])
def test_every_map_is_called_with_a_generator(kind):
    som = kind((3, 4), 2)
    x = torch.rand(5, 2)
    close(som(x, generator=seeded(0)), som(x), 0)


def test_one_number_is_a_kohonen_schedule_that_stays():
    x = torch.rand(50, 2)
    plain = dnf.KohonenMap((3, 4), 2, sigma=1.5, learning_rate=0.2, generator=seeded(0))
    paired = dnf.KohonenMap(
        (3, 4), 2, sigma=(1.5, 1.5), learning_rate=(0.2, 0.2), generator=seeded(0)
    )
    plain.learn_sequence(x)
    paired.learn_sequence(x)
    close(plain.prototypes, paired.prototypes, 0)


@pytest.mark.parametrize("timing", [(), (7,), (7, 3)])
def test_a_path_integrator_takes_the_batch_first(timing):
    given = {
        "velocity": 0.5 * torch.rand(7, 3, 1),
        "dt": 0.02 + 0.02 * torch.rand(timing),
        "landmark": 0.1 * torch.rand(7, 3, 1),
        "landmark_mask": torch.rand(timing) < 0.3,
    }
    path, state = dnf.PathIntegrator(1, 1.0, 0.02)(**given)
    turned = {name: t.transpose(0, 1) if t.ndim > 1 else t for name, t in given.items()}
    layer = dnf.PathIntegrator(1, 1.0, 0.02, batch_first=True)
    close(layer(**turned), (path.transpose(0, 1), state), 0)
    with pytest.raises(ValueError, match=r"\(batch, time, 1\), got \(3, 7, 2\)"):
        layer(torch.zeros(3, 7, 2))
