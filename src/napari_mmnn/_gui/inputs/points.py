"""Points layers: their classes, and which pixels they are on."""

from typing import Any

import numpy as np
from napari.layers import Points

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.inputs.image_layers import ImageLayers
from napari_mmnn._gui.inputs.registry import Registry, id_of
from napari_mmnn._project.annotated_image import BACKGROUND_PAINT

CLASS = "class"


def classes_of(layer: Points) -> np.ndarray:
    if CLASS not in layer.features:
        return np.ones(len(layer.data), np.int64)
    try:
        ids = np.nan_to_num(np.asarray(layer.features[CLASS], float), nan=1)
    except (TypeError, ValueError):
        ids = np.full(len(layer.data), -1.0)
    if not ((ids >= 0) & (ids < BACKGROUND_PAINT) & (ids == np.floor(ids))).all():
        raise MmnnError(
            f"The 'class' column of {layer.name!r} must hold whole numbers "
            "from 0: correct or rename it."
        )
    return ids.astype(np.int64)


def set_feature(layer: Any, column: str, rows: list[int], value: Any, usual: Any) -> None:
    values = list(layer.features.get(column, [usual] * len(layer.data)))
    if column not in layer.features or any(values[row] != value for row in rows):
        for row in rows:
            values[row] = value
        layer.features = layer.features.assign(**{column: values})


def pixels_of(layer: Points, image: ImageLayers, registry: Registry) -> np.ndarray:
    """A point with fewer dimensions than the image is on the slice where it was first seen."""
    fill = image.from_viewer(registry.viewer.dims.point)
    if layer.ndim < image.layer.ndim and len(layer.data):
        keys = [(id_of(layer), id_of(image.layer), *place) for place in layer.data.tolist()]
        fill = np.array([registry.slices.setdefault(key, fill[0]) for key in keys])
    return image.pixels_of(layer, layer.data, fill)
