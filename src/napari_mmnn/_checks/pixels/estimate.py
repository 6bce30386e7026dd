"""From the curves to tables of fractions, each with its 95 % interval.

For each of many curves drawn from the posterior, a class's area is the sum over the sampled pixels
of weight × probability. The estimate is the median of those areas, and the interval is their
central 95 %.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_mmnn._areas.areas import reference_name
from napari_mmnn._checks.pixels.curves import Curves, Positions
from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._checks.rows import Part, Row, single_rows

if TYPE_CHECKING:
    import pandas as pd

_DRAWS = 600
_BINS_AT_ONCE = 200  # bounds the memory, which is classes × draws × bins


class _Areas(NamedTuple):
    """For each row of a table and each class, in pixels or in numbers of answers."""

    draws: np.ndarray
    """(rows, classes, draws)."""
    predicted: np.ndarray
    """(rows, classes)."""
    answers: np.ndarray
    """(rows, classes)."""


class Estimate:
    def __init__(self, record: CheckRecord, at: Positions, curves: Curves) -> None:
        self._record = record
        sample = record.sample
        self.parts = [Part(*part) for part in np.unique(sample.parts, axis=0).tolist()]
        shape = (len(self.parts), len(record.names))
        rows, given = record.answered()
        predicted = np.zeros(shape)
        np.add.at(predicted, (at.parts, sample.scores.argmax(axis=1)), sample.weights)
        answers = np.zeros(shape, int)
        np.add.at(answers, (at.parts[rows], given), 1)

        # An answered pixel is known, which matters in a region of a few pixels.
        draws = np.repeat(answers[..., None].astype(np.float32), _DRAWS, axis=2)
        unknown = at._replace(weights=at.weights - np.isin(np.arange(len(at.parts)), rows))
        bins = unknown.take(np.flatnonzero(unknown.weights)).binned()
        rng = np.random.default_rng(record.seed)
        parameters = curves.draws(_DRAWS, rng)
        for batch in _batches(bins):
            parts, starts = np.unique(batch.parts, return_index=True)
            pixels = curves.probabilities(parameters, batch, rng) * np.float32(batch.weights)
            draws[parts] += np.add.reduceat(pixels, starts, axis=2).transpose(2, 0, 1)
        self._areas = _Areas(draws, predicted, answers)

    def table(self) -> "pd.DataFrame":
        """A row for each part and class, with calibrated sizes where there are any."""
        table = self._fractions(single_rows(self._record.images, self.parts), self._areas)
        pixels = self._interval(self._areas.draws, self._areas)
        sizes = [self._record.images[part.image].size for part in self.parts]
        for heading in dict.fromkeys(size[0] for size in sizes if size):
            factors = [size[1] if size and size[0] == heading else np.nan for size in sizes]
            for word, values in zip(("", " low", " high"), pixels, strict=True):
                table[heading.replace(" (", f"{word} (", 1)] = (values.T * factors).T.ravel()
        return table

    def summed(self, rows: Sequence[Row]) -> "pd.DataFrame":
        """The fractions in rows that each add up several parts."""
        scales = pixel_scales(self._record)[[part.image for part in self.parts]]
        scales /= scales.max()

        def added_up(values: np.ndarray) -> np.ndarray:
            return np.array([values[row.parts].sum(axis=0) for row in rows])

        areas = _Areas(
            added_up((self._areas.draws.T * scales).T),
            added_up((self._areas.predicted.T * scales).T),
            added_up(self._areas.answers),
        )
        return self._fractions(rows, areas)

    def _fractions(self, rows: Sequence[Row], areas: _Areas) -> "pd.DataFrame":
        import pandas as pd

        names = self._record.names
        reference = self._record.reference
        in_whole = np.isin(list(names), reference or list(names))
        whole = np.maximum(areas.draws[:, in_whole].sum(axis=1, keepdims=True, dtype=float), 1e-30)
        fractions = self._interval(areas.draws / whole, areas, in_whole)
        if reference:  # a fraction of classes that are absent has no value
            undefined = self._may_be_absent(areas)[:, in_whole].all(axis=1, keepdims=True)
            fractions = tuple(np.where(undefined, np.nan, values) for values in fractions)

        table = pd.DataFrame([row.heading for row in rows for _ in names])
        table["class"] = list(names) * len(rows)
        table["class name"] = list(names.values()) * len(rows)
        for column, values in zip(("fraction", "low", "high"), fractions, strict=True):
            table[column] = values.ravel()
        if reference:
            table["relative to"] = reference_name(reference, names)
        predicted_whole = areas.predicted[:, in_whole].sum(axis=1, keepdims=True)
        unchecked = areas.predicted / np.where(predicted_whole > 0, predicted_whole, np.nan)
        table["unchecked fraction"] = unchecked.ravel()
        table["answers"] = areas.answers.ravel()
        return table

    def _may_be_absent(self, areas: _Areas) -> np.ndarray:
        """(rows, classes). A curve never reaches 0, but a class that was not seen may be absent."""
        never_answered = self._areas.answers.sum(axis=0) == 0
        return np.asarray((areas.answers == 0) & ((areas.predicted == 0) | never_answered))

    def _interval(
        self, draws: np.ndarray, areas: _Areas, in_whole: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """The (rows, classes) median, low and high of (rows, classes, draws) values.

        Medians do not add up, so those of the classes `in_whole` are scaled to their known sum.
        """
        if in_whole is None:
            in_whole = np.ones(draws.shape[1], bool)
        low, median, high = np.quantile(draws.astype(float), [0.025, 0.5, 0.975], axis=2)
        total = draws[:, in_whole, 0].sum(axis=1, keepdims=True, dtype=float)
        median *= total / np.maximum(median[:, in_whole].sum(axis=1, keepdims=True), 1e-30)
        absent = self._may_be_absent(areas)
        present_count = (in_whole & ~absent).sum(axis=1, keepdims=True)
        may_be_everything = in_whole & (present_count == ~absent)
        low = np.where(absent, 0, low)
        high = np.where(may_be_everything, total, high)
        return median, np.minimum(low, median), np.maximum(high, median)


def pixel_scales(record: CheckRecord) -> np.ndarray:
    """(images,): what a pixel counts for in a sum. Its size if all are calibrated alike, else 1."""
    sizes = [image.size for image in record.images]
    alike = len({size and size[0] for size in sizes}) == 1
    return np.array([size[1] if size and alike else 1.0 for size in sizes])


def _batches(bins: Positions) -> list[Positions]:
    """About `_BINS_AT_ONCE` at a time. A part stays in one batch, so that it gets one shift."""
    part_starts = np.flatnonzero(np.diff(bins.parts, prepend=-1))
    cuts = part_starts[np.flatnonzero(np.diff(part_starts // _BINS_AT_ONCE)) + 1]
    return [bins.take(rows) for rows in np.split(np.arange(len(bins.parts)), cuts) if len(rows)]
