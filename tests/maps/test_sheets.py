"""BINP from a random start, the warm-up, dead units, large batches and the skin."""

import copy
import warnings

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn

import torchdnf as dnf
from experiments.runs import fit
from experiments.studies import binp_sheets, skin
from tests.support.reference import F64, close, seeded
from torchdnf import maps, presets
from torchdnf.cli import main
from torchdnf.maps import warm_up
from torchdnf.sklearn import SelfOrganizingMap
from torchdnf.training import ArrayData, MapModule, TouchData

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning:lightning")]
SQUARE = torch.rand(8000, 2, generator=seeded(0))


@pytest.mark.parametrize(
    ("shape", "layout"),
    [
        ((9, 12), {}),
        ((24, 24), {"boundary": "circular"}),
        ((10, 11), {"lattice": "hexagonal"}),
        ((5, 5, 6), {}),
        ((30,), {}),
    ],
)
def test_binp_orders_digits_from_a_random_start(shape, layout):
    ours, dsom = (
        binp_sheets.means([(m, (), "digits", shape, layout)], range(3))[0] for m in ("BINP", "DSOM")
    )
    assert ours[0] < 0.15 and ours[1] < 1.1 * dsom[1]


def test_binp_needs_its_back_inhibition():
    case = "BINP without back inhibition", (0.006, 32), "digits", (9, 12), {}
    assert binp_sheets.trial(*case, seed=0)[0] > 0.5


@pytest.mark.parametrize(("name", "side"), [("binp", 32), ("binp", 8), ("amari", 128)])
def test_a_papers_torus_warns_of_a_size_that_it_does_not_suit(name, side):
    with pytest.warns(UserWarning, match=f"not on \\({side}, {side}\\)"):
        getattr(presets, name)((side, side))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        getattr(presets, name)((16, 16)), getattr(presets, name)(side)


@pytest.mark.parametrize("model", ["BINP", "DSOM", "FieldMap"])
def test_the_warm_up_unfolds_a_large_map(model, thorough):
    case = [(model, (), "square", (28, 28), {})]
    cold, warm = (binp_sheets.means(case, range(1 + thorough), share)[0, 0] for share in (0.0, 0.3))
    assert warm < 0.05 < 0.15 < cold


@pytest.mark.parametrize("kind", [dnf.DSOM, dnf.FieldMap, presets.binp_map])
def test_a_warm_up_ends_and_leaves_the_map_its_own_settings(kind, tmp_path):
    plain = kind((6, 7), 2)
    warmed, structure = copy.deepcopy(plain), repr(plain)
    warm_up.learn_sequence(warmed, SQUARE[:60], 60, None)
    plain.load_state_dict(warmed.state_dict())
    warm_up.learn_sequence(warmed, SQUARE[60:100], 60, None)
    plain.learn_sequence(SQUARE[60:100])
    close(warmed.state_dict(), plain.state_dict(), 0)
    assert repr(warmed) == structure


@pytest.mark.parametrize("online", [False, True])
def test_lightning_warms_up_and_resumes_where_it_was(online, tmp_path):
    def started(warm):
        return MapModule(dnf.DSOM((24, 24), 2, generator=seeded(0)), online, "sample", warm)

    data, errors = ArrayData(SQUARE[:2000], batch_size=50, validation=0), []
    for warm in (0, 5000):
        torch.manual_seed(0)
        fit(whole := started(warm), data, max_epochs=4)
        errors.append(dnf.metrics.topographic_error(whole.som, SQUARE))
    assert errors[1] < 0.06 < 0.15 < errors[0]
    torch.manual_seed(0)
    fit(half := started(5000), data, max_epochs=1)
    half.trainer.save_checkpoint(path := tmp_path / "last.ckpt")
    resumed = MapModule.load_from_checkpoint(path)
    trainer = L.Trainer(max_epochs=4, logger=False, enable_checkpointing=False, devices=1)
    trainer.fit(resumed, data, ckpt_path=path)
    close(resumed.som.prototypes, whole.som.prototypes, 1e-6)


def test_the_estimator_and_the_command_warm_up(tmp_path, no_report):
    options = {"initialization": "sample", "updates": 8000, "random_state": 0}
    for method in ("fit", "partial_fit"):
        estimator = SelfOrganizingMap((24, 24), "binp", warm_up=4000, **options)
        assert dnf.metrics.topographic_error(getattr(estimator, method)(SQUARE).map_, SQUARE) < 0.06
    np.save(tmp_path / "x.npy", SQUARE[:200].numpy())
    command = ["organize", str(tmp_path / "x.npy"), "--method=binp", "--shape=8x8", "--updates=60"]
    for warm in (0, 60):
        main([*command, f"--warm-up={warm}", f"--out={tmp_path / str(warm)}"])
    cold, warm = (dnf.load(tmp_path / name / "map.pt").prototypes for name in ("0", "60"))
    assert (cold - warm).abs().max() > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kohonen", "warm_up": 10}, "KohonenMap takes no warm-up"),
        ({"warm_up": 0.3}, "in samples"),
        ({"warm_up": 200, "updates": 100}, "longer than all 100 updates"),
    ],
)
def test_a_warm_up_that_cannot_be_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SelfOrganizingMap((4, 4), **options).fit(SQUARE[:50])


def test_the_estimators_binp_has_no_schedule(monkeypatch):
    monkeypatch.setattr("torchdnf.maps.rules.field.first_width", None)  # where a schedule starts
    som = SelfOrganizingMap((4, 5), "binp", updates=50).fit(SQUARE[:50]).map_
    assert som.cell.back_inhibition == 8


LEAKY_CELLS = {
    "afferent": lambda: dnf.FieldCell(afferent=dnf.Gaussian(2.0, 1.5, True), **F64),
    "tanh": lambda: dnf.FieldCell(rate=nn.Tanh(), **F64),
    "high rest": lambda: dnf.FieldCell(rate=nn.ReLU(), resting=0.5, **F64),
    "local inhibition": lambda: dnf.LocalInhibitionCell(dt=0.2, **F64),
}


@pytest.mark.parametrize("name", LEAKY_CELLS)
@pytest.mark.parametrize("backend", ["auto", "conv"])
def test_a_dead_border_is_the_same_as_no_border(name, backend):
    def built(shape):
        cell = LEAKY_CELLS[name]().requires_grad_(False)
        cell.boundary, cell.backend = ("zeros", "zeros"), backend
        return dnf.FieldMap(shape, 2, cell, maps.GaussianTuning(0.5), steps=5)

    large, small, x = built((9, 10)), built((8, 8)), SQUARE[:6].double()
    large.prototypes.uniform_()
    small.prototypes.copy_(large.prototypes[:8, :8])
    large.lesion((torch.arange(9)[:, None] > 7) | (torch.arange(10) > 7))
    if name == "afferent":  # a normalised kernel sums over the offsets that its field has
        small.cell.afferent.radius = large.cell.afferent.radius = 4
    close(large(x)[..., :8, :8], small(x), 1e-4)
    for som in (large, small):
        som.learn_sequence(x)
    close(large.prototypes[:8, :8], small.prototypes, 1e-4)


def test_the_gaps_of_a_hexagonal_lattice_send_nothing():
    cell = dnf.FieldCell(dnf.Uniform(0.1), afferent=dnf.Uniform(1.0), rate=nn.Tanh(), dt=1.0, **F64)
    som = dnf.FieldMap((4, 3), 2, cell, maps.GaussianTuning(), steps=1, lattice="hexagonal")
    x = SQUARE[:2].double()
    total = torch.exp(-som.distances(x).square() / 2).sum((1, 2))
    expected = torch.tanh(total - 0.5 + 0.1 * 12 * np.tanh(-0.5))
    close(som(x).flatten(1), expected[:, None].expand(-1, 12), 1e-6)


@pytest.mark.parametrize("kind", [dnf.DSOM, dnf.KohonenMap, dnf.FieldMap, presets.binp_map])
@pytest.mark.parametrize("lattice", ["rectangular", "hexagonal"])
def test_a_large_batch_is_learned_in_chunks_with_the_same_result(kind, lattice, monkeypatch):
    whole, x = kind((4, 5), 2, lattice=lattice, **F64), SQUARE[:200].double()
    whole.learn(x[:20])
    chunked, tables = copy.deepcopy(whole), []
    whole.learn(x)
    table = maps.Map._table
    monkeypatch.setattr("torchdnf.maps.base._BATCH_CHUNK", 600)
    monkeypatch.setattr(
        maps.Map, "_table", lambda s, x, *p: tables.append(len(x)) or table(s, x, *p)
    )
    chunked.learn(x)
    close(chunked.state_dict(), whole.state_dict(), 1e-12)
    assert max(tables, default=0) <= 30


def test_the_skin_is_mapped_and_its_numb_part_is_given_up():
    som, data = presets.skin_map((16, 16)), TouchData(lesion_epoch=1)
    found = []
    for epoch in range(2):
        som.learn_sequence(data.felt(torch.rand(12_000, 2), epoch))
        found.append(skin.measures(som, data, epoch))
    (twists, before, measured_before, area), (_, after, measured_after, _) = found
    assert twists < 0.02 and after < 0.08 < 0.2 < before and area < 0.05
    assert measured_after < 0.8 * measured_before
    with pytest.raises(ValueError, match="at least 144 units"):
        presets.skin_map((8, 8))
