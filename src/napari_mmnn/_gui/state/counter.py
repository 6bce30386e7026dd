"""Finding, classing and measuring objects, off the GUI thread."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from napari_mmnn._analysis import objects as model_objects
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.jobs import Job
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._model.object_classes import ObjectClasses, learn_object_classes
from napari_mmnn._objects.counted import Objects
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._project.annotated_image import AnnotatedImage


class Request(NamedTuple):
    """The first of `images` is counted, with `prediction`. The others hold examples of classes.

    `classes` are used if there are no such examples.
    """

    images: Mapping[str, AnnotatedImage]
    spec: Any
    prediction: Prediction | None
    labels_key: Hashable
    settings: ObjectSettings
    classes: ObjectClasses | None


class Counted(NamedTuple):
    """`table` is indexed by object. `shares` is None without `classes`.

    `stages` are the maps by which learned objects were parted.
    """

    objects: Objects
    table: Any
    counts: Any
    shares: Any
    classes: ObjectClasses | None
    doubts: Sequence[str]
    stages: Mapping[str, Any]


class Counter:
    """What was found is kept, so that a filter or a correction does not search again."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[Hashable, Any]] = {}

    def count(self, request: Request, job: Job) -> Counted:
        images, shown = request.images, next(iter(request.images))
        self._found = {id_: self._find(request, id_, id_ == shown) for id_ in images}
        each = {
            id_: self._found[id_][1].select(
                request.settings, image.corrections, image.measured_in, job.progress
            )
            for id_, image in images.items()
        }
        clicked: Any = [
            (each[id_], *zip(*image.object_clicks, strict=True))
            for id_, image in images.items()
            if image.object_clicks
        ]
        objects, classes, doubts = each[shown], request.classes, list[str]()
        if len({name for *_, names in clicked for name in names}) > 1:
            try:
                classes, doubts = learn_object_classes(clicked)
            except MmnnError as error:
                doubts = [str(error)]
        table = model_objects.table(classes, objects, job.progress)
        return Counted(
            objects,
            table.set_index(table["object"].to_numpy()),
            model_objects.counts(request.spec, objects),
            model_objects.class_counts(classes, objects, table) if classes else None,
            classes,
            [*objects.doubts, *doubts],
            model_objects.maps(self._found[shown][1], objects),
        )

    def _find(self, request: Request, id_: str, shown: bool) -> tuple[Hashable, Any]:
        annotated, spec, prediction = request.images[id_], request.spec, request.prediction
        given = annotated.given_objects
        basis = request.labels_key if given is None else annotated.layer_keys["given"]
        key = annotated.key, basis, spec and spec.class_names
        if id_ in self._found and self._found[id_][0] == key:
            return self._found[id_]
        shared: dict[str, Any] = {}
        if shown and prediction and given is None:
            shared = {"labels": prediction.labels, "predictor": prediction.predictor}
        return key, model_objects.find(spec, annotated.image, instances=given, **shared)
