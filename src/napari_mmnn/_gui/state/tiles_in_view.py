"""Which tiles' features the dock keeps for the next click."""

import itertools
import math
from collections.abc import Sequence

from napari_mmnn._features.scratch import release
from napari_mmnn._features.source import cached_size
from napari_mmnn._gui.state.view import View
from napari_mmnn._gui.state.viewport import window_on
from napari_mmnn._image.tiles import corner_of, overlap, shape_of, tile_at
from napari_mmnn._image.view import Box
from napari_mmnn._model.pixel_size import zoom
from napari_mmnn._model.prediction import Predictor

# Beside the tiles on screen, the cache holds the surroundings of the clicks and a coarse level.
SPARE_BYTES = 128 * 2**20
# The allocator keeps the gaps between the many small results, unless it is asked to give them back.
_CALLS_BETWEEN_RELEASES = 64


class TilesInView:
    """All of an image that fits the cache; of another, the part on screen if that fits.

    A pass over a whole slide would otherwise push out the tiles that the next click needs.
    """

    def __init__(self, predictor: Predictor, view: View) -> None:
        spec = predictor.spec
        self._image = predictor.image
        self._tile = predictor.tile
        self._chunk = predictor.chunk
        self._cache = predictor.source.cache
        self._view = view
        self._calls = itertools.count(1)
        size = cached_size(self._image, spec.features, zoom(spec, self._image))
        self._fits_whole = size <= self._cache.budget
        self._bytes_per_pixel = size / math.prod(self._image.grid)

    def needed_again(self, box: Box) -> bool:
        if self._fits_whole:
            return True
        seen = self._seen()
        chunk = tile_at(corner_of(box), self._chunk, self._image.grid)
        return seen is not None and bool(overlap(chunk, seen))

    def limit_cache(self) -> None:
        """Moving over a slide must not fill the memory with places that the user has left."""
        if self._fits_whole:
            self._cache.limit_to(None)
            return
        if next(self._calls) % _CALLS_BETWEEN_RELEASES == 0:
            release()
        pixels = 0
        if seen := self._seen():
            # Of the chunks that are seen, only the tiles in the layer's window are computed.
            computed = self._grown(window_on(self._image, seen).box, self._tile)
            pixels = math.prod(shape_of(overlap(self._grown(seen, self._chunk), computed) or seen))
        self._cache.limit_to(SPARE_BYTES + int(pixels * self._bytes_per_pixel))

    def _grown(self, box: Box, tile: Sequence[int]) -> Box:
        """The smallest box of whole tiles around `box`."""
        return tuple(
            slice(span.start // side * side, min(math.ceil(span.stop / side) * side, size))
            for span, side, size in zip(box, tile, self._image.grid, strict=True)
        )

    def _seen(self) -> Box | None:
        """The part on screen, unless its features would take more than half of the cache."""
        seen = self._view.seen or self._image.whole
        size = math.prod(shape_of(seen)) * self._bytes_per_pixel
        return seen if size <= self._cache.budget / 2 else None
