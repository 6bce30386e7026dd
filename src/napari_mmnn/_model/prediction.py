"""Applying a model to an image, tile by tile."""

import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.dinov2.patches import PatchVectors
from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._features.source import FeatureSource, glass_of, sample_features
from napari_mmnn._image.glass import GlassMap, is_slide
from napari_mmnn._image.tiles import (
    Progress,
    corner_of,
    in_memory,
    map_on_cores,
    shape_of,
    tile_at,
    tiles,
    within,
)
from napari_mmnn._image.view import GRID_AXES, Box, Image, rearrange
from napari_mmnn._model.context import CONTEXT_LAYER, ContextOnImage
from napari_mmnn._model.decision import leads
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.local import PlacedTerms, Terms
from napari_mmnn._model.margins import unsmoothed_margins
from napari_mmnn._model.pixel_size import zoom
from napari_mmnn._model.skipping import Skipping
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._network import layers

# A whole layer's responses are kept while it has no more values than this.
_MOST_KEPT_RESPONSES = 2**26

Work = Callable[["Predictor", Box], np.ndarray]
"""Gives (n, Z, Y, X) values for one tile, as `Predictor.labels` does."""


class Predictor:
    """One model on one image. Its results for a pixel do not depend on the tiles.

    The methods that take a box compute one tile. `result`, `filled` and `region` run such a method
    over many tiles. An output's margin is how far it lies past the threshold.
    """

    def __init__(
        self,
        spec: ModelSpec,
        image: Image,
        keep: bool | None = None,
        cache: FeatureCache | None = None,
        glass: GlassMap | None = None,
    ) -> None:
        image = model_input(spec, image)
        self.spec = spec
        self.image = image
        may_skip = spec.skips_glass and spec.features.is_local and is_slide(image)
        self.source = FeatureSource(image, spec.features, keep, cache, zoom(spec, image))
        self.tile = self.source.tile
        self._margins_of_uniform: dict[Hashable, np.ndarray] = {}
        source = self.source
        outputs = len(spec.decision.classes)
        # A click's local term applies only to the image that it was made on.
        applying = [local for local in spec.local if local.belongs_to(source.image, source.cache)]
        self._terms = PlacedTerms.of(applying, outputs, source.factors, spec.features.voxel)
        self.context: ContextOnImage | None = None
        if spec.context:
            features = spec.context.features
            patches = PatchVectors(source.image, features, zoom(spec, image), source.cache)
            self.context = ContextOnImage(spec.context, patches, spec.network[0], source)
            if source.keep:  # to see one slice must not cost the transformer's pass over 32
                self.tile = (1, 1, *source.tile[2:])
        self._stored_margins: Image | None = None
        self._skipping: Skipping | None = None
        if may_skip and glass is None:
            found = glass_of(image)
            glass = GlassMap(image, found) if found else None
        if may_skip and glass:
            self._skipping = Skipping.of(glass, source, self._terms, self._margins_of)

    @property
    def glass(self) -> GlassMap | None:
        """The map of a slide's glass if that is skipped. Another model's predictor can share it."""
        return self._skipping.squares if self._skipping else None

    def skips(self, box: Box) -> bool:
        """Whether all of a box is empty glass."""
        return self._skipping is not None and self._skipping.covers(box)

    @property
    def has_local_terms(self) -> bool:
        """Whether training clicks were made on this very image, and have a local effect on it."""
        return len(self._terms.neurons) > 0

    def with_stored_margins(self, margins: Image) -> "Predictor":
        """A copy that reads its margins back. Those on skipped glass need not have been stored."""
        predictor = copy(self)
        predictor._stored_margins = margins
        return predictor

    def margins(self, box: Box) -> np.ndarray:
        """(outputs, Z, Y, X)."""
        if self._skipping is None:
            return self._unskipped_margins(box)
        return self._skipping.margins_in(box, self._unskipped_margins)

    def _margins_of(self, other: Image) -> np.ndarray:
        """For a small image, with the exposure of this one. It lies in no context."""
        predictor = copy(self)
        predictor.context = None
        predictor.source = self.source.applied_to(other)
        outputs = len(self.spec.decision.classes)
        predictor._terms = PlacedTerms.of(
            [], outputs, self.source.factors, self.spec.features.voxel
        )
        return predictor.region(Predictor.margins, np.float32, outputs, other.whole)[:, 0]

    def _unskipped_margins(self, box: Box) -> np.ndarray:
        if self._stored_margins is not None:
            return self._stored_margins.read(box)[:, 0].copy()
        margins = self.filter_margins(box)
        return margins + self.context.margins(box) if self.context else margins

    def filter_margins(self, box: Box) -> np.ndarray:
        """Without the context. Where a scanner filled in the glass, one pixel stands for all."""
        terms = self._terms.within(self.source.span(box))
        if len(terms.neurons) or (value := self.source.uniform(box)) is None:
            return self._margins(box, terms)
        if value not in self._margins_of_uniform:
            corner = tuple(slice(span.start, span.start + 1) for span in box)
            self._margins_of_uniform[value] = self._margins(corner, terms)
        return np.tile(self._margins_of_uniform[value], (1, *shape_of(box)[1:]))

    def _margins(self, box: Box, terms: Terms) -> np.ndarray:
        spec = self.spec
        source = self.source
        if isinstance(spec.features, Multiscale):
            features = self._features_around(box)
            margins = spec.features.smooth(unsmoothed_margins(spec, features, terms), features)
        else:
            margins = source.mapped(box, spec.margins)
        return source.restored(margins, box)

    def _features_around(self, box: Box) -> np.ndarray:
        """A single slice's features are cut from the source's deeper tile, which is cached."""
        source = self.source
        if self.tile != source.tile and shape_of(box)[1] == 1:
            slices = tile_at(corner_of(box), source.tile, self.image.grid)[1]
            deep = (box[0], slices, *box[2:])
            if source.needed_again(deep):
                return np.ascontiguousarray(source.around(deep)[:, within(box, deep)[1]])
        return source.around(box)

    def margins_at(self, pixels: np.ndarray) -> np.ndarray:
        """(outputs, n) at (n, 4) pixels."""
        boxes = [tuple(slice(at, at + 1) for at in pixel) for pixel in pixels.tolist()]
        return np.hstack([self.margins(box)[:, 0, 0] for box in boxes])

    def labels(self, box: Box) -> np.ndarray:
        """(1, Z, Y, X) class ids."""
        return self.spec.decision.labels(self.margins(box))[None]

    def scores(self, box: Box) -> np.ndarray:
        """(classes, Z, Y, X): each class's lead over its strongest rival, the background first."""
        return leads(self.margins(box))

    def probabilities(self, box: Box) -> np.ndarray:
        return self.spec.decision.probabilities(self.margins(box))

    def unlikeness(self) -> np.ndarray:
        """(n,) `ModelSpec.unlikeness` at a few thousand pixels from all over the image."""
        return self.spec.unlikeness(sample_features([self.source]))

    def neurons(self, box: Box, layer: int, which: slice) -> np.ndarray:
        """(n, Z, Y, X): the outputs of some neurons of one layer, with no smoothing."""
        if self.context and layer == CONTEXT_LAYER:
            return self.context.neurons(box, which)
        network = self.spec.network[: layer + 1]

        def respond(features: np.ndarray) -> np.ndarray:
            first = network[0].compare(features)
            return network[-1].activate(layers.last_comparison(network, first)[which])

        outputs = self.source.restored(self.source.mapped(box, respond), box)
        if self.context and len(network) == len(self.spec.network):
            return np.asarray(outputs + self.context.margins(box)[which])
        return outputs

    def result(
        self,
        work: Work,
        dtype: DTypeLike,
        channels: int | None = None,
        progress: Progress | None = None,
    ) -> Any:
        """`work` over the image, in its axes; a dask array if the image is lazy.

        With `channels`, those come first.
        """
        count = channels or 1
        whole = (
            self._lazy(work, dtype, count)
            if self.image.lazy
            else self.filled(work, dtype, count, progress)
        )
        axes = ("C" if channels else "") + self.image.label_axes
        return rearrange(whole, "C" + GRID_AXES, axes)

    def filled(
        self, work: Work, dtype: DTypeLike, count: int, progress: Progress | None
    ) -> np.ndarray:
        """(count, T, Z, Y, X) values for the whole image, on all cores."""
        whole = np.empty((count, *self.image.grid), dtype)

        def fill(box: Box) -> None:
            whole[(slice(None), *box)] = work(self, box)[:, None]

        boxes = self.source.slowest_first(tiles(self.image.whole, self.tile))
        for _ in map_on_cores(fill, boxes, progress):
            pass
        return whole

    def region(self, work: Work, dtype: DTypeLike, count: int, region: Box) -> np.ndarray:
        """(count, T, Z, Y, X) values for any region, on the calling thread."""
        out = np.empty((count, *shape_of(region)), dtype)
        for box in tiles(region, self.tile):
            out[(slice(None), *within(box, region))] = work(self, box)[:, None]
        return out

    def loaded(self, region: Box) -> "Predictor":
        """A predictor for `region` alone, which reads it once and not again for every tile."""
        if self.skips(region):
            return self
        if self._stored_margins is not None:
            return self.with_stored_margins(in_memory(self._stored_margins, region))
        if self.tile != self.source.tile:
            return self
        local = copy(self)
        local.source = self.source.loaded(region)
        return local

    @property
    def chunk(self) -> tuple[int, ...]:
        """A unit of lazy or distributed work: several tiles, so that there are not too many."""
        side = 1024 if self.tile[1] == 1 else 256
        return 1, self.tile[1], max(side, self.tile[2]), max(side, self.tile[3])

    def _lazy(self, work: Work, dtype: DTypeLike, count: int) -> Any:
        import dask.array as da

        return da.map_blocks(
            _Chunks(lambda box: self.loaded(box).region(work, dtype, count, box)),
            chunks=da.core.normalize_chunks((count, *self.chunk), (count, *self.image.grid)),
            meta=np.empty((0,) * 5, dtype),
            name=f"mmnn-{uuid.uuid4().hex}",
        )


class _Chunks:
    """Computes one chunk of a dask array."""

    def __init__(self, compute: Callable[[Box], np.ndarray]) -> None:
        self.compute = compute

    def __call__(self, block_info: Any = None) -> np.ndarray:
        spans = block_info[None]["array-location"][1:]
        return self.compute(tuple(slice(*span) for span in spans))

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex  # otherwise dask would hash the image


class Responses(Mapping[str, Any]):
    """Neuron name to float32 image, in layer order. An image is computed when it is asked for."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._places = neuron_places(predictor.spec)
        self._latest: tuple[int, np.ndarray] | None = None

    def __getitem__(self, name: str) -> Any:
        layer, index = self._places[name]
        predictor = self._predictor
        width = len(predictor.spec.neuron_names[layer])
        if predictor.image.lazy or width * np.prod(predictor.image.grid) > _MOST_KEPT_RESPONSES:
            work = partial(Predictor.neurons, layer=layer, which=slice(index, index + 1))
            return predictor.result(work, np.float32)
        # A layer costs hardly more than one of its neurons, and the next is likely to be asked for.
        if self._latest is None or self._latest[0] != layer:
            work = partial(Predictor.neurons, layer=layer, which=slice(None))
            self._latest = layer, predictor.result(work, np.float32, width)
        return self._latest[1][index].copy()

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def neuron_places(spec: ModelSpec) -> dict[str, tuple[int, int]]:
    """Each neuron's layer, and its number in that layer."""
    by_layer = spec.neuron_names.items()
    return {name: (layer, n) for layer, names in by_layer for n, name in enumerate(names)}
