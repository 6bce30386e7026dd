"""Which frame is asked about next: where it lies, and how large it is.

Frames are drawn without replacement, with probability proportional to their size (see `cutting`),
and spread evenly over the images. How large they are follows the answers.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from napari_mmnn._checks.checker import evenly_spread
from napari_mmnn._checks.frames.cutting import Node
from napari_mmnn._checks.frames.record import CountRecord, as_box

_USUAL_MARKS = 5.6  # objects in a frame, so that 20 frames take about two minutes
_MARKS_FOR_EXACT = 7.0  # fuller frames are worth it if they then cover everything
_CATCHING_UP = 4  # frames over which a surplus or a lack of marks is made up for
_GROWTH = 3.0  # a frame's size is at most this many times that of all earlier frames
_FIRST_PIXELS = 128**2  # of the first frame, where the model found almost nothing
_WIDEST_PIXELS = 512  # a wider frame cannot be searched by eye,
_WIDEST_DIAMETERS = 24  # unless the objects are large
_DEEPEST_SLICES = 32  # nor can a deeper one,
_DEEPEST_DIAMETERS = 4  # unless the objects are deep


class Chooser:
    """`is_empty` says whether a node of the block with that index has no pixel in any region."""

    def __init__(self, record: CountRecord, is_empty: Callable[[int, Node], bool]) -> None:
        self.roots = [
            Node(
                as_box(block.box),
                block.objects.reshape(-1, 5).astype(np.int64),
                block.sides,
                block.diameter,
                record.per_pixel,
            )
            for block in record.blocks
        ]
        self._is_empty = is_empty

    def next_frame(self, record: CountRecord) -> tuple[int, Node] | None:
        """The index of a block and a node of it; None once everything has been asked about."""
        closed: list[set[str]] = [set() for _ in self.roots]
        for answer in record.answers:
            closed[answer.block].add(answer.path)
        largest = self._largest_size(record, closed)
        position = evenly_spread(record.seed, len(record.answers))
        rng = np.random.default_rng([record.seed, 2, len(record.answers)])
        while drawn := self._draw(record, closed, largest, position):
            block, node = drawn
            if not self._is_empty(block, node):
                return drawn
            closed[block].add(node.path)
            position = rng.random()
        return None

    def _draw(
        self, record: CountRecord, closed: list[set[str]], largest: float, position: float
    ) -> tuple[int, Node] | None:
        """The frame at a `position` from 0 to 1 along all the size that is not yet `closed`."""
        open_sizes = np.array(list(map(_open_size, self.roots, closed)))
        chances = open_sizes * [block.weight for block in record.blocks]
        if not chances.any():
            return None
        ends = np.cumsum(chances)
        block = int(np.searchsorted(ends, position * ends[-1], side="right"))
        remaining = open_sizes[block] * (1 - (ends[block] - position * ends[-1]) / chances[block])
        node = self.roots[block]
        while not _is_frame(node, closed[block], largest):
            first, second = node.halves
            first_size = _open_size(first, closed[block])
            if first_size and (remaining < first_size or not _open_size(second, closed[block])):
                node = first
            else:
                node = second
                remaining -= first_size
        return block, node

    def _largest_size(self, record: CountRecord, closed: list[set[str]]) -> float:
        """The limit on the next frame's size, such that it holds about `_USUAL_MARKS` objects."""
        counted = record.counted
        marks = sum(len(answer.marks or ()) for answer in counted)
        sizes = sum(self.roots[answer.block].at(answer.path).size for answer in counted)
        # Two imagined objects in half a first frame steady the ratio at the start.
        first_size = self._first_size(record)
        marks_per_size = (marks + 2) / (sizes + min(first_size / 2, 2))

        lack = _USUAL_MARKS * len(counted) - marks
        wanted = np.clip(_USUAL_MARKS + lack / _CATCHING_UP, _USUAL_MARKS / 2, 1.25 * _USUAL_MARKS)
        # Halving leaves a frame between half the limit and the limit.
        largest = math.sqrt(2) * wanted / marks_per_size

        frames_left = record.goal - len(record.answers)
        open_size = sum(map(_open_size, self.roots, closed))
        if open_size * marks_per_size <= _MARKS_FOR_EXACT * frames_left:
            limits = np.array([1.4, 1.6, 1.8, 2.1, 2.5]) * _USUAL_MARKS / marks_per_size
            covering = (limit for limit in limits if self._covers(closed, limit, frames_left))
            largest = next(covering, largest)
        return float(min(largest, max(_GROWTH * sizes, first_size)))

    def _first_size(self, record: CountRecord) -> float:
        """Small, since the model may have found only a fraction of the objects."""
        object_count = sum(len(root.objects) for root in self.roots)
        if object_count < record.goal:
            return record.per_pixel * _FIRST_PIXELS
        return _USUAL_MARKS * 0.75

    def _covers(self, closed: list[set[str]], largest: float, frame_count: int) -> bool:
        """Whether so many frames of up to that size cover all that is not closed."""
        for block, root in enumerate(self.roots):
            for node in _frames(root, closed[block], largest):
                frame_count -= not self._is_empty(block, node)
                if frame_count < 0:
                    return False
        return True


def _open_size(node: Node, closed: set[str]) -> float:
    """The size of the node, less that of the frames in it that are closed."""
    if node.path in closed:
        return 0
    if not any(path.startswith(node.path) for path in closed):
        return node.size
    return sum(_open_size(half, closed) for half in node.halves)


def _is_frame(node: Node, closed: set[str], largest: float) -> bool:
    if node.pixels == 1:
        return True
    if any(path.startswith(node.path) for path in closed):
        return False
    # A frame narrower than an object shows nothing, however many the model found in it.
    if node.width <= node.diameter and node.depth == 1:
        return True
    widest = max(_WIDEST_PIXELS, _WIDEST_DIAMETERS * node.diameter)
    deepest = max(_DEEPEST_SLICES, _DEEPEST_DIAMETERS * node.diameter / node.sides[0])
    return node.size <= largest and node.width <= widest and node.depth <= deepest


def _frames(node: Node, closed: set[str], largest: float) -> Iterator[Node]:
    if node.path in closed:
        return
    if _is_frame(node, closed, largest):
        yield node
        return
    for half in node.halves:
        yield from _frames(half, closed, largest)
