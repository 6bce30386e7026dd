"""What the user takes away from a result: objects with their table, and an editable copy."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels
from psygnal import Signal

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding import paint
from napari_mmnn._gui.binding.bound_image import BoundImage
from napari_mmnn._gui.binding.maps import SEGMENTATION
from napari_mmnn._gui.binding.overlays import Overlays
from napari_mmnn._gui.binding.tags import give_to_user, is_output, set_tag, tag_of
from napari_mmnn._gui.state.lane import Job, Lane
from napari_mmnn._image.tiles import corner_of
from napari_mmnn._image.view import GRID_AXES, rearrange
from napari_mmnn._measure import objects
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._project.project import BACKGROUND_PAINT

if TYPE_CHECKING:
    import pandas as pd

OBJECTS = "objects"


class Results:
    changed = Signal()

    def __init__(self, overlays: Overlays, tasks: Lane) -> None:
        self.overlays, self.bench, self.session, self.tasks = (
            overlays,
            overlays.bench,
            overlays.session,
            tasks,
        )
        self.table: pd.DataFrame | None = None
        self._counted: tuple[Any, ...] = ()
        self.session.model_changed.connect(self._drop_stale_layer)
        self.bench.synced.connect(self._drop_stale_layer)

    @property
    def table_is_current(self) -> bool:
        return self._counted == self._subject()

    def count(self, settings: objects.ObjectSettings) -> None:
        """The settings go into the model too, so that a batch run counts the same way."""
        self.session.update(objects=settings)
        model, sheet, active, subject = (
            self.session.model,
            self.bench.sheet,
            self.bench.active,
            self._subject(),
        )
        if not (model and sheet and active):
            return
        objects.check_frame_size(sheet.image)
        if math.prod(sheet.image.grid) > 4 * objects.MAX_FRAME_PIXELS:
            raise MmnnError("This series is too long to count in the viewer: count a part of it.")

        def work(job: Job) -> tuple[np.ndarray, "pd.DataFrame"]:
            predictor = Predictor(model.spec, sheet.image)
            labels = predictor.filled(
                Predictor.labels, model.spec.decision.ids.dtype, 1, job.progress
            )[0]
            return model.measure(
                sheet.image, labels=rearrange(labels, GRID_AXES, sheet.image.label_axes)
            )

        def land(found: tuple[np.ndarray, "pd.DataFrame"]) -> None:
            if subject == self._subject():
                self.table, self._counted = found[1], subject
                self._show(rearrange(found[0], sheet.image.label_axes, GRID_AXES), active.image)
                self.session.notify(
                    f"Found {len(self.table)} objects. Export the table, or "
                    "run a batch under Files."
                )
                self.changed.emit()

        self.tasks.submit("Finding objects", work, land)

    def copy_for_editing(self) -> Labels:
        result, active = self.overlays.values(SEGMENTATION), self.bench.active
        if result is None or active is None:
            raise MmnnError("There is no finished result to copy yet: wait for it.")
        corner = corner_of(self.overlays.region)
        colours = paint.colormap(paint.class_colours(self.session.project.classes))
        data = active.image.as_overlay(result.astype(np.uint16))
        layer = Labels(
            data, name="corrected", colormap=colours, opacity=0.5, **active.image.placement(corner)
        )
        set_tag(
            layer,
            ours=True,
            holds_classes=True,
            corner=corner,
            part=self.overlays.windowed,
            finished=active.image.token,
        )
        self.overlays.layers[SEGMENTATION].visible = False
        self.bench.viewer.add_layer(layer)
        layer.mode = "paint"
        return layer

    def corrected_copy(self) -> Labels | None:
        token = self.bench.active and self.bench.active.image.token
        copies = [
            x for x in self.bench.choices(Labels) if token and tag_of(x).get("finished") == token
        ]
        return copies[-1] if copies else None

    def use_as_gold(self) -> None:
        """Every pixel of a corrected result is meant, so its 0 is background."""
        if layer := self.corrected_copy():
            self.bench.choose_layer("gold standard", layer)
            if (
                len(self.session.project.annotated) > 1
                and self.session.project.unpainted == "unknown"
            ):
                # The other images' strokes must keep their meaning.
                layer.data = np.where(layer.data == 0, BACKGROUND_PAINT, layer.data).astype(
                    np.uint16
                )
            else:
                self.bench.sync()
                self.session.update(unpainted="background")
            self.overlays.show(SEGMENTATION)

    def _subject(self) -> tuple[Any, ...]:
        active = self.bench.active
        return (
            self.session.model,
            active,
            active and self.bench.sheet and not self.bench.pending and active.image.key,
        )

    def _layers(self) -> list[Labels]:
        outputs = filter(is_output, self.bench.viewer.layers)
        return [layer for layer in outputs if tag_of(layer)["output"] == OBJECTS]

    def _show(self, ids: np.ndarray, image: BoundImage) -> None:
        self._remove_layer()
        layer = Labels(image.as_overlay(ids), name=OBJECTS, **image.placement())
        set_tag(layer, output=OBJECTS, id=str(layer.unique_id))
        layer.events.paint.connect(lambda event: give_to_user(event.source))
        with self.overlays.stack.keeping_selection():
            self.overlays.stack.insert(layer, image)

    def _remove_layer(self) -> None:
        for layer in self._layers():
            with self.overlays.stack.keeping_selection():
                self.bench.viewer.layers.remove(layer)

    def _drop_stale_layer(self) -> None:
        """Objects of an older model would hide the new result."""
        if self.table is not None and not self.bench.pending and not self.table_is_current:
            self._remove_layer()
