"""Points that only show a place: where to look, and the examples of the objects' classes."""

from typing import Any

import numpy as np
from napari.layers import Points

from napari_mmnn._gui.inputs.image_layers import ImageLayers
from napari_mmnn._gui.inputs.registry import Registry
from napari_mmnn._gui.outputs.layer_list import add_output, remove_output
from napari_mmnn._gui.state.dock_state import DockState

_RING = 40  # screen pixels


class MarkerLayers:
    def __init__(self, registry: Registry, state: DockState) -> None:
        self._registry = registry
        self._viewer = registry.viewer
        self._state = state
        self._layers: dict[str, Any] = {}

    def update(self, image: ImageLayers | None) -> None:
        marker = self._state.view.marker
        examples = self._state.counting.example_marks()
        rings = [(marker.pixel, "yellow")] if marker else []
        self._show("ring", marker.name if marker else "", rings, image)
        self._show("examples", "object examples", examples, image)

    def _show(self, kind: str, name: str, marks: list[Any], image: ImageLayers | None) -> None:
        annotated = self._state.annotations.image
        layer = self._layers.get(kind)
        dims = self._viewer.dims
        if layer and not (
            marks and image and layer.ndim == image.layer.ndim and layer in self._viewer.layers
        ):
            remove_output(self._registry, self._layers.pop(kind))
        if not (marks and image and annotated):
            return
        if kind not in self._layers:
            self._layers[kind] = Points(
                ndim=image.layer.ndim, units=(dims.units or image.layer.units)[-image.layer.ndim :]
            )
            self._layers[kind].editable = False
            add_output(self._registry, self._layers[kind])
        layer = self._layers[kind]
        (pixels, colours) = zip(*marks, strict=True)
        places = image.in_viewer(annotated.image.from_grid(np.array(pixels, float)))
        if kind == "ring":  # and a square round the very pixel
            places = np.repeat(places, 2, axis=0)
        if (layer.name, layer.metadata.get("colours")) == (name, colours) and np.array_equal(
            layer.data, places
        ):
            return
        layer.name = name
        layer.metadata = {"colours": colours}
        layer.data = places
        pixel = abs(image.label_to_world(dims.units)[-2, -2]) or 1
        zoom = self._viewer.scene.camera.zoom
        layer.selected_data = set()
        layer.canvas_size_limits = (8, 60) if kind == "ring" else (4, 18)
        if kind == "ring":
            layer.symbol = ["disc", "square"]
            layer.size = [_RING / zoom, 1.5 * pixel]
            layer.face_color = "transparent"
            layer.border_color = "yellow"
            layer.border_width = [0.06, 0.2]
        else:
            layer.symbol = "diamond"
            layer.size = 40 / zoom
            layer.face_color = list(colours)
            layer.border_color = "white"
            layer.border_width = 0.1
