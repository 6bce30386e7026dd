"""The count check, of the image on show or of a batch's folder: one frame after another."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from napari_mmnn._analysis.count_check import census_of, counting_rule, fitted_to, labels_of
from napari_mmnn._analysis.marked_objects import improved_by_marks
from napari_mmnn._areas.regions import as_regions
from napari_mmnn._batch import count_check as of_folder
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._checks.frames.census import new_record
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.record import MAX_FRAMES, USUAL_FRAMES, CountRecord, Label, Mark
from napari_mmnn._checks.frames.sentences import count_sentences
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.batch import Batch
from napari_mmnn._gui.state.counting import Counting
from napari_mmnn._gui.state.jobs import Computed, Job, Post, Worker
from napari_mmnn._gui.state.status import Status
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.view import View
from napari_mmnn._inspection.frame_picture import FrameReader
from napari_mmnn._inspection.marking import Marking
from napari_mmnn._model.spec import ModelSpec

if TYPE_CHECKING:
    import pandas as pd

_NO_GAIN = "No other settings match your marks better, so the model stays as it is."
_IMPROVED = "The object settings now match your marks better. The checked count stays valid."


class CheckedCount(NamedTuple):
    """`table` has a row for each region and time point, and `sentences` sum it up."""

    table: "pd.DataFrame"
    sentences: list[str]
    warnings: list[str]


class Session(NamedTuple):
    """A check that is asking. `folder` is None for the image on show."""

    checker: CountChecker
    reader: FrameReader
    marking: Marking
    folder: Folder | None


class CountCheck(Worker):
    """`record` is the check of the image on show, if it is of the objects that are counted now."""

    def __init__(
        self,
        annotations: Annotations,
        training: Training,
        counting: Counting,
        batch: Batch,
        status: Status,
        view: View,
        post: Post,
    ) -> None:
        super().__init__(post, "Checking the count")
        self._annotations = annotations
        self._training = training
        self._counting = counting
        self._batch = batch
        self._status = status
        self._view = view
        self.estimate = Computed[CheckedCount](post, "Estimating")
        self.reading = Worker(post, "Reading the image")
        self.session: Session | None = None
        self.record: CountRecord | None = None
        self._subject: object = None

    @property
    def asking(self) -> bool:
        return self.session is not None

    def start(self, afresh: bool = False) -> None:
        """It carries on from the answers so far, unless `afresh`."""
        annotated = self._annotations.image
        counted = self._counting.value
        if not (annotated and counted):
            return
        self.finish()
        earlier = None if afresh else self.record
        seed = annotated.count_check.seed + 1 if annotated.count_check else 0
        labels = self._labels()
        rule = counting_rule(self._counting.settings)

        def prepare(_: Job) -> Session:
            regions = as_regions(annotated.measured_in, annotated.image)
            record = earlier or new_record(
                [census_of(counted.table, annotated.image, regions, labels)], labels, seed, rule
            )
            checker = CountChecker(record, lambda _: regions)
            reader = FrameReader(checker, lambda _: annotated.image, annotated.colours)
            return Session(checker, reader, Marking(checker), None)

        self.submit(prepare, self._begin)

    def start_on_folder(self) -> None:
        self.finish()
        folder = self._batch.folder
        if folder is None:
            return

        def prepare(job: Job) -> Session:
            checker = of_folder.check_folder(folder, progress=job.progress)
            return Session(
                checker, of_folder.frame_reader(folder, checker), Marking(checker), folder
            )

        self.submit(prepare, self._begin)

    def key_actions(self) -> dict[str, Callable[[], None]]:
        """What each key does while a frame is open."""
        if self.session is None:
            return {}
        looking = {key: partial(self.edit, do) for key, do in self.session.marking.keys().items()}
        return looking | {" ": self.next_frame, "\r": self.next_frame, "?": self.skip_frame}

    def edit(self, change: Callable[[], object]) -> None:
        """Change the marks, or how the frame is shown."""
        change()
        self.changed.emit()

    def next_frame(self) -> None:
        if self.session:
            self._answer(self.session.marking.marks)

    def skip_frame(self) -> None:
        self._answer(None)

    def take_back(self) -> None:
        """Open the last frame again, with its marks."""
        if self.session and (answers := self.session.checker.record.answers):
            self.session.checker.take_back()
            self._keep(self.session)
            self._go_on(self.session, answers[-1].marks or ())

    def finish(self) -> None:
        session = self.session
        self.session = None
        self.reading.cancel()
        if session and session.folder and session.checker.answered:
            self._batch.add_check(session.folder, session.checker)
        if session:
            self.changed.emit()

    def improve_model(self) -> None:
        """Take the object settings that match the marks best."""
        annotated = self._annotations.image
        model = self._training.model
        record = self.record
        if not (annotated and model and record):
            return
        before = self._counting.settings.model_dump()

        def adopt(spec: ModelSpec) -> None:
            after = spec.objects.model_dump() if spec.objects else before
            changes = {name: value for name, value in after.items() if value != before[name]}
            if changes:
                self._counting.change_settings(**changes)
                self._annotations.change(learned_frames=len(record.counted))
            self._status.notify(_IMPROVED if changes else _NO_GAIN)

        self.submit(
            lambda job: improved_by_marks(
                model.spec, record, lambda _: annotated.image, job.progress
            ),
            adopt,
        )

    def update(self, image_id: str) -> None:
        annotated = self._annotations.image
        subject = image_id, annotated and (annotated.key, annotated.regions_key)
        if subject != self._subject and not (self.session and self.session.folder):
            self.finish()
            self.cancel()
        self._subject = subject

        self.record = None
        if annotated and (saved := annotated.current_count_check):
            rule = counting_rule(self._counting.settings)
            self.record = fitted_to(saved, self._labels() or saved.labels, rule)
        record = None if self.asking else self.record
        key = record and (record.seed, record.answered_marks, record.labels, subject)
        self.estimate.keep_for(key)
        if record and record.counted:
            self.estimate.follow(key, lambda _: _checked_count(CountChecker(record)))

    def _labels(self) -> list[Label]:
        """Empty until the objects are counted."""
        counted = self._counting.value
        if counted is None:
            return []
        classes = counted.counts.drop_duplicates("class").to_dict("records")
        return labels_of(classes, counted.classes)

    def _begin(self, session: Session) -> None:
        checker = session.checker
        checker.aim_for(min((checker.answered // USUAL_FRAMES + 1) * USUAL_FRAMES, MAX_FRAMES))
        if checker.question is None:
            self._status.notify("The count check is complete: there is no frame left to ask about.")
            return
        self.session = session
        if self._annotations.image:  # so that a click after the last frame changes nothing
            self._view.choose_tool("pan")
        self._go_on(session)

    def _answer(self, marks: list[Mark] | None) -> None:
        # A frame that is still being read cannot have been looked at.
        if self.session and self.session.marking.picture:
            self.session.checker.mark(marks)
            self._keep(self.session)
            self._go_on(self.session)

    def _keep(self, session: Session) -> None:
        annotated = self._annotations.image
        if annotated and not session.folder:
            self._annotations.change_image(
                count_check=session.checker.record, counted_regions=annotated.regions_key
            )

    def _go_on(self, session: Session, marks: Sequence[Mark] = ()) -> None:
        checker = session.checker
        frame = checker.question if checker.answered < checker.record.goal else None
        if frame is None:
            self.finish()
            return
        session.marking.hide()
        self.reading.submit(
            lambda _: session.reader.read(frame),
            lambda picture: session.marking.show(picture, marks),
        )
        self.changed.emit()


def _checked_count(checker: CountChecker) -> CheckedCount:
    sentences = count_sentences(checker.pooled())
    if len({total.t for total in checker.record.totals}) > 1:
        sentences.insert(0, "All time points together:")
    return CheckedCount(checker.table(), sentences, checker.warnings())
