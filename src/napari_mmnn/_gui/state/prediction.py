"""The model's labels on the image on show, computed once for the overlay and the numbers alike."""

import threading
from collections.abc import Hashable, Sequence
from functools import cached_property

import imagecodecs
import numpy as np

from napari_mmnn._analysis.analysis import StoredPrediction
from napari_mmnn._api.model import Model
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._gui.state.tiles_in_view import TilesInView
from napari_mmnn._gui.state.view import View
from napari_mmnn._gui.state.viewport import Window, in_memory
from napari_mmnn._image.tiles import (
    corner_of,
    map_on_cores,
    shape_of,
    tile_at,
    tiles,
    within,
)
from napari_mmnn._image.view import Box
from napari_mmnn._inspection.clicks import image_sample
from napari_mmnn._inspection.uncertainty import typical_lead
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects.view import BoxArray
from napari_mmnn._project.annotated_image import AnnotatedImage
from napari_mmnn._training.auto.preview import coarser


class Prediction:
    """Tiles are computed as they are first read, and kept compressed, so that a slide's fit.

    Only `key`, `model`, `image` and `dtype` are for the GUI thread: the rest reads the image.
    """

    def __init__(
        self,
        model: Model,
        annotated: AnnotatedImage,
        cache: FeatureCache,
        view: View,
        key: Hashable,
    ) -> None:
        self.model = model
        self.image = annotated.image
        self.key = key
        self._view = view
        self.dtype = model.spec.decision.ids.dtype
        self.labels = BoxArray(self.read, self.image, self.dtype)
        self._levels = annotated.levels
        self._cache = cache
        self._lock = threading.Lock()
        self._predictor: Predictor | None = None
        self._tiles: dict[tuple[int, ...], bytes] = {}
        self._coarser: dict[tuple[int, ...], ModelSpec | None] = {}
        self._locks: dict[tuple[int, ...], threading.Lock] = {}

    @property
    def predictor(self) -> Predictor:
        with self._lock:
            if self._predictor is None:
                self._predictor = Predictor(self.model.spec, self.image, True, self._cache)
                self._in_view = TilesInView(self._predictor, self._view)
                self._predictor.source.needed_again = self._in_view.needed_again
            return self._predictor

    @property
    def stored(self) -> StoredPrediction:
        """For an `Analysis`, which then shares the overlay's tiles."""
        return StoredPrediction(self.predictor, self.labels)

    @property
    def tile(self) -> tuple[int, ...]:
        """A lazy image is read in larger pieces, so that fewer halos are read twice."""
        return self.predictor.chunk if not in_memory(self.image) else self.predictor.tile

    @cached_property
    def sample(self) -> np.ndarray:
        """It stays the same from click to click, and on a slide takes dozens of reads."""
        spec = self.model.spec
        image = self.predictor.image
        if image.content is None:
            return image_sample(spec, image)
        factors = self.predictor.source.factors
        key = "sample", spec.features.digest, factors, image.content, image.axes
        return self._cache.get(key, lambda: image_sample(spec, image))

    @cached_property
    def lead(self) -> float:
        return typical_lead(self.model.spec, self.sample)

    def read(self, box: Box) -> np.ndarray:
        """(T, Z, Y, X) labels."""
        labels = np.empty(shape_of(box), self.dtype)
        for part in tiles(box, self.predictor.tile):
            tile = self._around(part, self.predictor.tile)
            packed = self._tiles.get(corner_of(tile)) or self._computed(tile)
            values = np.frombuffer(imagecodecs.lz4_decode(packed, header=True), self.dtype)
            labels[within(part, box)] = values.reshape(shape_of(tile))[within(part, tile)]
        return labels

    def _around(self, box: Box, tile: Sequence[int]) -> Box:
        return tile_at(corner_of(box), tile, self.image.grid)

    def _computed(self, tile: Box) -> bytes:
        """Alone where the next click will find its features cached; else with its whole piece."""
        predictor = self.predictor
        piece = self._around(tile, self.tile)
        source = predictor.source
        with self._locks.setdefault(corner_of(piece), threading.Lock()):
            if corner_of(tile) not in self._tiles:
                self._in_view.limit_cache()
                alone = source.keep and source.image.content and source.needed_again(tile)
                local = predictor if alone else predictor.loaded(piece)
                for box in [tile] if alone else tiles(piece, predictor.tile):
                    values = local.labels(box).astype(self.dtype, copy=False).tobytes()
                    self._tiles[corner_of(box)] = bytes(imagecodecs.lz4_encode(values, header=True))
        return self._tiles[corner_of(tile)]

    def preview(self, window: Window) -> np.ndarray | None:
        """Labels for a zoomed-out window, from a coarse level; None where there is no gain."""
        full = self.image.grid[3]
        level = next((x for x in self._levels[::-1] if full / x.grid[3] <= 1.1 * window.step), None)
        known = all(corner_of(box) in self._tiles for box in tiles(window.box, self.predictor.tile))
        if level is None or known:
            return None
        if level.grid not in self._coarser:
            self._coarser[level.grid] = coarser(self.predictor, level, self._cache)
        if not (spec := self._coarser[level.grid]):
            return None
        picked = [
            np.arange(s.start, s.stop, s.step) * n // m
            for s, n, m in zip(window.steps, level.grid, self.image.grid, strict=True)
        ]
        box = tuple(slice(int(at[0]), int(at[-1]) + 1) for at in picked)
        small = Predictor(spec, level, True, self._cache)
        labels = np.empty(shape_of(box), self.dtype)

        def fill(part: Box) -> None:
            labels[within(part, box)] = small.loaded(part).region(
                Predictor.labels, self.dtype, 1, part
            )[0]

        list(map_on_cores(fill, tiles(box, small.chunk)))
        return labels[np.ix_(*(at - at[0] for at in picked))]
