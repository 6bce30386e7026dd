"""The numbers that sum up an image, or all images of a well, at one time point."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from napari_mmnn._experiment.object_tables import measured_columns, read_values
from napari_mmnn._experiment.results import Experiment, ImageResult

_SIZE_HEADINGS = ("pixels", "area (", "volume (")
_ADDED_UP = ("length (", "branch points")
_BACKGROUND = 0


class Measurement(NamedTuple):
    """A column of images.csv.

    `statistic` is "image" for a number of the image as a whole. Otherwise it says how the objects'
    `column` is summed up. `class_id` is None if the number is of all classes.
    """

    statistic: Literal["image", "mean", "median", "total"]
    column: str
    class_id: int | None = None


Values = dict[Measurement, float]
OBJECTS = Measurement("image", "objects")


@dataclass
class Tally:
    """One image at one time point, with its regions added up.

    `objects` has an (objects, columns) array for each class. `sizes` is by heading and class, and
    `reference_pixels` is the denominator of the fractions.
    """

    objects: dict[int, np.ndarray] = field(default_factory=dict)
    object_classes: Counter[str] = field(default_factory=Counter)
    sizes: dict[tuple[str, int], float] = field(default_factory=dict)
    reference_pixels: int = 0


class Measurer:
    """Sums up the images of one experiment, so that all of them get the same columns."""

    def __init__(self, experiment: Experiment, object_columns: Sequence[str]) -> None:
        self.columns = measured_columns(object_columns)
        self._counted = _class_names(experiment, "counts")
        self._names = _class_names(experiment, "areas") | self._counted
        self._names.pop(_BACKGROUND, None)

    def tallies(self, image: ImageResult) -> list[Tally]:
        """One for each time point."""
        tallies = [Tally() for _ in range(image.frames)]
        references = {}
        for row in image.tables["areas"]:
            frame = row.get("t", 0)
            sizes = tallies[frame].sizes
            for heading in row:
                if heading.startswith(_SIZE_HEADINGS) and row["class"] != _BACKGROUND:
                    key = heading, row["class"]
                    sizes[key] = sizes.get(key, 0) + row[heading]
            if row["fraction"]:  # all rows of a region share the denominator
                references[frame, row["region"]] = round(row["pixels"] / row["fraction"])
        for (frame, _), pixels in references.items():
            tallies[frame].reference_pixels += pixels
        for row in image.tables.get("shares", ()):
            tallies[row.get("t", 0)].object_classes[row["object class"]] += row["objects"]
        if image.object_table:
            table = read_values(image.object_table, self.columns)
            order = np.argsort(table.frames, kind="stable")
            starts = np.searchsorted(table.frames[order], np.arange(1, image.frames))
            for tally, rows in zip(tallies, np.split(order, starts), strict=True):
                for class_id in self._counted:
                    tally.objects[class_id] = table.values[rows[table.classes[rows] == class_id]]
        return tallies

    def values(self, tallies: Sequence[Tally]) -> Values:
        """Counts, sizes and totals are means for one image. The rest is of all images together.

        So a well that lacks a site can still be compared with the others.
        """
        return self._counts(tallies) | self._sizes(tallies) | self._object_values(tallies)

    def name(self, measurement: Measurement) -> str:
        """Such as "mean of area (µm²)", or with several classes "nuclei: mean of area (µm²)"."""
        statistic, column, class_id = measurement
        name = column if statistic == "image" else f"{statistic} of {column}"
        if class_id is None or len(self._names) == 1:
            return name
        class_name = self._names[class_id]
        if list(self._names.values()).count(class_name) > 1:
            class_name += f" ({class_id})"
        return f"{class_name}: {name}"

    def _counts(self, tallies: Sequence[Tally]) -> Values:
        counts: Counter[Measurement] = Counter()
        object_classes: Counter[str] = Counter()
        for tally in tallies:
            for class_id, objects in tally.objects.items():
                counts[OBJECTS] += len(objects)
                if len(self._counted) > 1:
                    counts[Measurement("image", "objects", class_id)] += len(objects)
            object_classes.update(tally.object_classes)
        for name, count in object_classes.items():
            counts[Measurement("image", f"objects of class {name}")] = count
        values = {measurement: count / len(tallies) for measurement, count in counts.items()}
        for name, count in object_classes.items():
            values[Measurement("image", f"share of {name}")] = _ratio(count, object_classes.total())
        return values

    def _sizes(self, tallies: Sequence[Tally]) -> Values:
        sizes = defaultdict(list)
        for tally in tallies:
            for key, size in tally.sizes.items():
                sizes[key].append(size)
        reference_pixels = sum(tally.reference_pixels for tally in tallies)
        values = {}
        for (heading, class_id), by_image in sizes.items():
            if heading == "pixels":
                fraction = _ratio(sum(by_image), reference_pixels)
                values[Measurement("image", "fraction of the area", class_id)] = fraction
            values[Measurement("image", f"total {heading}", class_id)] = float(np.mean(by_image))
        return values

    def _object_values(self, tallies: Sequence[Tally]) -> Values:
        values = {}
        for class_id in self._counted:
            parts = [tally.objects[class_id] for tally in tallies if class_id in tally.objects]
            if not parts:
                continue
            objects = np.concatenate(parts)
            known = np.isfinite(objects).sum(axis=0)
            totals = np.nansum(objects, axis=0)
            medians = percentiles(objects, [50])[0]
            for k, column in enumerate(self.columns):
                values[Measurement("mean", column, class_id)] = _ratio(totals[k], known[k])
                values[Measurement("median", column, class_id)] = float(medians[k])
                if column.startswith(_ADDED_UP) and (known[k] or not len(objects)):
                    values[Measurement("total", column, class_id)] = float(totals[k]) / len(parts)
        return values


def percentiles(values: np.ndarray, percents: Sequence[float]) -> np.ndarray:
    """(percents, columns) from (rows, columns), as `np.nanpercentile` gives, but much sooner."""
    if not len(values):
        return np.full((len(percents), values.shape[1]), np.nan)
    ordered = np.sort(values, axis=0)  # NaN goes last
    last = np.maximum(np.isfinite(values).sum(axis=0) - 1, 0)
    ranks = np.outer(np.divide(percents, 100), last)
    below = np.take_along_axis(ordered, np.floor(ranks).astype(int), axis=0)
    above = np.take_along_axis(ordered, np.ceil(ranks).astype(int), axis=0)
    return np.asarray(below + (above - below) * (ranks % 1))


def _class_names(experiment: Experiment, table: str) -> dict[int, str]:
    rows = (row for image in experiment.images for row in image.tables.get(table, ()))
    return dict(sorted({row["class"]: row["class name"] for row in rows}.items()))


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else math.nan
