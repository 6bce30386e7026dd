"""Cutting a block into frames, by halving it again and again (a k-d tree).

The *size* of a box is the number of objects that it is expected to hold:

    size = PER_OBJECT × (objects that the model found in it) + per_pixel × (its pixels)

The second term lets frames also fall where the model found nothing, since it may be blind there.
Each cut halves the size. The tree never depends on the answers, so two frames never overlap, and
every object's middle lies in exactly one frame of any set that covers the block.
"""

import math
from functools import cached_property

import numpy as np

from napari_mmnn._image.tiles import shape_of
from napari_mmnn._image.view import Box

PER_OBJECT = 0.7
"""The share of the size that goes by the model's objects. The rest goes by area."""

_CUTS = np.linspace(0.2, 0.8, 49)  # positions to choose from; nearer the end would give slivers
_DEPTH_WEIGHT = 0.5  # Z is cut later than Y and X, since a middle is harder to judge along Z
_MOST_OBJECTS_TO_AVOID = 500  # in a larger box, every cut passes through some


def shortfall(found: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """How much each of n images stands out for its few objects: ``(1 - density / mean)²``.

    It is 1 where nothing was found, and 0 from the mean density up. Such an image may be empty, or
    the model may be blind in it, and only a frame there can tell.
    """
    mean_density = found.sum() / pixels.sum()
    if not mean_density:
        return np.zeros(len(found))
    return np.asarray(np.maximum(1 - found / pixels / mean_density, 0) ** 2)


class Node:
    """A box of the tree. `objects` is (n, 5), as in a `Block`."""

    def __init__(
        self,
        box: Box,
        objects: np.ndarray,
        sides: tuple[float, float, float],
        diameter: float,
        per_pixel: float,
        path: str = "",
    ) -> None:
        self.box = box
        self.objects = objects
        self.sides = sides
        self.diameter = diameter
        self.per_pixel = per_pixel
        self.path = path
        self.pixels = math.prod(shape_of(box))
        self.size = PER_OBJECT * len(objects) + per_pixel * self.pixels

    @property
    def width(self) -> int:
        """The longer side in the plane, in pixels."""
        return max(shape_of(self.box)[2:])

    @property
    def density(self) -> float:
        """The model's objects for each pixel."""
        return len(self.objects) / self.pixels

    @property
    def depth(self) -> int:
        """The number of slices."""
        return shape_of(self.box)[1]

    @cached_property
    def halves(self) -> tuple["Node", "Node"]:
        """The two parts on either side of a cut across the longest side. Not for a single pixel."""
        shape = np.array(shape_of(self.box)[1:])
        lengths = shape * np.array(self.sides) * (_DEPTH_WEIGHT, 1, 1)
        axis = int(np.argmax(np.where(shape > 1, lengths, 0)))
        span = self.box[1 + axis]
        cut = self._best_cut(axis)
        in_first = self.objects[:, axis] < cut
        first = self._part(axis, slice(span.start, cut), in_first, "0")
        second = self._part(axis, slice(cut, span.stop), ~in_first, "1")
        return first, second

    def at(self, path: str) -> "Node":
        node = self
        for step in path:
            node = node.halves[int(step)]
        return node

    def _best_cut(self, axis: int) -> int:
        """The cut that halves the size best, and passes through few of the model's objects.

        An object on the cut may have its centroid on one side and its mark on the other. That is
        no bias, but it is noise that widens the interval.
        """
        span = self.box[1 + axis]
        length = span.stop - span.start
        cuts = span.start + np.unique(np.clip(np.rint(_CUTS * length), 1, length - 1))
        centroids = np.sort(self.objects[:, axis])
        first_size = PER_OBJECT * np.searchsorted(centroids, cuts)
        first_size = first_size + self.per_pixel * self.pixels * (cuts - span.start) / length
        cost = (4 * (first_size / self.size - 0.5)) ** 2
        if len(centroids) <= _MOST_OBJECTS_TO_AVOID:
            distances = (centroids[:, None] - (cuts - 0.5)) * self.sides[axis]
            crossed = np.exp(-((distances / (self.diameter / 4)) ** 2)).sum(axis=0)
            cost += crossed / max(math.sqrt(self.size), 2)
        return int(cuts[np.argmin(cost)])

    def _part(self, axis: int, span: slice, members: np.ndarray, step: str) -> "Node":
        box = (*self.box[: 1 + axis], span, *self.box[2 + axis :])
        objects = self.objects[members]
        return Node(box, objects, self.sides, self.diameter, self.per_pixel, self.path + step)
