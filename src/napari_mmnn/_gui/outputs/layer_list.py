"""Adding, recolouring and removing the plugin's layers without getting in the user's way."""

from collections.abc import Iterator, Mapping, Sequence
from colorsys import hsv_to_rgb
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.colormaps import CyclicLabelColormap, DirectLabelColormap

from napari_mmnn._gui.inputs.image_layers import ImageLayers
from napari_mmnn._gui.inputs.registry import Registry, id_of

# Many of napari's own are too dark to tell a counted object from one that is not.
_BRIGHT = np.array([(*hsv_to_rgb(k * 0.382 % 1, 0.9 - 0.2 * (k % 3), 1), 1) for k in range(47)])
_LONGEST_CYCLE = 2**16 - 2  # that napari takes; further ids repeat the colours


def layers_above(layers: Sequence[Layer], layer: Layer) -> list[Layer]:
    """Slicing napari's own list would connect a new one to every layer's events, which is slow."""
    in_order = list(layers)
    return in_order[in_order.index(layer) + 1 :]


def add_output(registry: Registry, layer: Layer, image: ImageLayers | None = None) -> None:
    """On `image` it goes above the other pictures, but below the points, which stay in sight."""
    layers = registry.viewer.layers
    pictures = {
        k for k, x in enumerate(layers) if id_of(x) in registry.outputs and hasattr(x, "dtype")
    }
    at = max(pictures | set(map(layers.index, image.layers))) + 1 if image else len(layers)
    registry.outputs.add(id_of(layer))
    with _keeping_selection(layers):
        layers.append(layer)  # Qt's list complains of one that is inserted below points
        layers.move(len(layers) - 1, at)


def recolour(
    registry: Registry,
    layer: Labels,
    colours: Mapping[int, str],
    palette_numbers: np.ndarray | None = None,
) -> None:
    """With no `colours`, the ids get those of a palette: in turn, or by their `palette_numbers`."""
    if colours:
        known: dict[Any, Any] = {None: "#bbbbbb", 0: "transparent", **colours}
        layer.colormap = DirectLabelColormap(color_dict=known)
    else:
        in_turn = np.arange(len(_BRIGHT))
        # The colours after the last id are for objects that are being painted.
        numbers = in_turn if palette_numbers is None else np.append(palette_numbers, in_turn)
        cycle = _BRIGHT[numbers[:_LONGEST_CYCLE] % len(_BRIGHT)]
        layer.colormap = CyclicLabelColormap(colors=np.vstack([np.zeros(4), cycle]))
    # Where that takes another kind of texture, napari draws the layer under all the others.
    registry.viewer.layers.events.reordered(value=registry.viewer.layers)


def prepare_colours() -> None:
    """napari compiles its colouring at the first use, for seconds: this does it on any thread."""
    DirectLabelColormap(color_dict={None: "white", 2**16 - 1: "red"}).map(np.zeros(1, np.uint16))


def remove_output(registry: Registry, layer: Layer) -> None:
    if layer in registry.viewer.layers:
        with _keeping_selection(registry.viewer.layers):
            registry.viewer.layers.remove(layer)


@contextmanager
def _keeping_selection(layers: Any) -> Iterator[None]:
    """napari selects a layer that is added, which would end the user's clicking."""
    selection = layers.selection
    before = list(selection)
    mode = selection.active and selection.active.mode
    yield
    kept = [layer for layer in before if layer in layers]
    if kept and set(kept) != set(selection):
        selection.active = kept[0]
        selection.update(kept)
        if len(before) == 1 and mode:
            kept[0].mode = mode
