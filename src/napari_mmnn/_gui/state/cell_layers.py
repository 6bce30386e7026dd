"""Rings, parents, children and skeletons as layers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from napari_mmnn._gui.state.maps import Map
from napari_mmnn._image.view import Box
from napari_mmnn._objects.counted import Objects

CELL_LAYER = "for each cell: "
# A ring is paler than its object and a child is stronger than its parent, whose colours they have.
_OPACITY = {"rings": 0.25, "parents": 0.4, "children": 1.0, "skeletons": 1.0}


def cell_maps(objects: Objects) -> dict[str, Map]:
    maps = {}
    for name, read in objects.layers().items():
        style = {"opacity": _OPACITY[name]}
        layer = Map(name, objects, read, dtype=np.uint32, colours={}, style=style)
        if name == "skeletons":  # a thin line would not show in its object's colour
            layer = replace(layer, read=partial(_as_mask, read), colours={1: "#ffffff"})
        maps[CELL_LAYER + name] = layer
    return maps


def _as_mask(read: Callable[[Box], np.ndarray], box: Box) -> np.ndarray:
    return np.minimum(read(box), 1)
