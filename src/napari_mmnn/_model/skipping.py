"""Skipping the empty glass of a slide, once the model has shown that it finds nothing there."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from napari_mmnn._features.source import FeatureSource
from napari_mmnn._image.glass import SQUARE, Glass, GlassMap
from napari_mmnn._image.tiles import shape_of
from napari_mmnn._image.view import Box, Image
from napari_mmnn._model.local import PlacedTerms

# With twice its noise, a sample has blocks beyond the limits within which a square is empty.
_NOISE_GAIN = 2


@dataclass(frozen=True, eq=False)
class Skipping:
    """`margins` is (outputs,): what the model gives on this glass on average.

    A square is skipped if the features of its pixels would see empty squares only, which are those
    within `reach` pixels, and if no click's local term extends into it.
    """

    squares: GlassMap
    margins: np.ndarray
    reach: int
    source: FeatureSource
    terms: PlacedTerms

    @classmethod
    def of(
        cls,
        squares: GlassMap,
        source: FeatureSource,
        terms: PlacedTerms,
        margins_of: Callable[[Image], np.ndarray],
    ) -> "Skipping | None":
        """None if the model finds something on glass like this.

        `margins_of` gives (outputs, Z, Y, X) for other pixels, as if they lay on this slide.
        """
        image = source.image
        recipe = source.recipe
        for pixels in _hardest_cases(squares.glass):
            if not margins_of(image.like(pixels, "CYX")).max() < 0:
                return None
        usual = margins_of(image.like(squares.glass.sample[:, :SQUARE, :SQUARE], "CYX"))
        working_pixels = max(recipe.reach[1:]) + max(recipe.margin) + 2  # 2 for the resampling
        reach = math.ceil(working_pixels * max(source.factors))
        return cls(squares, usual.mean(axis=(1, 2, 3)), reach, source, terms)

    def covers(self, box: Box) -> bool:
        return bool(self._skipped_squares(box).all())

    def margins_in(self, box: Box, compute: Callable[[Box], np.ndarray]) -> np.ndarray:
        """(outputs, 1, Y, X). Skipped squares get the same values in any box that holds them."""
        skipped = self._skipped_squares(box)
        if not skipped.any():
            return compute(box)
        margins = np.empty((len(self.margins), *shape_of(box)[1:]), np.float32)
        margins[:] = self.margins[:, None, None, None]
        if not skipped.all():
            rows, columns = (np.arange(span.start, span.stop) // SQUARE for span in box[2:])
            is_computed = ~skipped[np.ix_(rows - rows[0], columns - columns[0])]
            y, x = (_extent(is_computed.any(axis=other)) for other in (1, 0))
            part = (*box[:2], _shifted(y, box[2].start), _shifted(x, box[3].start))
            np.copyto(margins[..., y, x], compute(part), where=is_computed[y, x])
        return margins

    def _skipped_squares(self, box: Box) -> np.ndarray:
        skipped = self.squares.empty_around(box, self.reach)
        top, left = (span.start // SQUARE * SQUARE for span in box[2:])

        def has_terms(row: int, column: int, rows: int = 1, columns: int = 1) -> bool:
            y = slice(top + row * SQUARE, top + (row + rows) * SQUARE)
            x = slice(left + column * SQUARE, left + (column + columns) * SQUARE)
            return len(self.terms.within(self.source.span((*box[:2], y, x))).neurons) > 0

        if skipped.any() and has_terms(0, 0, *skipped.shape):
            for row, column in np.argwhere(skipped).tolist():
                skipped[row, column] = not has_terms(row, column)
        return skipped


def _extent(is_set: np.ndarray) -> slice:
    places = np.flatnonzero(is_set)
    return slice(int(places[0]), int(places[-1]) + 1)


def _shifted(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def _hardest_cases(glass: Glass) -> Iterator[np.ndarray]:
    """(C, Y, X) images at the extremes of what counts as empty: the noisiest, and the smoothest."""
    noise = glass.sample - glass.sample.mean(axis=(1, 2), keepdims=True)
    dtype = glass.sample.dtype
    for level in (glass.lowest, glass.highest):
        for deviations in (_NOISE_GAIN * noise, np.zeros_like(noise[:, :16, :16])):
            pixels = level[:, None, None] + deviations
            if dtype.kind in "iu":
                pixels = np.clip(np.rint(pixels), np.iinfo(dtype).min, np.iinfo(dtype).max)
            yield pixels.astype(dtype)
