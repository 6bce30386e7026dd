"""The model, kept in step with the annotations."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import psutil
from psygnal import Signal

from napari_mmnn._api.model import Model
from napari_mmnn._errors import MmnnError, collected_warnings
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._gui.state.annotations import CHOSEN_BY_USER, Annotations
from napari_mmnn._gui.state.jobs import Job, Post, Worker
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._project.annotated_image import BACKGROUND_PAINT
from napari_mmnn._project.project import ClassStyle, Origin, Project
from napari_mmnn._training.fit import train
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import used_settings


class _Expected:
    """A model that is fitted once, by the first thread that asks for it."""

    def __init__(self, key: Hashable, fit: Callable[[Monitor], Model]) -> None:
        self.key = key
        self._fit = fit
        self._lock = threading.Lock()
        self.model: Model | None = None

    def __call__(self, monitor: Monitor) -> Model:
        with self._lock:
            self.model = self.model or self._fit(monitor)
            return self.model


class Training:
    """`base` is the model as fitted or opened. `model` is that with names, objects and threshold.

    `preview` has other weights, from a landscape. It is only ever shown, and never measured.
    """

    changed = Signal()
    outdated = Signal()

    def __init__(self, annotations: Annotations, post: Post) -> None:
        self._annotations = annotations
        self.worker = Worker(post, "Training")
        # Room for the features of a few camera frames, so that a click does not filter them again.
        self.cache = FeatureCache(min(2**31, psutil.virtual_memory().total // 8))
        self.live = True
        self._due = False
        self.origin: Origin = "fitted"
        self.base: Model | None = None
        self.model: Model | None = None
        self.preview: Model | None = None
        self.curves: list[list[float]] = []
        self._model_key: Hashable = ()
        self._wanted_key: Hashable = ()
        self._finish_key: object = None
        self._expected: _Expected | None = None
        self._warnings = WeakKeyDictionary[Model, list[str]]()

    @property
    def out_of_date(self) -> bool:
        return self._model_key != self._wanted_key

    @property
    def warnings(self) -> list[str]:
        """Those that the training of the present model gave."""
        return self._warnings.get(self.base, []) if self.base else []

    @property
    def as_fitted(self) -> bool:
        """Whether training on the annotations as they are gives this very model."""
        stopped = self.base is None or self.base.spec.stopped
        return self.origin == "fitted" and not (self.out_of_date or stopped)

    @property
    def labels_key(self) -> Hashable:
        """Changes when the labels of `model` may; its names and objects leave them alone."""
        return self.model and (self.base, self.model.threshold)

    def classes(self) -> dict[int, ClassStyle]:
        return self._annotations.classes(self.base.classes if self.base else ())

    def paint_colours(self) -> dict[int, str]:
        return {k: style.colour for k, style in self.classes().items()} | {BACKGROUND_PAINT: "red"}

    def update(self) -> None:
        if (key := self._key()) != self._wanted_key:
            self._wanted_key = key
            self.preview = None
            self._due = True
            self.worker.cancel()
            self.outdated.emit()
        if self._due and not self.worker.must_wait:
            self._due = False
            if self.out_of_date and (self.live or not key):
                self._start()
        if self.worker.problem:
            self.base = self._model_key = None
        self._finish()

    def fit(self) -> None:
        self._wanted_key = self._key()
        self.outdated.emit()
        self._start()
        self.changed.emit()

    def expect(self, project: Project) -> Callable[[Monitor], Model]:
        """Gives, on any thread, the model that is taken if the project turns out like this."""
        self._expected = _Expected(self._key(project), partial(self._fitted, project))
        return self._expected

    def interrupt(self) -> None:
        """What was being trained is trained again at the next update."""
        self._due |= self.worker.job is not None
        self.worker.cancel()

    def set_live(self, live: bool) -> None:
        self.live = live
        if live and self.out_of_date:
            self._start()
        self.changed.emit()

    def show_preview(self, model: Model | None) -> None:
        self.preview = model
        self.changed.emit()

    def open_model(self, model: Model) -> None:
        """It stays until the annotations or the settings change."""
        spec = model.spec
        annotations = self._annotations
        for class_id in model.classes[1:]:
            annotations.style_class(class_id, name=spec.class_name(class_id)[:200])
        learned = bool(spec.objects and spec.objects.radius)
        annotations.change_settings(threshold=None, objects=learned)
        # So that they outlast the next click.
        objects = spec.objects and spec.objects.model_dump(
            include=CHOSEN_BY_USER if learned else None
        )
        annotations.change(objects=objects, object_classes=spec.object_classes, learned_frames=0)
        self.resume(model, True, "opened")

    def resume(self, model: Model | None, current: bool, origin: Origin) -> None:
        """With `current`, the model belongs to the annotations as they are now."""
        self.worker.cancel()
        self._wanted_key = self._key()
        self._due = True
        self._land(model, self._wanted_key if current and model else None, origin)
        self.changed.emit()

    def _start(self) -> None:
        project = self._annotations.project
        key = self._wanted_key
        if self._annotations.blocked:
            return
        if not project.annotated:
            self._land(None, key, "fitted")
            return
        expected = self._expected
        self._expected = None
        if expected and expected.key != key:
            expected = None
        if expected and expected.model:
            self._land(expected.model, key, "fitted")
            return
        self.curves = curves = list[list[float]]()

        def record(start: int, accuracy: float) -> None:
            curves.extend([] for _ in range(start + 1 - len(curves)))
            curves[start].append(accuracy)

        def work(job: Job) -> Model:
            return (expected or partial(self._fitted, project))(Monitor(job.progress, record))

        self.worker.submit(work, lambda model: self._land(model, key, "fitted"))

    def _fitted(self, project: Project, monitor: Monitor) -> Model:
        settings = project.settings.changed(threshold=None)
        with collected_warnings() as warnings:
            model = train(project.examples(), settings, monitor, keep=True, cache=self.cache)
            model = project.with_answers(model, self.cache)
        self._warnings[model] = list(dict.fromkeys(warnings))
        return model

    def _land(self, model: Model | None, key: Hashable, origin: Origin) -> None:
        self.base = model
        self._model_key = key
        self.origin = origin
        self.preview = None
        self.curves = [run.accuracy.tolist() for run in model.trajectories] if model else []

    def _finish(self) -> None:
        project = replace(self._annotations.project, classes=self.classes())
        names = [project.classes[k].name for k in self.base.classes[1:]] if self.base else []
        key = (
            self.base,
            names,
            project.settings.threshold,
            project.objects,
            project.learned_frames,
            id(project.object_classes),
        )
        if key != self._finish_key:
            self._finish_key = key
            try:
                self.model = self.base and project.finished(self.base)
            except MmnnError:  # a threshold that was chosen for another kind of output
                self.model = self.base
                self._annotations.change_settings(threshold=None)

    def _key(self, project: Project | None = None) -> Hashable:
        project = project or self._annotations.project
        if self._annotations.blocked:
            return self._annotations.blocked
        images = tuple(
            (
                x.key,
                x.annotations_key,
                x.paint is not None and x.holds_classes,
                project.settings.objects and _lessons_key(x.corrections),
            )
            for x in project.annotated
        )
        painted = any(image.paint is not None for image in project.annotated)
        settings = used_settings(project.settings).model_dump_json(exclude={"threshold"})
        answers = tuple(image.answers for image in project.checked)
        return (images, settings, painted and project.unpainted, answers) if images else ()


def _lessons_key(corrections: Corrections) -> Hashable:
    """Changes only with those corrections that the model learns from."""
    outlines = None if corrections.fixed is None else corrections.fixed.digest()
    return outlines, tuple((edit.kind, edit.points) for edit in corrections.lessons)
