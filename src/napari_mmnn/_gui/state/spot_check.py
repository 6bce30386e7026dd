"""The spot check, of the image on show or of a batch's folder: one question after another."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from napari_mmnn._analysis.spot_check import Subject, start_check
from napari_mmnn._batch import spot_check as of_folder
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._checks.pixels.record import USUAL_ANSWERS
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.areas import Areas
from napari_mmnn._gui.state.batch import Batch
from napari_mmnn._gui.state.jobs import Computed, Job, Post, Worker
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.view import View

_PIXELS_ACROSS = 128


class Estimate(NamedTuple):
    table: Any
    doubts: Sequence[str]


class SpotCheck(Worker):
    """`checker` is there while it is `asking`. It pauses once there are `goal` answers."""

    def __init__(
        self,
        annotations: Annotations,
        training: Training,
        areas: Areas,
        batch: Batch,
        view: View,
        post: Post,
    ) -> None:
        super().__init__(post, "Drawing pixels to check")
        self._annotations, self._training, self._areas = annotations, training, areas
        self._batch, self._view = batch, view
        self.estimate = Computed[Estimate](post, "Estimating")
        self.surroundings = Computed[Any](post, "Reading the image")
        self.checker: SpotChecker | None = None
        self.folder: Any = None
        self.goal = USUAL_ANSWERS
        self._subject: object = None
        self._prediction: Prediction | None = None

    @property
    def asking(self) -> bool:
        return self.checker is not None

    @property
    def record(self) -> Any:
        """That of the image on show, unless it is about other regions or another reference."""
        annotated = self._annotations.image
        record = annotated.current_spot_check if annotated else None
        return record if record and record.reference == self._areas.relative_to else None

    def keys(self) -> dict[str, int | None]:
        """The answer that each key gives."""
        ids = list(self.checker.names if self.checker else ())[:10]
        return {str(n): k for n, k in enumerate(ids)} | {" ": None}

    def key_actions(self) -> dict[str, Callable[[], None]]:
        return {key: partial(self.answer, class_id) for key, class_id in self.keys().items()}

    def start(self, afresh: bool = False) -> None:
        """It carries on from the answers so far, unless `afresh`."""
        annotated = self._annotations.image
        prediction = self._prediction
        model = self._training.model
        if not (annotated and prediction and model):
            return
        self.finish()
        if self.record and not afresh:
            self._ask(SpotChecker(self.record), None)
            return
        reference = self._areas.relative_to or None
        seed = annotated.check.seed + 1 if annotated.check else 0

        def work(job: Job) -> SpotChecker:
            labels = (
                annotated.corrections.on_labels(prediction.labels, annotated.image)
                if annotated.corrections
                else None
            )
            subject = Subject(
                annotated.image, annotated.measured_in, labels, predictor=prediction.predictor
            )
            return start_check(
                model.spec, [subject], relative_to=reference, seed=seed, progress=job.progress
            )

        self.submit(work, lambda checker: self._ask(checker, None))

    def start_on_folder(self) -> None:
        self.finish()
        if folder := self._batch.folder:
            self.submit(
                lambda job: of_folder.check_folder(folder, progress=job.progress),
                lambda checker: self._ask(checker, folder),
            )

    def answer(self, class_id: int | None) -> None:
        # A picture that is still being read cannot have been looked at.
        if self.checker and (self.folder is None or self.surroundings.value is not None):
            self.checker.answer(class_id)
            self._go_on()

    def take_back(self) -> None:
        if self.checker:
            self.checker.take_back()
            self._go_on()

    def finish(self) -> None:
        checker, folder, self.checker, self.folder = self.checker, self.folder, None, None
        if checker and folder and checker.answers:
            self._batch.add_check(folder, checker)
        if checker and not folder:
            self._view.go_to_overview()

    def update(self, id_: str, prediction: Prediction | None) -> None:
        annotated, self._prediction = self._annotations.image, prediction
        subject = id_, annotated and (annotated.key, annotated.regions_key), self._areas.relative_to
        if subject != self._subject and self.folder is None:
            self.finish()
            self.cancel()
        self._subject, record = subject, None if self.asking else self.record
        self.estimate.keep_for(id(record))
        if record and record.answers:
            checker = SpotChecker(record)
            self.estimate.follow(
                id(record), lambda _: Estimate(checker.table(), checker.warnings())
            )

    def _ask(self, checker: SpotChecker, folder: Any) -> None:
        self.checker, self.folder = checker, folder
        self.goal = (len(checker.answers) // USUAL_ANSWERS + 1) * USUAL_ANSWERS
        if self._annotations.image:  # a drag is for looking, and one key too many does no harm
            self._view.choose_tool("pan")
        self._go_on(zoom=True)

    def _go_on(self, zoom: bool = False) -> None:
        checker: Any = self.checker
        annotated, question, folder = self._annotations.image, checker.question, self.folder
        if annotated and not folder and (checker.answers or not zoom):
            self._annotations.change_image(
                check=checker.record, checked_regions=annotated.regions_key
            )
        if question is None or len(checker.answers) >= self.goal:
            self.finish()
        elif folder:
            self.surroundings.request(question, lambda _: of_folder.surroundings(folder, question))
        else:  # after the first, the zoom is the user's
            self._view.go_to(question.place, "pixel to check", _PIXELS_ACROSS if zoom else None)
        self.changed.emit()
