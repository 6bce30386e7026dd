"""The parts of an image that are measured apart: named shapes, or the ids of a mask."""

import math
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import corner_of, overlap, shape_of, tile_at, tiles, within
from napari_mmnn._image.view import Box, Image, as_image
from napari_mmnn._schema import Schema

Ring = tuple[tuple[float, float], ...]
MAX_REGION_ID = 2**31 - 1
_LOOKUP_TILE = (1, 1, 512, 512)  # regions are drawn in such tiles to look up points


class Shape(Schema):
    """An outline of (y, x) vertices, in pixels whose centres are at whole numbers.

    A rectangle is a polygon. An ellipse is given by the four corners of the box around it, in
    order, as napari has it. With no `t` or `z` it runs through every time point or slice.
    """

    name: str = Field(min_length=1)
    kind: Literal["polygon", "ellipse"] = "polygon"
    vertices: Ring = Field(min_length=3)
    holes: tuple[Ring, ...] = ()
    t: int | None = Field(default=None, ge=0)
    z: int | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _closed(self) -> Self:
        if self.kind == "ellipse" and len(self.vertices) != 4:
            raise ValueError("an ellipse should have the four corners of the box around it")
        if any(len(hole) < 3 for hole in self.holes):
            raise ValueError("a hole should have three vertices or more")
        return self

    def bounds(self, grid: Sequence[int]) -> Box | None:
        """The part of the grid that it may cover; None if it lies outside."""
        planes = [
            slice(0, size) if at is None else slice(at, at + 1)
            for at, size in zip((self.t, self.z), grid, strict=False)
        ]
        sides = [
            slice(math.ceil(min(along)), math.floor(max(along)) + 1)
            for along in zip(*self.vertices, strict=True)
        ]
        return overlap((*planes, *sides), tuple(slice(0, size) for size in grid))

    def covers(self, rows: slice, columns: slice) -> np.ndarray:
        """Which pixels' centres are inside. Shapes that share an edge share no pixel."""
        fill = _in_ellipse if self.kind == "ellipse" else _in_polygon
        inside = fill(np.array(self.vertices), rows, columns)
        for hole in self.holes:
            inside &= ~_in_polygon(np.array(hole), rows, columns)
        return inside


def _in_polygon(vertices: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """A scanline fill by the even-odd rule, for (n, 2) vertices. The result is (rows, columns).

    scikit-image tests every pixel against every edge, which takes seconds for one tile of a traced
    outline, and gives a shared edge to both sides.
    """
    ends = np.stack([vertices, np.roll(vertices, -1, axis=0)])
    # Edges always point down, so that an edge is rounded alike in the two shapes that share it.
    points_up = ends[0, :, 0] > ends[1, :, 0]
    top, bottom = np.where(points_up[:, None], ends[::-1], ends)
    first_row = np.clip(np.ceil(top[:, 0]), rows.start, rows.stop).astype(int)
    stop_row = np.clip(np.ceil(bottom[:, 0]), rows.start, rows.stop).astype(int)

    # One entry for each crossing of an edge with a row.
    crossings = stop_row - first_row
    edge = np.repeat(np.arange(len(vertices)), crossings)
    first_crossing = np.cumsum(crossings) - crossings
    y = first_row[edge] + np.arange(len(edge)) - first_crossing[edge]
    height, width = (bottom - top)[edge].T
    x = top[edge, 1] + (y - top[edge, 0]) * width / height
    x = np.clip(np.ceil(x), columns.start, columns.stop).astype(int)

    # Going along a row, each crossing changes between outside and inside.
    changes = np.zeros((rows.stop - rows.start, columns.stop - columns.start + 1), bool)
    np.logical_xor.at(changes, (y - rows.start, x - columns.start), True)
    return np.logical_xor.accumulate(changes, axis=1)[:, :-1]


def _in_ellipse(corners: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """With half axes u and v, the point centre + s u + t v is inside if s² + t² < 1.

    s and t come from Cramer's rule, and the determinant is multiplied out, since it may be 0.
    """
    u_y, u_x = (corners[1] - corners[0]) / 2
    v_y, v_x = (corners[3] - corners[0]) / 2
    centre_y, centre_x = corners.mean(axis=0)
    y = np.arange(rows.start, rows.stop)[:, None] - centre_y
    x = np.arange(columns.start, columns.stop) - centre_x
    determinant = u_y * v_x - u_x * v_y
    return (v_x * y - v_y * x) ** 2 + (u_y * x - u_x * y) ** 2 < determinant**2


class Regions:
    """The whole image as one region, and the base of the other kinds. Ids count from 1."""

    def __init__(self, grid: Sequence[int]) -> None:
        self.grid = tuple(grid)
        self.named: dict[int, str] = {1: "whole image"}

    @property
    def names(self) -> dict[int, str]:
        """Of all regions. `named` has those that are known without reading anything."""
        return self.named

    def name(self, region: int) -> str:
        return self.named.get(region, f"region {region}") if region else ""

    def parts(self, box: Box) -> Iterator[tuple[Box, np.ndarray]]:
        """Boxes within `box`, each with its (T, Z, Y, X) ids, 0 outside.

        Regions may overlap, and then a pixel is in several parts; but it is in a region once.
        """
        yield box, np.broadcast_to(np.int32(1), shape_of(box))

    def ids(self, box: Box) -> np.ndarray:
        """(T, Z, Y, X) ids, 0 outside. Where regions overlap, that of the smallest."""
        ids = np.zeros(shape_of(box), np.int32)
        for part, part_ids in self.parts(box):
            np.copyto(ids[within(part, box)], part_ids, where=part_ids > 0)
        return ids

    def at(self, places: np.ndarray) -> np.ndarray:
        """`ids` at (n, 4) places along T, Z, Y and X, each rounded to the nearest pixel."""
        regions = np.zeros(len(places), np.int32)
        for tile, rows, pixels in self._by_tile(places):
            regions[rows] = self.ids(tile)[tuple((pixels - corner_of(tile)).T)]
        return regions

    def members(self, places: np.ndarray) -> dict[int, np.ndarray]:
        """For each region, the rows of the (n, 4) places in it. A place can be in several."""
        members = {region: [np.empty(0, int)] for region in self.names}
        for tile, rows, pixels in self._by_tile(places):
            for part, ids in self.parts(tile):
                in_part = pixels - corner_of(part)
                reached = ((in_part >= 0) & (in_part < shape_of(part))).all(axis=1)
                regions = ids[tuple(in_part[reached].T)]
                for region in np.setdiff1d(regions, 0).tolist():
                    members.setdefault(region, []).append(rows[reached][regions == region])
        return {region: np.concatenate(rows) for region, rows in sorted(members.items())}

    def _by_tile(self, places: np.ndarray) -> Iterator[tuple[Box, np.ndarray, np.ndarray]]:
        """Each tile that holds any of the places, with their rows and their nearest pixels."""
        pixels = np.clip(np.floor(places + 0.5).astype(np.int64), 0, np.subtract(self.grid, 1))
        tile_counts = -(-np.array(self.grid) // _LOOKUP_TILE)
        tile_numbers = np.ravel_multi_index(tuple((pixels // _LOOKUP_TILE).T), tile_counts)
        order = np.argsort(tile_numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(tile_numbers[order])) + 1):
            if rows.size:
                yield tile_at(pixels[rows[0]], _LOOKUP_TILE, self.grid), rows, pixels[rows]


class DrawnRegions(Regions):
    """Shapes of one name are one region. Ids follow the order in which the names first come."""

    def __init__(self, shapes: Sequence[Shape], grid: Sequence[int]) -> None:
        super().__init__(grid)
        self.named = dict(enumerate(dict.fromkeys(shape.name for shape in shapes), 1))
        ids = {name: region for region, name in self.named.items()}
        placed = [(shape, box) for shape in shapes if (box := shape.bounds(grid))]
        sizes = dict.fromkeys(ids, 0.0)
        for shape, box in placed:
            y, x = np.transpose(shape.vertices)
            area = abs(y @ np.roll(x, 1) - x @ np.roll(y, 1)) / 2  # the shoelace formula
            area *= math.pi / 4 if shape.kind == "ellipse" else 1
            sizes[shape.name] += area * math.prod(shape_of(box)[:2])
        # The largest region is drawn first, so that `ids` shows the smallest where they overlap.
        placed.sort(key=lambda pair: -sizes[pair[0].name])
        self._placed = [(ids[shape.name], shape, box) for shape, box in placed]
        self._limits = np.reshape(
            [[(span.start, span.stop) for span in box] for _, box in placed], (-1, 4, 2)
        )

    def parts(self, box: Box) -> Iterator[tuple[Box, np.ndarray]]:
        starts, stops = np.transpose([(span.start, span.stop) for span in box])
        near = ((self._limits[..., 0] < stops) & (self._limits[..., 1] > starts)).all(axis=1)
        by_region: dict[int, list[tuple[Shape, Box]]] = {}
        for index in np.flatnonzero(near):
            region, shape, bounds = self._placed[index]
            if shared := overlap(bounds, box):
                by_region.setdefault(region, []).append((shape, shared))
        for region, members in by_region.items():
            part = tuple(
                slice(min(span.start for span in spans), max(span.stop for span in spans))
                for spans in zip(*(shared for _, shared in members), strict=True)
            )
            inside = np.zeros(shape_of(part), bool)
            for shape, shared in members:
                inside[within(shared, part)] |= shape.covers(*shared[2:])
            if inside.any():
                yield part, inside * np.int32(region)


class MaskRegions(Regions):
    """One for each id of an integer image."""

    def __init__(self, mask: Image, grid: Sequence[int]) -> None:
        super().__init__(grid)
        self.mask = mask
        self.named = {}
        self._names: dict[int, str] | None = None

    @property
    def names(self) -> dict[int, str]:
        """The first call reads the whole mask."""
        if self._names is None:
            present: set[int] = set()
            for box in tiles(self.mask.whole, (1, 1, 2048, 2048)):
                for _, ids in self.parts(box):
                    run_starts = np.diff(ids, prepend=0) != 0  # far fewer than the pixels
                    present.update(ids[run_starts].tolist())
            self._names = {region: self.name(region) for region in sorted(present - {0})}
        return self._names

    def parts(self, box: Box) -> Iterator[tuple[Box, np.ndarray]]:
        ids = self.mask.read(box)[0]
        whole = ids.dtype.kind != "f" or bool((ids == np.floor(ids)).all())
        if not whole or ids.min() < 0 or float(ids.max()) > MAX_REGION_ID:
            raise MmnnError(
                f"The regions must be whole numbers from 0 (outside) to {MAX_REGION_ID:,}: "
                "check that this is a mask."
            )
        if ids.any():
            yield box, np.broadcast_to(ids.astype(np.int32), shape_of(box))


def as_regions(regions: Any, image: Image) -> Regions:
    """From None, shapes, lists of (y, x) vertices with names or without, or an integer image.

    A mask may leave out T, or T and Z, and then holds for every time point or slice.
    """
    if regions is None:
        return Regions(image.grid)
    if isinstance(regions, Regions):
        if regions.grid != image.grid:
            raise MmnnError("The regions were made for an image of another shape.")
        return regions
    if isinstance(regions, str | PathLike):
        raise MmnnError(f"{regions} is a path and not a mask: open it with read(path) first.")
    if not isinstance(regions, Image) and image.label_shape[-1] != 2 and _is_outline(regions):
        regions = [regions]
    if isinstance(regions, list | tuple) and all(map(_is_outline, regions)):
        regions = {f"region {k}": vertices for k, vertices in enumerate(regions, 1)}
    if isinstance(regions, Mapping):
        regions = [_polygon(str(name), vertices) for name, vertices in regions.items()]
    if isinstance(regions, list | tuple) and all(isinstance(item, Shape) for item in regions):
        if not regions:
            raise MmnnError("There are no regions: draw one, or leave the regions out.")
        return DrawnRegions(regions, image.grid)
    return MaskRegions(_mask(regions, image), image.grid)


def _is_outline(item: Any) -> bool:
    try:
        return np.shape(item)[1:] == (2,)
    except ValueError:
        return False


def _polygon(name: str, vertices: Any) -> Shape:
    try:
        return Shape(name=name, vertices=np.array(vertices, float).tolist())
    except (TypeError, ValueError):
        raise MmnnError(
            f"The region {name!r} is not a polygon: give it a name and three or more (y, x) "
            "vertices."
        ) from None


def _mask(mask: Any, image: Image) -> Image:
    if isinstance(mask, Image):
        fits = all(mask.size(axis) == image.size(axis) for axis in mask.label_axes)
        if fits and mask.channel_count == 1:
            return mask
        mask = mask.data
    try:
        array = mask if hasattr(mask, "shape") else np.asarray(mask)
    except ValueError:
        raise MmnnError("The regions must be a mask, or polygons of (y, x) vertices.") from None
    if isinstance(array, np.ma.MaskedArray):
        array = array.filled(0)
    for left_out in ("", "T", "TZ"):
        axes = "".join(axis for axis in image.label_axes if axis not in left_out)
        if tuple(array.shape) == tuple(map(image.size, axes)):
            return as_image(array, axes)
    raise MmnnError(
        f"The regions have shape {tuple(array.shape)} and the image has {image.label_shape} "
        f"(axes {image.label_axes}): give a mask of the image's shape, or of one plane."
    )
