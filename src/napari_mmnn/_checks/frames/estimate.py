"""From a count check's frames to tables of counts and shares, each with its 95 % interval."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from napari_mmnn._checks.frames.cutting import PER_OBJECT, shortfall
from napari_mmnn._checks.frames.record import CountRecord
from napari_mmnn._checks.frames.regression import Places, predict_unseen
from napari_mmnn._checks.rows import Row

if TYPE_CHECKING:
    import pandas as pd

# Standard deviations on each side. Normal errors would need 2.0, but a model's errors come in
# clumps, which 20 frames often miss. With 2.0, several models in benchmarks/count_check.py are
# covered in less than 90 % of the folders.
_REACH = 2.2
# The errors of two classes are taken to be at most this much correlated. A positive correlation
# narrows the interval of a share, and its estimate from 20 frames is too noisy to rely on.
_CORRELATIONS = (-0.9, 0.3)


class _Count(NamedTuple):
    """(rows,) arrays: the objects that were marked, and the estimate of all the others."""

    marked: np.ndarray
    unseen: np.ndarray
    variance: np.ndarray

    @property
    def objects(self) -> np.ndarray:
        return np.asarray(self.marked + self.unseen)


class Estimate:
    """The counts of a record in some `rows`, each of which adds up some of its parts."""

    def __init__(self, record: CountRecord, rows: Sequence[Row]) -> None:
        self._record = record
        self._rows = rows
        totals = record.totals
        members = [(number, part) for number, row in enumerate(rows) for part in row.parts]
        self._members = sparse.csr_array(
            (np.ones(len(members)), np.transpose(members)), shape=(len(rows), len(totals))
        )
        index_of = {total.part: index for index, total in enumerate(totals)}

        # By part: (parts,) pixels, and (parts, labels) objects.
        self._found = np.array([total.found for total in totals])
        self._unseen_pixels = np.array([total.pixels for total in totals])
        self._unseen_found = self._found.copy()
        self._marked = np.zeros_like(self._found)
        self._frame_counts = np.zeros(len(totals), np.int64)
        self._main_parts = []
        for answer in record.counted:
            parts = [index_of[part] for part in record.parts_of(answer)]
            tallies = list(answer.regions.values())
            for part, tally in zip(parts, tallies, strict=True):
                self._unseen_pixels[part] -= tally.pixels
                self._unseen_found[part] -= tally.found
                self._marked[part] += tally.marked
                self._frame_counts[part] += 1
            self._main_parts.append(parts[np.argmax([tally.pixels for tally in tallies])])

        images = record.images
        self._levels = np.column_stack(
            [
                _numbered([(total.image, total.t) for total in totals]),
                _numbered([images[total.image].group for total in totals]),
                _numbered([images[total.image].regions[total.region] for total in totals]),
            ]
        )
        # Regions of other names, such as tumour and stroma, may differ in density.
        self._shortfall = np.zeros(len(totals))
        found = self._found[:, record.classes].sum(axis=1)
        pixels = np.array([total.pixels for total in totals])
        for name in np.unique(self._levels[:, 2]):
            alike = self._levels[:, 2] == name
            self._shortfall[alike] = shortfall(found[alike], pixels[alike])
        self._exact = self._members @ self._unseen_pixels == 0

    def table(self) -> "pd.DataFrame":
        """For each row: a line for each class, or for all objects and for each class of them."""
        import pandas as pd

        record = self._record
        in_use = record.labels_in_use or record.classes
        everything = self._count(in_use, in_use)
        lines: list[dict[str, object]] = []
        only_class = record.labels[record.classes[0]] if len(record.classes) == 1 else None
        of_all: dict[str, object] = {
            "class": only_class.class_id if only_class else None,
            "class name": only_class.name if only_class else "all classes",
        }
        if in_use != record.classes:
            lines.append(of_all | {"object class": ""} | self._columns(everything, in_use))
        if len(in_use) == 1:
            lines.append(of_all | self._columns(everything, in_use))
        else:
            counts = [self._count([label], in_use) for label in in_use]
            if in_use != record.classes:
                counts = _adding_up_to(counts, everything)
            for index, count in zip(in_use, counts, strict=True):
                label = record.labels[index]
                names: dict[str, object] = {"class": label.class_id, "class name": label.name}
                if label.class_id is None:
                    names = of_all | {"object class": label.name}
                shares = self._shares(index, in_use, counts, everything)
                lines.append(names | self._columns(count, [index], shares))

        headings = pd.DataFrame([row.heading for row in self._rows])
        table = pd.concat([headings.assign(**line) for line in lines])
        last = ["unchecked objects", "marked", "frames", "exact"]
        table = table[[name for name in table if name not in last] + last]
        if only_class is None and in_use != record.classes:
            table["class"] = table["class"].astype("Int64")
        return table.sort_index(kind="stable").reset_index(drop=True)

    def _count(self, labels: Sequence[int], in_use: Sequence[int]) -> _Count:
        """The objects that have any of `labels`, which are some of those `in_use`."""
        record = self._record
        marked = self._members @ self._marked[:, labels].sum(axis=1)
        if not record.counted:
            return _Count(marked, np.full(len(marked), np.nan), np.full(len(marked), np.nan))

        def places(found: np.ndarray, pixels: np.ndarray, parts: Sequence[int]) -> Places:
            wanted = found[:, labels].sum(axis=1)
            every = found[:, in_use].sum(axis=1)
            sizes = PER_OBJECT * every + record.per_pixel * pixels
            covariates = np.column_stack([wanted, every - wanted, pixels])
            return Places(covariates, self._shortfall[parts], sizes, self._levels[parts])

        tallies = [answer.inside for answer in record.counted]
        frames = places(
            np.array([tally.found for tally in tallies]),
            np.array([tally.pixels for tally in tallies]),
            self._main_parts,
        )
        marks = np.array([tally.marked for tally in tallies])[:, labels].sum(axis=1)
        unseen = places(self._unseen_found, self._unseen_pixels, range(len(record.totals)))
        return _Count(marked, *predict_unseen(frames, marks, unseen, self._members))

    def _columns(
        self, count: _Count, labels: Sequence[int], shares: dict[str, np.ndarray] | None = None
    ) -> dict[str, np.ndarray]:
        correction = count.unseen - self._members @ self._unseen_found[:, labels].sum(axis=1)
        low, high = _interval(count.unseen, count.variance, correction)
        columns = {
            "objects": np.rint(count.objects),
            "low": np.floor(count.marked + low + 1e-6),
            "high": np.ceil(count.marked + high - 1e-6),
        }
        if self._record.counted:
            columns = {name: values.astype(np.int64) for name, values in columns.items()}
        found = self._members @ self._found[:, labels].sum(axis=1)
        return (
            columns
            | (shares or {})
            | {
                "unchecked objects": found.astype(np.int64),
                "marked": count.marked.astype(np.int64),
                "frames": (self._members @ self._frame_counts).astype(np.int64),
                "exact": self._exact,
            }
        )

    def _shares(
        self, label: int, in_use: list[int], counts: Sequence[_Count], everything: _Count
    ) -> dict[str, np.ndarray]:
        """The share P / (P + Q) of one label, with an interval by the delta method.

        The errors of P and Q are correlated: an object in the wrong class adds to one and takes
        from the other. Their covariance follows from var(P + Q) = var P + var Q + 2 cov(P, Q).
        """
        count = counts[in_use.index(label)]
        others = [other for other in in_use if other != label]
        rest = counts[in_use.index(others[0])] if len(others) == 1 else self._count(others, in_use)
        limits = np.outer(_CORRELATIONS, np.sqrt(count.variance * rest.variance))
        covariance = np.clip((everything.variance - count.variance - rest.variance) / 2, *limits)
        total = np.sum([other.objects for other in counts], axis=0)
        total = np.where(total >= 0.5, total, np.nan)
        share = count.objects / total
        variance = (1 - share) ** 2 * count.variance + share**2 * rest.variance
        variance = (variance - 2 * share * (1 - share) * covariance) / total**2

        # Wilson's interval, for the number of objects in a simple random sample that would give
        # this variance. It stays within 0 and 1, and has some width at a share of 0.
        error = np.sqrt(variance)
        inverse_size = variance / np.maximum(share * (1 - share), np.maximum(error, 1e-12))
        pull = _REACH**2 * inverse_size
        middle = (share + pull / 2) / (1 + pull)
        reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
        return {
            "share": share,
            "share low": np.clip(middle - reach, 0, share),
            "share high": np.clip(middle + reach, share, 1),
        }


def _interval(
    mean: np.ndarray, variance: np.ndarray, correction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A score interval: its ends m solve ``(m - mean)² = _REACH² × variance(m)``.

    The variance of a count grows with the count, so the interval reaches further up than down, and
    has some width at a mean of 0. It also grows with the model's error, `correction`: a sample that
    happens to hold few of the errors gives too small a correction and too small a variance. So the
    interval reaches further in the direction of the correction.
    """
    with_count = 1 / np.maximum(mean + np.sqrt(variance), 1e-12)
    # About 1 / correction, but smaller where the correction is within two standard deviations of 0.
    with_error = correction / np.maximum(correction**2 + 4 * variance, 1e-12)
    growth = np.where(correction > 0, np.maximum(with_count, with_error), with_count + with_error)
    slope = _REACH**2 * variance * growth
    reach = np.sqrt(_REACH**2 * variance + slope**2 / 4)
    return np.maximum(mean + slope / 2 - reach, 0), mean + slope / 2 + reach


def _adding_up_to(counts: Sequence[_Count], everything: _Count) -> list[_Count]:
    """The classes of objects, scaled so that together they are the count of all objects."""
    unseen = np.sum([count.unseen for count in counts], axis=0)
    factor = everything.unseen / np.maximum(unseen, 1e-9)
    return [count._replace(unseen=count.unseen * factor) for count in counts]


def _numbered(values: Sequence[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(value, len(numbers)) for value in values]
