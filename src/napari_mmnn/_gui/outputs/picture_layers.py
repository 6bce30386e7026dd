"""One layer for each of the state's pictures, made once and then kept in step with it."""

import math
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels
from napari.utils.colormaps import Colormap

from napari_mmnn._gui.inputs.geometry import place
from napari_mmnn._gui.inputs.image_layers import ImageLayers
from napari_mmnn._gui.inputs.keys import Attempt
from napari_mmnn._gui.inputs.labels import brush_marks
from napari_mmnn._gui.inputs.registry import Registry
from napari_mmnn._gui.inputs.subscriptions import Subscriptions
from napari_mmnn._gui.outputs.layer_list import add_output, recolour, remove_output
from napari_mmnn._gui.state.display import Picture
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.maps import NEURON, whole_image
from napari_mmnn._image.tiles import corner_of


class PictureLayers:
    def __init__(self, registry: Registry, state: DockState, attempt: Attempt) -> None:
        self._registry = registry
        self._viewer = registry.viewer
        self._attempt = attempt
        self._state = state
        self._display = state.display
        self.layers: dict[str, Any] = {}
        self._shown: dict[str, Picture | None] = {}
        self._visible: dict[str, bool] = {}
        self._subscriptions: dict[str, Subscriptions] = {}
        self._lies_on: object = None

    def read(self) -> None:
        """Take in which layers the user has hidden, shown or deleted."""
        for name, layer in list(self.layers.items()):
            if layer not in self._viewer.layers:
                self._forget(name)
                self._display.dismiss(name)
            elif layer.visible != self._visible[name]:
                self._visible[name] = layer.visible
                self._display.set_visible(name, layer.visible)

    def update(self, image: ImageLayers | None) -> bool:
        """False while layers remain to be added or removed: napari takes long over each."""
        pictures = self._display.pictures if image else {}
        ndim = image and len(image.overlay_axes)
        extra = [n for n, x in self.layers.items() if n not in pictures or x.ndim != ndim]
        lacking = [name for name in pictures if name not in self.layers]
        grid = self._viewer.canvas.grid
        grid.enabled &= self._state.view.side_by_side and len(extra + lacking) < 2
        for name in extra:
            self.layers[name].visible = self._visible[name] = False
        if extra:
            remove_output(self._registry, self._forget(extra[-1]))
        elif image and lacking:
            self._add(lacking[0], pictures[lacking[0]], image)
        if image and not (extra and any(self.layers[n].ndim != ndim for n in extra[:-1])):
            self._lay_on(image)
            for name in pictures.keys() & self.layers.keys():
                self._show(name, pictures[name], image)
        return not extra and len(lacking) <= 1

    def as_image(self, title: str) -> Any:
        """All of the result that a layer shows, which for a huge image is more than it holds."""
        annotated = self._state.annotations.image
        maps = self._display.maps
        map_ = next((maps.get(name) for name, x in self.layers.items() if x.name == title), None)
        return whole_image(map_, annotated.image) if map_ and map_.read and annotated else None

    def close(self) -> None:
        """The layers stay, for looking at, until a dock takes them up again."""
        while self._subscriptions:
            self._subscriptions.popitem()[1].clear()
        for layer in self.layers.values():
            layer.editable = False

    def _add(self, name: str, picture: Picture, image: ImageLayers) -> None:
        map_ = picture.map
        blank = np.zeros((1,) * len(image.overlay_axes), picture.map.dtype)
        kind = partial(ImageLayer, rgb=False, contrast_limits=(0, 1))
        layer: Any = (kind if map_.colours is None else Labels)(
            blank, **map_.style, **image.placement()
        )
        layer.name = map_.title or name
        layer.visible = self._display.is_visible(name)
        self.layers[name] = layer
        self._shown[name] = None
        self._visible[name] = layer.visible
        add_output(self._registry, layer, image)

    def _forget(self, name: str) -> Any:
        self._subscriptions.pop(name, Subscriptions()).clear()
        del self._shown[name]
        return self.layers.pop(name)

    def _lay_on(self, image: ImageLayers) -> None:
        """Only when the image changes, so that the user can order the layers as they like."""
        layers = self._viewer.layers
        before = self._lies_on
        self._lies_on = image.layer
        for layer in [*self.layers.values()][::-1] if before is not image.layer else ():
            layers.move(layers.index(layer), max(map(layers.index, image.layers)) + 1)

    def _show(self, name: str, picture: Picture, image: ImageLayers) -> None:
        layer = self.layers[name]
        before = self._shown[name]
        map_ = picture.map
        if picture is not before:
            self._shown[name] = picture
            if before and before.values is picture.values:
                layer.refresh()
            else:
                layer.data = image.as_overlay(picture.values)
            if map_.colours is not None and not (before and map_.has_colours_of(before.map)):
                recolour(self._registry, layer, map_.colours, map_.palette_numbers)
            if picture.limits:
                signed = Colormap(["#d7301f", "white", "#2166ac"], name="mmnn signed")
                layer.colormap = signed if picture.limits[0] < 0 else "gray"
                layer.contrast_limits_range = layer.contrast_limits = picture.limits
            if not before or before.title != picture.title:
                layer.name = picture.title
        place(layer, image.placement(corner_of(picture.window.box), picture.window.step))
        if (visible := self._display.is_visible(name)) != self._visible[name]:
            layer.visible = self._visible[name] = visible
        if map_.outlined is not None:
            contour = int(
                map_.outlined and self._viewer.dims.ndisplay == 2
            )  # napari has none in 3D
            if bool(layer.contour) != contour:
                layer.contour = contour
                layer.opacity = 1 if contour else map_.style["opacity"]
        if name.startswith(NEURON):
            self._fit_title(layer)
        if name not in self._subscriptions:
            self._listen(name, layer, image.overlay_axes)

    def _fit_title(self, layer: Any) -> None:
        cells = sum(x.visible for x in self._viewer.layers) if self._state.view.side_by_side else 1
        width = self._viewer.canvas.size[1] / math.ceil(math.sqrt(max(cells, 1)))
        layer.name_overlay.visible = cells > 1
        layer.name_overlay.font_size = int(np.clip((width - 24) / (0.9 * len(layer.name)), 4, 9))

    def _listen(self, name: str, layer: Any, axes: str) -> None:
        listen = self._subscriptions.setdefault(name, Subscriptions()).add
        listen(layer, "visible", lambda _: self._display.changed.emit())
        if isinstance(layer, Labels):
            layer.editable = True
            paint = self._display.paint
            undo = self._state.annotations.undo
            listen(
                layer, "paint", lambda e: self._attempt(partial(paint, name, brush_marks(e, axes)))
            )
            # napari's own undo would change the picture and not the corrections.
            for key, by in (("Control-Z", -1), ("Control-Shift-Z", 1)):
                layer.bind_key(
                    key, lambda _, by=by: self._attempt(partial(undo, by)), overwrite=True
                )
