"""A model's objects in an image of any size, and the tables made of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmnn._areas.areas import as_labels
from napari_mmnn._errors import MmnnError
from napari_mmnn._features.scratch import release
from napari_mmnn._image.tiles import Progress, map_on_cores
from napari_mmnn._image.view import Box, Image, as_image, label_array
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.object_classes import ObjectClasses
from napari_mmnn._model.object_scores import Scores, zoom_of
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._objects.counted import Objects
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.found import Found, in_one_piece
from napari_mmnn._objects.maps import object_maps
from napari_mmnn._objects.measures import Run

if TYPE_CHECKING:
    import pandas as pd

MAX_DRAWN_PIXELS = 2**28  # of a lazy image; the ids of a larger one stay lazy
_TILES_BETWEEN_RELEASES = 64


def find(
    spec: ModelSpec | None,
    image: Image,
    labels: Any = None,
    *,
    instances: Any = None,
    intensities: Any = None,
    predictor: Predictor | None = None,
    run: Run = map_on_cores,
    tile: Sequence[int] | None = None,
) -> Found:
    """Ready to `select` from; the first call of that does the work.

    `image` has all its channels. `labels` are class ids that stand in for the prediction, and
    `instances` are object ids from another tool. `intensities` is measured in place of `image`.
    With either there need be no model. Along with a `predictor`, `labels` are taken to be its own,
    and only spare it the work.
    """
    if labels is not None and instances is not None:
        raise MmnnError("Give class labels or the ids of objects, not both.")
    measured = image if intensities is None else _on_grid(intensities, image)
    if instances is not None:
        ids = label_array(instances, image)
        if tuple(ids.shape) != image.label_shape:
            raise MmnnError(f"The objects must be ids of shape {image.label_shape}.")
        evidence = Evidence(image, partial(_given, as_image(ids, image.label_axes)), instances=True)
    else:
        drawn = labels is not None and predictor is None
        if spec is not None and predictor is None and (labels is None or _can_read(spec, image)):
            predictor = Predictor(spec, model_input(spec, image))
        if predictor is None:
            evidence = Evidence(image, partial(_given, as_labels(labels, image)))
        else:
            given = None if labels is None else as_labels(labels, image)
            evidence = Evidence(
                predictor.image,
                partial(_predicted, predictor) if given is None else partial(_given, given),
                scores=Scores.of(predictor, in_one_piece(image.grid) and image.grid[0] == 1),
                class_ids=predictor.spec.decision.classes,
                drawn=drawn,
                zoom=zoom_of(predictor.spec, image),
            )
    settings = (spec and spec.objects) or ObjectSettings()
    return Found(evidence, measured, settings, partial(_class_name, spec), partial(_run, run), tile)


def _run(
    run: Run, work: Callable[[Any], Any], items: Sequence[Any], progress: Progress | None
) -> Iterator[Any]:
    """Over many tiles, it makes room for what follows: the objects and their table."""
    for done, result in enumerate(run(work, items, progress), 1):
        yield result
        if done >= _TILES_BETWEEN_RELEASES and (len(items) - done) % _TILES_BETWEEN_RELEASES == 0:
            release()


def measure(
    spec: ModelSpec,
    image: Image,
    *,
    labels: Any = None,
    instances: Any = None,
    intensities: Any = None,
    regions: Any = None,
    progress: Progress | None = None,
) -> tuple[Any, "pd.DataFrame", list[str]]:
    """The ids and the table of `Model.measure`, and the warnings that go with them."""
    found = find(spec, image, labels, instances=instances, intensities=intensities)
    objects = found.select(regions=regions, progress=progress)
    ids: Any = objects.ids
    if image.lazy and ids.size > MAX_DRAWN_PIXELS:
        import dask.array as da

        chunks = [1024 if axis in "YX" else 1 for axis in image.label_axes]
        ids = da.from_array(ids, chunks, name=False, meta=np.empty((0,) * ids.ndim, ids.dtype))
    else:
        ids = np.asarray(ids)
    return ids, table(spec.object_classes, objects, progress, last=True).copy(), objects.doubts


def table(
    classes: ObjectClasses | None,
    objects: Objects,
    progress: Progress | None = None,
    last: bool = False,
) -> "pd.DataFrame":
    """A row for each object, with its class of object if there are `classes`."""
    rows = objects.table(progress, last)
    if classes is not None:
        for name, values in classes.columns(rows, objects.measured).items():
            rows[name] = values
    return rows


def maps(found: Found, objects: Objects) -> dict[str, Any]:
    """The depth, seeds and borders that learned objects were found by, as lazy images."""
    return object_maps(found.evidence, objects)


def counts(spec: ModelSpec | None, objects: Objects) -> "pd.DataFrame":
    """A row for each region (if there are any), time point and class, even where none was found."""
    ids = sorted({*(spec.decision.classes if spec else [1]), *np.unique(objects.classes).tolist()})
    named: dict[str, list[Any]] = {"class": ids, "class name": [_class_name(spec, k) for k in ids]}
    return _tally(objects, np.searchsorted(ids, objects.classes), named)


def class_counts(classes: ObjectClasses, objects: Objects, rows: "pd.DataFrame") -> "pd.DataFrame":
    """Like `counts`, by class of object, from the objects' `table`. Shares are NaN with none."""
    names = list(classes.names)
    own = rows["object class"].map(dict(zip(names, range(len(names)), strict=True)))
    tally = _tally(objects, own.to_numpy(int), {"object class": names})
    found = tally["objects"].to_numpy().reshape(-1, len(names))
    totals = found.sum(axis=1, keepdims=True)
    return tally.assign(share=(found / np.where(totals > 0, totals, np.nan)).ravel())


def _tally(objects: Objects, own: np.ndarray, named: dict[str, list[Any]]) -> "pd.DataFrame":
    import pandas as pd

    times, kinds, members = objects.image.grid[0], len(next(iter(named.values()))), objects.members
    codes = objects.times.astype(np.int64) * kinds + own
    columns: dict[str, Any] = {}
    if objects.regions is not None:
        columns["region"] = np.repeat(np.array(list(members), int), times * kinds)
        columns["region name"] = [objects.regions.name(k) for k in columns["region"].tolist()]
    if "T" in objects.image.axes:
        columns["t"] = np.tile(np.repeat(np.arange(times), kinds), len(members))
    columns |= {name: values * (times * len(members)) for name, values in named.items()}
    found = [np.bincount(codes[rows], minlength=times * kinds) for rows in members.values()]
    return pd.DataFrame(columns | {"objects": np.array(found, np.int64).ravel()})


def _class_name(spec: ModelSpec | None, class_id: int) -> str:
    return spec.class_name(class_id) if spec else f"class {class_id}"


def _can_read(spec: ModelSpec, image: Image) -> bool:
    """With labels given, any image will do, even one that the model could not segment."""
    try:
        model_input(spec, image)
    except MmnnError:
        return False
    return True


def _on_grid(other: Any, image: Image) -> Image:
    """Another image's channels, with this one's calibration."""
    if not isinstance(other, Image):
        shape, plain = tuple(np.shape(other)), image.label_shape
        at = image.axes.find("C")
        if shape == plain:
            other = as_image(other, image.label_axes)
        elif at >= 0 and shape[:at] + shape[at + 1 :] == plain:
            other = as_image(other, image.axes)
        elif (shape[1:] == plain) != (shape[:-1] == plain):
            first = shape[1:] == plain
            other = as_image(other, "C" * first + image.label_axes + "C" * (not first))
    if not isinstance(other, Image) or other.grid != image.grid:
        raise MmnnError(
            f"The intensities must have the image's shape, {image.label_shape}, with any channels "
            "first or last."
        )
    return replace(other, spacing=image.spacing, unit=image.unit, origin=image.origin)


def _given(labels: Image, box: Box) -> np.ndarray:
    ids = labels.read(box)[0, 0]
    if not (
        ids.min() >= 0 and int(ids.max()) < 2**62 and (ids.dtype.kind != "f" or not (ids % 1).any())
    ):
        raise MmnnError("The labels must be whole numbers from 0 up: check that these are labels.")
    return ids.astype(np.int64) if ids.dtype.kind == "f" else ids


def _predicted(predictor: Predictor, box: Box) -> np.ndarray:
    dtype = predictor.spec.decision.ids.dtype
    return predictor.loaded(box).region(Predictor.labels, dtype, 1, box)[0, 0]
