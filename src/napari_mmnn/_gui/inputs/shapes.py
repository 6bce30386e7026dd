"""A Shapes layer as regions."""

import numpy as np
from napari.layers import Shapes

from napari_mmnn._areas.regions import Shape
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.inputs.image_layers import ImageLayers

NAME = "name"


def regions_of(layer: Shapes, image: ImageLayers, label_axes: str) -> tuple[Shape, ...]:
    """A shape runs through the axes that its layer lacks."""
    drawn_along = (image.axes or "")[-layer.ndim :]
    names = list(layer.features.get(NAME, [""] * len(layer.data)))
    regions = []
    for number, (data, kind) in enumerate(zip(layer.data, layer.shape_type, strict=True), 1):
        if kind == "path" and str(layer.mode).startswith("add_polygon"):
            continue  # it is still being drawn
        along = dict(zip(label_axes, image.pixels_of(layer, data).T, strict=True))
        planes = {axis: np.rint(along[axis]) for axis in "TZ" if axis in drawn_along}
        if kind in ("line", "path") or len(data) < 3 or any(map(np.ptp, planes.values())):
            raise MmnnError(
                f"Shape {number} of {layer.name!r} encloses no area in Y and X: delete it, and "
                "draw a polygon, a rectangle or an ellipse."
            )
        name = names[number - 1]
        values = {
            "name": (isinstance(name, str) and name.strip()) or f"region {number}",
            "kind": "ellipse" if kind == "ellipse" else "polygon",
            "vertices": np.c_[along["Y"], along["X"]].tolist(),
        }
        regions.append(Shape.checked(values | {a.lower(): int(at[0]) for a, at in planes.items()}))
    return tuple(regions)
