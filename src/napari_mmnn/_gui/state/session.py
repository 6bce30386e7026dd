"""The annotations, the settings, and the model that is kept in step with them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal

from psygnal import Signal

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.lane import Job, Lane, Post
from napari_mmnn._model.model import Model
from napari_mmnn._project.project import ClassStyle, Project, Sheet
from napari_mmnn._training.fit import train
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import used_settings

# Cyan first, as in the paper; no red, which is the counter-prototypes'.
PALETTE = ("#00ffff", "#ffd92f", "#e06bff", "#6fe04a", "#ff9a3d", "#5c8dff", "#ffb3d1", "#c9b27c")
Origin = Literal["fitted", "stopped", "opened", "preview"]


def default_style(class_id: int) -> ClassStyle:
    return ClassStyle(name=f"class {class_id}", colour=PALETTE[(class_id - 1) % len(PALETTE)])


class Session:
    """`project.model` is what is on show: the fitted model with names, objects and threshold.

    `problem` is why the annotations give no model; `notice` is the outcome of the last action.
    """

    changed = Signal()
    model_changed = Signal()
    outdated = Signal()
    curve_changed = Signal()

    def __init__(self, post: Post) -> None:
        self.project = Project(classes={1: default_style(1)})
        self.active_class = 1
        self.live = True
        self.problem = self.notice = ""
        self.notice_is_error = False
        self.origin: Origin = "fitted"
        self.curves: list[list[float]] = []
        self.lane = Lane(post)
        self.lane.failed.connect(self._fit_failed)
        self.lane.stopped.connect(self.changed.emit)
        self._base: Model | None = None
        self._before_preview: tuple[Model | None, Origin] = (None, "fitted")
        self.blocked = ""
        self._styles: dict[int, ClassStyle] = {}  # so that undo brings a class back with its name
        self._set_aside = self.project, dict(self._styles), self.active_class
        self._model_key = self._wanted_key = self._key()

    @property
    def model(self) -> Model | None:
        return self.project.model

    @property
    def out_of_date(self) -> bool:
        return self._model_key != self._key() or bool(self.blocked)

    def snapshot(self) -> Project:
        """It names the classes of images that are not in use too."""
        classes = self._styles | dict(self.project.classes)
        return replace(self.project, classes=classes, current=not self.out_of_date)

    def notify(self, text: str, error: bool = False) -> None:
        self.notice, self.notice_is_error = text, error
        self.changed.emit()

    def set_sheets(self, sheets: Sequence[Sheet], painted: set[int], blocked: str) -> None:
        """`painted` holds the gold standards' classes; `blocked` says why a layer is unreadable."""
        used = {k for sheet in sheets if sheet.used for k in sheet.classes.tolist()} | painted
        if self.model and self.origin == "opened":
            used |= set(self.model.classes)
        ids = sorted((used | {self.active_class}) - {0})
        self._styles |= self.project.classes
        classes = {k: self._styles.get(k) or default_style(k) for k in ids}
        if bool(blocked) != bool(self.blocked):
            self._wanted_key = None
        self.blocked = blocked
        self.update(sheets=tuple(sheets), classes=classes)

    def update(self, **values: Any) -> None:
        """Change fields of the project, and bring the model up to date."""
        before, self.project = self.project, replace(self.project, **values)
        if self._key() != self._wanted_key:
            self._wanted_key = self._key()
            self.problem = self.notice = ""
            self.lane.cancel()
            if not self.out_of_date:  # back to what the model was made from
                self._show()
            elif self.live or not self.project.annotated:
                self.outdated.emit()
                self.fit()
        elif _finish_key(before) != _finish_key(self.project):
            self._show()
        self.problem = self.blocked or self.problem
        self.changed.emit()

    def change_settings(self, **values: Any) -> None:
        settings = self.project.settings
        if values.get("preset", settings.preset) != settings.preset:
            values = {"threshold": None, "weights": {}} | values  # both belong to one network
        try:
            self.update(settings=settings.changed(**values))
        except MmnnError as error:
            self.notify(str(error), error=True)

    def choose_class(self, class_id: int) -> None:
        self.active_class = class_id
        self.style_class(class_id)

    def style_class(self, class_id: int, **values: str) -> None:
        style = (self.project.classes.get(class_id) or default_style(class_id)).changed(**values)
        self.update(classes=dict(sorted({**self.project.classes, class_id: style}.items())))

    def enter_sample(self) -> None:
        """A sample brings its own classes and settings; the user's wait until it is left."""
        self._set_aside = self.project, self._styles, self.active_class
        self._styles, self.active_class = {}, 1
        self.project = replace(self.project, classes={1: default_style(1)})

    def leave_sample(self) -> None:
        own, self._styles, self.active_class = self._set_aside
        self.project = replace(own, sheets=self.project.sheets, model=self.project.model)

    def set_live(self, live: bool) -> None:
        self.live = live
        if live and self.out_of_date:
            self.fit()
        self.changed.emit()

    def fit(self) -> None:
        project, key = self.project, self._key()
        self.problem, self.notice = self.blocked, ""
        if not project.annotated and not self.blocked:
            self._land(None, key, "fitted")
        if not project.annotated or self.blocked:
            return
        curves: list[list[float]] = []

        def work(job: Job) -> tuple[Model, bool]:
            def record(start: int, accuracy: float) -> None:
                curves.extend([] for _ in range(start + 1 - len(curves)))
                curves[start].append(accuracy)
                job.post(self.curve_changed.emit)

            settings = project.settings.changed(threshold=None)
            return train(
                project.examples(), settings, Monitor(job.progress, record), keep=True
            ), job.stopped

        self.curves = curves
        self.lane.submit(
            "Training",
            work,
            lambda made: self._land(made[0], key, "stopped" if made[1] else "fitted"),
        )

    def open_model(self, model: Model) -> None:
        """It stays until the annotations or the settings change."""
        self.lane.cancel()
        spec = model.spec
        named = {
            k: default_style(k).changed(name=spec.class_name(k)[:200]) for k in model.classes[1:]
        }
        settings = self.project.settings.changed(threshold=None)
        self.project = replace(
            self.project,
            classes={**self.project.classes, **named},
            objects=spec.objects,
            settings=settings,
        )
        self._land(model, self._key(), "opened")

    def resume(self, saved: Project, origin: Origin = "fitted") -> None:
        """Take on a project whose sheets are already in place."""
        self.lane.cancel()
        self._styles |= saved.classes
        classes = {k: saved.classes.get(k, style) for k, style in self.project.classes.items()}
        if saved.model:
            classes |= {k: v for k, v in saved.classes.items() if k in saved.model.classes}
        self.project = replace(saved, sheets=self.project.sheets, classes=classes)
        current = saved.current and saved.model is not None
        self._land(saved.model, self._key() if current else None, origin)
        if not current and self.live:
            self.fit()

    def preview(self, model: Model | None) -> None:
        """Show other weights; None goes back to the model that they were varied from."""
        if self.origin != "preview":
            self._before_preview = self._base, self.origin
        self._base, self.origin = (model, "preview") if model else self._before_preview
        self.project = replace(self.project, settings=self.project.settings.changed(threshold=None))
        self._show()
        self.changed.emit()

    @property
    def unvaried_model(self) -> Model | None:
        """As fitted or opened: before any preview, threshold or names."""
        return self._before_preview[0] if self.origin == "preview" else self._base

    def _land(self, model: Model | None, key: Hashable, origin: Origin) -> None:
        self._base, self._model_key, self._wanted_key, self.origin = model, key, self._key(), origin
        self.problem = self.blocked
        self.curves = [run.accuracy.tolist() for run in model.trajectories] if model else []
        self._show()
        self.curve_changed.emit()
        self.changed.emit()

    def _show(self) -> None:
        try:
            model = self._base and self.project.finished(self._base)
        except MmnnError:  # a threshold that was chosen for another kind of output
            self.project = replace(
                self.project, settings=self.project.settings.changed(threshold=None)
            )
            model = self._base and self.project.finished(self._base)
        self.project = replace(self.project, model=model)
        self.model_changed.emit()

    def _fit_failed(self, message: str) -> None:
        self._land(None, None, "fitted")
        self.problem = message
        self.changed.emit()

    def _key(self) -> Hashable:
        project = self.project
        sheets = tuple(sheet.key for sheet in project.annotated)
        painted = any(sheet.paint is not None for sheet in project.annotated)
        settings = used_settings(project.settings).model_dump_json(exclude={"threshold"})
        return (sheets, settings, painted and project.unpainted) if sheets else ()


def _finish_key(project: Project) -> tuple[object, ...]:
    known = project.model.classes if project.model else ()
    return project.settings.threshold, project.objects, [project.classes.get(k) for k in known]
