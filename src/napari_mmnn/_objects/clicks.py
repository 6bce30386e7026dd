"""What one click on the objects means: the edit, with all that it needs to be made again later."""

import numpy as np
from scipy import ndimage as ndi
from skimage.segmentation import watershed

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import corner_of, grown, shape_of
from napari_mmnn._image.view import Box, Image
from napari_mmnn._objects.corrections import Add, Cut, Edit, Join, Part, Remove
from napari_mmnn._objects.editing import checked_window, depth_in, pixel_box
from napari_mmnn._objects.partition import Partition, clipped, sides_of

_USUAL_RADIUS = 6.0  # where no object has been found to go by
_CLEAR_EDGE = 10  # times the squared slope of the calmer pixels; noise alone gives about 5


def resolved(edit: Edit, objects: Partition, numbers: np.ndarray, image: Image) -> Edit:
    """`numbers` is 0 for the background and for each object that is not counted."""
    if isinstance(edit, Cut):
        return edit
    if ((edit.pixels < 0) | (edit.pixels >= image.grid)).any():
        raise MmnnError("The click is outside the image: click on the image.")
    if len(set(edit.pixels[:, 0].tolist())) > 1:
        raise MmnnError("The clicks are at different time points: correct one at a time.")
    sides = sides_of(dict(image.spacing), image.grid)
    named = [int(objects.drawn(pixel_box(pixel)).item()) for pixel in edit.pixels]
    if isinstance(edit, Add):
        if numbers[named[0]]:
            raise MmnnError("There is an object here already: if it is two, part it.")
        return edit.covering(*_outline(edit.pixels[0], named[0], objects, numbers, image, sides))
    if isinstance(edit, Join) and len(named) == 1:
        named = _nearest_two(edit.pixels[0], objects, numbers, sides)
    if not numbers[named].all():
        raise MmnnError("There is no object here: click inside one.")
    if isinstance(edit, Join):
        if len(set(named)) < 2:
            raise MmnnError("The clicks are in one object: click in each of those to join.")
        return edit.changed(points=[_middle(objects, k, sides) for k in dict.fromkeys(named)])
    box, mask = _mask(objects, named[0])
    if isinstance(edit, Remove):
        return edit.changed(points=[_middle(objects, named[0], sides)]).covering(box, mask)
    assert isinstance(edit, Part)
    if len(set(named)) > 1:
        raise MmnnError("The clicks are in different objects: click on the parts of one.")
    if len(np.unique(edit.pixels, axis=0)) > 1:
        return edit
    return edit.changed(points=[np.add(corner_of(box), (0, *at)) for at in _halves(mask, sides)])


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
    places, depth = np.argwhere(mask), depth_in(mask, sides)[mask]
    if len(places) < 2:
        raise MmnnError("This object is one pixel, and cannot be parted.")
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
