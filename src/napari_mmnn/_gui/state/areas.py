"""The areas of the classes in the image on show, with its corrections and regions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from napari_mmnn._analysis.analysis import Analysis, AnalysisSettings
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.jobs import Job, Measurement, Post
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.viewport import is_huge
from napari_mmnn._notices import texts

if TYPE_CHECKING:
    import pandas as pd


class Measured(NamedTuple):
    table: "pd.DataFrame"
    warnings: Sequence[str]


class Areas(Measurement[Measured]):
    def __init__(self, annotations: Annotations, training: Training, post: Post) -> None:
        super().__init__(post, "Measuring")
        self._annotations = annotations
        self._training = training
        self._wanted = False

    @property
    def relative_to(self) -> tuple[int, ...]:
        known = self._training.model.classes if self._training.model else ()
        return tuple(k for k in self._annotations.project.relative_to if k in known)

    def start(self) -> None:
        self._wanted = True
        super().start()

    def update(self, id_: str, prediction: Prediction | None) -> None:
        annotated = self._annotations.image
        model = self._training.model
        reference = self.relative_to
        if not (annotated and prediction and model):
            self.drop()
            return

        def work(job: Job) -> Measured:
            analysis = Analysis(
                model.spec,
                annotated.image,
                annotated.marks,
                AnalysisSettings.of(model.spec, reference or None),
                prediction=prediction.stored,
                progress=job.progress,
            )
            return Measured(analysis.areas, texts(analysis.area_warnings + analysis.area_notes))

        huge = is_huge(annotated.image)
        marks = annotated.corrections_key, annotated.regions_key, annotated.layer_keys
        key = prediction.key, marks, reference, model.spec.class_names
        self.follow((id_, huge and prediction.key), key, work, self._wanted and not huge)
