"""Outlines along the edges of pixels, so that filling them gives the same pixels again."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from napari_mmnn._image.tiles import Progress, tiles
from napari_mmnn._image.view import Image

TILE_SIDE = 2048


def traced(ids: Image, progress: Progress | None = None) -> Iterator[tuple[int, int, int, Any]]:
    """(t, z, id, geometry) for each object in each plane. One tile is in memory at a time."""
    from scipy import ndimage as ndi

    planes = tiles(ids.whole, (1, 1, *ids.grid[2:]))
    for index, plane in enumerate(planes):
        pieces: dict[int, list[Any]] = defaultdict(list)
        boxes = tiles(plane, (1, 1, TILE_SIDE, TILE_SIDE))
        for done, box in enumerate(boxes, index * len(boxes) + 1):
            block = ids.read(box)[0, 0, 0]
            inside = block > 0
            present, ranks = np.unique(block[inside], return_inverse=True)
            if present.size:
                ranked = np.zeros(block.shape, np.int32)
                ranked[inside] = ranks + 1
                for rank, (rows, columns) in enumerate(ndi.find_objects(ranked)):
                    corner = (box[3].start + columns.start, box[2].start + rows.start)
                    mask = ranked[rows, columns] == rank + 1
                    pieces[int(present[rank])] += _polygons(mask, corner)
            if progress:
                progress(done, len(planes) * len(boxes))
        for number, parts in sorted(pieces.items()):
            whole = parts[0] if len(parts) == 1 else shapely.union_all(parts).simplify(0)
            yield plane[0].start, plane[1].start, number, whole


def _polygons(mask: np.ndarray, corner: tuple[int, int]) -> list[Any]:
    padded = np.zeros(np.add(mask.shape, 2), np.int8)
    padded[1:-1, 1:-1] = mask
    offset = np.subtract(corner, 0.5)
    edges = np.concatenate([_level_edges(padded), _level_edges(padded.T)[..., ::-1]]) + offset
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(edges)))
    if len(faces) == 1:
        return [faces[0]]
    # The edges enclose the holes too.
    x, y = (shapely.get_coordinates(shapely.point_on_surface(faces)) - offset).astype(int).T
    return list(faces[mask[y, x]])


def _level_edges(padded: np.ndarray) -> np.ndarray:
    """(n, 2 ends, xy) of the longest runs along rows that have the object on one side."""
    sides = padded[1:] - padded[:-1]
    changes = sides[:, 1:] != sides[:, :-1]
    y, starts = np.nonzero(changes & (sides[:, 1:] != 0))
    _, stops = np.nonzero(changes & (sides[:, :-1] != 0))
    return np.array([[starts, y], [stops, y]]).transpose(2, 0, 1)
