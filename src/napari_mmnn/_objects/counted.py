"""The objects that count, after corrections and filters: what is shown, tabled and written."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._areas.regions import Regions
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Box, Image
from napari_mmnn._notices import Notice, NoticeKind
from napari_mmnn._objects.clicks import resolved
from napari_mmnn._objects.corrections import Add, Corrections, Edit, Merge
from napari_mmnn._objects.editing import pixel_box
from napari_mmnn._objects.measures import Columns, Measures, Selection
from napari_mmnn._objects.nesting import hole_warnings, level_of
from napari_mmnn._objects.partition import Partition
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.view import BoxArray

if TYPE_CHECKING:
    import pandas as pd

MAX_GOLD_PIXELS = 2**26
_MOST_LOST = 0.5  # of the children's area: a filter that drops more was meant for their parents
_CLASS_LIMIT = re.compile(r"class (\d+): (.+)")  # as in "class 1: pixels"


class Objects:
    """Ids run from 1 to `count`. Places are along T, Z, Y and X, in pixels.

    `classes`, `times`, `sizes` and `parents` have an entry for each object. `left_out` says how
    many objects each filter dropped, `corrected` how many of those counted were changed by hand,
    and `warnings` what the user must be told along with the numbers. `is_faint` marks the learned
    objects whose confidence is too low, and is None unless they were split as learned.
    """

    def __init__(
        self,
        measures: Measures,
        settings: ObjectSettings,
        corrections: Corrections,
        regions: Regions | None,
        image: Image,
        class_name: Callable[[int], str],
        is_faint: np.ndarray | None,
        progress: Progress | None,
    ) -> None:
        self.settings = settings
        self.corrections = corrections
        self.regions = regions
        self.image = image
        self.measured = measures.image
        self.class_name = class_name
        self._is_faint = is_faint
        self.warnings: list[Notice] = []
        self.left_out: dict[str, int] = {}
        self._measures = measures
        self._all = measures.objects

        # Arrays whose names start with an underscore have an entry for each object of `_all`.
        self._kept = np.ones(self._all.count, bool)
        self._outside_shared_limits = np.zeros(self._all.count, bool)
        self._apply_filters(progress)
        self._rows = np.flatnonzero(self._kept)
        self._numbers = _numbered(self._kept)
        self.count = len(self._rows)
        self.corrected = int(measures.corrected[self._rows].sum())
        self.classes = self._all.classes[self._rows]
        self.times = self._all.low[self._rows, 0]
        self.sizes = self._all.sizes[self._rows]
        self.parents = self._numbers[self._parents[self._rows]]

    def __len__(self) -> int:
        return self.count

    def __bool__(self) -> bool:
        return True

    @property
    def confidence(self) -> np.ndarray:
        return np.asarray(self._measures.confidence[self._rows])

    # Filters

    def _apply_filters(self, progress: Progress | None) -> None:
        """An object that the user added or split is vouched for, and passes those on its looks."""
        settings = self.settings
        measures = self._measures
        doubtable = ~measures.vouched
        dimensions = 2 if self.image.grid[1] == 1 else 3
        smallest = settings.min_size * settings.scales_of(self._all.classes) ** dimensions
        self._leave_out("too small", doubtable & (self._all.sizes < smallest))
        if self._is_faint is not None:
            self._leave_out("too faint", doubtable & self._is_faint)
        self._detected = self._kept.copy()
        self._parents = measures.parents(self._detected)

        outside_limits = self._outside_limits(progress)
        self._real = self._detected & ~outside_limits
        if settings.exclude_border:
            self._leave_out("on the border", self._all.on_border() & (self._parents == 0))
        self._leave_out("outside the limits", outside_limits)
        if self.regions is not None:
            self._region = self.regions.at(self._places())
            self._leave_out("outside the regions", self._region == 0)
        for _ in settings.inside:  # once for each level is enough
            has_lost_parent = ~np.append(True, self._kept)[self._parents]
            self._leave_out("with their parents", has_lost_parent)

    def _leave_out(self, reason: str, failed: np.ndarray) -> None:
        if dropped := int((self._kept & failed).sum()):
            self.left_out[reason] = self.left_out.get(reason, 0) + dropped
        self._kept &= ~failed

    def _outside_limits(self, progress: Progress | None) -> np.ndarray:
        """The innermost objects go first, since their parents' columns depend on which count."""
        measures = self._measures
        outside = np.zeros(self._all.count, bool)
        if not self.settings.limits:
            return outside
        for level in range(int(measures.levels.max(initial=0)), -1, -1):
            columns = measures.columns(self._selection(self._detected & ~outside, progress))
            for name, (least, most) in self.settings.limits.items():
                values, applies = self._limited(name, columns)
                passes = values >= (-np.inf if least is None else least)
                passes &= values <= (np.inf if most is None else most)
                fails = ~passes & applies & (measures.levels == level) & ~measures.vouched
                outside |= fails
                if not _CLASS_LIMIT.fullmatch(name):
                    self._outside_shared_limits |= fails
        return outside

    def _limited(self, name: str, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """The column that a limit names, and the objects that it applies to."""
        applies = np.ones(self._all.count, bool)
        if of_class := _CLASS_LIMIT.fullmatch(name):
            applies = self._all.classes == int(of_class[1])
            name = of_class[2]
        if name not in columns:
            raise MmnnError(
                f"Objects are limited by {name!r}, which is not measured in this image: check "
                f"its calibration and channels, or choose from {', '.join(columns)}."
            )
        if name.startswith("children"):
            applies &= np.isin(self._all.classes, list(self.settings.inside.values()))
        return columns[name], applies

    def _selection(self, counted: np.ndarray, progress: Progress | None = None) -> Selection:
        return Selection(self.settings, self._detected, counted, progress)

    def _places(self) -> np.ndarray:
        """(objects, 4) places that decide the regions: a child is where its parent is."""
        places = self._measures.middles()
        children = np.flatnonzero(self._parents)
        for _ in self.settings.inside:
            places[children] = places[self._parents[children] - 1]
        return places

    @cached_property
    def members(self) -> dict[int, np.ndarray]:
        """For each region, the rows of the objects whose centroid it holds. Regions may overlap."""
        if self.regions is None:
            return {1: np.arange(self.count)}
        return self.regions.members(self._places()[self._rows])

    def nesting_warnings(self) -> list[Notice]:
        holes = hole_warnings(self._all, self._detected, self.settings.inside, self.class_name)
        return holes + self._lost_children()

    def _lost_children(self) -> list[Notice]:
        """A filter that was meant for nuclei would leave each of them with no foci."""
        settings = self.settings
        if not settings.inside:
            return []
        too_small = self._all.sizes < settings.min_size
        lost = too_small | self._outside_shared_limits
        has_parent = np.append(False, self._kept)[self._parents]
        warnings = []
        for child, parent in settings.inside.items():
            chosen = has_parent & (self._all.classes == child)
            if self._all.sizes[chosen & lost].sum() > _MOST_LOST * self._all.sizes[chosen].sum():
                text = (
                    f"{(chosen & lost).sum():,} of {chosen.sum():,} objects of "
                    f"{self.class_name(child)} are left out by the smallest size or by a limit, "
                    f"which hold for all classes. If you meant only {self.class_name(parent)}, "
                    f"use a limit for that class, such as 'class {parent}: pixels'."
                )
                warnings.append(Notice(NoticeKind.LEFT_OUT, text))
        return warnings

    # Images

    @property
    def ids(self) -> BoxArray:
        """uint32 in the image's shape less C, drawn as it is read. Children cover their parents."""
        return BoxArray(self.ids_in, self.image, np.uint32)

    @property
    def class_labels(self) -> BoxArray:
        return self.coloured(self.classes.astype(np.uint16))

    def coloured(self, values: np.ndarray) -> BoxArray:
        """Like `ids`, with each object's entry of `values` in place of its id."""
        table = np.concatenate([np.zeros(1, values.dtype), values])[self._numbers]
        return BoxArray(lambda box: self._all.drawn(box, table), self.image, values.dtype)

    def ids_in(self, box: Box) -> np.ndarray:
        """(T, Z, Y, X)."""
        return self._all.drawn(box, self._numbers)

    def layers(self) -> dict[str, Callable[[Box], np.ndarray]]:
        """What was measured besides the objects. Each gives (T, Z, Y, X) ids for a box."""
        selection = self._selection(self._kept)
        numbers = self._numbers
        layers: dict[str, Callable[[Box], np.ndarray]] = {}
        if self.settings.ring:
            layers["rings"] = lambda box: numbers[self._measures.rings(selection).drawn(box)]
        if self.settings.inside:
            is_parent = np.isin(self._all.classes, list(self.settings.inside.values()))
            parents = numbers * np.append(False, is_parent)
            children = np.append(numbers[0], numbers[self._parents] * self._kept)
            layers["parents"] = lambda box: self._all.drawn(box, parents)
            layers["children"] = lambda box: self._all.drawn(box, children)
        if self.settings.skeleton:
            layers["skeletons"] = lambda box: numbers[
                self._measures.skeletons(selection).drawn(box)
            ]
        return layers

    def at(self, place: Sequence[float]) -> int:
        """The id at a place; 0 for none."""
        return int(self.ids_in(pixel_box([math.floor(at + 0.5) for at in place])).item())

    def box_of(self, number: int) -> Box:
        return self._all.box_of(int(self._rows[number - 1]) + 1)

    # Corrections

    def with_edit(self, edit: Edit) -> Corrections:
        """The corrections with one more edit. A click that means nothing here raises an error."""
        edit = resolved(edit, *self._in_reach_of(edit), self.image)
        return replace(self.corrections, edits=(*self.corrections.edits, edit))

    def _in_reach_of(self, edit: Edit) -> tuple[Partition, np.ndarray]:
        """The objects that a click can mean, and their ids.

        A focus can be added on top of a nucleus, and is merged only with another focus.
        """
        inside = self.settings.inside
        if isinstance(edit, Add) and edit.class_id in inside:
            level = level_of(edit.class_id, inside)
        elif isinstance(edit, Merge) and inside and self._all.count:
            clicked = self.at(np.clip(edit.pixels[0], 0, np.subtract(self.image.grid, 1)))
            level = level_of(int(self.classes[clicked - 1]), inside) if clicked else 0
        else:
            return self._all, self._numbers
        is_on_level = np.append(False, self._measures.levels == level)
        groups = np.where(is_on_level[self._all.owner], self._all.owner.astype(np.int64), -1)
        on_level = Partition(self._all.grid, self._all.blocks, groups)
        return on_level, self._numbers[np.append(0, on_level.groups)]

    def as_gold(self) -> tuple[np.ndarray, Corrections]:
        """Class ids to train on, and corrections that keep these very objects on this image."""
        if (pixels := math.prod(self.image.grid)) > MAX_GOLD_PIXELS:
            raise MmnnError(
                f"A result of {pixels:,} pixels is past the limit of {MAX_GOLD_PIXELS:,} for a "
                "gold standard: paint a part of the image instead."
            )
        # Objects that are real, and only not counted, must not be learned as background.
        numbers = _numbered(self._real)
        ids = np.asarray(BoxArray(lambda box: self._all.drawn(box, numbers), self.image, np.uint32))
        classes = self._all.classes[self._real]
        gold = np.append(0, classes).astype(np.int32)[ids]
        return gold, Corrections(fixed=SparseArray.of(ids), fixed_classes=tuple(classes.tolist()))

    # The table

    def table(self, progress: Progress | None = None, last: bool = False) -> "pd.DataFrame":
        """A row for each object, in the order of the ids.

        With `last`, no other filter or edit is expected, and the memory for those is freed.
        """
        import pandas as pd

        measures = self._measures
        rows = self._rows if self.left_out else slice(None)  # a slice makes no copy
        if last:
            measures.forget_pieces()
            measures.intensities(progress)
            measures.forget_pieces()
        measured = measures.columns(self._selection(self._kept, progress))
        if last:
            _ = self.members  # while the centroids are at hand
            measures.forget_columns()

        columns: Columns = {"object": np.arange(1, self.count + 1)}
        columns["class"] = self.classes.astype(np.int64)
        columns["class name"] = _named(self.classes, self.class_name)
        if "T" in self.image.axes:
            columns["t"] = self.times.astype(np.int64)
        if self.settings.inside:
            columns["parent"] = self.parents.astype(np.int64)
        for name in list(measured):
            columns[name] = measured.pop(name)[rows]  # so that only one column is held twice
        columns["touches border"] = self._all.on_border()[rows]
        columns["corrected"] = measures.corrected[rows]
        if measures.labels is not None:
            columns["label"] = measures.labels[rows]
        if self.regions is not None:
            columns["region"] = self._region[rows].astype(np.int64)
            columns["region name"] = _named(self._region[rows], self.regions.name)
        return pd.DataFrame(columns, copy=False)


def _numbered(chosen: np.ndarray) -> np.ndarray:
    """A 0 for the background, and then new numbers from 1 for the `chosen`, and 0 for the rest."""
    return np.append(0, np.cumsum(chosen) * chosen).astype(np.uint32)


def _named(ids: np.ndarray, name_of: Callable[[int], str]) -> np.ndarray:
    present, rank = np.unique(ids, return_inverse=True)
    return np.array([name_of(k) for k in present.tolist()], object)[rank]
