"""Units that each have weights of their own on one window of an image.

This is a convolution with unshared weights. The units are spread evenly over the places where the
window fits, so several neighbors may have the same place. Those form a *group*, whose window is
copied out once, for one small matrix product. A *band* is some rows of groups. Only one band's
windows exist at a time, since those of a large image would take far more memory than the weights.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdnf.core import checks

Index = TypeVar("Index", int, Tensor)


class Axis(NamedTuple):
    """How the units along one axis share the places along that axis of the image."""

    units: int
    places: int

    @property
    def groups(self) -> int:
        return min(self.units, self.places)

    @property
    def group_size(self) -> int:
        """The number of units in the largest group."""
        return (self.units + self.groups - 1) // self.groups

    def first_unit(self, group: Index) -> Index:
        return (2 * self.units * group + self.groups - 1) // (2 * self.groups)

    def group_places(self, device: torch.device) -> Tensor:
        return _spread(torch.arange(self.groups, device=device), self.groups, self.places)

    def tables(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The units of each group, each unit's group, and each unit's rank in its group.

        A smaller group is filled up with the units that follow it, whose results nobody reads.
        """
        units = torch.arange(self.units, device=device)
        firsts = self.first_unit(units[: self.groups])
        members = (firsts[:, None] + units[: self.group_size]).clamp(max=self.units - 1)
        group = _spread(units, self.units, self.groups)
        return members, group, units - firsts[group]


class Band(NamedTuple):
    """Some rows of groups.

    Attributes:
        pixels: ``(groups, window)``, the numbers of the pixels that each group sees.
        members: ``(groups, units in a group)``, the row-major numbers of each group's units.
        units: those that belong to the band, which are whole rows of the sheet.
        slots: where each of those units stands in the flattened ``members``.
    """

    pixels: Tensor
    members: Tensor
    units: slice
    slots: Tensor


class Windows:
    """How a sheet of ``shape`` lies on images like these, ``(B, channels, H, W)``.

    Its methods work on *tables*, which have a row for each pixel or unit and the batch last. A
    row is then one run of memory, which is quick to copy.
    """

    def __init__(self, images: Tensor, shape: tuple[int, ...], size: int) -> None:
        channels, height, width = images.shape[1:]
        self.shape = shape
        self.rows = Axis(shape[0], height - size + 1)
        columns = Axis(shape[1], width - size + 1)
        numbers = torch.arange(channels * height * width, device=images.device)
        self.pixel_count = len(numbers)
        # The pixels of the window in the first place, and each group's distance from that place.
        self.window = numbers.view(channels, height, width)[:, :size, :size].flatten()
        row_places = self.rows.group_places(images.device)
        self.corners = row_places[:, None] * width + columns.group_places(images.device)
        row_members, row_group, row_rank = self.rows.tables(images.device)
        column_members, column_group, column_rank = columns.tables(images.device)
        members = row_members[:, None, :, None] * shape[1] + column_members[:, None]
        self.members = members.flatten(2)
        group = row_group[:, None] * columns.groups + column_group
        rank = row_rank[:, None] * columns.group_size + column_rank
        self.slots = (group * self.members.shape[2] + rank).flatten()

    def products(self, images: Tensor, weights: Tensor) -> Tensor:
        """``(B, *shape)``: each unit's sum of its weights times its window."""
        weights = weights.flatten(2).flatten(0, 1)
        if checks.is_eager(images, weights):
            table = _WindowProducts.apply(_table(images), weights, self)
        else:  # a trace may leave the size of the batch open, on which the bands depend
            table = _products(_table(images), weights, self._band(0, self.rows.groups))
        return table.T.unflatten(1, self.shape).contiguous()

    def correlate(self, images: Tensor, responses: Tensor, out: Tensor) -> None:
        """Fill ``out``, which is like the weights, with the sums of response times window."""
        pixels = _table(images)
        responses = _table(responses)
        out = out.view(len(responses), -1)
        for band in self.bands(pixels):
            sums = _rows(responses, band.members) @ _rows(pixels, band.pixels).mT
            torch.index_select(sums.flatten(0, 1).to(out.dtype), 0, band.slots, out=out[band.units])

    def bands(self, table: Tensor) -> Iterator[Band]:
        _, columns, group_size = self.members.shape
        values_in_a_row = columns * len(self.window) * (table.shape[1] + group_size)
        step = max(1, band_size(table) // values_in_a_row)
        for start in range(0, self.rows.groups, step):
            yield self._band(start, min(start + step, self.rows.groups))

    def _band(self, start: int, stop: int) -> Band:
        width = self.shape[1]
        units = slice(width * self.rows.first_unit(start), width * self.rows.first_unit(stop))
        return Band(
            pixels=self.corners[start:stop].view(-1, 1) + self.window,
            members=self.members[start:stop].flatten(0, 1),
            units=units,
            slots=self.slots[units] - start * self.members[0].numel(),
        )


class _WindowProducts(torch.autograd.Function):
    """Band by band. Autograd alone would keep each band's copy of the weights."""

    @staticmethod
    def forward(ctx: Any, pixels: Tensor, weights: Tensor, windows: Windows) -> Tensor:
        ctx.save_for_backward(weights)
        ctx.windows = windows
        table = pixels.new_empty(len(weights), pixels.shape[1])
        for band in windows.bands(pixels):
            table[band.units] = _products(pixels, weights, band)
        return table

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (weights,) = ctx.saved_tensors
        batch = gradient.shape[1]
        total = gradient.new_zeros(ctx.windows.pixel_count, batch)
        for band in ctx.windows.bands(gradient):
            by_slot = gradient.new_zeros(band.members.numel(), batch)
            by_slot = by_slot.index_copy(0, band.slots, gradient[band.units])
            sums = _rows(weights, band.members).mT @ by_slot.unflatten(0, band.members.shape)
            total.index_add_(0, band.pixels.flatten(), sums.flatten(0, 1))
        return total, None, None


def _products(pixels: Tensor, weights: Tensor, band: Band) -> Tensor:
    by_group = _rows(weights, band.members) @ _rows(pixels, band.pixels)
    return by_group.flatten(0, 1).index_select(0, band.slots)


def _table(batch: Tensor) -> Tensor:
    return batch.flatten(1).T.contiguous()


def _rows(table: Tensor, numbers: Tensor) -> Tensor:
    """``table[numbers]``, which is much slower."""
    return table.index_select(0, numbers.flatten()).unflatten(0, numbers.shape)


def band_size(like: Tensor) -> int:
    """The values to work on at once. A CPU wants them in its cache, and a card few launches."""
    return 2**20 if like.is_cpu else 2**24


def _spread(index: Tensor, count: int, over: int) -> Tensor:
    """Where the middle of one of ``count`` equal parts lies among ``over`` equal parts."""
    return (2 * index + 1) * over // (2 * count)
