"""Keeps the session's sheets in step with the viewer's layers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer, Points
from psygnal import Signal

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding import geometry
from napari_mmnn._gui.binding.annotated import ROLES, Annotated, Role
from napari_mmnn._gui.binding.bound_image import BoundImage
from napari_mmnn._gui.binding.layer_data import Opening
from napari_mmnn._gui.binding.tags import is_output, set_tag, tag_of
from napari_mmnn._gui.state.lane import Post
from napari_mmnn._gui.state.session import Session
from napari_mmnn._project.project import BACKGROUND_PAINT, Project, Sheet
from napari_mmnn._training.gold import MOST_CLASSES

Tool = Literal["prototype", "counter-prototype", "paint", "paint background"]


class Workbench:
    """`active` is the image on show, and `sheet` its annotations as last read."""

    synced = Signal()
    settled = Signal()  # after a sync from Qt's loop, outside any user's action
    opened = Signal(object)

    def __init__(self, viewer: ViewerModel, session: Session, post: Post) -> None:
        self.viewer, self.session, self._post = viewer, session, post
        self.images: list[Annotated] = []
        self.active: Annotated | None = None
        self.sheet: Sheet | None = None
        self.pending = self._closed = False
        self._owners: list[Annotated] = []
        self._lost: dict[str, Sheet] = {}
        events = viewer.layers.events
        self._events = events.inserted, events.removed, events.moved, events.renamed
        for event in self._events:
            event.connect(self.schedule)

    def close(self) -> None:
        self._closed = True
        for event in self._events:
            event.disconnect(self.schedule)
        for annotated in self.images:
            annotated.disconnect()
        if self.active and self.active.image.layer in self.viewer.layers:
            saved = replace(self.session.snapshot(), sheets=())
            set_tag(self.active.image.layer, opening=Opening(saved, None, (), untouched=True))

    def schedule(self, _event: Any = None) -> None:
        """One reading of the layers serves all the events of a user's action."""
        if not self.pending and not self._closed:
            self.pending = True
            self._post(self._catch_up)

    @contextmanager
    def ignoring_layers(self) -> Iterator[None]:
        """For adding and removing outputs, which changes no annotation."""
        before, self.pending = self.pending, True
        try:
            yield
        finally:
            self.pending = before

    def sync(self) -> None:
        self.pending = True  # what is changed from here on is read from here on
        try:
            self._drop_removed()
            opening = self._adopt_tagged()
            if self.active is None and (images := self.choices(ImageLayer)):
                self._activate(self.images[-1] if self.images else self._bind(images[0]))
        finally:
            self.pending = False
        self._read()
        if opening:
            self.session.resume(replace(opening.project, sheets=()))
            self.opened.emit(opening)
        self.synced.emit()

    def choices(self, kind: type[Layer]) -> list[Any]:
        return [
            layer
            for layer in self.viewer.layers
            if isinstance(layer, kind) and not is_output(layer)
        ]

    def snapshot(self) -> Project:
        """For saving: also holds the annotations of a reopened project's missing images."""
        if self.pending:
            self.sync()
        project = self.session.snapshot()
        sheets = [s for s in project.sheets if s.annotated or s is self.sheet]
        return replace(project, sheets=[*sheets, *self._lost.values()])

    def owner(self, example: int) -> Annotated | None:
        """The image behind one of the current model's examples."""
        trusted = not self.session.out_of_date and self.session.origin != "opened"
        return self._owners[example] if trusted and example < len(self._owners) else None

    def choose_image(self, layer: ImageLayer) -> None:
        known = next((a for a in self.images if layer in a.image.layers), None)
        self._activate(known or self._bind(layer))
        self.sync()

    def choose_channels(self, layers: Sequence[ImageLayer]) -> None:
        if self.active and layers:
            for other in [
                a for a in self.images if a is not self.active and set(a.image.layers) & set(layers)
            ]:
                self._forget(other)
            self.active.image.set_layers(layers)
            self.active.connect()
            self.sync()

    def choose_axes(self, axes: str) -> None:
        if self.active:
            self.active.image.set_axes(axes)
            self.active.connect()
            self.sync()

    def choose_layer(self, role: Role, layer: Layer | None) -> None:
        for annotated in self.images:
            for taken in [r for r, held in annotated.layers.items() if held is layer]:
                annotated.assign(taken, None)
        if self.active:
            self._lost.pop(tag_of(layer).get("token", "") if layer else "", None)
            self.active.assign(role, layer)

    def create_layers(self) -> None:
        if self.active:
            for role in reversed(ROLES):
                self.active.create(role)
            self.use("prototype")

    def use(self, tool: Tool) -> None:
        if self.active is None:
            return
        role = ROLES[
            min(("prototype", "counter-prototype", "paint", "paint background").index(tool), 2)
        ]
        layer = self.active.create(role)
        if role == "gold standard":
            label = self.session.active_class if tool == "paint" else BACKGROUND_PAINT
            if label > np.iinfo(layer.dtype).max:
                layer.data = np.asarray(geometry.finest(layer)).astype(np.int32)
            layer.selected_label = label
            if not self.active.painted.ids:
                set_tag(layer, holds_classes=True)
        layer.visible = True
        self.viewer.layers.selection.active = layer
        layer.mode = "paint" if role == "gold standard" else "add"

    @property
    def tool(self) -> Tool | None:
        layer: Any = self.viewer.layers.selection.active
        held = self.active.layers if self.active else {}
        if layer is None or str(layer.mode) not in ("add", "paint"):
            return None
        if layer is held.get("gold standard"):
            return "paint background" if layer.selected_label == BACKGROUND_PAINT else "paint"
        return (
            "prototype"
            if layer is held.get("prototypes")
            else "counter-prototype"
            if layer is held.get("counter-prototypes")
            else None
        )

    def go_to(self, annotated: Annotated, pixel: np.ndarray) -> np.ndarray:
        """Centre the view on a pixel along T, Z, Y and X. Returns its place in the world."""
        if annotated is not self.active:
            self.choose_image(annotated.image.layer)
        image, dims = annotated.image, self.viewer.dims
        world = image.world(image.view().from_grid(pixel[None]))[0]
        place = np.array(dims.point, float)
        for k, axis in enumerate(image.axes or ""):
            if axis != "C":
                place[k - len(world)] = world[k]
        dims.point = tuple(place)
        self.viewer.scene.camera.center = tuple(place[list(dims.displayed)])
        return place

    def show_prototype(self, index: int) -> None:
        """Go to the pixel that a first-layer neuron stands for, and select its point."""
        model = self.session.model
        prototype = (
            model._parts.prototypes[index]
            if model and index < len(model._parts.prototypes)
            else None
        )
        if prototype and (owner := self.owner(prototype.example)):
            self.go_to(owner, np.array(prototype.place))
            if prototype.click is not None and (found := owner.locate(prototype.click)):
                self.viewer.layers.selection.active = found[0]
                found[0].selected_data = {found[1]}

    def _catch_up(self) -> None:
        if self.pending and not self._closed:
            self.sync()
            self.settled.emit()

    def _read(self) -> None:
        sheets, self._owners, self.sheet, blocked = [], [], None, ""
        painted: set[int] = set()
        for annotated in self.images:
            if annotated is not self.active and not annotated.layers:
                continue
            try:
                sheet = annotated.sheet()
            except MmnnError as error:
                blocked = str(error)
                continue
            sheets.append(sheet)
            self._owners += [annotated] * sheet.annotated
            self.sheet = sheet if annotated is self.active else self.sheet
            ids, one_class = annotated.painted.ids, len(set(sheet.classes.tolist()) - {0}) == 1
            if sheet.holds_classes or not (one_class or len(ids) > MOST_CLASSES):
                painted |= ids
        self.session.set_sheets(sheets, {k for k in painted if k < BACKGROUND_PAINT}, blocked)
        for annotated in self.images if not blocked else ():
            annotated.recolour(self.session.project.classes)

    def _bind(self, layer: ImageLayer) -> Annotated:
        """napari opens a multichannel file as several layers from one source; they go together."""
        taken = {id(held) for annotated in self.images for held in annotated.image.layers}
        origin = layer.source.path or layer.source.sample
        siblings = [
            other
            for other in self.choices(ImageLayer)
            if origin
            and id(other) not in taken
            and (other.source.path or other.source.sample) == origin
            and other.data.shape == layer.data.shape
            and other.blending != "translucent"
            and not other.rgb
        ]
        return self._add(BoundImage(siblings if layer in siblings else [layer]))

    def _add(self, image: BoundImage) -> Annotated:
        self.images.append(
            Annotated(self.viewer, image, self.schedule, lambda: self.session.active_class)
        )
        return self.images[-1]

    def _activate(self, annotated: Annotated) -> None:
        """Images lie on top of each other, so only one and its annotations are left visible."""
        before, self.active = self.active, annotated
        if before is annotated:
            return
        for other in self.images:
            if other is not annotated:
                other.hide()
        annotated.reveal()
        above = list(self.viewer.layers)[self.viewer.layers.index(annotated.image.layer) :]
        for layer in self.choices(ImageLayer) if before else ():
            if (
                layer in above
                and layer not in annotated.image.layers
                and layer.blending != "additive"
            ):
                layer.visible = False

    def _forget(self, annotated: Annotated) -> None:
        annotated.disconnect()
        self.images.remove(annotated)
        self.active = None if annotated is self.active else self.active

    def _drop_removed(self) -> None:
        present = {id(layer) for layer in self.viewer.layers}
        for annotated in list(self.images):
            channels = [layer for layer in annotated.image.layers if id(layer) in present]
            if not channels:
                self._forget(annotated)
                continue
            if len(channels) < len(annotated.image.layers):
                annotated.image.set_layers(channels)
                annotated.connect()
            for role in [r for r, layer in annotated.layers.items() if id(layer) not in present]:
                annotated.assign(role, None)

    def _adopt_tagged(self) -> Opening | None:
        """Layers of a sample, of a project, or of a dock that was closed."""
        groups: dict[str, list[Layer]] = {}
        opening = None
        for layer in self.choices(Layer):
            if found := tag_of(layer).get("opening"):
                opening = found
                set_tag(layer, opening=None)
            if token := tag_of(layer).get("token"):
                groups.setdefault(token, []).append(layer)
        known = {annotated.image.token for annotated in self.images}
        for token, layers in groups.items():
            # Reversed, so that an original wins over its duplicate, which napari puts above it.
            channels = {
                tag_of(x).get("channel", 0): x
                for x in reversed(layers)
                if isinstance(x, ImageLayer)
            }
            if token in known or not channels:
                continue
            annotated = self._add(BoundImage([channels[k] for k in sorted(channels)], token))
            for layer in layers:
                role = tag_of(layer).get("role")
                if (
                    role in ROLES
                    and role not in annotated.layers
                    and isinstance(layer, Points | Labels)
                ):
                    annotated.assign(role, layer)
            annotated.forget_history()
            self._activate(annotated)
        if opening:
            sheets = zip(opening.tokens, opening.project.sheets, strict=True)
            self._lost |= {token: sheet for token, sheet in sheets if sheet.missing}
        return opening
