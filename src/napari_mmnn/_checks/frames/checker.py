"""`CountChecker`: asks for the objects in one frame after another."""

from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_mmnn._areas.regions import Regions
from napari_mmnn._checks import rows
from napari_mmnn._checks.checker import Checker
from napari_mmnn._checks.frames.census import in_box, label_counts
from napari_mmnn._checks.frames.choosing import Chooser
from napari_mmnn._checks.frames.cutting import Node
from napari_mmnn._checks.frames.estimate import Estimate
from napari_mmnn._checks.frames.record import (
    MAX_FRAMES,
    Answer,
    CountRecord,
    Mark,
    Tally,
    as_bounds,
)
from napari_mmnn._checks.frames.sentences import count_sentences
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import corner_of, shape_of, within
from napari_mmnn._image.view import GRID_AXES, Box

if TYPE_CHECKING:
    import pandas as pd

FEWEST_FRAMES = 10


class Frame(NamedTuple):
    """A question. `image` counts from 0, and `box` is along T, Z, Y and X.

    `slices` is the same box along the image's own axes without C. `diameter` is that of a usual
    object, in pixels. `sides` is a pixel's length along Z, Y and X, in widths of a pixel.
    """

    image: int
    box: Box
    slices: Box
    diameter: float
    sides: tuple[float, float, float]


class CountChecker(Checker[CountRecord, Frame]):
    """`regions_of` gives the regions of an image by its number. Only asking needs them."""

    kind = "count-check"

    def __init__(
        self, record: CountRecord, regions_of: Callable[[int], Regions] | None = None
    ) -> None:
        super().__init__(record)
        self._regions_of = regions_of and cache(regions_of)
        self._empty: dict[tuple[int, str], bool] = {}

    @property
    def question(self) -> Frame | None:
        if self._next is None:
            return None
        index, node = self._next
        block = self.record.blocks[index]
        axes = self.record.images[block.image].axes
        slices = tuple(node.box[GRID_AXES.index(axis)] for axis in axes)
        return Frame(block.image, node.box, slices, block.diameter, block.sides)

    @property
    def answered(self) -> int:
        return len(self.record.answers)

    @property
    def choices(self) -> list[int]:
        """The indices of the labels to offer to the user for the next mark."""
        record = self.record
        if record.labels_in_use:
            return record.labels_in_use
        if len(record.classes) == 1 and record.object_classes:
            return record.object_classes
        return record.classes + record.object_classes

    @property
    def exact(self) -> bool:
        """Whether the frames cover everything, so that every object has been marked."""
        seen = (tally.pixels for answer in self.record.counted for tally in answer.regions.values())
        return sum(seen) == sum(total.pixels for total in self.record.totals)

    def aim_for(self, goal: int) -> None:
        """Say how many frames will be answered in all, so that they can cover everything."""
        check_frame_count(goal)
        if goal != self.record.goal:
            self._update(goal=int(goal))

    def answer(self, given: object) -> None:
        """`given` is (n, axes) middles in the image's pixels, or a dict of those by class or by
        class of objects. Middles outside the frame are ignored.
        """
        frame = self._open_question()
        if given is None:
            self.mark(None)
            return
        axes = self.record.images[frame.image].axes
        if not isinstance(given, Mapping):
            places = _as_places(given, axes)
            if len(places) and len(self.record.classes) > 1:
                raise MmnnError(
                    "The model has several classes, so answer with a dict that has the middles of "
                    f"each: {self._known_labels()}."
                )
            labelled = [(self.record.classes[0], places)]
        else:
            labelled = [(self._label(key), _as_places(value, axes)) for key, value in given.items()]
        self.mark(
            [
                Mark(place=place[1:], label=label)
                for label, places in labelled
                for place in places[in_box(places, frame.box)].tolist()
            ]
        )

    def mark(self, marks: list[Mark] | None) -> None:
        """Record the marks for `question`. Those outside the frame are ignored."""
        frame = self._open_question()
        assert self._next is not None
        block, node = self._next
        places = np.array([mark.place for mark in marks or ()], np.int64).reshape(-1, 3)
        in_frame = in_box(places, frame.box[1:])
        kept = [mark for mark, inside in zip(marks or (), in_frame, strict=True) if inside]
        labels = np.array([mark.label for mark in kept], np.int64)
        self._refuse_mixed_labels(labels.tolist())
        corner = corner_of(frame.box[1:])
        at_marks = tuple((places[in_frame] - corner).T)
        at_objects = tuple((node.objects[:, :3] - corner).T)
        label_count = len(self.record.labels)

        def tally(mask: np.ndarray) -> Tally:
            return Tally(
                pixels=int(np.count_nonzero(mask)),
                found=label_counts(node.objects[mask[at_objects], 3:], label_count),
                marked=label_counts(labels[mask[at_marks]], label_count),
            )

        masks = self._region_masks(frame.image, frame.box)
        anywhere = np.logical_or.reduce(list(masks.values()))
        kept = [mark for mark, inside in zip(kept, anywhere[at_marks], strict=True) if inside]
        answer = Answer(
            block=block,
            path=node.path,
            box=as_bounds(frame.box),
            marks=None if marks is None else tuple(kept),
            inside=tally(anywhere),
            regions={region: tally(mask) for region, mask in masks.items()},
        )
        self._update(answers=(*self.record.answers, answer))

    def take_back(self) -> None:
        self._update(answers=self.record.answers[:-1])

    def regions(self, image: int) -> Regions:
        assert self._regions_of is not None, "asking needs the regions"
        return self._regions_of(image)

    def table(self) -> "pd.DataFrame":
        return Estimate(self.record, rows.single_rows(self.record.images, self._parts)).table()

    def pooled(self) -> "pd.DataFrame":
        return Estimate(self.record, rows.pooled_rows(self.record.images, self._parts)).table()

    def by_group(self, groups: Mapping[str, str]) -> "pd.DataFrame":
        images = rows.regrouped(self.record.images, groups)
        record = self.record.model_copy(update={"images": images})
        return Estimate(record, rows.group_rows(images, self._parts)).table()

    def sentences(self, table: "pd.DataFrame") -> list[str]:
        return count_sentences(table)

    def warnings(self) -> list[str]:
        warnings = list(self.record.notes)
        counted = len(self.record.counted)
        if counted < FEWEST_FRAMES and not self.exact:
            warnings.append(
                f"Only {counted} frame(s) were counted, which is too few for a reliable interval: "
                f"count at least {FEWEST_FRAMES}."
            )
        skipped = self.answered - counted
        if skipped > max(self.answered / 10, 1):
            warnings.append(
                f'{skipped} of {self.answered} frames were answered with "can\'t tell". The '
                "interval holds only if those frames are like the others. If they are the crowded "
                "ones, the count is too low."
            )
        return warnings

    @property
    def _parts(self) -> list[rows.Part]:
        return [total.part for total in self.record.totals]

    @cached_property
    def _chooser(self) -> Chooser:
        return Chooser(self.record, self._is_empty)

    @cached_property
    def _next(self) -> tuple[int, Node] | None:
        if self.answered >= MAX_FRAMES or self.exact:
            return None
        return self._chooser.next_frame(self.record)

    def _update(self, **fields: object) -> None:
        self.record = self.record.model_copy(update=fields)
        vars(self).pop("_next", None)

    def _open_question(self) -> Frame:
        if self.question is None:
            raise MmnnError("There is no frame left to ask about: the count check is complete.")
        return self.question

    def _is_empty(self, block: int, node: Node) -> bool:
        if (block, node.path) not in self._empty:
            parts = self.regions(self.record.blocks[block].image).parts(node.box)
            self._empty[block, node.path] = next(parts, None) is None
        return self._empty[block, node.path]

    def _region_masks(self, image: int, box: Box) -> dict[int, np.ndarray]:
        """For each region that reaches the box, a (Z, Y, X) mask of its pixels."""
        masks: dict[int, np.ndarray] = {}
        for part, ids in self.regions(image).parts(box):
            for region in np.unique(ids[ids > 0]).tolist():
                mask = masks.setdefault(region, np.zeros(shape_of(box)[1:], bool))
                mask[within(part, box)[1:]] |= ids[0] == region
        return masks

    def _label(self, key: object) -> int:
        """The index of the label that a key of an answer names. Classes of objects come first."""
        for index in self.record.object_classes + self.record.classes:
            label = self.record.labels[index]
            if key is not None and key in (label.name, label.class_id):
                return index
        raise MmnnError(
            f"The answer has {key!r:.40}, which is no class and no class of objects: choose from "
            f"{self._known_labels()}."
        )

    def _known_labels(self) -> str:
        return ", ".join(
            repr(label.name) if label.class_id is None else f"{label.class_id} ({label.name})"
            for label in self.record.labels
        )

    def _refuse_mixed_labels(self, labels: list[int]) -> None:
        used = {*labels, *self.record.labels_in_use}
        if used & {*self.record.classes} and used & {*self.record.object_classes}:
            raise MmnnError(
                "Some objects are marked with a class of objects and some are not: give one for "
                "all of them, or for none."
            )


def check_frame_count(count: object) -> None:
    if not isinstance(count, int | np.integer) or not 1 <= int(count) <= MAX_FRAMES:
        raise MmnnError(f"The number of frames {count!r} is not valid: give 1 to {MAX_FRAMES}.")


def _as_places(middles: object, axes: str) -> np.ndarray:
    """(n, 4) pixels along T, Z, Y and X, from (n, axes) coordinates.

    Coordinates are rounded down, so a middle is in a frame if ``start <= middle < stop``.
    """
    try:
        points = np.asarray(middles, float)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if points.size == 0:
        return np.empty((0, 4), np.int64)
    if points.ndim != 2 or points.shape[1] != len(axes) or not np.isfinite(points).all():
        raise MmnnError(
            f"The answer {middles!r:.40} is not a list of middles: give an array of shape "
            f"(objects, {len(axes)}), with the coordinates along {', '.join(axes)}."
        )
    places = np.zeros((len(points), 4), np.int64)
    places[:, [GRID_AXES.index(axis) for axis in axes]] = np.floor(points)
    return places
