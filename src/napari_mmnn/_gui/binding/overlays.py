"""The output layers: made once, then updated in place."""

from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer
from napari.utils.colormaps import Colormap
from psygnal import Signal

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding import maps, paint, regions
from napari_mmnn._gui.binding.bound_image import BoundImage
from napari_mmnn._gui.binding.geometry import place
from napari_mmnn._gui.binding.links import Links
from napari_mmnn._gui.binding.maps import NEURON, SEGMENTATION, Map
from napari_mmnn._gui.binding.stack import Stack
from napari_mmnn._gui.binding.tags import give_to_user, is_output, set_tag, tag_of
from napari_mmnn._gui.binding.workbench import Workbench
from napari_mmnn._gui.state.lane import Job, Lane, Post
from napari_mmnn._image.tiles import corner_of, overlap
from napari_mmnn._image.view import Box
from napari_mmnn._model.compatibility import check_channels, mismatches
from napari_mmnn._model.prediction import Predictor

_MOST_NEURONS_AT_ONCE = 24
_SIGNED = Colormap(["#d7301f", "white", "#2166ac"], name="mmnn signed")


class Overlays:
    """`wanted` names the maps that have a layer. A hidden one is not computed until it is shown."""

    changed = Signal()

    def __init__(self, bench: Workbench, post: Post) -> None:
        self.bench, self.session, self.viewer = bench, bench.session, bench.viewer
        self.lane = Lane(post)
        left = {tag_of(x)["output"]: x for x in self.viewer.layers if is_output(x)}
        self.layers: dict[str, Any] = {name: x for name, x in left.items() if maps.is_map(name)}
        self.wanted = {SEGMENTATION, *self.layers}
        self.all_neurons = self.windowed = False
        self.complete: set[str] = set()
        self.warning = ""
        self._maps: dict[str, Map] = {}
        self._shown: tuple[Any, ...] = ()
        self.region: Box = ()
        self._in_view: Box = ()
        self._arrays: dict[str, np.ndarray] = {}
        self._colours: dict[str, Any] = {}
        self.stack = Stack(bench)
        self._links: dict[str, Links] = {}
        for name in self.layers:
            self._watch(name)
        self.session.model_changed.connect(self.update)
        self.session.outdated.connect(self._abandon)
        self.lane.failed.connect(partial(self.session.notify, error=True))
        bench.synced.connect(self.update)
        self.viewer.layers.events.removed.connect(self._on_removed)

    def close(self) -> None:
        self.viewer.layers.events.removed.disconnect(self._on_removed)
        for links in self._links.values():
            links.clear()

    def show(self, name: str, shown: bool = True) -> None:
        if shown:
            self.wanted.add(name)
            if name in self.layers:
                self.layers[name].visible = True
        else:
            self.wanted.discard(name)
        self.update(again=True)

    def show_neurons(self, shown: bool) -> None:
        self.all_neurons = shown
        self.wanted = {name for name in self.wanted if not name.startswith(NEURON)}
        with self.viewer.layers.batched_update():  # napari otherwise rebuilds its scene for each
            self.update(again=True)
        if shown and sum(name.startswith(NEURON) for name in self.layers) > _MOST_NEURONS_AT_ONCE:
            self.session.notify(
                f"With over {_MOST_NEURONS_AT_ONCE} neurons, their layers start hidden: click a "
                "neuron in the diagram to show it."
            )

    def toggle(self) -> None:
        if layer := self.layers.get(SEGMENTATION):
            layer.visible = not layer.visible

    def values(self, name: str) -> np.ndarray | None:
        """A finished map over `region`, as (T, Z, Y, X)."""
        return self._arrays.get(name) if name in self.complete else None

    def follow_view(self) -> None:
        if self.bench.active and self.bench.sheet and not self.bench.pending and self.region:
            self._in_view = self.bench.active.image.in_view(self.viewer.dims)
            if self.windowed:
                self.update()

    def update(self, again: bool = False) -> None:
        """Bring the layers up to date with the model, the image, and for a huge image the view."""
        model, sheet, active = self.session.model, self.bench.sheet, self.bench.active
        if self.session.lane.job or self.bench.pending:
            return  # a newer model or image is on its way
        self.warning = ""
        if model and sheet and active:
            unseen = active.image.in_memory and (
                self.session.origin == "opened" or not sheet.annotated
            )
            try:
                check_channels(model.spec, sheet.image)
                self.warning = " ".join(mismatches(model.spec, sheet.image, unseen))
            except MmnnError as error:
                model, self.warning = None, str(error)
        if not (model and sheet and active):
            self._abandon()
            self._maps, self.region = {}, ()
            self._arrange(None)
            self.changed.emit()
            return
        image, tile = active.image, model.spec.features.tile
        self._in_view = image.in_view(self.viewer.dims)
        self.windowed = regions.is_huge(sheet.image, image.in_memory)
        region = (
            regions.window_on(self._in_view, sheet.image, tile)
            if self.windowed
            else sheet.image.whole
        )
        shown = model, active, image.key, active.painted.key, image.label_to_world().tobytes()
        covered = self.windowed and self.region and overlap(region, self.region) == region
        if shown != self._shown or not (covered or region == self.region):
            self._shown, self.region, self.complete = shown, region, set()
            self._maps = maps.available_maps(self.session.project, model, sheet)
        elif not again:
            return
        self._arrange(image)
        todo = {
            name: one
            for name, one in self._maps.items()
            if name in self.wanted - self.complete
            and (name == SEGMENTATION or self.layers[name].visible)
        }
        region = self.region

        def work(job: Job) -> None:
            predictor = Predictor(model.spec, sheet.image, keep=True)
            maps.fill(
                job,
                predictor,
                todo,
                region,
                lambda: self._in_view,
                partial(self._land, image, region),
            )

        if todo:
            self.lane.submit("Segmenting", work, lambda _: self.changed.emit())
        else:
            self.lane.cancel()
        self.changed.emit()

    def _abandon(self) -> None:
        self.lane.cancel()
        self._shown, self.complete = (), set()

    def _arrange(self, image: BoundImage | None) -> None:
        """Give each wanted map a layer, and take the other layers away."""
        neurons = [name for name in self._maps if name.startswith(NEURON)]
        self.wanted |= set(neurons) if self.all_neurons else set()
        with self.stack.keeping_selection():
            for name, layer in list(self.layers.items()):
                fits = image is not None and layer.ndim == len(image.overlay_axes)
                if not (fits and name in self._maps and name in self.wanted):
                    self._release(name)
                    self.viewer.layers.remove(layer)
            if image:
                self.stack.lay_on(image, self.layers.values())
            for name in self._maps if image else ():
                if image and name in self.wanted and name not in self.layers:
                    many = self.all_neurons and len(neurons) > _MOST_NEURONS_AT_ONCE
                    self._add(name, image, visible=not (many and name in neurons[:-1]))
                elif (
                    name in self.layers
                    and name not in self.complete
                    and name != SEGMENTATION
                    and not self.layers[name].visible
                ):
                    self._blank(name)

    def _add(self, name: str, image: BoundImage, visible: bool) -> None:
        one = self._maps[name]
        blank = np.zeros((1,) * len(image.overlay_axes), one.dtype)
        kind, options = (
            (Labels, {})
            if one.colours is not None
            else (ImageLayer, {"rgb": False, "contrast_limits": (0, 1)})
        )
        layer = kind(
            blank,
            name=one.title or name,
            visible=visible,
            **(options | dict(one.style)),
            **image.placement(corner_of(self.region)),
        )
        set_tag(layer, output=name, id=str(layer.unique_id))
        layer.name_overlay.visible = name.startswith(NEURON)  # tells them apart in the grid
        layer.name_overlay.font_size = 7
        self.stack.insert(layer, image)
        self.layers[name] = layer
        self._watch(name)

    def _blank(self, name: str) -> None:
        layer = self.layers[name]
        if self._arrays.pop(name, None) is not None:
            layer.data = np.zeros((1,) * layer.ndim, layer.dtype)

    def _land(
        self, image: BoundImage, region: Box, name: str, values: np.ndarray, complete: bool
    ) -> None:
        layer = self.layers.get(name)
        if layer is None or self.bench.pending:
            self._shown = ()
            return
        colours = self._maps[name].colours
        if self._arrays.get(name) is values:
            layer.refresh()
        else:
            self._arrays[name], layer.data = values, image.as_overlay(values)
            place(layer, image.placement(corner_of(region)))
        if colours is not None and colours != self._colours.get(name):
            self._colours[name], layer.colormap = colours, paint.colormap(colours)
        if name.startswith(NEURON):
            _fit_contrast(layer, values)
        if complete:
            self.complete.add(name)

    def _watch(self, name: str) -> None:
        layer, links = self.layers[name], self._links.setdefault(name, Links())
        links.add(layer, "visible", self._on_visible)
        if isinstance(layer, Labels):
            links.add(layer, "paint", self._on_edited)

    def _release(self, name: str) -> None:
        del self.layers[name]
        self._links.pop(name).clear()
        self.complete.discard(name)
        self._arrays.pop(name, None)
        self._colours.pop(name, None)

    def _name_of(self, layer: Layer) -> str | None:
        return next((name for name, held in self.layers.items() if held is layer), None)

    def _on_visible(self, event: Any) -> None:
        name = self._name_of(event.source)
        if event.source.visible and name not in (*self.complete, SEGMENTATION):
            self.update(again=True)
        self.changed.emit()

    def _on_edited(self, event: Any) -> None:
        if name := self._name_of(event.source):
            self.lane.cancel()
            self._release(name)
            give_to_user(event.source)

    def _on_removed(self, event: Any) -> None:
        if not self.stack.busy and (name := self._name_of(event.value)):
            self._release(name)
            if name != SEGMENTATION:
                self.wanted.discard(name)
                self.all_neurons &= not name.startswith(NEURON)
            self.changed.emit()


def _fit_contrast(layer: ImageLayer, values: np.ndarray) -> None:
    low, high = float(values.min()), float(values.max())
    limit = max(-low, high)
    limits = (-limit, limit) if low < 0 else (low, high if high > low else low + 1)
    layer.colormap = _SIGNED if low < 0 else "gray"
    layer.contrast_limits_range = layer.contrast_limits = limits
