"""The objects of the image on show: counted, corrected, classed and selected."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.annotations import PALETTE, Annotations
from napari_mmnn._gui.state.cell_layers import cell_maps
from napari_mmnn._gui.state.counter import Counted, Counter, Request
from napari_mmnn._gui.state.jobs import Measurement, Post
from napari_mmnn._gui.state.maps import OBJECTS, STAGE, Map, Stroke, correct
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.view import Pixel, Tool, View
from napari_mmnn._gui.state.viewport import is_huge
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import corner_of, shape_of
from napari_mmnn._inspection.object_colours import coloured_by
from napari_mmnn._objects.corrections import Add, Cut, Edit, Keep, Merge, Remove, Split
from napari_mmnn._objects.counted import Objects
from napari_mmnn._objects.settings import WITHOUT_SPECKS, ObjectSettings
from napari_mmnn._project.annotated_image import BACKGROUND_PAINT

OBJECT_CLASS = "object class"
_IN_VAIN = {
    "add": "That object is not counted, because it is on the border or outside the regions.",
    "cut": "The count did not change. Drag right across the object, from outside it.",
    "split": "The count did not change. Try 'Cut'.",
    "merge": "The count did not change. Paint over the gap.",
}
_EDITS: dict[Tool, type[Remove | Split | Merge]] = {
    "remove": Remove,
    "split": Split,
    "merge": Merge,
}


class Counting(Measurement[Counted]):
    """`kinds` are the names of the classes of objects, and `kind` the one that a click gives.

    `in_vain` says so if the last correction left the number of objects as it was.
    """

    def __init__(
        self, annotations: Annotations, training: Training, view: View, post: Post
    ) -> None:
        super().__init__(post, "Counting")
        self._annotations = annotations
        self._training = training
        self._view = view
        self._counter = Counter()
        self._added = list[str]()
        self._has_examples = self._had_examples = False
        self.kind = self.colour_by = self.in_vain = ""
        self._before_edit: tuple[str, int] = "", -1
        self.selected = 0
        self._coloured: Map | None = None

    @property
    def settings(self) -> ObjectSettings:
        return self._annotations.project.object_settings(self._training.base) or WITHOUT_SPECKS

    @property
    def kinds(self) -> list[str]:
        project = self._annotations.project
        clicked = [
            name for image in project.images if image.used for _, name in image.object_clicks
        ]
        known = project.object_classes.names if project.object_classes and not clicked else ()
        return list(dict.fromkeys([*known, *clicked, *self._added]))

    @property
    def unused_id(self) -> int:
        return self.value.objects.count + 1 if self.value else 1

    def start(self) -> None:
        """The settings go into the model too, so that a batch counts the same way."""
        self.change_settings()
        super().start()

    def change_settings(self, **values: Any) -> None:
        self.settings.updated(**values)  # so that a bad value is refused, and not kept
        self._annotations.change(objects={**(self._annotations.project.objects or {}), **values})

    def choose(self, **values: Any) -> None:
        """Set `kind`, `colour_by` or `selected`."""
        vars(self).update(values)
        self._added += [self.kind] if values.get("kind") else []
        self.changed.emit()

    def select(self, number: int) -> None:
        """Go to an object, and zoom in if it is too small to see."""
        if not (self.value and 0 < number <= self.value.objects.count):
            return
        self.selected = number
        box = self.value.objects.box_of(number)
        middle = tuple((span.start + span.stop) // 2 for span in box)
        width = shape_of(box)[3]
        is_small = 30 * width < shape_of(self._view.seen)[3]
        self._view.go_to(middle, f"object {number}", max(12 * width, 100) if is_small else None)

    def pixel_in(self, number: int) -> Pixel:
        """The first pixel of a counted object."""
        assert self.value
        box = self.value.objects.box_of(number)
        first = np.argwhere(self.value.objects.ids_in(box) == number)[0]
        return tuple((first + corner_of(box)).tolist())

    def use_tool(self, tool: Tool, path: Sequence[Pixel]) -> None:
        """A click, or for the cut a drag, on the objects as the user sees them."""
        annotated = self._annotations.image
        if not (annotated and self.value):
            return
        objects = self.value.objects
        pixel = path[0]
        if tool == "select":
            self.choose(selected=objects.at(pixel))
            self._view.mark(None)
        elif tool == "classify":
            number = objects.at(pixel)
            if not number:
                raise MmnnError("There is no object here: click inside one.")
            others = [click for click in annotated.object_clicks if objects.at(click[0]) != number]
            self._annotations.change_image(
                object_clicks=(*others, (pixel, self.kind or self.kinds[0]))
            )
            self.colour_by = OBJECT_CLASS
        elif edit := self._edit_for(tool, path):
            edits = objects.with_edit(edit).edits[-1:]
            self._before_edit = _IN_VAIN.get(tool, ""), objects.count
            correct(self._annotations, (), edits)

    def _edit_for(self, tool: Tool, path: Sequence[Pixel]) -> Edit | None:
        if tool == "add":
            return Add.at(path[:1], class_id=self._annotations.active_class)
        if tool == "cut":
            points = list(dict.fromkeys(path))
            return Cut.at(points) if len(points) > 1 else None
        return _EDITS[tool].at(path[:1])

    def train_on_outlines(self) -> Objects:
        """Make the counted objects the gold standard, and fix them on this image."""
        if self.value is None:
            raise MmnnError("Press 'Count objects' first.")
        objects = self.value.objects
        classes, corrections = objects.as_gold()
        by_hand = self.value.table.index[self.value.table["corrected"]]
        if points := [self.pixel_in(number) for number in by_hand]:
            corrections = replace(corrections, edits=(Keep.at(points, teaches=False),))
        paint = np.where(classes == 0, BACKGROUND_PAINT, classes).astype(np.uint16)
        self._annotations.learn_outlines(corrections)
        self._annotations.put({"accepted": SparseArray.of(paint)}, corrections=corrections)
        return objects

    def example_marks(self) -> list[tuple[Pixel, str]]:
        clicks = self._annotations.image.object_clicks if self._annotations.image else ()
        return [(pixel, self._colours()[name]) for pixel, name in clicks]

    def update(self, id_: str, prediction: Prediction | None) -> None:
        annotated = self._annotations.image
        project = self._annotations.project
        if not annotated or not (prediction or annotated.given_objects is not None):
            self.drop()
            return
        with_examples = {
            other_id: other
            for other_id, other in self._annotations.in_project().items()
            if other.used and other.object_clicks
        }
        images = {id_: annotated} | with_examples
        model = self._training.model
        settings = self.settings
        # Classes that came with a model hold until the user clicks examples, or removes the last.
        self._has_examples = bool(with_examples)
        known = None if self._has_examples or self._had_examples else project.object_classes
        labels_key = self._training.labels_key
        basis = labels_key, annotated.key, annotated.layer_keys.get("given")
        marks = [
            (x.key, x.corrections_key, x.regions_key, x.layer_keys, x.object_clicks)
            for x in images.values()
        ]
        key = basis, marks, settings, id(known), model and model.spec.class_names
        spec = model.spec if model else None
        request = Request(images, spec, prediction, labels_key, settings, known)
        work = partial(self._counter.count, request)
        # On a huge image a new model would mean minutes of counting, so that is left to the user.
        huge = is_huge(annotated.image)
        wanted = project.object_settings(self._training.base) is not None
        self.follow((id_, huge and basis), key, work, wanted and not huge)

    def land(self, key: object, value: Counted) -> None:
        super().land(key, value)
        advice, count_before = self._before_edit
        self._before_edit = "", -1
        self.in_vain = advice if value.objects.count == count_before else ""
        self.selected = 0
        self._had_examples = self._has_examples
        if value.classes is not self._annotations.project.object_classes:
            self._annotations.change(object_classes=value.classes)

    def maps(self, outlined: bool) -> dict[str, Map]:
        if not (counted := self.value):
            return {}
        objects = counted.objects
        column = self.colour_by
        map_ = Map(
            OBJECTS,
            objects,
            objects.ids_in,
            dtype=np.uint32,
            colours={},
            palette_numbers=counted.colours,
            style={"opacity": 0.6},
            outlined=outlined,
            paint=self._paint,
        )
        if column in counted.table:
            key = objects, column
            if self._coloured is None or self._coloured.key != key:
                read, colours = coloured_by(objects, counted.table[column], self._colours())
                title = f"objects by {column}"
                self._coloured = replace(map_, title=title, key=key, read=read, colours=colours)
            map_ = replace(self._coloured, outlined=outlined)
        stages = {
            STAGE + name: Map(name, objects, objects.image.like(array).read, fit_contrast=True)
            for name, array in counted.stages.items()
        }
        return {OBJECTS: map_} | stages | cell_maps(objects)

    def _colours(self) -> dict[str, str]:
        return {name: PALETTE[(k + 3) % len(PALETTE)] for k, name in enumerate(self.kinds)}

    def _paint(self, stroke: Stroke) -> None:
        """With an object's id, napari's brush and bucket merge other objects into that one."""
        assert self.value
        objects = self.value.objects
        label = stroke[0][2].new
        class_id = self._annotations.active_class if label else 0
        edits: Sequence[Edit] = ()
        if 0 < label <= objects.count and self.colour_by not in self.value.table:
            class_id = int(objects.classes[label - 1])
            if others := {k for *_, mark in stroke for k in mark.old} - {0, label}:
                merge = Merge.at([self.pixel_in(k) for k in (label, *others)])
                edits = objects.with_edit(merge).edits[-1:]
        as_classes = [(box, mask, mark._replace(new=class_id)) for box, mask, mark in stroke]
        correct(self._annotations, as_classes, edits)
