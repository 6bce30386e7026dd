"""What one click on the objects means: the edit, with all that it needs to be made again later."""

import numpy as np
from scipy import ndimage as ndi
from skimage.segmentation import watershed

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import corner_of, grown, shape_of, within
from napari_mmnn._image.view import Box, Image
from napari_mmnn._objects.corrections import Add, Cut, Edit, Merge, Remove, Split
from napari_mmnn._objects.editing import (
    around,
    checked_window,
    depth_in,
    line_through,
    pixel_box,
    window_around,
)
from napari_mmnn._objects.partition import Partition, clipped, sides_of

_USUAL_RADIUS = 6.0  # where no object has been found to go by
_CLEAR_EDGE = 10  # times the squared slope of the calmer pixels; noise alone gives about 5


def resolved(edit: Edit, objects: Partition, numbers: np.ndarray, image: Image) -> Edit:
    """An edit that changes the objects that were clicked, and no others.

    `numbers` is 0 for the background and for each object that is not counted. Such an object is
    not shown, so an edit must leave no piece of it that would then pass the filters.
    """
    edit = edit.changed(teaches=False)
    sides = sides_of(dict(image.spacing), image.grid)
    if isinstance(edit, Cut):
        crossed = _crossed(edit, objects, numbers)
        return edit.changed(targets=[_middle(objects, k, sides) for k in crossed])
    if ((edit.pixels < 0) | (edit.pixels >= image.grid)).any():
        raise MmnnError("The click is outside the image: click on the image.")
    if len(set(edit.pixels[:, 0].tolist())) > 1:
        raise MmnnError("The clicks are at different time points: correct one at a time.")
    named = [int(objects.drawn(pixel_box(pixel)).item()) for pixel in edit.pixels]
    if isinstance(edit, Add):
        if numbers[named[0]]:
            raise MmnnError("There is an object here already: if it is really two, use 'Split'.")
        box, mask = _outline(edit.pixels[0], named[0], objects, numbers, image, sides)
        return edit.covering(*_with_whole_objects(box, mask, edit.pixels[0], objects))
    if isinstance(edit, Merge) and len(named) == 1:
        named = _nearest_two(edit.pixels[0], objects, numbers, sides)
    if not numbers[named].all():
        raise MmnnError("There is no object here: click inside one.")
    if isinstance(edit, Merge):
        if len(set(named)) < 2:
            raise MmnnError("The clicks are in one object: click in each of those to merge.")
        return edit.changed(points=[_middle(objects, k, sides) for k in dict.fromkeys(named)])
    box, mask = _mask(objects, named[0])
    if isinstance(edit, Remove):
        return edit.changed(points=[_middle(objects, named[0], sides)]).covering(box, mask)
    assert isinstance(edit, Split)
    if len(set(named)) > 1:
        raise MmnnError("The clicks are in different objects: click on the parts of one.")
    if len(np.unique(edit.pixels, axis=0)) > 1:
        return edit
    return edit.changed(points=[np.add(corner_of(box), (0, *at)) for at in _halves(mask, sides)])


def _crossed(cut: Cut, objects: Partition, numbers: np.ndarray) -> list[int]:
    """The counted objects on the line."""
    pixels = line_through(cut.pixels, objects.grid)
    if len(pixels):
        box = window_around(pixels, objects.grid)
        on_line = np.unique(objects.drawn(box)[tuple((pixels - corner_of(box)).T)])
        if crossed := on_line[numbers[on_line] > 0].tolist():
            return list(crossed)
    raise MmnnError("That line crosses no object: drag right across one, from outside it.")


def _with_whole_objects(
    box: Box, mask: np.ndarray, pixel: np.ndarray, objects: Partition
) -> tuple[Box, np.ndarray]:
    """An outline around `pixel` that takes in each uncounted object wholly, or not at all."""
    under, shared = np.unique(objects.drawn(box)[0][mask], return_counts=True)
    mostly_inside = 2 * shared >= np.append(0, objects.sizes)[under]
    clicked = objects.drawn(pixel_box(pixel)).item()
    taken = under[(mostly_inside | (under == clicked)) & (under > 0)]
    window = checked_window(around([box, *map(objects.box_of, taken)]), objects.grid)
    ids = objects.drawn(window)[0]
    outline = np.zeros(ids.shape, bool)
    outline[within(box, window)[1:]] = mask
    outline = (outline & (ids == 0)) | np.isin(ids, taken)

    # Leaving an object out can cut off a piece, which is then left out too.
    pieces = ndi.label(outline)[0]
    outline = pieces == pieces[tuple((pixel - corner_of(window))[1:])]
    return window, outline | np.isin(ids, np.setdiff1d(ids[outline], 0))


def _mask(objects: Partition, k: int) -> tuple[Box, np.ndarray]:
    box = checked_window(objects.box_of(k), objects.grid)
    return box, objects.drawn(box)[0] == k


def _middle(objects: Partition, k: int, sides: np.ndarray) -> list[int]:
    """The deepest pixel is the likeliest to stay in the object when its outline changes."""
    box, mask = _mask(objects, k)
    deepest = np.unravel_index(depth_in(mask, sides).argmax(), mask.shape)
    return list(np.add(corner_of(box), np.append(0, deepest)).tolist())


def _halves(mask: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The deepest pixel of each half along the longest axis, away from the middle."""
    places = np.argwhere(mask)
    depth = depth_in(mask, sides)[mask]
    if len(places) < 2:
        raise MmnnError("This object is one pixel, and cannot be split.")
    centred = (places - places.mean(axis=0)) * np.where(np.isinf(sides), 1, sides)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    ends = [side >= side.max() / 3 for side in (along, -along)]
    return np.array([places[end][depth[end].argmax()] for end in ends])


def _surroundings(
    pixel: np.ndarray, reach: float, grid: tuple[int, ...], sides: np.ndarray
) -> tuple[Box, np.ndarray]:
    """A box around a pixel, and the (Z, Y, X) distance from it."""
    box = clipped(grown(pixel_box(pixel), np.ceil(reach / sides).astype(int).tolist()), grid)
    offsets = np.moveaxis(np.indices(shape_of(box)[1:]), 0, -1) + corner_of(box)[1:] - pixel[1:]
    return box, np.linalg.norm(offsets * np.where(np.isinf(sides), 1, sides), axis=-1)


def _usual_radius(objects: Partition, numbers: np.ndarray, sides: np.ndarray) -> float:
    sizes = np.sort(objects.sizes[numbers[1:] > 0] if numbers.any() else objects.sizes)
    if not len(sizes):
        return _USUAL_RADIUS
    # Half of all object pixels are in larger ones: specks do not sway this.
    size = (
        sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)] * sides[np.isfinite(sides)].prod()
    )
    radius = np.sqrt(size / np.pi) if np.isinf(sides[0]) else np.cbrt(size * 0.75 / np.pi)
    return float(np.clip(radius, 2, 200 if np.isinf(sides[0]) else 40))


def _nearest_two(
    pixel: np.ndarray, objects: Partition, numbers: np.ndarray, sides: np.ndarray
) -> list[int]:
    reach = 2 * _usual_radius(objects, numbers, sides)
    box, distance = _surroundings(pixel, reach, objects.grid, sides)
    ids = objects.drawn(box)[0]
    near = (numbers[ids] > 0) & (distance <= reach)
    nearest = list(dict.fromkeys(ids[near][np.argsort(distance[near], kind="stable")].tolist()))
    if len(nearest) < 2:
        raise MmnnError("There are no two objects here: click where two meet.")
    return nearest[:2]


def _outline(
    pixel: np.ndarray,
    left_out: int,
    objects: Partition,
    numbers: np.ndarray,
    image: Image,
    sides: np.ndarray,
) -> tuple[Box, np.ndarray]:
    """Out to the strongest edge around the click; or a usual object's ball, if there is none."""
    radius = _usual_radius(objects, numbers, sides)
    box, distance = _surroundings(pixel, 2.2 * radius, image.grid, sides)
    ball = distance <= radius
    if left_out and 5 * objects.sizes[left_out - 1] >= ball.sum():
        return _mask(objects, left_out)
    free = objects.drawn(box, numbers)[0] == 0
    edges = np.zeros(distance.shape)
    for channel in np.nan_to_num(image.read(box)[:, 0].astype(float), posinf=0, neginf=0):
        smooth = ndi.gaussian_filter(channel, max(radius / 8, 1) / sides) / (channel.std() or 1)
        for axis in np.flatnonzero(np.array(channel.shape) > 1):
            edges += (np.gradient(smooth, axis=axis) / sides[axis]) ** 2
    seeds = np.select([~free | (distance >= 2 * radius), distance <= radius / 4], [2, 1])
    mask = watershed(edges, seeds) == 1
    rim = mask & ~ndi.minimum_filter(mask, 3)
    clear = rim.any() and np.median(edges[rim]) > _CLEAR_EDGE * np.quantile(edges, 0.25)
    if not (clear and ball.sum() / 6 <= mask.sum() <= 3 * ball.sum()):
        mask = ball & free
    parts = ndi.label(mask)[0]
    return box, parts == parts.flat[distance.argmin()]
