"""Running the model over a folder, and what came of it."""

import os
import re
from pathlib import Path
from typing import Any

from napari_mmnn._api.model import Model
from napari_mmnn._batch.options import ImageWork, Options
from napari_mmnn._batch.run.batch import Run, run_folder, summary
from napari_mmnn._batch.spot_check import improved_model, save_check
from napari_mmnn._batch.store.folder import Folder, read_folder
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.headlines import fraction_lines
from napari_mmnn._gui.state.jobs import Job, Post, Worker
from napari_mmnn._gui.state.status import Status
from napari_mmnn._gui.state.training import Training
from napari_mmnn._paths import typed_path


class Batch(Worker):
    """`source` and `target` are as typed. `folder` has the results, the most doubtful first."""

    def __init__(
        self, annotations: Annotations, training: Training, status: Status, post: Post
    ) -> None:
        super().__init__(post, "Batch")
        self._annotations, self._training, self._status = annotations, training, status
        self.source = self.target = self.log = self._suggested = ""
        self.options = Options()
        self.folder: Folder | None = None
        self.checked: Any = None  # the spot check that was just made of `folder`

    def choose_folders(self, source: str | None = None, target: str | None = None) -> None:
        """The target follows the source until the user gives one of their own."""
        if source is not None:
            self.source, place = source.strip(), typed_path(source.strip())
            if self.target == self._suggested:
                named = self.source and os.path.isdir(place) and place.resolve().name  # noqa: PTH112
                self.target = self._suggested = f"{place.resolve()}-results" if named else ""
        self.target = self.target if target is None else target.strip()
        self.changed.emit()

    def change_options(self, **values: Any) -> None:
        self.options = self.options.changed(**values)
        self.changed.emit()

    def run(self) -> None:
        """Results that this dock has just made are replaced, since running again asks for that."""
        model, project, options = self._training.model, self._annotations.to_save(), self.options
        if model is None:
            raise MmnnError("There is no model yet: click on an object, or open one.")
        source, target = typed_path(self.source), typed_path(self.target)
        if self.is_again and options.existing == "stop":
            options = options.changed(existing="overwrite")
        reference = [
            model.spec.class_name(k) if k == 0 else str(k)
            for k in project.relative_to
            if k in model.classes
        ]
        options = options.changed(relative_to=",".join(reference) or None)
        work = {place: ImageWork(**fields) for place, fields in project.work().items()}

        def run(job: Job) -> Run:
            return run_folder(
                model.spec,
                [str(source)],
                target,
                options,
                work,
                lambda done, total, _: job.progress(done, total),
            )

        self.log, self.checked = "", None
        self.submit(run, self._land)

    @property
    def is_again(self) -> bool:
        return bool(self.folder and self.folder.path.resolve() == typed_path(self.target).resolve())

    def show_results(self) -> None:
        """Of an earlier run."""
        target, self.log, self.checked = typed_path(self.target), "", None
        self.submit(lambda _: read_folder(target), lambda folder: setattr(self, "folder", folder))

    def add_check(self, checker: Any) -> None:
        def land(folder: Folder) -> None:
            self.folder, self.checked = folder, checker
            lines = fraction_lines(checker.pooled())
            self.log = "\n".join(["All images together:", *lines, *checker.warnings()])
            self._status.notify("The spot check is in the report, and in spot-check.csv.")

        if folder := self.folder:
            self.submit(lambda _: save_check(folder, checker), land)

    def save_improved(self, path: Path) -> None:
        folder: Any = self.folder
        checker = self.checked
        self.submit(
            lambda _: Model(improved_model(folder, checker)).save(path),
            lambda _: self._status.notify(f"Saved {path.name}: open it, and run the batch again."),
        )

    def _land(self, run: Run) -> None:
        failed = [outcome.line for outcome in run.outcomes if outcome.status == "failed"]
        text = "\n".join([summary(run), *failed[:20]])
        self.folder = run.folder or self.folder
        self.log = re.sub(r"--(overwrite|resume|axes)\b", r"'\1' under Options", text)
        doubtful = len(run.folder.doubtful) if run.folder else 0
        done = len(run.outcomes) - len(failed)
        counts = f"Batch: {done} image(s) done, {len(failed)} failed, {doubtful} doubtful."
        self._status.notify(counts if run.folder else self.log, bool(doubtful) or not run.succeeded)
