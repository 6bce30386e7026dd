"""Adding and removing the plugin's layers without getting in the user's way."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from napari.layers import Layer

from napari_mmnn._gui.inputs.image_layers import ImageLayers
from napari_mmnn._gui.inputs.registry import Registry, id_of


def add_output(registry: Registry, layer: Layer, image: ImageLayers | None = None) -> None:
    """On `image` it goes above the other pictures, but below the points, which stay in sight."""
    layers = registry.viewer.layers
    pictures = {
        k for k, x in enumerate(layers) if id_of(x) in registry.outputs and hasattr(x, "dtype")
    }
    at = max(pictures | set(map(layers.index, image.layers))) + 1 if image else len(layers)
    registry.outputs.add(id_of(layer))
    with _keeping_selection(layers):
        layers.insert(at, layer)


def remove_output(registry: Registry, layer: Layer) -> None:
    if layer in registry.viewer.layers:
        with _keeping_selection(registry.viewer.layers):
            registry.viewer.layers.remove(layer)


@contextmanager
def _keeping_selection(layers: Any) -> Iterator[None]:
    """napari selects a layer that is added, which would end the user's clicking."""
    selection = layers.selection
    before, mode = list(selection), selection.active and selection.active.mode
    yield
    kept = [layer for layer in before if layer in layers]
    if kept and set(kept) != set(selection):
        selection.active = kept[0]
        selection.update(kept)
        if len(before) == 1 and mode:
            kept[0].mode = mode
