import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torchdnf as dnf
from tests.support.reference import F64, bell, close, dense, seeded
from torchdnf.metrics import find_bumps, response_quality


def test_a_bump_on_a_corner_is_one_bump():
    centers = torch.tensor([[0.0, 0], [10, 12]])
    blobs = dnf.stimuli.blob(centers, (21, 26), (1.0, 2.0), amplitude=torch.tensor([0.95, 1]))
    field = torch.stack([blobs.sum(0), 0 * blobs[0]])[:, None]
    bumps = find_bumps(field)
    assert bumps.count.tolist() == [[2], [0]] and bumps.height[1].isnan().all()
    assert dnf.metrics.tracking_error(bumps.position[0, 0], centers.flip(0), (21, 26)).max() < 1e-6
    close(bumps.height[0, 0], torch.tensor([1, 0.95]), 1e-6)
    assert bumps.width[0, 0].tolist() == [[3, 5], [3, 5]]
    assert find_bumps(field, boundary="zeros").count[0] == 5


@given(st.integers(0, 1000), st.integers(0, 8), st.integers(0, 9))
def test_counts_match_scipy_and_survive_shifts(seed, down, across):
    field = torch.rand(1, 1, 9, 10, generator=seeded(seed))
    expected = ndimage.label(field[0, 0] > 0.8, np.ones((3, 3)))[1]
    assert find_bumps(field, 0.8, boundary="zeros").count == expected
    assert find_bumps(field.roll((down, across), (2, 3)), 0.8).count == find_bumps(field, 0.8).count


def delta(x, u, members):
    x, u = x.flatten(1), u.flatten(1)
    from_x, from_u = (torch.cdist(p, members).amin(1) for p in (x, u))
    return torch.hypot((x - u).norm(dim=1) - from_x, from_u)[:, None]


@pytest.mark.parametrize("boundary", ["circular", "zeros"])
@pytest.mark.parametrize("shape", [(30,), (7, 10)])
def test_delta_for_one_bump(shape, boundary):
    x, u = torch.rand(2, 6, 1, *shape, **F64)
    members = dense(bell(1, 3), shape, boundary)
    close(response_quality(x, u, normalize=False, boundary=boundary), delta(x, u, members))
    scaled = delta(x, u, members) / members.norm(dim=1).min()
    close(response_quality(x, u, boundary=boundary), scaled)


@pytest.mark.parametrize("spacing", [(5, math.inf), (6, 7)])
def test_delta_for_several_bumps_matches_an_exhaustive_search(spacing):
    single, gaps = dense(bell(1, 1.5), (24,)), dense(abs, (24,)).fill_diagonal_(math.inf).numpy()
    members = list(single)
    for count in (2, 3, 4):
        for centers in map(list, itertools.combinations(range(24), count)):
            nearest = gaps[centers][:, centers].min(1)
            if nearest.min() >= spacing[0] and nearest.max() <= spacing[1]:
                members.append(single[centers].sum(0))
    x, u = torch.rand(2, 8, 1, 24, **F64)
    close(
        response_quality(x, u, 1.5, spacing=spacing, normalize=False),
        delta(x, u, torch.stack(members)),
    )
