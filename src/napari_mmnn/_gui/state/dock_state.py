"""All that the docks of one viewer know, and the order in which its parts follow each other."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal

from psygnal import Signal

from napari_mmnn._api.model import Model
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state import maps
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.anticipation import Anticipation
from napari_mmnn._gui.state.areas import Areas
from napari_mmnn._gui.state.batch import Batch
from napari_mmnn._gui.state.count_check import CountCheck
from napari_mmnn._gui.state.counting import Counting
from napari_mmnn._gui.state.display import Display
from napari_mmnn._gui.state.files import Files
from napari_mmnn._gui.state.inspection import Inspection
from napari_mmnn._gui.state.jobs import Post, Worker
from napari_mmnn._gui.state.layer_choices import LayerChoices, Role
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.pretrained import Pretrained
from napari_mmnn._gui.state.spot_check import SpotCheck
from napari_mmnn._gui.state.status import Status
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.view import OBJECT_TOOLS, View
from napari_mmnn._gui.state.viewport import is_huge
from napari_mmnn._gui.state.warm_up import warm_up
from napari_mmnn._model.context import NAME_PREFIX
from napari_mmnn._model.inputs import inputs_of, model_input

_SECONDS_TO_SAVE_ANSWERS = 60  # of a folder's check, which writes the report again


class _OverlayFirst:
    """Holds other work back until the update after the one that shows a new segmentation."""

    def __init__(self) -> None:
        self._awaited_now = False
        self._awaited_before = False

    def update(self, awaited: bool) -> None:
        self._awaited_before = self._awaited_now
        self._awaited_now = awaited

    def is_pending(self) -> bool:
        return self._awaited_now or self._awaited_before

    @property
    def just_arrived(self) -> bool:
        return self._awaited_before and not self._awaited_now


class DockState:
    """The parts of the state, and what each of their jobs waits for.

    `unsuited` says why the model cannot be applied to the image on show.
    """

    changed = Signal()

    def __init__(self, post: Post) -> None:
        self.status = status = Status()
        self.layers = layers = LayerChoices()
        self.view = view = View()
        self.annotations = annotations = Annotations(layers)
        self.training = training = Training(annotations, post)
        self.anticipation = Anticipation(annotations, training, view, post)
        self.display = Display(view, post)
        self.inspection = inspection = Inspection(training, annotations, layers, view, status, post)
        self.counting = Counting(annotations, training, view, post)
        self.areas = Areas(annotations, training, post)
        self.batch = Batch(annotations, training, status, post)
        self.check = SpotCheck(annotations, training, self.areas, self.batch, view, post)
        self.count_check = CountCheck(
            annotations, training, self.counting, self.batch, status, view, post
        )
        self.files = Files(layers, annotations, training, status, post)
        self.pretrained = Pretrained(annotations, training, post)
        self.saving = Worker(post, "Saving")
        self.warming = Worker(post, "Compiling")
        self.unsuited = ""
        self._overlay = _OverlayFirst()
        self._objects_due = False
        self._predictions: dict[str, Prediction] = {}

        training.worker.waits_for(lambda: self.check.asking)
        self.display.worker.waits_for(training.worker.is_busy)
        self.areas.waits_for(self._overlay.is_pending)
        self.counting.waits_for(self._overlay.is_pending)
        inspection.summary.waits_for(self._overlay.is_pending)
        inspection.summary.waits_for(self._is_drawing)

        # The first of these that is busy has the progress bar and the Stop button.
        self._stoppable: tuple[Worker, ...] = (
            self.pretrained,
            training.worker,
            self.saving,
            self.batch,
            self.check,
            self.count_check,
            self.counting,
            self.areas,
            inspection.scores,
            inspection.landscape,
            inspection.suggesting,
            self.display.worker,
        )
        self._quiet: tuple[Worker, ...] = (
            inspection.summary,
            inspection.probed,
            self.check.estimate,
            self.check.surroundings,
            self.count_check.estimate,
            self.count_check.reading,
            self.batch.preview,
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
    def asking(self) -> bool:
        """Whether a check has a question open."""
        return self.check.asking or self.count_check.asking

    @property
    def awaiting_overlay(self) -> bool:
        return bool(self.training.worker.job) or self._segmenting()

    def why_no_image(self) -> str:
        return "" if self.annotations.image else self.annotations.blocked or "Open an image first."

    def why_no_model(self) -> str:
        if reason := self.why_no_image():
            return reason
        if self.training.model is None:
            return "There is no model yet: click on an object first."
        return self.unsuited

    def why_not_final(self) -> str:
        """Why numbers or files made now would not be those of the annotations."""
        if self.training.out_of_date:
            return "The model is out of date: wait for it, or press 'Segment' on the Click tab."
        return ""

    def start(self, prepare: Callable[[], None]) -> None:
        self.warming.submit(lambda job: warm_up(prepare, job.progress), lambda _: None)

    def stop(self) -> None:
        if self.running:
            self.running.stop()

    def close(self, quitting: bool = False) -> None:
        """Work that is cut short starts again with the next dock. A batch ends only with napari."""
        was_asking = self.asking
        self.check.finish()
        self.count_check.finish()
        if was_asking and quitting:
            self.batch.join(_SECONDS_TO_SAVE_ANSWERS)
        self.training.interrupt()
        self.display.abandon()
        for measurement in (self.counting, self.areas):
            measurement.drop()
        self.anticipation.drop()
        for worker in (*self._stoppable, *self._quiet, self.warming, self.anticipation):
            if worker is self.batch and not quitting:
                continue
            if worker not in (self.saving, self.files):
                worker.cancel()
            worker.join(2)  # compiling cannot be cut short; that thread ends by itself
        self._predictions.clear()
        self.training.cache.clear()
        with suppress(MmnnError):
            self.files.back_up(now=True)

    def update(self) -> None:
        """Bring each part up to date with those before it, and start the jobs that are due."""
        self.batch.update()
        annotated = self.annotations.image
        image_id = self.layers.active or ""
        self.training.update()
        prediction = self._predict("model", self.training.model)
        preview = self._predict("preview", self.training.preview)
        self._overlay.update(self.awaiting_overlay)
        self.check.update(image_id, prediction)
        self.areas.update(image_id, prediction)
        self.counting.update(image_id, prediction)
        self.count_check.update(image_id)
        self._choose_result(prediction)
        self.display.covered = self.check.asking and self.check.folder is None
        self.display.update(
            image_id, annotated.image if annotated else None, self._maps(preview or prediction)
        )
        self.inspection.update(prediction)
        self.display.behind |= self._overlay.just_arrived  # one more update starts what waited
        self.status.show_queued()

    def _choose_result(self, prediction: Prediction | None) -> None:
        """Show the objects once they are counted, and the segmentation when counting has ended."""
        counting = self.counting
        if self._objects_due and counting.value:
            self.display.show_result(maps.OBJECTS)
        elif self.display.result == maps.OBJECTS and prediction and not counting.followed:
            self.display.show_result(maps.SEGMENTATION)
        self._objects_due &= counting.followed and not counting.value

    def _maps(self, prediction: Prediction | None) -> dict[str, maps.Map]:
        """All that can be shown as a layer of the image on show."""
        annotated = self.annotations.image
        training = self.training
        available = {}
        if annotated and prediction and training.model:
            colours = {k: style.colour for k, style in training.classes().items()}
            segmentation = maps.segmentation_map(
                prediction, self.annotations, colours, self.display.outlines
            )
            if training.preview:
                segmentation = replace(segmentation, title="preview of other weights")
            available[maps.SEGMENTATION] = segmentation
            available |= maps.model_maps(prediction, self.annotations, training.model.spec)
        available |= self.counting.maps(self.display.outlines)
        if annotated and is_huge(annotated.image) and "gold standard" not in self.layers.roles:
            is_painting = self.view.tool in ("paint", "paint background")
            if annotated.strokes or is_painting:
                colours = training.paint_colours()
                available[maps.STROKES] = maps.strokes_map(self.annotations, colours)
        return available

    def choose_class(self, class_id: int) -> None:
        self.annotations.choose_class(class_id)
        tool = "paint" if self.view.tool == "paint background" else self.view.tool
        if self.annotations.image and tool != "add":
            self.view.choose_tool(tool if tool in ("paint", "paint result") else "prototype")

    def add_class(self) -> None:
        taken = self.training.classes()
        self.choose_class(next(k for k in itertools.count(1) if k not in taken))

    def next_class(self) -> None:
        ids = list(self.training.classes())
        self.choose_class(next((k for k in ids if k > self.annotations.active_class), ids[0]))

    def assign_layer(self, role: Role, layer: str | None) -> None:
        self.layers.assign(role, layer)
        self.annotations.forget_history()  # or undo would put another layer's marks into this one

    def used_channels(self) -> list[int]:
        annotated = self.annotations.image
        if annotated is None:
            return []
        try:
            inputs = inputs_of(annotated.image, self.annotations.project.settings.channels)
        except MmnnError:
            return []
        return list(inputs.chosen or range(annotated.image.channel_count))

    def use_channel(self, channel: int, used: bool) -> None:
        """By name where there are names, so that the choice holds in files of another order."""
        image = self.annotations.shown_image().image
        others = set(self.used_channels()) - {channel}
        chosen = sorted(others | {channel} if used else others)
        if not chosen:
            raise MmnnError("Keep at least one channel ticked.")
        named = [image.channels[c] if image.channels else c for c in chosen]
        self.annotations.change_settings(
            channels=named if len(chosen) < image.channel_count else ()
        )

    def show_neuron(self, name: str) -> None:
        self.display.show_neuron(name)
        name = name.removeprefix(NAME_PREFIX)  # a context neuron has its prototype's place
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
        """The objects as they are become outlines to train on, and stay so on this image."""
        objects = self.counting.train_on_outlines()
        text = "This image keeps its objects, and the model learns their outlines"
        if objects.regions is not None:
            text += ", also outside the regions"
        text += ". Next, run the folder on the Files tab."
        self.status.notify_after_update(text, error=False)

    def _segmenting(self) -> bool:
        """Never for a huge image, whose overlay may take minutes."""
        annotated = self.annotations.image
        prediction = self._predictions.get("preview") or self._predictions.get("model")
        if not (annotated and prediction):
            return False
        if is_huge(annotated.image) or self.display.worker.problem:
            return False
        drawn = self.display.maps.get(maps.SEGMENTATION)
        is_current = drawn is not None and drawn.key[0] == prediction.key
        return not (is_current and self.display.is_complete(maps.SEGMENTATION))

    def _is_drawing(self) -> bool:
        """Whether any layer is being computed. A huge image's may take minutes, and is left out."""
        annotated = self.annotations.image
        return self.display.worker.is_busy() and not (annotated and is_huge(annotated.image))

    def _predict(self, use: Literal["model", "preview"], model: Model | None) -> Prediction | None:
        """The last prediction for this use if it still holds, and otherwise a new one."""
        annotated = self.annotations.image
        prediction = self._predictions.pop(use, None)
        if use == "model":
            self.unsuited = ""
        if not (model and annotated):
            return None
        key = self.training.labels_key if use == "model" else model, annotated.key
        if prediction is None or prediction.key != key:
            try:
                model_input(model.spec, annotated.image)
            except MmnnError as error:
                self.unsuited = str(error)
                return None
            prediction = self.anticipation.take(key) or Prediction(
                model, annotated, self.training.cache, self.view, key
            )
        self._predictions[use] = prediction
        return prediction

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
