"""Outlines along the edges of pixels, so that filling them gives the same pixels again."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import shapely

from napari_mmnn._image.tiles import Progress, tiles
from napari_mmnn._image.view import Box, Image
from napari_mmnn._io.outlines.figures import Figure

TILE_SIDE = 2048


def traced(ids: Image, progress: Progress | None = None) -> Iterator[Figure]:
    """A figure for each object in each plane. One tile is in memory at a time."""
    planes = tiles(ids.whole, (1, 1, *ids.grid[2:]))
    done = 0
    for plane in planes:
        pieces: dict[int, list[shapely.Polygon]] = defaultdict(list)
        boxes = tiles(plane, (1, 1, TILE_SIDE, TILE_SIDE))
        for box in boxes:
            for number, polygons in _traced_tile(ids, box):
                pieces[number] += polygons
            done += 1
            if progress:
                progress(done, len(planes) * len(boxes))
        for number, parts in sorted(pieces.items()):
            # Simplifying by 0 only removes the vertices that the tiles' seams leave on a line.
            geometry = parts[0] if len(parts) == 1 else shapely.union_all(parts).simplify(0)
            yield Figure(geometry, t=plane[0].start, z=plane[1].start, number=number)


def _traced_tile(ids: Image, box: Box) -> Iterator[tuple[int, list[shapely.Polygon]]]:
    from scipy import ndimage as ndi

    block = ids.read(box)[0, 0, 0]
    inside = block > 0
    numbers, ranks = np.unique(block[inside], return_inverse=True)
    if not numbers.size:
        return
    # `find_objects` makes a list as long as the largest id, so the ids are ranked first.
    ranked = np.zeros(block.shape, np.int32)
    ranked[inside] = ranks + 1
    for rank, (rows, columns) in enumerate(ndi.find_objects(ranked)):
        corner = (box[3].start + columns.start, box[2].start + rows.start)
        yield int(numbers[rank]), _polygons(ranked[rows, columns] == rank + 1, corner)


def _polygons(mask: np.ndarray, corner: tuple[int, int]) -> list[shapely.Polygon]:
    """Of a (Y, X) mask whose first pixel is at the (x, y) `corner`."""
    padded = np.zeros(np.add(mask.shape, 2), np.int8)
    padded[1:-1, 1:-1] = mask
    horizontal = _horizontal_edges(padded)
    vertical = _horizontal_edges(padded.T)[..., ::-1]
    offset = np.subtract(corner, 0.5)
    edges = shapely.linestrings(np.concatenate([horizontal, vertical]) + offset)
    faces = shapely.get_parts(shapely.polygonize(edges))
    if len(faces) == 1:
        return [faces[0]]
    # The edges enclose the holes too, so one pixel of each face is looked up in the mask.
    x, y = (shapely.get_coordinates(shapely.point_on_surface(faces)) - offset).astype(int).T
    return list(faces[mask[y, x]])


def _horizontal_edges(padded: np.ndarray) -> np.ndarray:
    """(n, 2 ends, xy) of the longest straight lines between rows with the object on one side."""
    side = padded[1:] - padded[:-1]  # 1: the object is below; -1: above; 0: no edge
    changes = side[:, 1:] != side[:, :-1]
    y, starts = np.nonzero(changes & (side[:, 1:] != 0))
    _, stops = np.nonzero(changes & (side[:, :-1] != 0))
    return np.array([[starts, y], [stops, y]]).transpose(2, 0, 1)
