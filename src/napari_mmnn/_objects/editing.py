"""Making the edits of `corrections` on objects. Each reads and changes only those that it names."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi
from skimage.draw import line
from skimage.segmentation import watershed

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import corner_of, grown, overlap, shape_of, within
from napari_mmnn._image.view import Box, Image
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.components import connected_pieces, joined_across_faces
from napari_mmnn._objects.corrections import Add, Corrections, Cut, Edit, Keep, Merge, Remove, Split
from napari_mmnn._objects.partition import Partition, clipped, sides_of

MAX_EDIT_PIXELS = 2**26
_CRUMB = 0.02  # of an object: a line along its outline shaves off pieces, which are no objects


class Edited(NamedTuple):
    """For each object: the one that it was before (0 for a new one), and what was done by hand.

    An object that is `vouched` for is counted whatever its size. `corrected` includes those.
    """

    objects: Partition
    sources: np.ndarray
    corrected: np.ndarray
    vouched: np.ndarray


class _Made(NamedTuple):
    block: Block
    source: int
    vouched: bool


def edited(objects: Partition, corrections: Corrections, image: Image, paint: bool) -> Edited:
    """With `paint`, the objects were found without it, and so it is applied here."""
    editor = _Editor(objects, corrections, image)
    if paint:
        editor.paint()
    for edit in corrections.edits:
        editor.make(edit)
    return editor.result()


def checked_window(box: Box, grid: Sequence[int]) -> Box:
    """`box` with a rim of one pixel."""
    box = clipped(grown(box, (1, 1, 1)), grid)
    if (pixels := math.prod(shape_of(box))) > MAX_EDIT_PIXELS:
        raise MmnnError(
            f"This correction spans {pixels:,} pixels, past the limit of {MAX_EDIT_PIXELS:,} for "
            "one: correct so large an object with clicks, or leave it out with a region."
        )
    return box


def depth_in(mask: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The distance from the outside of a (Z, Y, X) mask, which includes what lies beyond it."""
    if np.isinf(sides[0]):
        return np.asarray(ndi.distance_transform_edt(np.pad(mask[0], 1), sides[1:]))[
            None, 1:-1, 1:-1
        ]
    return np.asarray(ndi.distance_transform_edt(np.pad(mask, 1), sides))[1:-1, 1:-1, 1:-1]


def around(boxes: Sequence[Box]) -> Box:
    return tuple(
        slice(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*boxes, strict=True)
    )


def pixel_box(pixel: Iterable[int]) -> Box:
    return tuple(slice(int(at), int(at) + 1) for at in pixel)


def line_through(pixels: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    """(n, 4): the image's pixels on the line through `pixels`, in the plane of the first."""
    y, x = np.hstack([line(*a[2:], *b[2:]) for a, b in pairwise(pixels)])
    inside = (y >= 0) & (y < grid[2]) & (x >= 0) & (x < grid[3])
    plane = np.broadcast_to(pixels[0, :2], (len(y), 2))
    return np.column_stack([plane, y, x])[inside]


def window_around(pixels: np.ndarray, grid: Sequence[int]) -> Box:
    return checked_window(around([pixel_box(pixels.min(0)), pixel_box(pixels.max(0))]), grid)


def _peak_above(place: np.ndarray, depth: np.ndarray) -> tuple[int, ...]:
    """The local maximum of `depth` that steepest ascent from `place` reaches."""
    while True:
        near = tuple(slice(max(at - 1, 0), at + 2) for at in place)
        if depth[near].max() <= depth[tuple(place)]:
            return tuple(place)
        place = np.add(corner_of(near), np.unravel_index(depth[near].argmax(), depth[near].shape))


class _Editor:
    """The objects while edits are made on them.

    `left` has the number of each object that was found, or 0 once an edit has taken it away.
    `made` has the objects that edits made, which are numbered after those that were found.
    """

    def __init__(self, objects: Partition, corrections: Corrections, image: Image) -> None:
        self.objects = objects
        self.corrections = corrections
        self.image = image
        self.sides = sides_of(dict(image.spacing), image.grid)
        self.left = np.arange(objects.count + 1)
        self.made: dict[int, _Made] = {}
        self.kept: list[int] = []
        self.last = objects.count

    def result(self) -> Edited:
        objects = before = self.objects
        made = list(self.made.values())
        groups = np.arange(before.count)
        if self.corrections.edits or made or not self.left[1:].all():
            groups = np.append(self.left[before.owner] - 1, before.count + np.arange(len(made)))
            objects = Partition(before.grid, [*before.blocks, *(m.block for m in made)], groups)
            groups = objects.groups
        sources = np.append(np.arange(1, before.count + 1), [m.source for m in made]).astype(int)
        vouched = np.append(np.zeros(before.count), [m.vouched for m in made]).astype(bool)[groups]

        # Paint corrects the objects that it touches, and vouches for those that are mostly paint.
        touched = np.zeros(objects.count + 1, bool)
        painted = np.zeros(objects.count + 1)
        for box, _ in self.corrections.paint_blocks(self.image):
            wider = clipped(grown(box, (0, 1, 1)), objects.grid)
            paint = self.corrections.paint_in(self.image, wider)
            ids = objects.drawn(wider)
            touched[ids[ndi.maximum_filter(paint > 0, (1, 1, 3, 3))]] = True
            np.add.at(painted, ids[within(box, wider)][paint[within(box, wider)] > 1], 1)
        vouched |= 2 * painted[1:] > objects.sizes
        numbers = np.append(np.arange(1, before.count + 1), list(self.made))
        kept = np.isin(numbers[groups], self.kept)
        corrected = touched[1:] | (groups >= before.count) | kept
        return Edited(objects, sources[groups], corrected, vouched | kept)

    def make(self, edit: Edit) -> None:
        if isinstance(edit, Cut):
            self.cut(edit)
            return
        named = [self.at(pixel) for pixel in edit.pixels]
        if isinstance(edit, Merge):
            self.merge([k for k in dict.fromkeys(named) if k])
        elif isinstance(edit, Keep):
            self.kept += named
        elif isinstance(edit, Split):
            for k in sorted(set(named) - {0}):
                self.split(k, edit.pixels[np.equal(named, k)])
        elif edit.runs:
            self.cover(edit.box, edit.mask(edit.box), getattr(edit, "class_id", 0))
        elif isinstance(edit, Remove):
            self.drop(named[0])
        else:
            assert isinstance(edit, Add)
            raise MmnnError("An added object needs its outline: add it with `with_edit`.")

    def at(self, pixel: Iterable[int]) -> int:
        return int(self.read(pixel_box(pixel)).item())

    def read(self, box: Box) -> np.ndarray:
        """(Z, Y, X): the objects' numbers after the edits so far."""
        ids = self.objects.drawn(box, self.left)[0]
        for k, made in self.made.items():
            if overlap(made.block.box, box):
                made.block.runs(np.array([k]), box).draw(ids, box)
        return np.asarray(ids)

    def window(self, objects: Sequence[int], *more: Box) -> Box:
        boxes = [
            self.made[k].block.box if k in self.made else self.objects.box_of(k) for k in objects
        ]
        return checked_window(around([*boxes, *more]), self.objects.grid)

    def class_of(self, k: int) -> int:
        return int(self.made[k].block.classes[0] if k in self.made else self.objects.classes[k - 1])

    def drop(self, k: int) -> None:
        if self.made.pop(k, None) is None:
            self.left[k] = 0

    def put(self, box: Box, mask: np.ndarray, class_id: int, source: int, vouched: bool) -> None:
        for inner in ndi.find_objects(mask.view(np.uint8)):
            spans = zip(inner, corner_of(box)[1:], strict=True)
            tight = (box[0], *(slice(s.start + at, s.stop + at) for s, at in spans))
            self.last += 1
            self.made[self.last] = _Made(Block.of(tight, mask[inner], class_id), source, vouched)

    def replace(self, k: int, box: Box, parts: np.ndarray, vouched: Sequence[int] = ()) -> None:
        class_id = self.class_of(k)
        source = self.source_of(k)
        self.drop(k)
        for number in range(1, int(parts.max()) + 1):
            self.put(box, parts == number, class_id, source, number in vouched)

    def source_of(self, k: int) -> int:
        return self.made[k].source if k in self.made else k

    def merge(self, objects: Sequence[int]) -> None:
        """Make one object of them, which is counted whatever its size."""
        if objects:
            box = self.window(objects)
            mask = np.isin(self.read(box), objects)
            for k in objects[1:]:
                self.drop(k)
            self.replace(objects[0], box, mask, [1])

    def split(self, k: int, pixels: np.ndarray) -> None:
        """A watershed on the distance transform, with a seed at each of the (n, 4) `pixels`."""
        box = self.window([k])
        mask = self.read(box) == k
        seeds, peaks = np.zeros((2, *mask.shape), np.int32)
        depth = depth_in(mask, self.sides)
        for number, place in enumerate((pixels - corner_of(box))[:, 1:], 1):
            seeds[tuple(place)] = peaks[_peak_above(place, depth)] = number
        parts = self.spread(seeds, mask)
        # With no neck between two points, flooding would leave one of them next to nothing.
        flooded = watershed(-depth, peaks, mask=mask)
        sizes = [np.bincount(p[mask], minlength=len(pixels) + 1)[1:] for p in (flooded, parts)]
        if (2 * sizes[0] >= sizes[1]).all() and (flooded == seeds)[seeds > 0].all():
            parts = self.spread(flooded, mask)
        self.replace(k, box, parts, range(1, len(pixels) + 1))

    def spread(self, seeds: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Each pixel of `mask` goes to the nearest seed."""
        sides = np.where(np.isinf(self.sides), 1, self.sides)
        nearest = ndi.distance_transform_edt(seeds == 0, sides, False, True)
        return np.asarray(seeds[tuple(nearest)] * mask)

    def cut(self, edit: Cut) -> None:
        pixels = line_through(edit.pixels, self.objects.grid)
        if not len(pixels):
            return
        plane = window_around(pixels, self.objects.grid)
        crossed = set(self.read(plane)[tuple((pixels - corner_of(plane))[:, 1:].T)].tolist())
        if edit.targets:
            crossed &= {self.at(map(int, target)) for target in edit.targets}
        for k in sorted(crossed - {0}):
            box = self.window([k], plane)
            mask = self.read(box) == k
            rest = mask.copy()
            y, x = (pixels - corner_of(box))[:, 2:].T
            rest[:, y, x] = False
            parts, count = ndi.label(rest)
            sizes = np.bincount(parts.ravel())[1:]
            large = np.append(0, sizes >= _CRUMB * sizes.sum())
            if count > 1 and large.sum() > 1:
                seeds = (np.cumsum(large) * large)[parts]
                self.replace(k, box, self.spread(seeds, mask), range(1, count + 1))

    def cover(self, box: Box, mask: np.ndarray, class_id: int) -> None:
        """Make `mask` an object, or with class 0 background.

        A later prediction may draw the object under it a little larger. So an object that the
        mask mostly covers goes with it, and leaves no rim behind.
        """
        under = np.setdiff1d(self.read(box)[mask], 0).tolist()
        window = self.window(under, box)
        ids = self.read(window)
        covered = np.zeros(ids.shape, bool)
        covered[within(box, window)[1:]] = mask
        painted = self.corrections.paint_in(self.image, window)[0] > 1
        whole = covered.copy()
        for k in under:
            rest = (ids == k) & ~covered
            inside = int(((ids == k) & covered).sum())
            outside = int(rest.sum())
            by_brush = bool((rest & painted).any())
            if class_id:
                is_same = outside < mask.sum() and (by_brush or 2 * inside > mask.sum())
                goes = inside >= outside or is_same
            else:
                goes = inside >= outside and not by_brush
            if goes:
                whole |= ids == k
                self.drop(k)
            else:
                self.keep_rest(k, window, rest)
        if class_id:
            self.put(window, whole, class_id, 0, True)

    def keep_rest(self, k: int, box: Box, rest: np.ndarray) -> None:
        parts = ndi.label(rest)[0]
        was_vouched = k in self.made and self.made[k].vouched and rest.any()
        self.replace(k, box, parts, [int(np.bincount(parts[rest]).argmax())] if was_vouched else [])

    def paint(self) -> None:
        """A stroke erases, extends the object that it lies on by a fifth, or is a new object."""
        tiles = [
            connected_pieces((slice(t, t + 1), *box[1:]), plane)
            for box, values in self.corrections.paint_blocks(self.image)
            for t, plane in enumerate(values, box[0].start)
        ]
        strokes = Partition(self.objects.grid, tiles, joined_across_faces(tiles))
        for number, class_id in enumerate((strokes.classes - 1).tolist(), 1):
            box = checked_window(strokes.box_of(number), strokes.grid)
            stroked = self.read(box)[strokes.drawn(box)[0] == number]
            numbers, shares = np.unique(stroked[stroked > 0], return_counts=True)
            under = numbers.tolist()
            box = self.window(under, box)
            ids = self.read(box)
            mask = strokes.drawn(box)[0] == number
            host = under[shares.argmax()] if under and 5 * shares.max() >= mask.sum() else 0
            if class_id and host and self.class_of(host) == class_id:
                self.replace(host, box, (ids == host) | (mask & (ids == 0)))
                continue
            for k in under:
                self.keep_rest(k, box, (ids == k) & ~mask)
            if class_id:
                self.put(box, mask, class_id, 0, True)
