"""Counting the objects of the image on show, off the GUI thread."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_mmnn._analysis.analysis import Analysis, AnalysisSettings
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.jobs import Job
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._inspection.object_colours import LastingColours
from napari_mmnn._model.object_classes import ObjectClasses, learn_object_classes
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._notices import Notice, NoticeKind
from napari_mmnn._objects.counted import Objects
from napari_mmnn._objects.maps import object_maps
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._project.annotated_image import AnnotatedImage

if TYPE_CHECKING:
    import pandas as pd


class Request(NamedTuple):
    """The first of `images` is counted, with `prediction`. The others hold examples of classes.

    `classes` are used if there are no such examples.
    """

    images: Mapping[str, AnnotatedImage]
    spec: ModelSpec | None
    prediction: Prediction | None
    labels_key: Hashable
    settings: ObjectSettings
    classes: ObjectClasses | None


class Counted(NamedTuple):
    """The results of an `Analysis`, all computed, so that the GUI thread only reads them.

    `table` is indexed by object. `stages` are the maps by which learned objects were split.
    `colours` has a number for each object, which stays the same while the object does.
    """

    objects: Objects
    table: "pd.DataFrame"
    counts: "pd.DataFrame"
    shares: "pd.DataFrame | None"
    classes: ObjectClasses | None
    warnings: Sequence[Notice]
    notes: Sequence[Notice]
    stages: Mapping[str, object]
    colours: np.ndarray


class Counter:
    """Keeps each image's last analysis, so that a filter or a correction does not search again."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[Hashable, Analysis]] = {}
        self._colours = LastingColours()

    def count(self, request: Request, job: Job) -> Counted:
        settings = AnalysisSettings(request.settings, request.classes)
        self._latest = {id_: self._analyse(request, id_, settings, job) for id_ in request.images}
        _, analysis = next(iter(self._latest.values()))

        classes, class_warnings = self._learn_classes(request)
        if classes is not request.classes:
            settings = replace(settings, object_classes=classes)
            analysis = analysis.revised(analysis.marks, settings, job.progress)
        table = analysis.object_table
        return Counted(
            objects=analysis.objects,
            table=table.set_index(table["object"].to_numpy()),
            counts=analysis.counts,
            shares=analysis.shares,
            classes=classes,
            warnings=[*analysis.object_warnings, *class_warnings],
            notes=analysis.object_notes,
            stages=object_maps(analysis.search.evidence, analysis.objects),
            colours=self._colours.numbers_for(table),
        )

    def _analyse(
        self, request: Request, id_: str, settings: AnalysisSettings, job: Job
    ) -> tuple[Hashable, Analysis]:
        """An image's analysis, and a key that changes when its objects must be searched again."""
        annotated = request.images[id_]
        is_given = annotated.given_objects is not None
        source_key = annotated.layer_keys["given"] if is_given else request.labels_key
        class_names = tuple(request.spec.class_names.items()) if request.spec else ()
        key = annotated.key, source_key, class_names
        if id_ in self._latest and self._latest[id_][0] == key:
            return key, self._latest[id_][1].revised(annotated.marks, settings, job.progress)

        is_shown = id_ == next(iter(request.images))
        prediction = request.prediction if is_shown and not is_given else None
        return key, Analysis(
            request.spec,
            annotated.image,
            annotated.marks,
            settings,
            prediction=prediction.stored if prediction else None,
            progress=job.progress,
            interactive=True,
        )

    def _learn_classes(self, request: Request) -> tuple[ObjectClasses | None, list[Notice]]:
        """From the clicked examples in all images, once there are two classes."""
        examples = []
        analyses = []
        for id_, annotated in request.images.items():
            if clicks := annotated.object_clicks:
                _, analysis = self._latest[id_]
                places = [place for place, _ in clicks]
                examples.append((analysis.objects, places, [name for _, name in clicks]))
                analyses.append(analysis)
        if len({name for _, _, names in examples for name in names}) < 2:
            return request.classes, []
        try:
            return learn_object_classes(examples, _before_edits(analyses))
        except MmnnError as error:
            return request.classes, [Notice(NoticeKind.OBJECT_CLASSES, str(error))]


def _before_edits(analyses: Sequence[Analysis]) -> list[Objects]:
    """The objects without the edits that the model has not learned; none if there are no such.

    Classes are scaled by these, so that correcting one object changes the class of no other.
    """
    all_corrections = [analysis.marks.corrections for analysis in analyses]
    if all(len(c.lessons) == len(c.edits) for c in all_corrections):
        return []
    population = []
    for analysis, corrections in zip(analyses, all_corrections, strict=True):
        marks = replace(analysis.marks, corrections=replace(corrections, edits=corrections.lessons))
        population.append(analysis.revised(marks, analysis.settings).objects)
    return population
