"""Running the model over a folder, and what came of it."""

import os
import re
import time
from functools import partial
from pathlib import Path
from typing import Any

from napari_mmnn._api.model import Model
from napari_mmnn._batch.folder_checks import AnyChecker, improved_model, result_lines, save_check
from napari_mmnn._batch.options import ImageWork, Options
from napari_mmnn._batch.plan.preview import Preview, preview
from napari_mmnn._batch.run.batch import Author, run_folder
from napari_mmnn._batch.run.outcomes import Run, summary
from napari_mmnn._batch.store.folder import Folder, read_folder
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.jobs import Computed, Job, Post, Worker
from napari_mmnn._gui.state.status import Status
from napari_mmnn._gui.state.training import Training
from napari_mmnn._paths import typed_path

_MOST_FAILURES_SHOWN = 20
_MOST_CHECKED_LINES = 9
# The search of a folder waits for a pause in the typing, or it would start at the drive's root.
_TYPING_PAUSE_SECONDS = 0.4
_POLLS_IN_PAUSE = 8
_OTHER_RESULTS = (
    "they are another project's, or were edited. Choose another 'To' folder, or --overwrite."
)


class _NeedsApproval(Exception):
    """The run would replace results, and the user has not been told. Its text is the question."""


class Batch(Worker):
    """The batch of the dock.

    `source` and `target` are as typed. `folder` has this project's results, the most doubtful
    first. `preview` has the images that a run would take. `question` waits for an answer
    before results are replaced.
    """

    def __init__(
        self, annotations: Annotations, training: Training, status: Status, post: Post
    ) -> None:
        super().__init__(post, "Batch")
        self._annotations = annotations
        self._training = training
        self._status = status
        self.source = ""
        self.target = ""
        self.plate_map = ""
        self.preview: Computed[Preview] = Computed(post, "Listing the images")
        self._suggested = ""
        self._previewed: object = None
        self._names_are_typed = False
        self._design_is_chosen = False
        self.options = Options()
        self.log = ""
        self.question = ""
        self.folder: Folder | None = None
        self.checked: AnyChecker | None = None  # the check that was just made of `folder`
        self._project = annotations.project.id

    def update(self) -> None:
        project = self._annotations.project
        if project.id != self._project:
            # Results, conditions and the permission to overwrite belong to one project.
            self._project = project.id
            self.folder = None
            self._clear_messages()
            self.options = self.options.changed(existing="stop", metadata=None, group_by=None)
            self.plate_map = ""
            self._design_is_chosen = False
        if not self._names_are_typed:
            patterns = (source.names for image in project.images for source in image.sources)
            if (names := next(filter(None, patterns), None)) != self.options.names:
                self.options = self.options.changed(names=names)
        self._update_preview()

    def choose_names(self, pattern: str) -> None:
        """Until the user gives a pattern, it is the one that joined the project's images."""
        self._names_are_typed = True
        self.change_options(names=pattern.strip() or None)

    def use_proposal(self) -> None:
        if self.preview.value and self.preview.value.proposed:
            self.choose_names(self.preview.value.proposed)

    def choose_plate_map(self, text: str) -> None:
        self.plate_map = text.strip()
        self._design_is_chosen = True
        self.change_options(metadata=typed_path(self.plate_map) if self.plate_map else None)

    @property
    def grouping(self) -> tuple[str, ...]:
        """The columns that make the groups."""
        if self.options.group_by is not None:
            return self.options.group_by
        return self.preview.value.described.group_by if self.preview.value else ()

    def group_by(self, column: str, is_used: bool) -> None:
        others = [name for name in self.grouping if name != column]
        self.change_options(group_by=[*others, column] if is_used else others)

    def choose_folders(self, source: str | None = None, target: str | None = None) -> None:
        """The target follows the source until the user gives one of their own."""
        if source is not None:
            self.source, place = source.strip(), typed_path(source.strip())
            if self.target == self._suggested:
                named = self.source and os.path.isdir(place) and place.resolve().name  # noqa: PTH112
                self.target = self._suggested = f"{place.resolve()}-results" if named else ""
        self.target = self.target if target is None else target.strip()
        self.question = ""
        self.changed.emit()

    def change_options(self, **values: Any) -> None:
        self.options = self.options.changed(**values)
        self.question = ""
        self.changed.emit()

    def run(self, approved: bool = False) -> None:
        """Bring this project's results up to date. Nothing is replaced unannounced.

        `approved` says that the user has agreed to `question`.
        """
        model = self._training.model
        if model is None:
            raise MmnnError("There is no model yet: click on an object, or open one.")
        project = self._annotations.to_save()
        source = typed_path(self.source)
        target = typed_path(self.target)
        options = self.options.changed(relative_to=project.reference_classes(model))
        work = {place: ImageWork(**fields) for place, fields in project.work().items()}
        is_announced = bool(self.replacement_notice) or options.existing != "stop"

        def approve(of_project: int, of_others: int) -> None:
            if not approved and (of_others or (of_project and not is_announced)):
                raise _NeedsApproval(_question(target, of_project, of_others))

        def run(job: Job) -> Run | str:
            def progress(done: float, total: int, _title: str) -> None:
                job.progress(done, total)

            author = Author(project.id, approve, keeps_design=not self._design_is_chosen)
            try:
                return run_folder(
                    model.spec, [str(source)], target, options, work, progress, author=author
                )
            except _NeedsApproval as question:
                return str(question)

        self._clear_messages()
        self.submit(run, partial(self._land, project.id))

    def dismiss(self) -> None:
        self.question = ""
        self.changed.emit()

    @property
    def replacement_notice(self) -> str:
        """What another run would replace, as far as the listed results tell."""
        folder = self.folder
        if not folder or self.job or folder.path.resolve() != typed_path(self.target).resolve():
            return ""
        if not any(result.record.project == self._project for result in folder.results):
            return ""
        return "A new run replaces this project's results in the 'To' folder."

    def show_results(self) -> None:
        """Of an earlier run."""
        target = typed_path(self.target)
        project = self._project
        self._clear_messages()
        self.submit(
            lambda _: read_folder(target, project), lambda folder: setattr(self, "folder", folder)
        )

    def add_check(self, folder: Folder, checker: AnyChecker) -> None:
        def land(saved: tuple[Folder, list[str]]) -> None:
            self.folder, lines = saved
            self.checked = checker
            self.log = "\n".join(["All images together:", *lines])
            table = self.folder.files[f"{checker.kind}.csv"].name
            name = checker.kind.replace("-", " ")
            self._status.notify(f"The {name} is in the report, and in {table}.")

        def save(_: Job) -> tuple[Folder, list[str]]:
            return save_check(folder, checker), result_lines(folder, checker, _MOST_CHECKED_LINES)

        self.submit(save, land)

    def save_improved(self, path: Path) -> None:
        folder = self.folder
        checker = self.checked
        if folder and checker:
            self.submit(
                lambda _: Model(improved_model(folder, checker)).save(path),
                lambda _: self._status.notify(
                    f"Saved {path.name}: open it, and run the batch again."
                ),
            )

    def _update_preview(self) -> None:
        if not self.source:
            self._previewed = None
            self.preview.keep_for(None)
            return
        source = str(typed_path(self.source))
        options = self.options

        def search(job: Job) -> Preview:
            checkpoint = partial(job.progress, 0, 1)
            for _ in range(_POLLS_IN_PAUSE):
                time.sleep(_TYPING_PAUSE_SECONDS / _POLLS_IN_PAUSE)
                checkpoint()
            return preview(source, options, checkpoint)

        key = source, options, _modified(options.metadata)
        if key != self._previewed:
            self._previewed = key
            self.preview.request(key, search, keep=True)

    def _clear_messages(self) -> None:
        self.log = ""
        self.question = ""
        self.checked = None

    def _land(self, project: str, run: Run | str) -> None:
        """`run` is a question if the run did not start."""
        if isinstance(run, str):
            self.question = run if project == self._project else ""
            return
        failed = [outcome.line for outcome in run.outcomes if outcome.status == "failed"]
        text = "\n".join(
            [summary(run, existing_advice=_OTHER_RESULTS), *failed[:_MOST_FAILURES_SHOWN]]
        )
        log = re.sub(r"--(overwrite|resume|axes)\b", r"'\1' under Options", text)
        if project == self._project:
            self.folder = run.folder or self.folder
            self.log = log
        if run.folder is None:
            self._status.notify(log, not run.succeeded)
            return
        done = run.count("written") + run.count("skipped")
        doubtful = len(run.folder.doubtful)
        counts = f"Batch: {done} image(s) done, {len(failed)} failed, {doubtful} doubtful."
        if existing := run.count("exists"):
            counts += f" {existing} were not done, because they have other results."
        self._status.notify(counts, bool(doubtful) or not run.succeeded)


def _modified(path: Path | None) -> int | None:
    """The time of a file's last change, so that an edited plate map is read again."""
    try:
        return path.stat().st_mtime_ns if path else None
    except (OSError, ValueError):
        return None


def _question(target: Path, of_project: int, of_others: int) -> str:
    if not of_others:
        return f"Replace this project's earlier results of {of_project} image(s) in {target}?"
    return (
        f"The results of {of_others} image(s) in {target} were made by another project or from "
        "other images, or were edited. Replace them? To keep them, choose another 'To' folder."
    )
