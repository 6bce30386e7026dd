"""The spot check, of the image on show or of a batch's folder: one question after another."""

from collections.abc import Callable
from functools import partial

import numpy as np

from napari_mmnn._analysis.areas import class_names
from napari_mmnn._analysis.spot_check import Subject, start_check
from napari_mmnn._batch import spot_check as of_folder
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._checks.pixels.record import USUAL_ANSWERS, CheckRecord
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.areas import Areas, Measured
from napari_mmnn._gui.state.batch import Batch
from napari_mmnn._gui.state.jobs import Computed, Job, Post, Worker
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.view import View

_PIXELS_ACROSS = 128
_DIGITS = 10


class SpotCheck(Worker):
    """`checker` is there while it is `asking`. It pauses once there are `goal` answers.

    `folder` is None for a check of the image on show.
    """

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
        self._annotations = annotations
        self._training = training
        self._areas = areas
        self._batch = batch
        self._view = view
        self.estimate = Computed[Measured](post, "Estimating")
        self.surroundings = Computed[np.ndarray](post, "Reading the image")
        self.checker: SpotChecker | None = None
        self.folder: Folder | None = None
        self.goal = USUAL_ANSWERS
        self._subject: object = None
        self._prediction: Prediction | None = None

    @property
    def asking(self) -> bool:
        return self.checker is not None

    @property
    def record(self) -> CheckRecord | None:
        """That of the image on show, unless it is about other regions or another reference."""
        annotated = self._annotations.image
        record = annotated.current_spot_check if annotated else None
        return record if record and record.reference == self._areas.relative_to else None

    def keys(self) -> dict[str, int | None]:
        """The answer that each key gives."""
        class_ids = list(self.checker.names if self.checker else ())[:_DIGITS]
        return {str(digit): class_id for digit, class_id in enumerate(class_ids)} | {" ": None}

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
            self._begin(None, SpotChecker(self.record.renamed(class_names(model.spec))))
            return
        reference = self._areas.relative_to or None
        seed = annotated.check.seed + 1 if annotated.check else 0

        def sample(job: Job) -> SpotChecker:
            labels = None
            if annotated.corrections:
                labels = annotated.corrections.on_labels(prediction.labels, annotated.image)
            subject = Subject(
                annotated.image, annotated.measured_in, labels, predictor=prediction.predictor
            )
            return start_check(
                model.spec, [subject], relative_to=reference, seed=seed, progress=job.progress
            )

        self.submit(sample, partial(self._begin, None))

    def start_on_folder(self) -> None:
        self.finish()
        if folder := self._batch.folder:
            self.submit(
                lambda job: of_folder.check_folder(folder, progress=job.progress),
                partial(self._begin, folder),
            )

    def answer(self, class_id: int | None) -> None:
        # A picture that is still being read cannot have been looked at.
        if self.checker and (self.folder is None or self.surroundings.value is not None):
            self.checker.answer(class_id)
            self._keep(self.checker)
            self._go_on(self.checker)

    def take_back(self) -> None:
        if self.checker:
            self.checker.take_back()
            self._keep(self.checker)
            self._go_on(self.checker)

    def finish(self) -> None:
        checker = self.checker
        folder = self.folder
        self.checker = None
        self.folder = None
        if checker and folder and checker.answered:
            self._batch.add_check(folder, checker)
        if checker and not folder:
            self._view.go_to_overview()

    def update(self, image_id: str, prediction: Prediction | None) -> None:
        self._prediction = prediction
        annotated = self._annotations.image
        image_key = annotated and (annotated.key, annotated.regions_key)
        subject = image_id, image_key, self._areas.relative_to
        if subject != self._subject and self.folder is None:
            self.finish()
            self.cancel()
        self._subject = subject

        record = None if self.asking else self.record
        model = self._training.model
        names = class_names(model.spec) if model else {}
        key = record and (subject, record.seed, record.answers, tuple(names.items()))
        self.estimate.keep_for(key)
        if record and record.answers:
            self.estimate.follow(key, lambda _: _estimated(record.renamed(names)))

    def _begin(self, folder: Folder | None, checker: SpotChecker) -> None:
        self.checker = checker
        self.folder = folder
        self.goal = (checker.answered // USUAL_ANSWERS + 1) * USUAL_ANSWERS
        if self._annotations.image:  # a drag is for looking, and one key too many does no harm
            self._view.choose_tool("pan")
        self._go_on(checker, _PIXELS_ACROSS)  # after the first pixel, the zoom is the user's

    def _keep(self, checker: SpotChecker) -> None:
        annotated = self._annotations.image
        if annotated and not self.folder:
            self._annotations.change_image(
                check=checker.record, checked_regions=annotated.regions_key
            )

    def _go_on(self, checker: SpotChecker, pixels_across: int | None = None) -> None:
        question = checker.question
        folder = self.folder
        if question is None or checker.answered >= self.goal:
            self.finish()
        elif folder:
            self.surroundings.request(question, lambda _: of_folder.surroundings(folder, question))
        else:
            self._view.go_to(question.place, "pixel to check", pixels_across)
        self.changed.emit()


def _estimated(record: CheckRecord) -> Measured:
    checker = SpotChecker(record)
    return Measured(checker.table(), checker.warnings())
