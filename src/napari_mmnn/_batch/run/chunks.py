"""Predicting into zarr stores chunk by chunk. A chunk reads and writes for itself, anywhere."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._atomic import any_length, remove
from napari_mmnn._image.tiles import shape_of, tiles
from napari_mmnn._image.view import GRID_AXES, Array, Box, Image, rearrange
from napari_mmnn._io.writers import zarr as write_zarr
from napari_mmnn._model.decision import Decision, leads
from napari_mmnn._model.prediction import Predictor

MARGINS = "margins"
# Margins are read back with a border around each tile, so large chunks would be read in vain.
_MARGIN_CHUNK_SIDE = 256


def layers_of(decision: Decision, margins: np.ndarray, what: str) -> np.ndarray:
    """The labels, scores, probabilities or margins, with a first axis for the classes."""
    if what == MARGINS:
        return margins
    if what == "labels":
        return decision.labels(margins)[None]
    return leads(margins) if what == "scores" else decision.probabilities(margins)


def result_axes(image: Image, what: str) -> str:
    return image.label_axes if what == "labels" else "C" + image.label_axes


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs. `stores` has a zarr array for each kind of result."""

    predictor: Predictor
    folder: Path
    stores: Mapping[str, Any]

    def marker(self, box: Box) -> Path:
        return self.folder / "done" / "-".join(str(span.start) for span in box)

    def unfinished(self) -> list[Box]:
        boxes = tiles(self.predictor.image.whole, self.predictor.chunk)
        return [box for box in boxes if not self.marker(box).exists()]

    def result(self, what: str) -> Image:
        image = self.predictor.image
        store = _SparseStore(self.stores[what], any_length(store_path(self.folder, what) / "0"))
        axes = result_axes(image, what)
        if axes != (stored := write_zarr.store_axes(axes)):
            import dask.array as da

            store = rearrange(da.from_zarr(store.array), stored, axes)
        return image.like(store, axes)


class _SparseStore:
    """A zarr array in `folder`, whose chunks of zeros have no file, as on the glass of a slide.

    To look for the files takes far less time than a read through zarr's event loop.
    """

    def __init__(self, array: Array, folder: Path) -> None:
        self.array = array
        self.folder = folder
        self.shape = array.shape
        self.ndim = array.ndim
        self.dtype = array.dtype
        self.chunks = array.chunks

    def __getitem__(self, index: Box) -> np.ndarray:
        is_box = isinstance(index, tuple) and len(index) == self.ndim
        if is_box and all(isinstance(span, slice) and span.step is None for span in index):
            spans = zip(index, self.shape, strict=True)
            box = tuple(slice(*span.indices(size)[:2]) for span, size in spans)
            if not any(self._has_file(part) for part in tiles(box, self.chunks)):
                return np.zeros(shape_of(box), self.dtype)
        return np.asarray(self.array[index])

    def _has_file(self, part: Box) -> bool:
        cell = tuple(span.start // side for span, side in zip(part, self.chunks, strict=True))
        return (self.folder / self.array.metadata.encode_chunk_key(cell)).is_file()


def store_path(folder: Path, what: str) -> Path:
    return folder / f"{what}.zarr"


def prepare(
    predictor: Predictor, folder: Path, kinds: Sequence[str], names: dict[int, str]
) -> Assignment:
    """Create the stores, unless an earlier run did."""
    import zarr

    image, folder = predictor.image, folder.absolute()
    if not (folder / "done").is_dir():
        remove(store_path(folder, MARGINS))
        for what in kinds:
            layer_names = [] if what == MARGINS else list(names.values())
            layer_count = len(layer_names or predictor.spec.decision.classes)
            sizes = dict(zip(GRID_AXES, image.grid, strict=True)) | {"C": layer_count}
            chunks = dict(zip(GRID_AXES, _chunk_shape(predictor, what), strict=True)) | {"C": 1}
            axes = write_zarr.store_axes(result_axes(image, what))
            remove(store_path(folder, what))
            write_zarr.create_store(
                store_path(folder, what),
                shape=[sizes[axis] for axis in axes],
                axes=axes,
                dtype=predictor.spec.decision.ids.dtype if what == "labels" else np.float32,
                labels=what == "labels",
                chunks=[chunks[axis] for axis in axes],
                spacing=image.spacing,
                unit=image.unit,
                origin=image.origin,
                channel_names=layer_names,
                class_names=names,
            )
        (folder / "done").mkdir()
    # A resumed run keeps margins if the first one did, whatever room there is on the disk now.
    kinds = [what for what in kinds if what != MARGINS]
    if store_path(folder, MARGINS).exists():
        kinds.append(MARGINS)
    stores = {what: zarr.open_array(store_path(folder, what) / "0", mode="r+") for what in kinds}
    return Assignment(predictor, folder, stores)


def _chunk_shape(predictor: Predictor, what: str) -> tuple[int, ...]:
    """It divides the unit of work, so that no two workers write to one chunk."""
    *others, height, width = predictor.chunk
    if what == MARGINS and height % _MARGIN_CHUNK_SIDE == width % _MARGIN_CHUNK_SIDE == 0:
        return *others, _MARGIN_CHUNK_SIDE, _MARGIN_CHUNK_SIDE
    return predictor.chunk


def predict_chunk(assignment: Assignment, box: Box) -> None:
    """Safe to repeat. The marker comes last, so a chunk that was cut short is done again."""
    predictor = assignment.predictor
    decision = predictor.spec.decision
    stores = dict(assignment.stores)
    if predictor.skips(box):
        # On glass the labels stay 0, and the predictor knows the margins without reading them.
        stores = {what: stores[what] for what in stores.keys() - {"labels", MARGINS}}
    if stores:
        local = predictor.loaded(box)
        margins = local.region(Predictor.margins, np.float32, len(decision.classes), box)
        place = dict(zip(GRID_AXES, box, strict=True)) | {"C": slice(None)}
        for what, store in stores.items():
            axes = write_zarr.store_axes(result_axes(predictor.image, what))
            values = rearrange(layers_of(decision, margins, what), "C" + GRID_AXES, axes)
            store[tuple(place[axis] for axis in axes)] = values
    assignment.marker(box).touch()
