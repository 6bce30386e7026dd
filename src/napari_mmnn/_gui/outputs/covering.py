"""Noticing that an image lies on top of the result or the clicks, and hides them."""

from collections.abc import Iterable

import numpy as np
from napari.layers import Image, Layer

from napari_mmnn._gui.inputs.registry import Registry, id_of
from napari_mmnn._gui.outputs.layer_list import layers_above

_OPAQUE_BLENDINGS = ("translucent", "translucent_no_depth", "opaque")
_OPAQUE = 0.9  # through an image of this opacity, an overlay can no longer be made out


def covering_warning(registry: Registry, needed: Iterable[Layer]) -> str:
    """Says which of the user's images hides one of the `needed` layers; "" if none does."""
    viewer = registry.viewer
    if viewer.canvas.grid.enabled:
        return ""
    for layer in needed:
        if not layer.visible or layer not in viewer.layers:
            continue
        for above in layers_above(viewer.layers, layer):
            if id_of(above) not in registry.outputs and _hides(above, layer):
                return (
                    f"The image {above.name!r} lies on top of {layer.name!r} and hides it. Drag "
                    "the image to the bottom of the layer list."
                )
    return ""


def _hides(above: Layer, layer: Layer) -> bool:
    if not (isinstance(above, Image) and above.visible and above.opacity >= _OPAQUE):
        return False
    if str(above.blending) not in _OPAQUE_BLENDINGS:
        return False
    # The lowest and highest (Y, X) of each. An empty layer has NaN, and counts as overlapping.
    low, high = layer.extent.world[:, -2:]
    above_low, above_high = above.extent.world[:, -2:]
    return not (np.any(high < above_low) or np.any(low > above_high))
