"""Online learning by blocks equals learning from one sample at a time."""

import copy

import pytest
import torch

import torchdnf as dnf
from tests.support.reference import close, seeded
from torchdnf.maps import blocks

SHAPE, FEATURES = (5, 6), 9
MAPS = {
    "DSOM": dnf.DSOM,
    "DSOM, as printed": lambda *sizes, **options: dnf.DSOM(*sizes, elasticity=1.5, **options),
    "Kohonen": lambda *sizes, **options: dnf.KohonenMap(*sizes, duration=100, **options),
    "FieldMap": dnf.FieldMap,
    "BINP": dnf.presets.binp_map,
}


def samples(kind):
    x = torch.rand(150, FEATURES, generator=seeded(0), dtype=torch.float64)
    if kind == "far":
        return x + 1e4
    if kind == "repeated":
        return torch.cat([x[:45].repeat_interleave(2, 0), x[:2].repeat(30, 1)])
    if kind == "two far clusters":
        return x + 1e3 * (torch.arange(150) % 2)[:, None]
    return x


@pytest.fixture
def learned(monkeypatch):
    """Any map learns by blocks. The list tells how many samples each call took that way."""
    counts, learn = [], blocks.learn

    def counted(*arguments):
        update, done = learn(*arguments)
        counts.append(done)
        return update, done

    monkeypatch.setattr(blocks, "_FEWEST_NUMBERS", 0)
    monkeypatch.setattr(blocks, "_FEWEST_FEATURES", 0)
    monkeypatch.setattr(blocks, "learn", counted)
    return counts


def one_by_one(som, x):
    """One sample is too few for a block."""
    twin = copy.deepcopy(som)
    for row in x.split(1):
        twin.learn_sequence(row)
    return dict(twin.state_dict())


def assert_equal(som, expected):
    torch.testing.assert_close(som.prototypes, expected["prototypes"], rtol=0, atol=1e-9)
    # BINP's activity makes up to 1e-8 of a change in the last digit of the samples.
    torch.testing.assert_close(dict(som.state_dict()), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("kind", ["plain", "far", "repeated", "two far clusters"])
@pytest.mark.parametrize("name", MAPS)
def test_blocks_equal_one_sample_at_a_time(name, kind, learned, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_NEAR", 1)
    som, x = MAPS[name](SHAPE, FEATURES, dtype=torch.float64), samples(kind)
    som.initialize(x.unique(dim=0), "sample", generator=seeded(1))  # so some distances are 0
    before, expected = som.prototypes.clone(), one_by_one(som, x)
    som.learn_sequence(x)
    assert learned == [len(x)] and (som.prototypes - before).abs().max() > 1e-4
    assert_equal(som, expected)


@pytest.mark.parametrize("name", MAPS)
def test_a_new_hexagonal_torus_with_a_lesion_learns_alike(name, learned):
    options = {"lattice": "hexagonal", "boundary": "circular", "dtype": torch.float64}
    som, x = MAPS[name]((4, 5), FEATURES, **options), samples("plain")
    som.learn(x[:1] + 0.1)
    som.lesion(dead := torch.arange(20).view(4, 5) % 7 == 0)
    before, expected = som.prototypes.clone(), one_by_one(som, x)
    som.learn_sequence(x)
    assert_equal(som, expected)
    assert torch.equal(som.prototypes[dead], before[dead]) and learned == [len(x)]


def test_the_plain_loop_takes_over_where_products_cannot_tell_the_distances(learned):
    som, x = dnf.DSOM((20, 3), FEATURES), samples("plain").float()
    som.initialize(x, "sample", generator=seeded(1))
    som.prototypes[:12] += 100
    x[128:] += 100  # the last block is far from the middle, and near many prototypes
    expected = one_by_one(som, x)
    som.learn_sequence(x)
    assert learned == [128]
    close(dict(som.state_dict()), expected, 1e-3)


def test_only_large_euclidean_maps_and_long_sequences_take_blocks():
    def takes(side, features, count, **options):
        return blocks.are_faster(dnf.DSOM((side, side), features, **options), count)

    assert takes(100, 784, 64)
    assert not any([takes(16, 784, 64), takes(100, 784, 4), takes(100, 784, 64, missing=True)])
