"""Which image is in sight, and where the view is."""

from typing import Any

import numpy as np

from napari_mmnn._gui.inputs.group_reader import GroupReader
from napari_mmnn._gui.inputs.registry import Registry, id_of
from napari_mmnn._gui.inputs.viewer_reader import ViewerReader
from napari_mmnn._gui.outputs.layer_list import layers_above
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.view import Pixel


class Camera:
    def __init__(self, registry: Registry, reader: ViewerReader, state: DockState) -> None:
        self._registry = registry
        self._viewer = registry.viewer
        self._reader = reader
        self._state = state
        self._shown: str | None = None
        self._hidden: set[str] = set()
        self._fitted: Any = None
        self._move: tuple[Pixel, float | None] | None = None

    def go_to(self, pixel: Pixel, across: float | None) -> None:
        self._move = pixel, across

    def update(self, reader: GroupReader) -> None:
        before = self._shown
        self._shown = self._state.layers.active
        annotated = self._state.annotations.image
        move = self._move
        self._move = None
        if before != self._shown:
            self._show_alone(reader)
            # An image that the user was already looking at stays as they have it.
            if before or reader.group.roles:
                self._bring_into_view(reader)
        if move and annotated:
            dims = self._viewer.dims
            camera = self._viewer.scene.camera
            world = reader.image.in_viewer(annotated.image.from_grid(np.array([move[0]])))[0]
            place = np.array([*dims.point[: -len(world)], *world])
            dims.point = tuple(place)
            camera.center = tuple(place[list(dims.displayed)])
            if move[1]:
                pixel = np.linalg.norm(reader.image.label_to_world(dims.units)[:, -2])
                camera.zoom = min(self._viewer.canvas.size) / (move[1] * pixel)

    def fit(self) -> None:
        image = self._reader.active and self._reader.active.image
        viewer = self._viewer
        # napari cannot fit a layer that has fewer dimensions than the viewer.
        can_fit = image and image.layer.ndim == viewer.dims.ndim
        viewer.fit_to_view(layers=image.layers if image and can_fit else None)
        self._fitted = viewer.scene.camera.center
        self._move = None

    def on_resize(self, _event: Any = None) -> None:
        """A window that is still being laid out would otherwise leave the image cropped."""
        if self._fitted and np.allclose(self._fitted, self._viewer.scene.camera.center):
            self.fit()

    def leave_to_user(self, *_: Any) -> None:
        self._fitted = None

    def _show_alone(self, reader: GroupReader) -> None:
        """Images lie on top of each other, so only one and its annotations are left visible."""
        layers = self._viewer.layers
        its_layers = [*reader.image.layers, *reader.layers.values()]
        others = [
            x for r in self._reader.groups.values() for x in (*r.image.layers, *r.layers.values())
        ]
        above = layers_above(layers, reader.image.layer) if len(self._reader.groups) > 1 else []
        images = {info.id for info in self._state.layers.of_kind("image")}
        others += [x for x in above if id_of(x) in images and x.blending != "additive"]
        for layer in others:
            if layer.visible and layer not in its_layers:
                layer.visible = False
                self._hidden.add(id_of(layer))
        unseen = not any(layer.visible for layer in reader.image.layers)
        for layer in its_layers:  # what the user hid stays hidden, unless it is the whole image
            if id_of(layer) in self._hidden or (unseen and layer in reader.image.layers):
                layer.visible = True
                self._hidden.discard(id_of(layer))
        if layers.selection.active is not None and not layers.selection.active.visible:
            layers.selection.active = reader.layers.get("prototypes") or reader.image.layer

    def _bring_into_view(self, reader: GroupReader) -> None:
        """The sliders may be at a slice, and the camera at a place, that this image lacks."""
        image = reader.image
        dims = self._viewer.dims
        annotated = self._state.annotations.image
        shape = np.array(image.layer.data.shape[: image.layer.ndim])
        at = image.shown_data()
        inside = np.where((at >= 0) & (at < shape), at, shape // 2)
        world = image.to_viewer(inside[None])[0]
        dims.point = (*dims.point[: -len(world)], *world)
        if annotated and len(annotated.points):  # the slice of the last click
            world = image.in_viewer(np.rint(annotated.points[-1:]))[0]
            dims.point = (*dims.point[: -len(world)], *world)
        self.fit()
