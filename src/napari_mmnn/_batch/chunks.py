"""Predicting into zarr stores chunk by chunk. A chunk reads and writes for itself, anywhere."""

import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._atomic import remove
from napari_mmnn._errors import MmnnWarning
from napari_mmnn._image.tiles import tiles
from napari_mmnn._image.view import GRID_AXES, Box, rearrange
from napari_mmnn._io.images import read_image
from napari_mmnn._io.writers import zarr as write_zarr
from napari_mmnn._model.decision import leads
from napari_mmnn._model.file import load_spec
from napari_mmnn._model.prediction import Predictor

LABELS, SCORES, MODEL = "labels.zarr", "scores.zarr", "model.json"
_opening = threading.Lock()


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs. `attempt` tells one run's open files from the next one's."""

    source: Path
    axes: str
    scene: int | None
    folder: Path
    scores: bool
    attempt: str

    def marker(self, box: Box) -> Path:
        return self.folder / "done" / "-".join(str(span.start) for span in box)


def prepare(assignment: Assignment, predictor: Predictor, names: list[str]) -> list[Box]:
    """Create the stores, unless an earlier run did. Returns the chunks still to do."""
    folder, image = assignment.folder, predictor.image
    if not (folder / "done").is_dir():
        sizes = dict(zip(GRID_AXES, image.grid, strict=True)) | {"C": len(names)}
        chunks = dict(zip(GRID_AXES, predictor.chunk, strict=True)) | {"C": 1}
        for name in (LABELS, SCORES) if assignment.scores else (LABELS,):
            axes = write_zarr.store_axes(image.label_axes + "C" * (name == SCORES))
            remove(folder / name)
            write_zarr.create_store(
                folder / name,
                shape=[sizes[axis] for axis in axes],
                axes=axes,
                dtype=predictor.spec.decision.ids.dtype if name == LABELS else np.float32,
                labels=name == LABELS,
                chunks=[chunks[axis] for axis in axes],
                spacing=image.spacing,
                unit=image.unit,
                origin=image.origin,
                channel_names=names,
            )
        (folder / "done").mkdir()
    boxes = tiles(image.whole, predictor.chunk)
    return [box for box in boxes if not assignment.marker(box).exists()]


def predict_chunk(assignment: Assignment, box: Box) -> None:
    """Safe to repeat. The marker comes last, so a chunk that was cut short is done again."""
    with _opening:
        predictor, stores = _opened(assignment)
    decision = predictor.spec.decision
    excess = predictor.loaded(box).region(Predictor.excess, np.float32, len(decision.classes), box)
    place = dict(zip(GRID_AXES, box, strict=True)) | {"C": slice(None)}
    for name, store in stores.items():
        values = decision.labels(excess)[None] if name == LABELS else leads(excess)
        axes = write_zarr.store_axes(predictor.image.label_axes + "C" * (name == SCORES))
        store[tuple(place[axis] for axis in axes)] = rearrange(values, "C" + GRID_AXES, axes)
    assignment.marker(box).touch()


@lru_cache(maxsize=4)
def _opened(assignment: Assignment) -> tuple[Predictor, dict[str, Any]]:
    import zarr

    with warnings.catch_warnings(action="ignore", category=MmnnWarning):  # the runner gave them
        image = read_image(
            assignment.source, axes=assignment.axes, scene=assignment.scene, lazy=True
        )
    names = (LABELS, SCORES) if assignment.scores else (LABELS,)
    stores = {name: zarr.open_array(assignment.folder / name / "0", mode="r+") for name in names}
    return Predictor(load_spec(assignment.folder / MODEL), image, keep=False), stores
