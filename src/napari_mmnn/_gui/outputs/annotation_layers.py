"""The layers that the user marks in: making them, arming them, styling them, and undo."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Points
from napari.utils.colormaps.standardize_color import transform_color

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.inputs import geometry, points
from napari_mmnn._gui.inputs.group_reader import GroupReader
from napari_mmnn._gui.inputs.registry import Created, Registry, id_of
from napari_mmnn._gui.outputs.layer_data import COUNTER_COLOUR, annotation_layers, layer_options
from napari_mmnn._gui.outputs.layer_list import recolour
from napari_mmnn._gui.outputs.picture_layers import PictureLayers
from napari_mmnn._gui.state.annotations import LayerContents
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.layer_choices import KINDS_OF, Role
from napari_mmnn._gui.state.maps import OBJECTS, STROKES
from napari_mmnn._gui.state.view import OBJECT_TOOLS, RegionShape, Tool
from napari_mmnn._gui.state.viewport import is_huge
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import shape_of
from napari_mmnn._project.annotated_image import BACKGROUND_PAINT, AnnotatedImage

_ROLES: dict[Tool, tuple[Role, str]] = {
    "prototype": ("prototypes", "add"),
    "counter-prototype": ("counter-prototypes", "add"),
    "paint": ("gold standard", "paint"),
    "paint background": ("gold standard", "paint"),
    "region": ("regions", "add_rectangle"),
}
_REGION_MODES: dict[RegionShape, str] = {
    "rectangle": "add_rectangle",
    "ellipse": "add_ellipse",
    "polygon": "add_polygon",
    "freehand": "add_polygon_lasso",
}


class AnnotationLayers:
    def __init__(self, registry: Registry, state: DockState, pictures: PictureLayers) -> None:
        self._registry = registry
        self._viewer = registry.viewer
        self._state = state
        self._pictures = pictures.layers
        self._colours: dict[str, object] = {}
        self._wanted: Tool | None = None

    def ask_for(self, tool: Tool) -> None:
        self._wanted = tool

    def tool(self, reader: GroupReader | None) -> Tool | None:
        """The one in the user's hand, also if they took it up with napari's own buttons."""
        layer = self._viewer.layers.selection.active
        held = reader.layers if reader else {}
        if self._wanted or layer is None:
            return self._wanted
        mode = str(layer.mode)
        last = self._state.view.tool
        if layer is self._pictures.get(OBJECTS) and mode == "pan_zoom":
            return last if last in OBJECT_TOOLS else "select"
        if layer is self._pictures.get(self._state.display.result):
            return {"paint": "paint result", "erase": "erase result"}.get(mode)  # type: ignore[return-value]
        if layer in (held.get("gold standard"), self._pictures.get(STROKES)) and mode == "paint":
            return "paint background" if layer.selected_label == BACKGROUND_PAINT else "paint"
        armed = (tool for tool, (role, _) in _ROLES.items() if held.get(role) is layer)
        return next(armed, None) if mode.startswith("add") else None

    def update(self, reader: GroupReader) -> None:
        for role, layer in reader.layers.items():
            if created := self._registry.created.get(id_of(layer)):
                if layer.ndim <= len(reader.image.overlay_axes):
                    geometry.place(layer, reader.image.placement(created.corner, ndim=layer.ndim))
                self._style(role, layer, reader)
        if (tool := self._wanted) and self._state.annotations.image:
            self._wanted = None
            self._wanted = None if self._arm(tool, reader) else tool
        if objects := self._pictures.get(OBJECTS):
            objects.mouse_pan = str(objects.mode) == "pan_zoom" and self._state.view.tool != "cut"

    def restore(self, reader: GroupReader, contents: LayerContents) -> None:
        if "accepted" in contents:
            self.accept(reader, contents["accepted"])
            return
        for role in ("prototypes", "counter-prototypes"):
            places, features = contents.get(role, (np.empty((0, 0)), None))
            if len(places) or role in reader.layers:
                layer = self._layer(role, reader)
                same = np.array_equal(layer.data, places) and layer.features.equals(features)
                if not same and (not len(places) or places.shape[1] == layer.ndim):
                    layer.selected_data = set()
                    layer.data = places.reshape(-1, layer.ndim).copy()
                    if len(places):  # napari itself only adds or drops rows at the end
                        layer.features = features.copy()
        paint = contents.get("gold standard")
        if paint is not None or {"gold standard"} <= contents.keys() & reader.layers.keys():
            self._repaint(reader, paint)

    def accept(self, reader: GroupReader, paint: SparseArray) -> None:
        """Make a finished result the gold standard. A layer of the user's is left as it is."""
        if (
            self._registry.created.get(self._state.layers.roles.get("gold standard", ""))
            != Created()
        ):
            self._state.layers.assign("gold standard", None)
        layer = self._repaint(reader, paint)
        layer.visible = False  # it would be taken for the result
        self._registry.class_ids.add(id_of(layer))

    def take(self, annotated: AnnotatedImage, roles: Sequence[Role]) -> None:
        """New layers for `roles`, in place of the plugin's own; the user's stay in the list."""
        for role, data in annotation_layers(annotated):
            if role in roles:
                old = self._state.layers.roles.get(role, "")
                if old in self._registry.created and not isinstance(
                    self._registry.find(old), Labels
                ):
                    self._viewer.layers.remove(self._registry.find(old))
                layer = self._viewer.add_layer(Layer.create(*data))
                self._registry.created[id_of(layer)] = Created()
                self._registry.class_ids |= {id_of(layer)} if annotated.holds_classes else set()
                self._state.assign_layer(role, id_of(layer))

    def remove_created(self) -> None:
        for layer in filter(None, map(self._registry.find, self._registry.created)):
            self._viewer.layers.remove(layer)

    def _repaint(self, reader: GroupReader, paint: SparseArray | None) -> Any:
        layer = self._layer("gold standard", reader)
        axes = reader.image.overlay_axes
        values = np.zeros((1,) * layer.ndim) if paint is None else np.asarray(paint)
        values = (
            np.expand_dims(values, axes.index("C"))
            if values.ndim < layer.ndim and "C" in axes
            else values
        )
        # Paint that was resampled to the image's pixels cannot be put back.
        if all(n in (1, m) for n, m in zip(values.shape, layer.data.shape, strict=False)):
            layer.data[...] = values
            layer.data = layer.data
        return layer

    def show_click(self, reader: GroupReader, click: int) -> None:
        if click < len(reader.clicks):
            layer, row = reader.clicks[click]
            self._viewer.layers.selection.active = layer
            layer.selected_data = {row}

    def _arm(self, tool: Tool, reader: GroupReader) -> bool:
        """False if the layer for it is not there yet."""
        state = self._state
        role, mode = _ROLES.get(tool, (None, "pan_zoom"))
        if tool == "pan":
            layer = reader.image.layer
        elif role == "gold standard" and role not in reader.layers and self._is_huge():
            state.display.show(STROKES)
            layer = self._pictures.get(STROKES)
        elif role:
            first: tuple[Role, ...] = ("gold standard", "counter-prototypes", "prototypes")
            for other in first[self._is_huge() :] if not reader.layers else ():
                self._layer(other, reader)
            layer = self._layer(role, reader)
        else:
            mode = {"paint result": "paint", "erase result": "erase"}.get(tool, mode)
            layer = self._pictures.get(OBJECTS if tool in OBJECT_TOOLS else state.display.result)
        if layer is None:
            return False
        if mode == "paint":
            label = (
                BACKGROUND_PAINT if tool == "paint background" else state.annotations.active_class
            )
            self._widen(layer, label)
            layer.selected_label = (
                state.counting.unused_id if layer is self._pictures.get(OBJECTS) else label
            )
            if role and state.annotations.image and state.annotations.image.paint is None:
                self._registry.class_ids.add(id_of(layer))
        if role == "regions":
            mode = "paint" if isinstance(layer, Labels) else _REGION_MODES[state.view.region_shape]
        self._viewer.layers.selection.active = layer
        layer.visible = layer.visible or tool != "pan"
        layer.mode = mode
        return True

    def _is_huge(self) -> bool:
        return bool((annotated := self._state.annotations.image) and is_huge(annotated.image))

    def _layer(self, role: Role, reader: GroupReader) -> Any:
        """The one for `role`, added if there is none."""
        annotated = self._state.annotations.image
        image = reader.image
        if layer := self._registry.find(self._state.layers.roles.get(role)):
            return layer
        if annotated is None:
            raise MmnnError("Choose an image first.")
        axes = image.overlay_axes
        kind = KINDS_OF[role][0]
        ndim = 2 if role == "regions" and axes.endswith("YX") else len(axes)
        options = layer_options(role, annotated.image) | image.placement(ndim=ndim)
        if role in (x.name for x in self._viewer.layers):  # napari's number would say nothing
            options["name"] = f"{role} of {annotated.name}"
        if kind == "labels":
            blank = np.zeros(shape_of(annotated.image.whole), np.uint16)
            layer = Layer.create(image.as_overlay(blank), options, kind)
        else:
            layer = Layer.create(None, options | {"ndim": ndim}, kind)
        self._registry.created[id_of(layer)] = Created()
        self._registry.class_ids.add(id_of(layer))
        self._viewer.add_layer(layer)
        self._state.layers.assign(role, id_of(layer))
        return layer

    def _widen(self, layer: Labels, label: int) -> None:
        if label <= np.iinfo(layer.dtype).max:
            return
        if not isinstance(layer.data, np.ndarray):  # a wider copy would no longer be in its file
            raise MmnnError(
                f"The {layer.dtype} labels of {layer.name!r} cannot hold {label}: store them as "
                "uint16, or set 'Unpainted is' to background."
            )
        layer.data = layer.data.astype(np.promote_types(layer.dtype, np.uint16))
        self._colours.pop(id_of(layer), None)

    def _style(self, role: Role, layer: Any, reader: GroupReader) -> None:
        annotations = self._state.annotations
        axes = reader.image.overlay_axes
        if isinstance(layer, Points) and len(layer.data) and layer.ndim == len(axes):
            if "C" in axes:  # they follow the slider, or they would vanish with their channel
                shown = reader.image.shown_data()[-layer.ndim :][axes.index("C")]
                if (layer.data[:, axes.index("C")] != shown).any():
                    layer.data = np.where(np.array(list(axes)) == "C", shown, layer.data)
            if role == "prototypes" and annotations.image:
                ids, inverse = np.unique(points.classes_of(layer), return_inverse=True)
                named = [annotations.style(k).colour if k else COUNTER_COLOUR for k in ids.tolist()]
                rings = transform_color(named if len(ids) > 1 else ["black"])[inverse]
                if not np.allclose(layer.border_color, rings, atol=1e-3):
                    layer.border_color = rings
                    layer.border_width = 0.3 if len(ids) > 1 else 0.08
        if role == "gold standard":
            colours = self._state.training.paint_colours()
            if colours != self._colours.get(id_of(layer)):
                self._colours[id_of(layer)] = colours
                recolour(self._registry, layer, colours)
