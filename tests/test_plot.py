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


def tile(ax, row, column, rows, columns):
    """The distinct rows and columns of one tile's pixels, without its frame."""
    sheet = ax.images[0].get_array().filled(np.nan)
    part = np.split(np.split(sheet, rows)[row], columns, 1)[column]
    return part[np.ix_(~np.isnan(part).all(1), ~np.isnan(part).all(0))]


def test_each_channel_of_a_kernel_is_a_signed_tile(ax):
    edge = torch.tensor([[1.0, 2, 1], [0, 0, 0], [-1, -3, -1]])
    plot.kernel(dnf.Learned(torch.stack([0 * edge, edge])), (20, 21), ax=ax)
    shown = tile(ax, 0, 1, 1, 2)
    assert shown[:: len(shown) // 5, :: len(shown) // 5].tolist() == np.pad(edge, 1).tolist()
    assert ax.images[0].get_clim() == (-3, 3)


def test_a_kernel_in_three_dimensions_is_a_row_of_slices(ax):
    taps = torch.zeros(3, 3, 3)
    taps[2, 0, 1] = 1
    plot.kernel(dnf.Learned(taps), (7, 8, 9), ax=ax)
    assert [tile(ax, 0, depth, 1, 5).max() for depth in range(5)] == [0, 0, 0, 1, 0]


@pytest.mark.parametrize(
    "cell", [dnf.NormalizedFieldCell(1, 2.0), dnf.VelocityFieldCell((31,))], ids=type
)
def test_a_sublayers_kernel_leans_the_way_that_it_moves(cell, ax):
    plot.kernel(cell, (31,), ax=ax)
    moves = cell.directions if hasattr(cell, "directions") else cell.shift[0].detach()
    offsets, weights = np.array([line.get_data() for line in ax.lines[1:]]).transpose(1, 0, 2)
    assert np.sign((offsets * weights).sum(1).round(4)).tolist() == moves.sign().flatten().tolist()


def test_all_channels_are_drawn_within_a_bounded_picture(ax):
    fields = torch.arange(256.0).view(-1, 1, 1).expand(-1, 100, 90)
    plot.activity(fields, ndim=2, ax=ax)
    assert max(ax.images[0].get_array().shape) < 1100
    assert np.unique(tile(ax, 3, 5, 16, 16)).tolist() == [3 * 16 + 5]


def test_time_runs_to_the_right(ax):
    fields = torch.arange(28.0).view(-1, 1, 1, 1) + 100 * torch.arange(2).view(-1, 1, 1)
    plot.activity_over_time(fields.expand(-1, -1, 4, 5), ax=ax)
    assert np.unique(tile(ax, 1, 2, 2, 6)).tolist() == [111]
    assert ax.get_xticklabels()[2].get_text() == "11"


def test_a_wild_prototype_leaves_the_others_their_contrast(ax):
    som = dnf.DSOM((5, 6), 25)
    som.prototypes.uniform_()[0, 0] = -9999
    assert plot.receptive_fields(som, ax=ax).images[0].get_array()[7:12, 7:12].std() > 0.05
    assert plot.component_plane(som, 0, ax=Figure().add_subplot()).collections[0].norm.vmin > -3


def test_the_other_pictures_render():
    som, figure = dnf.DSOM((4, 5), 27, lattice="hexagonal"), Figure()
    model = torch.nn.Sequential(torch.nn.Conv2d(3, 2, 3), dnf.Settle(dnf.FieldCell(channels=2)))
    axes = iter(figure.subplots(2, 2).flat)
    drawn = [
        plot.orientation_map(som, ax=next(axes)),
        plot.component_planes(som, ["$ {"] * 27, ax=next(axes)),
        plot.parameters(model, ax=next(axes)),
        plot.input_fields(model, model[1], torch.rand(2, 3, 9, 8), ax=next(axes)),
    ]
    figure.draw_without_rendering()
    assert all(ax.has_data() for ax in drawn)


@pytest.mark.parametrize("shape", [(9,), (9, 8), (5, 9, 8)])
@pytest.mark.parametrize("in_cell", [False, True])
def test_a_weight_between_channels_lies_at_its_receivers_row_and_senders_column(shape, in_cell, ax):
    kernel = dnf.CrossChannel(3, 2, len(shape))
    kernel.weight.data[(2, 0, *[2] * (len(shape) - 1), 4)] = 1  # two cells to the right
    kernel = kernel + dnf.Gaussian(0.1, 1.0)
    plot.kernel(dnf.FieldCell(kernel, ndim=len(shape)) if in_cell else kernel, shape, ax=ax)
    sheet = ax.images[0].get_array()
    row, column = np.argwhere(sheet == 1).mean(0) / sheet.shape * 3 - 0.5
    assert abs(row - 2) < 0.1 and 0.2 < column < 0.5 and ax.get_ylabel() == "receiving channel"
