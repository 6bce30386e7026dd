"""One image with its prototypes, counter-prototypes and gold standard."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Literal

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels, Layer, Points

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding import geometry, paint, points
from napari_mmnn._gui.binding.bound_image import BoundImage
from napari_mmnn._gui.binding.links import Links
from napari_mmnn._gui.binding.regions import window_on
from napari_mmnn._gui.binding.tags import set_tag, tag_of
from napari_mmnn._gui.state.history import History
from napari_mmnn._image.tiles import corner_of, shape_of
from napari_mmnn._project.project import ClassStyle, Sheet

Role = Literal["prototypes", "counter-prototypes", "gold standard"]
ROLES: tuple[Role, ...] = ("prototypes", "counter-prototypes", "gold standard")
_TRANSFORMS = "scale translate rotate shear affine units"
_MOST_PAINT_PIXELS = 2**26


class Annotated:
    """Calls `changed` whenever any of its layers does. Layers are known by identity, not name."""

    def __init__(
        self,
        viewer: ViewerModel,
        image: BoundImage,
        changed: Callable[[], None],
        new_class: Callable[[], int],
    ) -> None:
        self.viewer, self.image = viewer, image
        self.layers: dict[Role, Any] = {}
        self.history = History((points.Saved(), points.Saved()))
        self.painted = paint.Paint()
        self._changed, self._new_class = changed, new_class
        self._slices: dict[tuple[float, ...], np.ndarray] = {}
        self._links = Links()
        self._strokes = 0
        self._point_counts: dict[int, int] = {}
        self._paint_stale, self._quiet = True, False
        self._shown_at: dict[int, object] = {}
        self._colours: dict[int, str] = {}
        self.connect()

    def connect(self) -> None:
        self.disconnect()
        link = self._links.add
        for layer in self.image.layers:
            link(layer, "data axis_labels", self._on_pixels)
            link(layer, "set_data", self._on_refresh)
            link(layer, _TRANSFORMS, self._on_image_moved)
            link(layer, "name", self._on_change)
        for role, layer in self.layers.items():
            if role == "gold standard":
                link(layer, f"data visible {_TRANSFORMS}", self._on_paint)
                link(layer, "paint", self._on_stroke)
                link(layer, "set_data", self._on_refresh)
            else:
                link(layer, "data", self._on_points)
                link(layer, "set_data", self._on_points_redrawn)
                link(layer, f"features {_TRANSFORMS}", self._on_change)
        self._paint_stale = True

    def disconnect(self) -> None:
        self._links.clear()

    def assign(self, role: Role, layer: Layer | None) -> None:
        if old := self.layers.pop(role, None):
            set_tag(old, token=None)
        if layer is not None:
            self.layers[role] = layer
            set_tag(layer, token=self.image.token, role=role, arriving=False)
            if tag_of(layer).get("ours") and layer.name.startswith(f"{role} ["):
                layer.name = f"{role} of {self.image.layer.name}"  # napari's number says nothing
        self._colours = {}
        self.connect()
        self._changed()

    def create(self, role: Role) -> Any:
        """The layer for `role`, added if there is none."""
        if role not in self.layers or self.layers[role] not in self.viewer.layers:
            view = self.image.view()
            layer: Layer
            if role == "gold standard":
                # A huge image is painted on a part of it: the one in view.
                whole = math.prod(view.grid) <= _MOST_PAINT_PIXELS
                box = (
                    view.whole
                    if whole
                    else window_on(self.image.in_view(self.viewer.dims), view, (1, 1, 1024, 1024))
                )
                blank = self.image.as_overlay(np.zeros(shape_of(box), np.uint16))
                layer = Labels(
                    blank, name=role, opacity=0.5, **self.image.placement(corner_of(box))
                )
                set_tag(layer, corner=corner_of(box), part=not whole, holds_classes=True)
            else:
                colour = "cyan" if role == "prototypes" else points.COUNTER_COLOUR
                layer = Points(
                    ndim=len(self.image.overlay_axes),
                    name=role,
                    **points.style(colour, view),
                    **self.image.placement(),
                )
            set_tag(layer, ours=True)
            self.viewer.add_layer(layer)
            self.assign(role, layer)
        return self.layers[role]

    def sheet(self) -> Sheet:
        """The annotations as they are now. Raises MmnnError if the layers cannot be read."""
        view = self.image.view()
        places, classes = [np.empty((0, len(view.label_axes)))], [np.empty(0, np.int64)]
        for role in ROLES[:2]:
            if layer := self.layers.get(role):
                self._point_counts[id(layer)] = len(layer.data)
                places.append(points.pixels_of(layer, self.image, self.viewer.dims, self._slices))
                classes.append(
                    points.classes_of(layer)
                    if role == "prototypes"
                    else np.zeros(len(layer.data), np.int64)
                )
        if self._paint_stale:
            gold = self.layers.get("gold standard")
            self.painted = (
                paint.read(gold, self.image, bool(tag_of(gold).get("part")), self._strokes)
                if gold
                else paint.Paint()
            )
            self._paint_stale = False
        self.history.record(self._saved())
        where, which = np.vstack(places), np.concatenate(classes)
        return Sheet(
            name=self.image.layer.name,
            image=view,
            points=where,
            classes=which,
            paint=self.painted.data,
            corner=self.painted.corner,
            holds_classes=self.holds_classes,
            sources=self.image.sources(),
            world=self.image.label_to_world(self.image.saved_units),
            key=(
                self.image.key,
                where.tobytes(),
                which.tobytes(),
                self.painted.key,
                self.painted.key and self.holds_classes,
            ),
        )

    @property
    def holds_classes(self) -> bool:
        """The dock's tools paint class ids; the user's own layer may number objects."""
        gold = self.layers.get("gold standard")
        return bool(gold and tag_of(gold).get("holds_classes"))

    @property
    def is_sample(self) -> bool:
        return bool(tag_of(self.image.layer).get("sample"))

    @property
    def has_marks(self) -> bool:
        clicked = any(len(self.layers[role].data) for role in ROLES[:2] if role in self.layers)
        return clicked or self.painted.data is not None

    def hide(self) -> None:
        for layer in (*self.image.layers, *self.layers.values()):
            if layer.visible:
                layer.visible = False
                set_tag(layer, put_away=True)

    def reveal(self) -> None:
        """Undo `hide`. What the user hid stays hidden, unless it is the whole image."""
        unseen = not any(layer.visible for layer in self.image.layers)
        for layer in (*self.image.layers, *self.layers.values()):
            if tag_of(layer).get("put_away") or (unseen and layer in self.image.layers):
                layer.visible = True
                set_tag(layer, put_away=False)

    def locate(self, click: int) -> tuple[Points, int] | None:
        """The layer and row of a sheet's point."""
        for role in ROLES[:2]:
            if layer := self.layers.get(role):
                if click < len(layer.data):
                    return layer, click
                click -= len(layer.data)
        return None

    def step_history(self, by: int) -> None:
        self.history.record(self._saved())
        with self._quietly():
            for role, saved in zip(ROLES[:2], self.history.step(by), strict=True):
                if saved.places or role in self.layers:
                    layer = self.create(role)
                    if not saved.places or len(saved.places[0]) == layer.ndim:
                        points.restore(layer, saved)
        self._changed()

    def forget_history(self) -> None:
        with suppress(MmnnError):
            self.history = History(self._saved())

    def recolour(self, styles: Mapping[int, ClassStyle]) -> None:
        if (layer := self.layers.get("prototypes")) and tag_of(layer).get("ours"):
            points.recolour(layer, styles)
        gold, colours = self.layers.get("gold standard"), paint.class_colours(styles)
        if gold and tag_of(gold).get("ours") and colours != self._colours:
            self._colours, gold.colormap = colours, paint.colormap(colours)

    def _saved(self) -> tuple[points.Saved, points.Saved]:
        return points.save(self.layers.get("prototypes")), points.save(
            self.layers.get("counter-prototypes")
        )

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        self._quiet = True
        try:
            yield
        finally:
            self._quiet = False

    def _on_change(self, _event: Any = None) -> None:
        if not self._quiet:
            self._changed()

    def _on_points(self, event: Any) -> None:
        if self._quiet or str(event.action).endswith("ing"):
            return
        layer: Points = event.source
        rows = list(event.data_indices)
        # napari counts from the end for points that were just added one by one.
        by_hand = str(event.action) == "added" and max(rows, default=0) < 0
        if by_hand and layer is self.layers.get("prototypes"):
            points.give_class(layer, rows, self._new_class())
        self._changed()

    def _on_points_redrawn(self, event: Any) -> None:
        """Pasted points show only as a refresh."""
        if len(event.source.data) != self._point_counts.get(id(event.source)):
            self._on_change()

    def _on_stroke(self, _event: Any = None) -> None:
        self._strokes += 1
        self._on_paint()

    def _on_paint(self, _event: Any = None) -> None:
        self._paint_stale = True
        self._changed()

    def _on_pixels(self, _event: Any = None) -> None:
        self.image.touch()
        self._on_paint()

    def _on_refresh(self, event: Any) -> None:
        """An edit in place, or napari's undo, shows only as a refresh of an unchanged slice."""
        layer, dims = event.source, self.viewer.dims
        shown = dims.point, dims.order, dims.ndisplay
        moved, self._shown_at[id(layer)] = self._shown_at.get(id(layer), shown) != shown, shown
        if moved or layer.multiscale:
            return
        if isinstance(layer, Labels):
            self._on_stroke()
        elif isinstance(layer.data, np.ndarray):
            self.image.touch()
            self._changed()

    def _on_image_moved(self, _event: Any = None) -> None:
        """Layers that the plugin made stay on the pixels they were put on."""
        for layer in self.layers.values():
            if tag_of(layer).get("ours") and layer.ndim == len(self.image.overlay_axes):
                geometry.place(
                    layer, self.image.placement(tag_of(layer).get("corner", (0, 0, 0, 0)))
                )
        self._on_paint()
