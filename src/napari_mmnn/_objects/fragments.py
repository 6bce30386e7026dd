"""The watershed's basins in a plane, described by sums that add up when two are merged.

All sums are of whole numbers, so they are the same in any order and for any tiles.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from napari_mmnn._image.tiles import corner_of, within
from napari_mmnn._image.view import Box
from napari_mmnn._objects.basins import climbed
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.plane_surface import PlaneSurface

STEPS = 256  # a map's value of 1 is summed as so many steps


class Sum(IntEnum):
    """The columns of the sums. Outlines and borders have the first `MAP_COUNT`.

    An outline is counted in pixels' sides, and each has the mean of the two pixels beside it.
    """

    COUNT = 0
    SCORE = 1
    INSIDE = 2
    CORE = 3
    DEPTH = 4
    DISTANCE = 5
    LOG_SIZE = 6
    BY_HAND = 7
    Y = 8
    X = 9
    YY = 10
    XX = 11
    XY = 12
    # A pixel's vote is where the U-Net puts the centroid of its object.
    VOTE_Y = 13
    VOTE_X = 14
    VOTE_SQUARED = 15
    FREE_SIDES = 16  # that face the background or another class
    BORDER_SIDES = 17  # on the image's border


MAP_COUNT = 6


class Borders(NamedTuple):
    """Where fragments touch: (2, m) `pairs`, and (m, MAP_COUNT) `sums` along each border.

    `tops` is (m, 2): the border's greatest height, which is the saddle, and its greatest distance
    from the background, which is half the width of the neck.
    """

    pairs: np.ndarray
    sums: np.ndarray
    tops: np.ndarray

    def take(self, which: np.ndarray) -> "Borders":
        return Borders(self.pairs[:, which], self.sums[which], self.tops[which])

    def between(self, groups: np.ndarray) -> tuple["Borders", np.ndarray]:
        """The borders between `groups` of fragments, and for each one of the rows it came from."""
        ends = groups[self.pairs].astype(np.int64)
        apart = np.flatnonzero(ends[0] != ends[1])
        codes = ends[:, apart].min(axis=0) << 32 | ends[:, apart].max(axis=0)
        order, starts = _sorted_runs(codes)
        rows = apart[order]
        codes = codes[order[starts]]
        pairs = np.stack([codes >> 32, codes & 2**32 - 1])
        sums = np.add.reduceat(self.sums[rows], starts)
        tops = np.maximum.reduceat(self.tops[rows], starts)
        return Borders(pairs, sums, tops), rows[starts]


class Fragments(NamedTuple):
    """A region adjacency graph. Arrays have a row for each fragment.

    `sums` are over its pixels, and `outlines` along its free sides. `tops` has its greatest height
    and distance. `keys` is the place of its first pixel, which breaks ties.
    """

    sums: np.ndarray
    outlines: np.ndarray
    tops: np.ndarray
    classes: np.ndarray
    keys: np.ndarray
    borders: Borders

    def take(self, chosen: np.ndarray) -> "Fragments":
        """`chosen` is a mask, and holds all the fragments that touch one in it."""
        borders = self.borders.take(chosen[self.borders.pairs[0]])
        borders = borders._replace(pairs=(np.cumsum(chosen) - 1)[borders.pairs])
        sums, outlines, tops, classes, keys = (column[chosen] for column in self[:5])
        return Fragments(sums, outlines, tops, classes, keys, borders)

    def joined(self, groups: np.ndarray) -> "Fragments":
        """A fragment for each of the `groups`, which count from 0."""
        order, starts = _sorted_runs(groups)
        return Fragments(
            np.add.reduceat(self.sums[order], starts),
            np.add.reduceat(self.outlines[order], starts),
            np.maximum.reduceat(self.tops[order], starts),
            self.classes[order[starts]],
            np.minimum.reduceat(self.keys[order], starts),
            self.borders.between(groups)[0],
        )


def concatenated(parts: Sequence[Fragments], links: Sequence[Borders]) -> Fragments:
    """The fragments of all parts, in order. `links` are more borders, in the new numbering."""
    firsts = np.cumsum([0, *(len(part.keys) for part in parts)])
    borders = [
        part.borders._replace(pairs=part.borders.pairs + first)
        for part, first in zip(parts, firsts, strict=False)
    ]
    pairs, border_sums, border_tops = zip(*borders, *links, strict=True)
    all_borders = Borders(np.hstack(pairs), np.vstack(border_sums), np.vstack(border_tops))
    columns = zip(*(part[:5] for part in parts), strict=True)
    sums, outlines, tops, classes, keys = map(np.concatenate, columns)
    return Fragments(sums, outlines, tops, classes, keys, all_borders)


def _sorted_runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the values, and where each new value starts in it."""
    order = np.argsort(values, kind="stable")
    return order, np.flatnonzero(np.diff(values[order], prepend=-1))


class Exits(NamedTuple):
    """Where fragments touch pixels of other tiles.

    The second row of `borders.pairs` is not known yet: it is the fragment at the (n, 3) `places`.
    A row whose saddle is infinite says that the fragment's top climbs on to that place.
    """

    borders: Borders
    places: np.ndarray


def fragments_in(
    box: Box, rim: Box, surface: PlaneSurface, sides: np.ndarray
) -> tuple[Block, Fragments, Exits]:
    """The basins in `box`. The surface is that in `rim`, which is one pixel larger."""
    ids, onward = climbed(box, rim, surface.classes, surface.height, sides)
    core = within(box, rim)[1:]
    block = Block.of(box, ids[core], surface.classes[core])
    count = len(block)
    width = ids.shape[2]
    flat_ids = ids.ravel()
    classes = surface.classes.ravel()

    pixels = np.flatnonzero(flat_ids)
    owners = flat_ids[pixels] - 1
    values = _maps_at(surface, pixels)
    y, x = np.divmod(pixels, width)
    y += rim[2].start
    x += rim[3].start
    outlining = surface.outlining
    log_size = np.rint(outlining.log_size.ravel()[pixels] * STEPS)
    vote_y = y + np.rint(outlining.to_y.ravel()[pixels]).astype(np.int64)
    vote_x = x + np.rint(outlining.to_x.ravel()[pixels]).astype(np.int64)
    columns = [*values, log_size, surface.by_hand.ravel()[pixels], y, x, y * y, x * x, x * y]
    columns += [vote_y, vote_x, vote_y * vote_y + vote_x * vote_x]
    sums = np.zeros((count, len(Sum)))
    sums[:, : Sum.FREE_SIDES] = _summed(owners, columns, count)
    tops = np.full((count, 2), -np.inf, np.float32)
    np.maximum.at(tops[:, 0], owners, surface.height.ravel()[pixels])
    np.maximum.at(tops[:, 1], owners, surface.distance.ravel()[pixels])
    # The rim has no pixels beyond the image, so a fragment that reaches its end is on the border.
    ends = np.concatenate([ids[0, 0], ids[0, -1], ids[0, :, 0], ids[0, :, -1]])
    sums[:, Sum.BORDER_SIDES] = np.bincount(ends, minlength=count + 1)[1:]

    before, after = _sides_between(ids[0])
    side_sums = (_maps_at(surface, before) + _maps_at(surface, after)) / 2
    is_free = classes[before] != classes[after]
    outlines = np.zeros((count + 1, MAP_COUNT))
    for beside in (before, after):
        outlines += _summed(flat_ids[beside[is_free]], side_sums[:, is_free], count + 1)
    sums[:, Sum.FREE_SIDES] = outlines[1:, Sum.COUNT]

    maps = surface.height.ravel(), surface.distance.ravel()
    side_tops = np.column_stack([(values[before] + values[after]) / 2 for values in maps])
    sides_as_borders = Borders(flat_ids[np.stack([before, after])] - 1, side_sums.T, side_tops)
    # A side between two tiles belongs to the tile of the earlier pixel.
    is_border = ~is_free & (flat_ids[before] > 0)
    leaves_tile = is_border & (flat_ids[after] == 0)
    borders, _ = sides_as_borders.take(is_border & ~leaves_tile).between(np.arange(count))
    fragments = Fragments(sums, outlines[1:], tops, block.classes, block.keys, borders)

    climbing = np.flatnonzero(onward >= 0)
    leaving = sides_as_borders.take(leaves_tile)
    exit_borders = Borders(
        np.hstack([leaving.pairs, [climbing, climbing]]),
        np.pad(leaving.sums, [(0, len(climbing)), (0, 0)]),
        np.pad(leaving.tops, [(0, len(climbing)), (0, 0)], constant_values=np.inf),
    )
    outside = np.unravel_index(np.append(after[leaves_tile], onward[climbing]), ids.shape)
    return block, fragments, Exits(exit_borders, np.transpose(outside) + corner_of(rim)[1:])


def _maps_at(surface: PlaneSurface, pixels: np.ndarray) -> np.ndarray:
    """(MAP_COUNT, n) whole steps, in the order of `Sum`."""
    maps = [*surface.outlining[:4], surface.distance]
    out = np.ones((MAP_COUNT, len(pixels)))
    for row, values in zip(out[1:], maps, strict=True):
        row[:] = np.rint(values.ravel()[pixels] * STEPS)
    return out


def _summed(
    owners: np.ndarray, columns: Sequence[np.ndarray] | np.ndarray, count: int
) -> np.ndarray:
    return np.column_stack([np.bincount(owners, column, count) for column in columns])


def _sides_between(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the two pixels at each side where a (Y, X) image's id changes."""
    width = ids.shape[1]
    above = np.flatnonzero(ids[:-1] != ids[1:])
    rows, columns = np.nonzero(ids[:, :-1] != ids[:, 1:])
    left = rows * width + columns
    return np.append(above, left), np.append(above + width, left + 1)
