"""Setting up the search for objects: in a prediction, in given labels, or in another tool's ids."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from napari_mmnn._analysis.areas import predicted_labels
from napari_mmnn._areas.areas import as_labels
from napari_mmnn._errors import MmnnError
from napari_mmnn._features.scratch import release
from napari_mmnn._image.tiles import Progress, map_on_cores
from napari_mmnn._image.view import Box, Image, as_image, label_array
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.object_scores import Scores, zoom_of
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.found import Found, in_one_piece
from napari_mmnn._objects.given import OutlinedObjects, given_classes
from napari_mmnn._objects.measures import Run

_TILES_BETWEEN_RELEASES = 64
_LARGEST_ID = 2**62  # ids are combined with time points in an int64

Item = TypeVar("Item")
Result = TypeVar("Result")


def find(
    spec: ModelSpec | None,
    image: Image,
    labels: object = None,
    *,
    instances: object = None,
    intensities: object = None,
    predictor: Predictor | None = None,
    run: Run = map_on_cores,
    tile: Sequence[int] | None = None,
) -> Found:
    """The search for the objects of `image`, which has all its channels. `select` runs it.

    `labels`, `instances` and `intensities` are as in `Marks`; with one of the first two, no model
    is needed. If a `predictor` comes with `labels`, they are its stored prediction.
    """
    if labels is not None and instances is not None:
        raise MmnnError("Give class labels or the ids of objects, not both.")
    measured = image if intensities is None else _as_intensity_image(intensities, image)

    given_names: dict[int, str] = {}
    if instances is not None:
        evidence, given_names = _from_instances(instances, image, spec)
    elif predictor is not None:
        evidence = _from_model(predictor, image, labels, labels_are_given=False)
    elif spec is not None and (labels is None or can_segment(spec, image)):
        predictor = Predictor(spec, model_input(spec, image))
        evidence = _from_model(predictor, image, labels, labels_are_given=labels is not None)
    else:
        read_classes = partial(_read_ids, as_labels(labels, image))
        evidence = Evidence(image, read_classes, zoom=zoom_of(spec, image) if spec else (1, 1, 1))

    settings = (spec and spec.objects) or ObjectSettings()

    def name_of(class_id: int) -> str:
        return given_names.get(class_id) or class_name(spec, class_id)

    return Found(evidence, measured, settings, name_of, partial(_run, run), tile)


def class_name(spec: ModelSpec | None, class_id: int) -> str:
    return spec.class_name(class_id) if spec else f"class {class_id}"


def can_segment(spec: ModelSpec, image: Image) -> bool:
    """Whether the image has the model's channels. Given labels are measured even if it has not."""
    try:
        model_input(spec, image)
    except MmnnError:
        return False
    return True


def _from_instances(
    instances: object, image: Image, spec: ModelSpec | None
) -> tuple[Evidence, dict[int, str]]:
    """Also the names of the objects' classes that the model does not have."""
    ids = label_array(instances, image)
    if tuple(ids.shape) != image.label_shape:
        raise MmnnError(f"The objects must be ids of shape {image.label_shape}.")
    evidence = Evidence(
        image,
        partial(_read_ids, as_image(ids, image.label_axes)),
        instances=True,
        zoom=zoom_of(spec, image) if spec else (1, 1, 1),
    )
    if not isinstance(instances, OutlinedObjects):
        return evidence, {}
    model_names = {k: spec.class_name(k) for k in spec.decision.classes} if spec else {}
    class_of_id, names = given_classes(instances.classes, model_names)
    return replace(evidence, class_of_id=class_of_id), names


def _from_model(
    predictor: Predictor, image: Image, labels: object, labels_are_given: bool
) -> Evidence:
    if labels is None:
        read_classes = partial(_read_prediction, predictor)
    else:
        read_classes = partial(_read_ids, as_labels(labels, image))
    # With a single tile, the cores would be idle unless the scores themselves are shared out.
    single_tile = in_one_piece(image.grid) and image.grid[0] == 1
    scores = Scores.of(predictor, single_tile)
    return Evidence(
        predictor.image,
        read_classes,
        scores=scores,
        class_ids=predictor.spec.decision.classes,
        drawn=labels_are_given,
        zoom=zoom_of(predictor.spec, image),
        is_glass=scores.is_glass,
        splitting=predictor.spec.splitting,
        exposure=predictor.source.exposure,
    )


def _run(
    run: Run, work: Callable[[Item], Result], items: Sequence[Item], progress: Progress | None
) -> Iterator[Result]:
    """`run`, which frees the filters' buffers now and then, and after the last of many tiles.

    That leaves the memory to what follows: the objects and their table.
    """
    for done, result in enumerate(run(work, items, progress), 1):
        yield result
        remaining = len(items) - done
        if done >= _TILES_BETWEEN_RELEASES and remaining % _TILES_BETWEEN_RELEASES == 0:
            release()


def _as_intensity_image(intensities: object, image: Image) -> Image:
    """Another image's channels, with the calibration of `image`."""
    view = intensities if isinstance(intensities, Image) else _with_axes_of(intensities, image)
    if view is None or view.grid != image.grid:
        raise MmnnError(
            f"The intensities must have the image's shape, {image.label_shape}, with any channels "
            "first or last."
        )
    return replace(view, spacing=image.spacing, unit=image.unit, origin=image.origin)


def _with_axes_of(array: object, image: Image) -> Image | None:
    """An array with no channels, or with channels where `image` has them, or first, or last."""
    shape = tuple(np.shape(array))  # type: ignore[call-overload]
    if shape == image.label_shape:
        return as_image(array, image.label_axes)
    channel_axis = image.axes.find("C")
    if channel_axis >= 0 and shape[:channel_axis] + shape[channel_axis + 1 :] == image.label_shape:
        return as_image(array, image.axes)
    channels_first = shape[1:] == image.label_shape
    channels_last = shape[:-1] == image.label_shape
    if channels_first == channels_last:
        return None
    return as_image(array, "C" + image.label_axes if channels_first else image.label_axes + "C")


def _read_ids(labels: Image, box: Box) -> np.ndarray:
    """The (Z, Y, X) ids of a box. Floats are accepted if they are whole numbers."""
    ids = labels.read(box)[0, 0]
    is_float = ids.dtype.kind == "f"
    in_range = ids.min() >= 0 and ids.max() < _LARGEST_ID
    if not in_range or (is_float and (ids % 1).any()):
        raise MmnnError("The labels must be whole numbers from 0 up: check that these are labels.")
    return ids.astype(np.int64) if is_float else ids


def _read_prediction(predictor: Predictor, box: Box) -> np.ndarray:
    """The (Z, Y, X) class ids of a box."""
    return np.asarray(predicted_labels(predictor, box)[0])
