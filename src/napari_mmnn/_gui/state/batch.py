"""Running the model over a folder, and what came of it."""

import re
from pathlib import Path
from typing import Any

from napari_mmnn._batch.folder import Folder, read_folder
from napari_mmnn._batch.options import ImageWork, Options
from napari_mmnn._batch.run import Run, run_folder, summary
from napari_mmnn._batch.spot_check import save_check
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.jobs import Job, Post, Worker
from napari_mmnn._gui.state.status import Status
from napari_mmnn._gui.state.training import Training


class Batch(Worker):
    """`source` and `target` are as typed. `folder` has the results, the most doubtful first."""

    def __init__(
        self, annotations: Annotations, training: Training, status: Status, post: Post
    ) -> None:
        super().__init__(post, "Batch")
        self._annotations, self._training, self._status = annotations, training, status
        self.source = self.target = self.log = ""
        self.options = Options()
        self.folder: Folder | None = None

    def choose_folders(self, source: str | None = None, target: str | None = None) -> None:
        self.source = self.source if source is None else source.strip()
        self.target = self.target if target is None else target.strip()
        if source and not self.target and Path(self.source).is_dir():
            self.target = f"{Path(self.source).resolve()}-results"
        self.changed.emit()

    def change_options(self, **values: Any) -> None:
        self.options = self.options.changed(**values)
        self.changed.emit()

    def run(self) -> None:
        """Results that this dock has just made are replaced, since running again asks for that."""
        model, project, options = self._training.model, self._annotations.to_save(), self.options
        if model is None:
            raise MmnnError("There is no model yet: click on an object, or open one.")
        source, target = (Path(text).expanduser() for text in (self.source, self.target))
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

        self.log = ""
        self.submit(run, self._land)

    @property
    def is_again(self) -> bool:
        return bool(
            self.folder and self.folder.path.resolve() == Path(self.target).expanduser().resolve()
        )

    def show_results(self) -> None:
        """Of an earlier run."""
        target = Path(self.target).expanduser()
        self.submit(lambda _: read_folder(target), lambda folder: setattr(self, "folder", folder))

    def add_check(self, checker: Any) -> None:
        def land(folder: Folder) -> None:
            self.folder, rows = folder, checker.pooled().query("`class` > 0")
            self._status.notify(
                "The spot check is in the report. "
                + " ".join(
                    f"{name}: {100 * share:.1f} % ({100 * low:.1f} to {100 * high:.1f})."
                    for name, share, low, high in rows[
                        ["class name", "fraction", "low", "high"]
                    ].to_numpy()[:3]
                )
            )

        if folder := self.folder:
            self.submit(lambda _: save_check(folder, checker), land)

    def _land(self, run: Run) -> None:
        failed = [outcome.line for outcome in run.outcomes if outcome.status == "failed"]
        text = "\n".join([summary(run), *failed[:20]])
        self.folder, self.log = (
            run.folder or self.folder,
            re.sub(r"--(overwrite|resume|axes)\b", r"'\1' under Options", text),
        )
        doubtful, done = (
            len(run.folder.doubtful) if run.folder else 0,
            len(run.outcomes) - len(failed),
        )
        counts = f"Batch: {done} image(s) done, {len(failed)} failed, {doubtful} doubtful."
        self._status.notify(counts if run.folder else self.log, bool(doubtful) or not run.succeeded)
