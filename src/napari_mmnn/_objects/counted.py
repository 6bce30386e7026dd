"""The objects that count, after corrections and filters: what is shown, tabled and written."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmnn._areas.regions import Regions
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import Progress, corner_of, shape_of, tile_at
from napari_mmnn._image.view import Box, Image
from napari_mmnn._notices import Notice
from napari_mmnn._objects.clicks import resolved
from napari_mmnn._objects.corrections import Corrections, Edit
from napari_mmnn._objects.editing import pixel_box
from napari_mmnn._objects.measures import Measures
from napari_mmnn._objects.partition import Partition
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.view import BoxArray

if TYPE_CHECKING:
    import pandas as pd

MAX_GOLD_PIXELS = 2**26
# An object of this share of the usual size needs twice the confidence, and it rises by this power.
_SMALL, _BY_SMALLNESS = 0.7, 1.25
_SEEN_AT_BORDER = 0.37  # of an object that the border cuts


class Objects:
    """Ids run from 1 to `count`. Places are along T, Z, Y and X, in pixels.

    `left_out` says how many objects each filter dropped, `corrected` how many of those counted
    were changed by hand, and `warnings` what the user must be told along with the numbers.
    `usual_size` is in pixels, and None unless the objects were parted as learned.
    """

    def __init__(
        self,
        measures: Measures,
        settings: ObjectSettings,
        corrections: Corrections,
        regions: Regions | None,
        image: Image,
        name_of: Callable[[int], str],
        usual_size: float | None,
        progress: Progress | None,
    ) -> None:
        self.settings, self.corrections, self.regions = settings, corrections, regions
        self.image, self._measures, self._name_of = image, measures, name_of
        self.measured = measures.image
        self._all = every = measures.objects
        fails = {"too small": (every.sizes < settings.min_size) & ~measures.vouched}
        self.usual_size = usual_size
        if usual_size and settings.min_confidence:
            least = least_confidence(every, settings, usual_size)
            fails["too faint"] = (measures.confidence < least) & ~measures.vouched
        self._real = ~np.any(list(fails.values()), axis=0)
        if settings.exclude_border:
            fails["on the border"] = every.on_border()
        if settings.limits:
            fails["outside the limits"] = self._outside_limits(progress) & ~measures.vouched
            self._real &= ~fails["outside the limits"]
        if regions is not None:
            self._region = regions.at(measures.middles())
            fails["outside the regions"] = self._region == 0
        self._kept, self.left_out = np.ones(every.count, bool), {}
        for reason, failed in fails.items():
            if dropped := int((self._kept & failed).sum()):
                self.left_out[reason] = dropped
            self._kept &= ~failed
        self._rows = np.flatnonzero(self._kept)
        self._numbers = np.append(0, np.cumsum(self._kept) * self._kept).astype(np.uint32)
        self.count, self.corrected = len(self._rows), int(measures.corrected[self._rows].sum())
        self.classes, self.times = every.classes[self._rows], every.low[self._rows, 0]
        self.sizes = every.sizes[self._rows]
        self.warnings: list[Notice] = []

    def __len__(self) -> int:
        return self.count

    def __bool__(self) -> bool:
        return True

    @property
    def ids(self) -> BoxArray:
        """uint32 in the image's shape less C, drawn as it is read. `numpy.asarray` draws it all."""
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

    def at(self, place: Sequence[float]) -> int:
        """The id at a place; 0 for none."""
        return int(self.ids_in(pixel_box([math.floor(at + 0.5) for at in place])).item())

    def box_of(self, number: int) -> Box:
        return self._all.box_of(int(self._rows[number - 1]) + 1)

    def with_edit(self, edit: Edit) -> Corrections:
        """The corrections with one more edit. A click that means nothing here raises an error."""
        edit = resolved(edit, self._all, self._numbers, self.image)
        return replace(self.corrections, edits=(*self.corrections.edits, edit))

    def as_gold(self) -> tuple[np.ndarray, Corrections]:
        """Class ids to train on, and corrections that keep these very objects on this image."""
        if (pixels := math.prod(self.image.grid)) > MAX_GOLD_PIXELS:
            raise MmnnError(
                f"A result of {pixels:,} pixels is past the limit of {MAX_GOLD_PIXELS:,} for a "
                "gold standard: paint a part of the image instead."
            )
        # Objects that are real, and only not counted, must not be learned as background.
        real = self._real
        classes = np.append(0, self._all.classes * real).astype(np.uint16)
        numbers = np.append(0, np.cumsum(real) * real).astype(np.uint32)
        ids = np.asarray(BoxArray(lambda box: self._all.drawn(box, numbers), self.image, np.uint32))
        kept = tuple(self._all.classes[real].tolist())
        gold = np.append(0, classes[1:][real]).astype(np.int32)[ids]
        return gold, Corrections(fixed=SparseArray.of(ids), fixed_classes=kept)

    def table(self, progress: Progress | None = None, last: bool = False) -> "pd.DataFrame":
        """A row for each object, in the order of the ids.

        With `last`, no other filter or edit is expected, and the memory for those is freed.
        """
        import pandas as pd

        measures, rows = self._measures, self._rows if self.left_out else slice(None)
        if last:
            measures.forget_pieces()
            measures.intensities(progress)
            measures.forget_pieces()
        numeric = self._numeric(progress)
        if last:
            _ = self.members  # while the centroids are at hand
            measures.forget_columns()
        columns: dict[str, Any] = {"object": np.arange(1, self.count + 1)}
        columns["class"] = self.classes.astype(np.int64)
        columns["class name"] = _named(self.classes, self._name_of)
        if "T" in self.image.axes:
            columns["t"] = self.times.astype(np.int64)
        columns |= {name: numeric.pop(name)[rows] for name in list(numeric)}
        columns["touches border"] = self._all.on_border()[rows]
        columns["corrected"] = measures.corrected[rows]
        if measures.labels is not None:
            columns["label"] = measures.labels[rows]
        if self.regions is not None:
            columns["region"] = self._region[rows].astype(np.int64)
            columns["region name"] = _named(self._region[rows], self.regions.name)
        return pd.DataFrame(columns, copy=False)

    @cached_property
    def members(self) -> dict[int, np.ndarray]:
        """For each region, the rows of the objects whose centroid it holds. Regions may overlap."""
        if self.regions is None:
            return {1: np.arange(self.count)}
        pixels = np.floor(self._measures.middles()[self._rows] + 0.5).astype(np.int64)
        found: dict[int, list[np.ndarray]] = {k: [np.empty(0, int)] for k in self.regions.names}
        tile = (1, 1, 512, 512)
        cells = np.unique(pixels // tile, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(cells, kind="stable")
        for rows in (
            np.split(order, np.flatnonzero(np.diff(cells[order])) + 1) if self.count else ()
        ):
            for part, ids in self.regions.parts(tile_at(pixels[rows[0]], tile, self.image.grid)):
                at = pixels[rows] - corner_of(part)
                inside = ((at >= 0) & (at < shape_of(part))).all(axis=1)
                own = ids[tuple(at[inside].T)]
                for region in np.setdiff1d(own, 0).tolist():
                    found.setdefault(region, []).append(rows[inside][own == region])
        return {region: np.concatenate(rows) for region, rows in sorted(found.items())}

    def _numeric(self, progress: Progress | None) -> dict[str, np.ndarray]:
        """The first release's columns come first, in its order."""
        intensities = self._measures.intensities(progress)
        count = self._measures.image.channel_count
        first = [
            f"{kind} intensity{f' c{c}' * (count > 1)}"
            for c in range(count)
            for kind in ("mean", "total")
        ]
        columns = self._measures.sizes_and_places() | {name: intensities[name] for name in first}
        columns |= intensities | self._measures.shapes()
        learned = self.settings.radius is not None and self._measures.labels is None
        return columns | ({"confidence": self._measures.confidence} if learned else {})

    def _outside_limits(self, progress: Progress | None) -> np.ndarray:
        columns = self._measures.sizes_and_places() | self._measures.shapes()
        if self.settings.limits.keys() - columns.keys():
            columns = self._numeric(progress)
        outside = np.zeros(self._all.count, bool)
        for name, (least, most) in self.settings.limits.items():
            if name not in columns:
                raise MmnnError(
                    f"Objects are limited by {name!r}, which is not measured in this image: check "
                    f"its calibration and channels, or choose from {', '.join(columns)}."
                )
            outside |= ~(columns[name] >= (-np.inf if least is None else least))
            outside |= ~(columns[name] <= (np.inf if most is None else most))
        return outside


def least_confidence(objects: Partition, settings: ObjectSettings, usual_size: float) -> np.ndarray:
    """What each learned object needs to be counted."""
    small = _SMALL * usual_size * np.where(objects.on_border(), _SEEN_AT_BORDER, 1)
    return np.asarray(settings.min_confidence * (1 + (small / objects.sizes) ** _BY_SMALLNESS))


def _named(ids: np.ndarray, name_of: Callable[[int], str]) -> np.ndarray:
    present, own = np.unique(ids, return_inverse=True)
    return np.array([name_of(k) for k in present.tolist()], object)[own]
