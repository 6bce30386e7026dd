"""Putting outputs into the layer list without getting in the user's way."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from napari.layers import Layer

from napari_mmnn._gui.binding.bound_image import BoundImage
from napari_mmnn._gui.binding.tags import is_output
from napari_mmnn._gui.binding.workbench import Workbench


class Stack:
    """While it is `busy`, a change to the list is the plugin's and not the user's."""

    def __init__(self, bench: Workbench) -> None:
        self._bench, self._layers = bench, bench.viewer.layers
        self.busy = False
        self._lies_on: BoundImage | None = None

    def insert(self, layer: Layer, image: BoundImage) -> None:
        """Above the image and other outputs, but below the points, so that those stay in sight."""
        below = [k for k, x in enumerate(self._layers) if is_output(x) or x in image.layers]
        self._layers.insert(max(below) + 1, layer)

    def lay_on(self, image: BoundImage, outputs: Collection[Layer]) -> None:
        """Only when the image changes, so that the user can order the layers as they like."""
        before, self._lies_on = self._lies_on, image
        if image is before:
            return
        layers = self._layers
        for layer in reversed([x for x in layers if x in outputs]):
            layers.move(layers.index(layer), max(map(layers.index, image.layers)) + 1)

    @contextmanager
    def keeping_selection(self) -> Iterator[None]:
        """napari selects a layer that is added, which would end the user's clicking."""
        selection = self._layers.selection
        before, mode = list(selection), selection.active and selection.active.mode
        self.busy = True
        try:
            with self._bench.ignoring_layers():
                yield
        finally:
            self.busy = False
        kept = [layer for layer in before if layer in self._layers]
        if kept and set(kept) != set(selection):
            selection.active = kept[0]
            selection.update(kept)
            if len(before) == 1 and mode:
                kept[0].mode = mode
