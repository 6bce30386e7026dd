"""Rings, parents, children and skeletons as layers, each in the colour of its object."""

import numpy as np

from napari_mmnn._gui.state.maps import Map
from napari_mmnn._objects.counted import Objects

CELL_LAYER = "for each cell: "
_OPACITY = {"rings": 0.5, "parents": 0.4, "children": 1.0, "skeletons": 1.0}


def cell_maps(objects: Objects) -> dict[str, Map]:
    return {
        CELL_LAYER + name: Map(
            name, objects, read, dtype=np.uint32, colours={}, style={"opacity": _OPACITY[name]}
        )
        for name, read in objects.layers().items()
    }
