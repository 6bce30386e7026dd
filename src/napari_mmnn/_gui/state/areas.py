"""The areas of the classes in the image on show, with its corrections and regions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from napari_mmnn._analysis.areas import find_areas
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.jobs import Job, Measurement, Post
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.viewport import is_huge


class Measured(NamedTuple):
    table: Any
    doubts: Sequence[str]


class Areas(Measurement[Measured]):
    def __init__(self, annotations: Annotations, training: Training, post: Post) -> None:
        super().__init__(post, "Measuring")
        self._annotations, self._training, self._wanted = annotations, training, False

    @property
    def relative_to(self) -> tuple[int, ...]:
        known = self._training.model.classes if self._training.model else ()
        return tuple(k for k in self._annotations.project.relative_to if k in known)

    def start(self) -> None:
        self._wanted = True
        super().start()

    def update(self, id_: str, prediction: Prediction | None, wait: bool) -> None:
        annotated = self._annotations.image
        model = self._training.model
        reference = self.relative_to
        if not (annotated and prediction and model):
            self.drop()
            return

        def work(job: Job) -> Measured:
            labels = annotated.corrections.on_labels(prediction.labels, annotated.image)
            options = {"regions": annotated.measured_in, "relative_to": reference or None}
            return Measured(
                *find_areas(
                    model.spec, annotated.image, labels=labels, progress=job.progress, **options
                )
            )

        huge = is_huge(annotated.image)
        marks = annotated.corrections_key, annotated.regions_key, annotated.layer_keys
        key = prediction.key, marks, reference, model.spec.class_names
        self.follow((id_, huge and prediction.key), key, work, self._wanted and not huge, wait)
