import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchdnf as dnf
from torchdnf import plot


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_receptive_field_lies_at_its_row_and_column(ax):
    som = dnf.DSOM((2, 3), 16)
    som.prototypes.zero_()[1, 2, 7] = 1  # row 1, column 3 of a 4 x 4 image
    assert plot.receptive_fields(som, ax=ax) is ax
    assert np.argwhere(ax.images[0].get_array()[..., 0] == 1).tolist() == [[5 + 1 + 1, 10 + 1 + 3]]


@pytest.mark.parametrize(
    ("lattice", "center"), [("rectangular", (2, 1)), ("hexagonal", (2.5, 0.866))]
)
def test_a_tile_lies_at_its_unit(lattice, center, ax):
    som = dnf.DSOM((2, 3), 4, lattice=lattice)
    tiles = plot.hit_map(som, som.prototypes[1, 2:], ax=ax).collections[0]
    corners = tiles.get_paths()[tiles.get_array().argmax()].vertices[:-1]
    assert tuple(corners.mean(0)) == pytest.approx(center, abs=1e-3) and ax.yaxis_inverted()


def test_a_kernel_is_drawn_by_offset(ax):
    line = plot.kernel(dnf.Learned(torch.tensor([[0.0, 1, 2]])), (3, 5), ax=ax).lines[1]
    assert line.get_xydata().tolist() == [[-2, 0], [-1, 0], [0, 1], [1, 2], [2, 0]]


@pytest.mark.parametrize("shape", [(6,), (3, 4), (2, 3, 4)])
def test_every_plot_renders_for_every_shape(shape):
    som, x = dnf.DSOM(shape, 5), torch.rand(40, 5)
    som.initialize(x, "sample")
    figure = Figure()
    axes = iter(figure.subplots(3, 3).flat)
    drawn = [
        plot.activity(som(x)[0, 0] - 0.5, ax=next(axes)),
        plot.component_plane(som, 1, title="$ {", ax=next(axes)),
        plot.label_map(som, x, torch.arange(40) % 2, names=["$a^$", "b"], ax=next(axes)),
        plot.unit_clusters(som, 2, ax=next(axes)),
        *[draw(som, x, ax=next(axes)) for draw in (plot.hit_map, plot.mesh, plot.outlier_scores)],
        *[draw(som, ax=next(axes)) for draw in (plot.u_matrix, plot.receptive_fields)],
    ]
    figure.draw_without_rendering()
    assert all(ax.has_data() for ax in drawn)
