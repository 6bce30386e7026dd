"""Reading outlines: which gold standards hold them, and what they leave unsaid."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage as ndi
from skimage.measure import label

from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import corner_of, shape_of
from napari_mmnn._image.view import Box, Image, rearrange
from napari_mmnn._model.object_scores import SHELLS
from napari_mmnn._objects.filters import distance_inside
from napari_mmnn._training.example import Example
from napari_mmnn._training.gold import MOST_CLASSES, boxes_to_read, read_gold
from napari_mmnn._training.objects.from_clicks import sizes_and_radii
from napari_mmnn._training.objects.windows import Window

_SPECK = 0.02  # of the largest patch: a smaller one is a slip of the brush
_PATCHES_PER_OBJECT = 1.5  # with more connected patches for each id, the ids are classes
_SHELL_STRETCH = 1.3  # the inner half of the radius is the middle, or it would have few pixels
_MOST_MIDDLES = 40
_LONGEST_DEPTH = 100  # pixels


def read_outlines(example: Example, box: Box) -> np.ndarray:
    """(Z, Y, X): an id for each object, 0 for background and -1 for unknown."""
    if (fixed := getattr(example.corrections, "fixed", None)) is not None:
        return np.asarray(example.view.like(fixed).read(box)[0, 0], np.int64)
    return np.maximum(read_gold(example, box)[0], -1)


def marked_pixels(example: Example) -> np.ndarray:
    """(n, 4): a pixel of every id in every tile of the gold standard."""
    marks = [np.empty((0, 4), int)]
    for box in boxes_to_read(example) if example.gold is not None else ():
        for t in range(box[0].start, box[0].stop):
            frame = (slice(t, t + 1), *box[1:])
            ids, first = np.unique(read_outlines(example, frame), return_index=True)
            places = np.transpose(np.unravel_index(first[ids > 0], shape_of(frame)))
            marks.append(places + corner_of(frame))
    return np.vstack(marks)


def are_outlines(examples: Sequence[Example], golds: Sequence[np.ndarray], gold_ids: str) -> bool:
    """Whether ids number objects. Strokes, and a mask with one id for all objects, do not."""
    if any(getattr(example.corrections, "fixed", None) is not None for example in examples):
        return True
    clicked = {int(k) for example in examples for k in example.classes} - {0}
    said = any(getattr(example.gold, "holds_classes", False) for example in examples)
    if gold_ids == "classes" or (gold_ids == "auto" and (said or len(clicked) > 1)):
        return False
    ids = patches = 0
    for gold in golds:
        ids += len(np.unique(gold[gold > 0]))
        parts = label(np.maximum(gold, 0))
        sizes = np.bincount(parts[parts > 0])
        patches += int((sizes > _SPECK * sizes.max(initial=0)).sum())
    if ids > MOST_CLASSES * len(golds):
        return True
    return 0 < patches < _PATCHES_PER_OBJECT * ids or (gold_ids == "objects" and ids > len(golds))


def numbered(gold: np.ndarray) -> np.ndarray:
    """The objects counted from 1, with 0 elsewhere."""
    ids = np.zeros(gold.shape, np.int32)
    ids[gold > 0] = np.unique(gold[gold > 0], return_inverse=True)[1] + 1
    return ids


def shells(gold: np.ndarray, sides: np.ndarray, limit: float) -> np.ndarray:
    """Classes from 1 at each object's rim to `SHELLS` in its middle; the rest stays as it is."""
    ids = numbered(gold)
    radii = np.append(1, sizes_and_radii(ids, sides, limit)[1])[ids]
    relative_depth = (distance_inside(ids, sides, limit) - 0.5) / radii
    shell = 1 + (relative_depth * SHELLS * _SHELL_STRETCH).astype(int)
    return np.where(ids > 0, np.clip(shell, 1, SHELLS), gold).astype(np.int16)


def deepest_pixels(gold: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """(n, 3): the middle of each of the larger patches, which then serves as a click."""
    patches = label(np.maximum(gold, 0), connectivity=1)
    sizes = np.bincount(patches.ravel())[1:]
    if not len(sizes):
        return np.empty((0, 3), int)
    large = np.flatnonzero(sizes >= np.median(sizes) / 2) + 1
    depth = distance_inside(patches, sides, _LONGEST_DEPTH)
    return np.array(ndi.maximum_position(depth, patches, large[:: len(large) // _MOST_MIDDLES + 1]))


class WindowedGold:
    """A gold standard that is known in a few windows, and unknown elsewhere."""

    holds_classes = True

    def __init__(self, image: Image, windows: Sequence[tuple[Window, np.ndarray]]) -> None:
        self.shape = image.label_shape
        self.dtype = np.dtype(np.int32)
        self.annotated_boxes = [window.box for window, _ in windows]
        self._stored = SparseArray(self.shape, self.dtype)
        for window, classes in windows:
            along = dict(zip("TZYX", window.box, strict=True))
            values = rearrange(classes + 1, "ZYX", image.label_axes)
            self._stored[tuple(along[axis] for axis in image.label_axes)] = values

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self._stored[index] - 1
