"""Points layers: their classes, their colours, and which pixels they are on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.components import Dims
from napari.layers import Points

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding import geometry
from napari_mmnn._gui.binding.bound_image import BoundImage
from napari_mmnn._gui.state.session import default_style
from napari_mmnn._image.view import Image
from napari_mmnn._project.project import BACKGROUND_PAINT, ClassStyle

COUNTER_COLOUR = "red"
CLASS = "class"


@dataclass(frozen=True)
class Saved:
    """A layer's points, in a form that compares by value, with any other columns of theirs."""

    places: tuple[tuple[float, ...], ...] = ()
    classes: tuple[int, ...] = ()
    features: Any = field(default=None, compare=False)


def style(colour: str, image: Image) -> dict[str, object]:
    """Easy to see with the whole image on screen, and no larger when zoomed in."""
    size = float(np.clip(max(image.grid[2:]) / 40, 2, 50))
    outline = {"border_color": "black", "border_width": 0.08}
    return {"face_color": colour, "size": size, "canvas_size_limits": (2, 16), **outline}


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


def give_class(layer: Points, rows: list[int], class_id: int) -> None:
    classes = list(layer.features.get(CLASS, [1] * len(layer.data)))
    if CLASS not in layer.features or any(classes[row] != class_id for row in rows):
        for row in rows:
            classes[row] = class_id
        layer.features = layer.features.assign(**{CLASS: classes})


def recolour(layer: Points, styles: Mapping[int, ClassStyle]) -> None:
    from matplotlib.colors import to_rgba_array

    ids = classes_of(layer).tolist()
    colours = [(styles.get(k) or default_style(k)).colour if k else COUNTER_COLOUR for k in ids]
    if colours and not np.allclose(layer.face_color, to_rgba_array(colours), atol=1e-3):
        layer.face_color = to_rgba_array(colours)


def save(layer: Points | None) -> Saved:
    if layer is None:
        return Saved()
    places = tuple(map(tuple, layer.data.tolist()))
    return Saved(places, tuple(classes_of(layer).tolist()), layer.features.copy())


def restore(layer: Points, saved: Saved) -> None:
    if save(layer) != saved:
        layer.selected_data = set()
        layer.data = np.array(saved.places, float).reshape(-1, layer.ndim)
        if saved.places:  # napari itself only adds or drops rows at the end
            layer.features = saved.features.copy()


def pixels_of(
    layer: Points, image: BoundImage, dims: Dims, slices: dict[tuple[float, ...], np.ndarray]
) -> np.ndarray:
    """A point with fewer dimensions than the image is on the slice where it was first seen.

    `slices` remembers those.
    """
    world = geometry.transformed(geometry.to_world(layer, image.layer.units), layer.data)
    ndim = image.layer.ndim
    fill = image.from_viewer(dims.point, dims)
    if layer.ndim < ndim and len(world):
        fill = np.array([slices.setdefault(tuple(place), fill[0]) for place in layer.data.tolist()])
    return image.pixels(geometry.with_dimensions(world, ndim, fill))
