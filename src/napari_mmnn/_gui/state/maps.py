"""The pictures that can be made of the image on show."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.viewport import BrushMark, Window
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.view import GRID_AXES, Box, Image, rearrange
from napari_mmnn._inspection.errors import ERRORS, error_map
from napari_mmnn._inspection.uncertainty import uncertainty
from napari_mmnn._model.prediction import Predictor, neuron_places
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects.corrections import Edit
from napari_mmnn._objects.view import BoxArray

SEGMENTATION = "segmentation"
OBJECTS = "objects"
STROKES = "gold standard"
UNCERTAINTY = "uncertainty"
ERROR_MAP = "errors"
NEURON = "neuron: "
STAGE = "stage: "
_LONGEST_NAME = 22

Stroke = Sequence[tuple[Box, np.ndarray, BrushMark]]
"""Boxes of the image, each with the pixels in it that the brush covered."""


@dataclass(frozen=True)
class Map:
    """It is a Labels layer if it has `colours`, and otherwise an Image layer.

    With empty `colours`, id k is drawn in the palette's colour `palette_numbers[k - 1]`.
    `key` changes with its values. `read` gives them for a box, in pieces the size of `tile()`.
    `at_once` gives a whole window: a preview if there is also `read`.
    """

    title: str
    key: Any
    read: Callable[[Box], np.ndarray] | None
    tile: Callable[[], Sequence[int]] = lambda: (1, 1, 1024, 1024)
    at_once: Callable[[Window], np.ndarray | None] | None = None
    dtype: Any = np.float32
    colours: Mapping[int, str] | None = None
    palette_numbers: np.ndarray | None = field(default=None, compare=False)
    style: Mapping[str, Any] = field(default_factory=dict)
    outlined: bool | None = None
    fit_contrast: bool = False
    paint: Callable[[Stroke], None] = lambda _: None

    @property
    def look(self) -> object:
        return self.title, self.colours, self.outlined

    def has_colours_of(self, other: "Map") -> bool:
        return self.colours == other.colours and self.palette_numbers is other.palette_numbers


def whole_image(map_: Map, image: Image) -> Image:
    """A map on the image's grid and with its calibration, computed as it is read."""
    import dask.array as da

    array = BoxArray(lambda box: map_.read(box).astype(map_.dtype), image, map_.dtype)  # type: ignore[misc]
    chunks = [dict(zip(GRID_AXES, map_.tile(), strict=True))[axis] for axis in image.label_axes]
    return image.like(
        da.from_array(array, chunks, name=False, meta=np.empty((0,) * array.ndim, map_.dtype))
    )


def segmentation_map(
    prediction: Prediction, annotations: Annotations, colours: Mapping[int, str], outlined: bool
) -> Map:
    annotated = annotations.shown_image()
    corrections = annotated.corrections

    def read(box: Box) -> np.ndarray:
        labels = prediction.read(box)
        return corrections.on_box(labels, annotated.image, box) if corrections else labels

    return Map(
        SEGMENTATION,
        key=(prediction.key, annotated.corrections_key),
        read=read,
        tile=lambda: prediction.tile,
        at_once=prediction.preview,
        dtype=np.uint16 if corrections else prediction.dtype,
        colours=colours,
        style={"opacity": 0.45},
        outlined=outlined,
        paint=partial(correct, annotations),
    )


def correct(annotations: Annotations, stroke: Stroke, edits: Sequence[Edit] = ()) -> None:
    """Add paint on the result, and edits of objects, to the corrections of the image on show."""
    annotated = annotations.image
    if annotated is None:
        return
    corrections = annotated.corrections
    if stroke:
        paint = painted(corrections.paint, annotated.image, stroke, shift=1)
        corrections = corrections.with_paint(paint, annotated.image)
    annotations.change_image(corrections=replace(corrections, edits=(*corrections.edits, *edits)))


def painted(
    before: SparseArray | None, image: Image, stroke: Stroke, shift: int = 0
) -> SparseArray:
    """A copy of `before` with the stroke's label, plus `shift`, on the stroke's pixels."""
    after = before.copy() if before else SparseArray(image.label_shape, np.uint16)
    for box, mask, mark in stroke:
        index = tuple(box[GRID_AXES.index(axis)] for axis in image.label_axes)
        after[index] = np.where(
            rearrange(mask, GRID_AXES, image.label_axes),
            min(mark.new + shift, 65_535),
            after[index],
        )
    return after


def strokes_map(annotations: Annotations, colours: Mapping[int, str]) -> Map:
    """The gold standard of a huge image: its layer holds only the part on screen."""
    annotated = annotations.shown_image()
    image = annotated.image
    strokes = annotated.strokes or SparseArray(image.label_shape, np.uint16)

    def at_once(window: Window) -> np.ndarray:
        index = tuple(window.steps[GRID_AXES.index(axis)] for axis in image.label_axes)
        return np.asarray(rearrange(strokes[index], image.label_axes, GRID_AXES))

    def paint(stroke: Stroke) -> None:
        after = painted((annotations.image or annotated).strokes, image, stroke)
        annotations.change_image(strokes=None if after.blank else after)

    map_ = Map(STROKES, strokes.version, None, at_once=at_once, dtype=np.uint16, paint=paint)
    return replace(map_, colours=colours, style={"opacity": 0.5})


def model_maps(
    prediction: Prediction, annotations: Annotations, names: ModelSpec
) -> dict[str, Map]:
    """`names` is the model's spec with the classes' present names."""
    annotated = annotations.shown_image()

    def of(title: str, work: Callable[..., np.ndarray], **options: Any) -> Map:
        def read(box: Box) -> np.ndarray:
            return work(prediction.predictor, box)

        return Map(title, prediction.key, read, lambda: prediction.predictor.tile, **options)

    style = {"colormap": "yellow", "blending": "additive", "contrast_limits": (0.15, 1)}
    maps = {
        UNCERTAINTY: of(
            UNCERTAINTY, lambda p, box: uncertainty(p, box, prediction.lead), style=style
        )
    }
    classes = prediction.model.classes
    if gold := annotated.gold(unpainted := annotations.project.unpainted):
        truth = annotated.image.like(gold)
        errors = of(
            ERROR_MAP,
            lambda _, box: error_map(prediction.read(box), truth.read(box)[0], len(classes) == 2),
        )
        maps[ERROR_MAP] = replace(
            errors,
            key=(prediction.key, annotated.annotations_key, unpainted),
            dtype=np.uint8,
            colours={k: colour for k, (_, colour) in ERRORS.items()},
            style={"opacity": 1},
        )
    for row, class_id in enumerate(classes):
        maps[f"{STAGE}probability {class_id}"] = of(
            f"probability of {names.class_name(class_id)}",
            lambda p, box, row=row: p.probabilities(box)[row : row + 1],
        )
    for name, (depth, index) in neuron_places(names).items():
        work = partial(Predictor.neurons, layer=depth, which=slice(index, index + 1))
        maps[NEURON + name] = of(f"{_short(names.title(name))} (neuron)", work, fit_contrast=True)
    return maps


def _short(title: str) -> str:
    """It has to fit above its picture in the grid; the number at its end tells it apart."""
    return title if len(title) <= _LONGEST_NAME else f"{title[:8]}…{title[-13:]}"
