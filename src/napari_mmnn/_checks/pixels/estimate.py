"""From the curves to tables of fractions, each with its 95 % interval."""

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmnn._areas.areas import reference_name
from napari_mmnn._checks.pixels.curves import Curves, Positions
from napari_mmnn._checks.pixels.record import CheckRecord

if TYPE_CHECKING:
    import pandas as pd

_DRAWS = 600
_BLOCK = 200  # rows at a time


class Estimate:
    def __init__(self, record: CheckRecord, at: Positions, curves: Curves) -> None:
        self.record, sample = record, record.sample
        self._keys = np.unique(sample.groups, axis=0).tolist()
        shape = (len(self._keys), len(record.names))
        rows, given = record.answered()
        self._predicted, self._answers = np.zeros(shape), np.zeros(shape, int)
        np.add.at(self._predicted, (at.groups, sample.scores.argmax(axis=1)), sample.weights)
        np.add.at(self._answers, (at.groups[rows], given), 1)

        rng = np.random.default_rng(record.seed)
        parameters = curves.draws(_DRAWS, rng)
        self._pixels = np.repeat(self._answers[..., None].astype(np.float32), _DRAWS, axis=2)
        # An answered pixel is known, which matters in a region of a few pixels.
        merged = at._replace(weights=at.weights - np.isin(np.arange(len(at.groups)), rows))
        merged = merged.take(np.flatnonzero(merged.weights)).merged()
        starts = np.flatnonzero(np.diff(merged.groups, prepend=-1))
        cuts = starts[np.flatnonzero(np.diff(starts // _BLOCK)) + 1]
        for block in map(merged.take, filter(len, np.split(np.arange(len(merged.groups)), cuts))):
            groups, first = np.unique(block.groups, return_index=True)
            pixels = curves.chances(parameters, block, rng) * np.float32(block.weights)
            self._pixels[groups] += np.add.reduceat(pixels, first, axis=2).transpose(2, 0, 1)

    def areas(self) -> "pd.DataFrame":
        images = [self.record.images[image] for image, _, _ in self._keys]
        heads: dict[str, list[Any]] = {}
        if len(self.record.images) > 1 or images[0].title:
            heads["image"] = [own.title or k[0] for own, k in zip(images, self._keys, strict=True)]
        heads["region"] = [region for _, region, _ in self._keys]
        heads["region name"] = self._region_names()
        if any("T" in image.axes for image in images):
            times = zip(images, self._keys, strict=True)
            heads["t"] = [t if "T" in image.axes else None for image, (_, _, t) in times]
        table = self._table(heads, self._pixels, self._predicted, self._answers)
        pixels = self._interval(self._pixels, self._predicted, self._answers)
        for heading in dict.fromkeys(image.size[0] for image in images if image.size):
            sizes = [
                own.size[1] if own.size and own.size[0] == heading else np.nan for own in images
            ]
            for word, values in zip(("", " low", " high"), pixels, strict=True):
                table[heading.replace(" (", f"{word} (", 1)] = (values.T * sizes).T.ravel()
        return table

    def pooled(self) -> "pd.DataFrame":
        """An image counts by its area if all are calibrated alike, and else by its pixels."""
        sizes = [self.record.images[image].size for image, _, _ in self._keys]
        alike = len({size and size[0] for size in sizes}) == 1
        scale = np.array([size[1] if size and alike else 1.0 for size in sizes])
        scale /= scale.max()
        own = self._region_names()
        names = {name: k for k, name in enumerate(dict.fromkeys(own))}

        def summed(values: np.ndarray) -> np.ndarray:
            total = np.zeros((len(names), *values.shape[1:]), values.dtype)
            np.add.at(total, [names[name] for name in own], values)
            return total

        pixels, predicted = ((values.T * scale).T for values in (self._pixels, self._predicted))
        heads = {"region name": list(names)}
        return self._table(heads, summed(pixels), summed(predicted), summed(self._answers))

    def _region_names(self) -> list[str]:
        return [self.record.images[image].regions[region] for image, region, _ in self._keys]

    def _table(
        self,
        heads: dict[str, list[Any]],
        pixels: np.ndarray,
        predicted: np.ndarray,
        answers: np.ndarray,
    ) -> "pd.DataFrame":
        """`pixels` is (rows, classes, draws), and the others are (rows, classes)."""
        import pandas as pd

        names, reference = self.record.names, self.record.reference
        among = np.isin(list(names), reference or list(names))
        columns: dict[str, Any] = {k: [v for v in own for _ in names] for k, own in heads.items()}
        columns["class"] = list(names) * len(pixels)
        columns["class name"] = list(names.values()) * len(pixels)
        whole = np.maximum(pixels[:, among].sum(axis=1, keepdims=True, dtype=float), 1e-30)
        fractions = self._interval(pixels / whole, predicted, answers, among)
        unknown = self._absent(predicted, answers)[:, among].all(axis=1, keepdims=True)
        if reference:  # a fraction of nothing
            fractions = tuple(np.where(unknown, np.nan, own) for own in fractions)
        columns |= zip(("fraction", "low", "high"), (f.ravel() for f in fractions), strict=True)
        if reference:
            columns["relative to"] = reference_name(reference, names)
        before = predicted[:, among].sum(axis=1, keepdims=True)
        columns["unchecked fraction"] = (predicted / np.where(before > 0, before, np.nan)).ravel()
        columns["answers"] = answers.ravel()
        return pd.DataFrame(columns)

    def _absent(self, predicted: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """A curve never reaches 0, but a class that nobody has seen there may well be absent."""
        return np.asarray((answers == 0) & ((predicted == 0) | (self._answers.sum(axis=0) == 0)))

    def _interval(
        self,
        draws: np.ndarray,
        predicted: np.ndarray,
        answers: np.ndarray,
        among: np.ndarray | None = None,
    ) -> tuple[np.ndarray, ...]:
        """The middle, low and high of each class. The middles `among` some keep their sum."""
        among = np.ones(draws.shape[1], bool) if among is None else among
        low, middle, high = np.quantile(draws.astype(float), [0.025, 0.5, 0.975], axis=2)
        total = draws[:, among, 0].sum(axis=1, keepdims=True, dtype=float)
        middle *= total / np.maximum(middle[:, among].sum(axis=1, keepdims=True), 1e-30)
        absent = self._absent(predicted, answers)
        alone = among & ((among & ~absent).sum(axis=1, keepdims=True) == ~absent)
        low, high = np.where(absent, 0, low), np.where(alone, total, high)
        return middle, np.minimum(low, middle), np.maximum(high, middle)
