"""The one way from a model and an image to numbers. Python, the batch and the dock all use it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from napari_mmnn._analysis.areas import find_areas, predicted_labels, work_tile
from napari_mmnn._analysis.counts import counts_by_class, counts_by_object_class, skeleton_totals
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._analysis.objects import can_segment, find
from napari_mmnn._areas.areas import Reference, as_labels
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress, map_on_cores, tiles
from napari_mmnn._image.view import Image
from napari_mmnn._model.compatibility import exposure_notes, input_warnings
from napari_mmnn._model.object_classes import ObjectClasses
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._notices import Notice, NoticeKind
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._objects.counted import Objects
from napari_mmnn._objects.found import Found
from napari_mmnn._objects.measures import Run
from napari_mmnn._objects.view import BoxArray

if TYPE_CHECKING:
    import pandas as pd

_OUTLINES_FROM_LABELS = Notice(
    NoticeKind.GIVEN_LABELS,
    "The labels are not this model's prediction, so the objects get the outlines of the labels "
    "and not the learned ones. Their sizes can differ by several percent from those that are "
    "measured without labels: compare only images that were measured in the same way.",
)


@dataclass(frozen=True)
class AnalysisSettings:
    """What can be changed without predicting again.

    `relative_to` names the classes whose area is the denominator of the fractions.
    """

    objects: ObjectSettings
    object_classes: ObjectClasses | None = None
    relative_to: Reference = None

    @classmethod
    def of(cls, spec: ModelSpec | None, relative_to: Reference = None) -> Self:
        """The settings that are saved in a model."""
        if spec is None:
            return cls(ObjectSettings(), None, relative_to)
        return cls(spec.objects or ObjectSettings(), spec.object_classes, relative_to)


class StoredPrediction(NamedTuple):
    """Labels that `predictor` has given already: an array of the image's shape less C."""

    predictor: Predictor
    labels: object


class Analysis:
    """The labels, areas, objects, counts and warnings of one image.

    Each result is computed when it is first asked for, and then kept.

    Parameters
    ----------
    spec
        The model. It may be None if only another tool's objects are measured.
    image
        The image with all its channels, and with the pixel size that the user meant.
    marks
        What the user gave for this image.
    settings
        By default, those saved in the model.
    prediction
        The model's labels, if the caller has them, so that they are not computed again.
    run, progress
        How tiles are shared out among cores or workers, and who hears of their progress.
    interactive
        Keep what `revised` needs in order to be quick. Otherwise that memory is freed.
    """

    def __init__(
        self,
        spec: ModelSpec | None,
        image: Image,
        marks: Marks | None = None,
        settings: AnalysisSettings | None = None,
        *,
        prediction: StoredPrediction | None = None,
        run: Run = map_on_cores,
        progress: Progress | None = None,
        interactive: bool = False,
    ) -> None:
        self.spec = spec
        self.image = image
        self.marks = marks or Marks()
        self.settings = settings or AnalysisSettings.of(spec)
        self._prediction = prediction
        self._run = run
        self._progress = progress
        self._interactive = interactive

    def revised(
        self, marks: Marks, settings: AnalysisSettings, progress: Progress | None = None
    ) -> "Analysis":
        """An analysis with other regions, corrections and settings, which reuses this search.

        The model, the pixels, and any given labels or objects stay those of this analysis.
        """
        revision = Analysis(
            self.spec,
            self.image,
            replace(self.marks, regions=marks.regions, corrections=marks.corrections),
            settings,
            prediction=self._prediction,
            run=self._run,
            progress=progress,
            interactive=self._interactive,
        )
        for result in ("predictor", "input_warnings", "search"):
            if result in vars(self):
                vars(revision)[result] = vars(self)[result]
        return revision

    # Pixels

    @cached_property
    def predictor(self) -> Predictor:
        if self._prediction is not None:
            return self._prediction.predictor
        return Predictor(self._model, self.image)

    @cached_property
    def labels(self) -> object:
        """Class ids in the image's shape less C, with the corrections. They may be lazy."""
        labels = self._stored_labels
        if labels is None:
            dtype = self._model.decision.ids.dtype
            labels = BoxArray(partial(predicted_labels, self.predictor), self.image, dtype)
        return self.marks.corrections.on_labels(labels, self.image)

    @property
    def areas(self) -> "pd.DataFrame":
        """A row for each region, time point and class, with its pixels, size and fraction."""
        return self._areas[0]

    # Objects

    @cached_property
    def search(self) -> Found:
        """All objects before corrections and filters. It is run by the first use of `objects`."""
        marks = self.marks
        find_objects = partial(
            find,
            self.spec,
            self.image,
            instances=marks.instances,
            intensities=marks.intensities,
            run=self._run,
        )
        if self._objects_are_predicted:
            return find_objects(self._stored_labels, predictor=self.predictor)
        return find_objects(marks.labels)

    @cached_property
    def objects(self) -> Objects:
        """The objects that count: corrected, filtered, and inside the regions."""
        return self.search.select(
            self.settings.objects, self.marks.corrections, self.marks.regions, self._progress
        )

    @cached_property
    def object_table(self) -> "pd.DataFrame":
        """A row for each object, with its measurements and its class of object."""
        table = self.objects.table(self._progress, last=not self._interactive)
        if classes := self.settings.object_classes:
            for name, values in classes.columns(table, self.objects.measured).items():
                table[name] = values
        return table

    @cached_property
    def counts(self) -> "pd.DataFrame":
        """The number of objects for each region, time point and class."""
        known = self.spec.decision.classes if self.spec else (1,)
        class_ids = {*known, *np.unique(self.objects.classes).tolist()}
        names = {class_id: self.objects.class_name(class_id) for class_id in class_ids}
        counts = counts_by_class(self.objects, names)
        if self.settings.objects.skeleton:
            counts = counts.assign(**skeleton_totals(self.objects, self.object_table, names))
        return counts

    @cached_property
    def shares(self) -> "pd.DataFrame | None":
        """The number and the share of each class of object; None if there are no such classes."""
        classes = self.settings.object_classes
        if classes is None:
            return None
        return counts_by_object_class(self.objects, self.object_table, classes.names)

    # Warnings say that a number may be wrong. Notes say how to read it.

    @cached_property
    def input_warnings(self) -> list[Notice]:
        """How the image differs from the training images in ways that can spoil a prediction."""
        return input_warnings(self._model, self.image)

    @property
    def area_warnings(self) -> list[Notice]:
        """All that must be said along with `areas`."""
        on_input = self.input_warnings if self.marks.labels is None else []
        return [*on_input, *self._areas[1]]

    @property
    def object_warnings(self) -> list[Notice]:
        """All that must be said along with the objects and their counts."""
        warnings = list(self.objects.warnings)
        if self.marks.labels is None and self.marks.instances is None:
            return [*self.input_warnings, *warnings]
        if self.marks.labels is not None and self._has_learned_outlines:
            return warnings if self._objects_are_predicted else [_OUTLINES_FROM_LABELS, *warnings]
        return warnings

    @property
    def warnings(self) -> list[Notice]:
        """Those of the areas and of the objects, without saying the same thing twice."""
        said = {warning.kind for warning in self.area_warnings}
        further = [warning for warning in self.object_warnings if warning.kind not in said]
        return [*self.area_warnings, *further]

    @property
    def area_notes(self) -> list[Notice]:
        """Whether the model corrected the exposure by much."""
        return exposure_notes(self.predictor.source) if self.marks.labels is None else []

    @property
    def object_notes(self) -> list[Notice]:
        """Why the objects do not add up to the area of their classes, if so; and the exposure."""
        notes = self.area_notes if self.marks.instances is None else []
        if left_out := self.objects.left_out:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
            notes.append(Notice(NoticeKind.LEFT_OUT, f"Objects left out: {reasons}."))
        if cause := self._why_outlines_differ():
            text = f"The objects' total area differs from the area of their class, because {cause}."
            notes.append(Notice(NoticeKind.OBJECT_AREA, text))
        return notes

    @property
    def _model(self) -> ModelSpec:
        if self.spec is None:
            raise MmnnError("There is no model yet: click on an object first.")
        return self.spec

    @property
    def _stored_labels(self) -> object:
        """The labels before corrections, or None if they have yet to be predicted."""
        if self.marks.labels is None and self._prediction is not None:
            return self._prediction.labels
        return self.marks.labels

    @cached_property
    def _areas(self) -> tuple["pd.DataFrame", list[Notice]]:
        # A plain prediction is counted on the predictor's own tiles, which is quicker.
        only_predicted = self._stored_labels is None and not self.marks.corrections
        return find_areas(
            self._model,
            self.image,
            labels=None if only_predicted else self.labels,
            regions=self.marks.regions,
            relative_to=self.settings.relative_to,
            predictor=self.predictor if only_predicted else None,
            run=self._run,
            progress=self._progress,
        )

    @property
    def _has_learned_outlines(self) -> bool:
        return self.settings.objects.radius is not None

    @cached_property
    def _objects_are_predicted(self) -> bool:
        """Whether the objects' outlines come from the model.

        Learned outlines are not those of the labels. So if the given labels are just the model's
        prediction, they must be recognised as such, or the same image would give two sizes.
        """
        if self.marks.instances is not None:
            return False
        if self.marks.labels is None:
            return True
        if not (self._has_learned_outlines and self.spec and can_segment(self.spec, self.image)):
            return False
        given = as_labels(self.marks.labels, self.image)
        return all(
            np.array_equal(given.read(box)[0], predicted_labels(self.predictor, box))
            for box in tiles(self.image.whole, work_tile(self.predictor))
        )

    def _why_outlines_differ(self) -> str:
        if self.marks.instances is not None:
            return "the objects come from another tool" if self.spec else ""
        if self.marks.corrections.fixed is not None:
            return ""  # accepted objects replace the labels too
        if self._has_learned_outlines:
            return "outlines are smoothed and fitted to each object, while Area counts pixels"
        if self.settings.objects.inside:
            return "a parent includes the pixels of its children"
        return "their holes are filled" if self.settings.objects.fill_holes else ""
