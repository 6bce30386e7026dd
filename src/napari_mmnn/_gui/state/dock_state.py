"""All that the docks of one viewer know, and the order in which its parts follow each other."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from psygnal import Signal

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state import maps
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.anticipation import Anticipation
from napari_mmnn._gui.state.areas import Areas
from napari_mmnn._gui.state.batch import Batch
from napari_mmnn._gui.state.counting import Counting
from napari_mmnn._gui.state.display import Display
from napari_mmnn._gui.state.files import Files
from napari_mmnn._gui.state.inspection import Inspection
from napari_mmnn._gui.state.jobs import Post, Worker
from napari_mmnn._gui.state.layer_choices import LayerChoices, Role
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.spot_check import SpotCheck
from napari_mmnn._gui.state.status import Status
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.view import OBJECT_TOOLS, View
from napari_mmnn._gui.state.viewport import is_huge
from napari_mmnn._gui.state.warm_up import warm_up
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._model.inputs import inputs_of, model_input
from napari_mmnn._project.annotated_image import BACKGROUND_PAINT


class DockState:
    """`unsuited` says why the model cannot be applied to the image on show."""

    changed = Signal()

    def __init__(self, post: Post) -> None:
        self.status = status = Status()
        self.layers = layers = LayerChoices()
        self.view = view = View()
        self.annotations = annotations = Annotations(layers)
        self.training = training = Training(annotations, post)
        self.anticipation = Anticipation(annotations, training, view, post)
        self.display = Display(view, post)
        self.inspection = seeing = Inspection(training, annotations, layers, view, status, post)
        self.counting = Counting(annotations, training, view, post)
        self.areas = Areas(annotations, training, post)
        self.batch = Batch(annotations, training, status, post)
        self.check = SpotCheck(annotations, training, self.areas, self.batch, view, post)
        self.files = Files(layers, annotations, training, status, post)
        self.saving, self.warming = Worker(post, "Saving"), Worker(post, "Compiling")
        self.unsuited, self._was_awaiting, self._objects_due = "", False, False
        self._predictions: dict[str, Prediction] = {}
        self._stoppable = (
            *(training.worker, self.saving, self.batch, self.check, self.counting, self.areas),
            *(seeing.scores, seeing.landscape, seeing.suggesting, self.display.worker),
        )
        self._quiet = (
            seeing.summary,
            seeing.probed,
            self.check.estimate,
            self.check.surroundings,
            self.files,
        )
        for worker in (*self._stoppable, *self._quiet, self.warming):
            worker.changed.connect(partial(self._on_work, worker))
        for part in (status, layers, view, annotations, training, self.display):
            part.changed.connect(self.changed.emit)
        training.outdated.connect(self._on_outdated)

    @property
    def running(self) -> Worker | None:
        return next((worker for worker in self._stoppable if worker.job), None)

    @property
    def working(self) -> bool:
        return any(worker.job for worker in (*self._stoppable, *self._quiet, self.anticipation))

    @property
    def awaiting_overlay(self) -> bool:
        return bool(self.training.worker.job) or self._segmenting()

    def why_no_image(self) -> str:
        return "" if self.annotations.image else self.annotations.blocked or "Open an image first."

    def why_no_model(self) -> str:
        none = "" if self.training.model else "There is no model yet: click on an object first."
        return self.why_no_image() or none or self.unsuited

    def why_not_final(self) -> str:
        """Why numbers or files made now would not be those of the annotations."""
        return "The model is out of date: bring it up to date first." * self.training.out_of_date

    def start(self, prepare: Callable[[], None]) -> None:
        self.warming.submit(lambda job: warm_up(prepare, job.progress), lambda _: None)

    def stop(self) -> None:
        if self.running:
            self.running.stop()

    def close(self) -> None:
        """Work that was cut short starts again with the next dock."""
        self.check.finish()
        self.training.interrupt()
        self.display.abandon()
        for measurement in (self.counting, self.areas):
            measurement.drop()
        self.anticipation.drop()
        for worker in (*self._stoppable, *self._quiet, self.warming, self.anticipation):
            if worker not in (self.saving, self.files):
                worker.cancel()
            worker.join(2)  # compiling cannot be cut short; that thread ends by itself
        self._predictions.clear()
        self.training.cache.clear()
        with suppress(MmnnError):
            self.files.back_up(now=True)

    def update(self) -> None:
        training, display, annotated = self.training, self.display, self.annotations.image
        training.update(paused=self.check.asking)
        id_, prediction = self.layers.active or "", self._predict("model")
        wait = bool(training.worker.job)
        shown = self._predict("preview") or prediction
        self.check.update(id_, prediction)
        # The overlay comes first: all else waits until the update after the one that shows it.
        later, self._was_awaiting = self._was_awaiting, self.awaiting_overlay
        self.areas.update(id_, prediction, later := later or self._was_awaiting)
        self.counting.update(id_, prediction, later)
        if self._objects_due and self.counting.value:
            display.show_result(maps.OBJECTS)
        elif display.result == maps.OBJECTS and prediction and not self.counting.followed:
            display.show_result(maps.SEGMENTATION)
        self._objects_due &= self.counting.followed and not self.counting.value
        found = {}
        if annotated and shown and training.model:
            colours = {k: style.colour for k, style in training.classes().items()}
            found[maps.SEGMENTATION] = maps.segmentation_map(
                shown, self.annotations, colours, display.outlines
            )
            if training.preview:
                title = "preview of other weights"
                found[maps.SEGMENTATION] = replace(found[maps.SEGMENTATION], title=title)
            found |= maps.model_maps(shown, self.annotations, training.model.spec)
        found |= self.counting.maps(display.outlines)
        huge = annotated and is_huge(annotated.image)
        painting = annotated and (
            annotated.strokes or self.view.tool in ("paint", "paint background")
        )
        if huge and painting and "gold standard" not in self.layers.roles:
            found[maps.STROKES] = maps.strokes_map(self.annotations, training.paint_colours())
        display.covered = self.check.asking and self.check.folder is None
        display.update(id_, annotated.image if annotated else None, found, wait)
        self.inspection.update(prediction, later or bool(display.worker.job and not huge))
        display.behind |= later and not self._was_awaiting
        self.status.show_queued()

    def choose_class(self, class_id: int) -> None:
        self.annotations.choose_class(class_id)
        tool = "paint" if self.view.tool == "paint background" else self.view.tool
        if self.annotations.image and tool != "add":
            self.view.choose_tool(tool if tool in ("paint", "paint result") else "prototype")

    def add_class(self) -> None:
        self.choose_class(
            min(set(range(1, len(taken := self.training.classes()) + 2)) - set(taken))
        )

    def next_class(self) -> None:
        ids = list(self.training.classes())
        self.choose_class(next((k for k in ids if k > self.annotations.active_class), ids[0]))

    def assign_layer(self, role: Role, layer: str | None) -> None:
        self.layers.assign(role, layer)
        self.annotations.forget_history()  # or undo would put another layer's marks into this one

    def used_channels(self) -> list[int]:
        with suppress(MmnnError):
            if annotated := self.annotations.image:
                chosen = inputs_of(
                    annotated.image, self.annotations.project.settings.channels
                ).chosen
                return list(chosen or range(annotated.image.channel_count))
        return []

    def use_channel(self, channel: int, used: bool) -> None:
        """By name where there are names, so that the choice holds in files of another order."""
        image = self.annotations.image.image  # type: ignore[union-attr]
        if not (
            chosen := sorted(set(self.used_channels()) - {channel} | ({channel} if used else set()))
        ):
            raise MmnnError("One channel at least is needed to segment on.")
        named = [image.channels[c] if image.channels else c for c in chosen]
        self.annotations.change_settings(
            channels=named if len(chosen) < image.channel_count else ()
        )

    def show_neuron(self, name: str) -> None:
        self.display.show_neuron(name)
        if self.training.model and name in (first := self.training.model.spec.network[0].names):
            self.inspection.show_prototype(first.index(name))

    def clear_inspection(self) -> None:
        self.display.show_all_neurons(False)
        self.inspection.preview(None)

    def count(self) -> None:
        self.counting.start()
        self.show_objects()

    def show_objects(self) -> None:
        """Once there are any: until then the segmentation stays."""
        self._objects_due = True
        self.changed.emit()

    def show_segmentation(self) -> None:
        self._objects_due = False
        if self.training.model and self.display.result != maps.SEGMENTATION:
            self.display.show_result(maps.SEGMENTATION)
            if self.view.tool in OBJECT_TOOLS:
                self.view.choose_tool("pan")

    def measure(self) -> None:
        self.areas.start()
        if self.view.tool == "region":
            self.view.choose_tool("pan")
        self.show_segmentation()
        self.display.show_result()

    def use_as_gold(self) -> None:
        """The objects as they are teach the model, and stay as they are on this image."""
        counted: Any = self.counting.value
        gold, corrections = counted.objects.as_gold()
        paint = SparseArray.of(np.where(gold == 0, BACKGROUND_PAINT, gold).astype(np.uint16))
        self.annotations.put({"accepted": paint}, corrections=corrections)

    def _segmenting(self) -> bool:
        """Never for a huge image, whose overlay may take minutes."""
        annotated, done = self.annotations.image, self.display.maps.get(maps.SEGMENTATION)
        shown = self._predictions.get("preview") or self._predictions.get("model")
        if not (annotated and shown) or is_huge(annotated.image) or self.display.worker.problem:
            return False
        return not (
            done and done.key[0] == shown.key and self.display.is_complete(maps.SEGMENTATION)
        )

    def _predict(self, which: str) -> Prediction | None:
        """With the training's `model`, or with its `preview`."""
        model, annotated = getattr(self.training, which), self.annotations.image
        before = self._predictions.pop(which, None)
        self.unsuited = "" if which == "model" else self.unsuited
        if not (model and annotated):
            return None
        key = self.training.labels_key if which == "model" else model, annotated.key
        try:
            if before is None or before.key != key:
                model_input(model.spec, annotated.image)
                before = self.anticipation.take(key)
                before = before or Prediction(model, annotated, self.training.cache, self.view, key)
        except MmnnError as error:
            self.unsuited = str(error)
            return None
        self._predictions[which] = before
        return before

    def _on_outdated(self) -> None:
        self.status.notify("")
        self.display.abandon()
        self.display.show_result()
        if not self.check.asking:
            self.view.mark(None)

    def _on_work(self, worker: Worker) -> None:
        if worker.problem and worker not in (self.training.worker, self.display.worker):
            self.status.notify(worker.problem, error=True)
        self.changed.emit()
