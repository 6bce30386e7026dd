"""Labels layers: their values on the image's own pixels, and the strokes painted on them."""

import itertools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels
from scipy import ndimage as ndi

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.inputs import geometry
from napari_mmnn._gui.inputs.image_layers import ImageLayers
from napari_mmnn._gui.state.viewport import BrushMark
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.view import GRID_AXES, Image, rearrange

_OUTLINE_CLASS = "outline class"
_MOST_RESAMPLED = 2**27


class Painted(NamedTuple):
    """`data` is None where nothing is painted. It starts at `corner`, along the label axes."""

    data: Any = None
    corner: tuple[int, ...] = ()
    key: Hashable = None


def read(layer: Labels, image: ImageLayers, view: Image, before: Any, part: bool) -> Painted:
    """`part` says that the layer is meant to cover only some of the image."""
    data = geometry.finest(layer)
    matrix = geometry.to_world(layer, image.layer.units)
    axes = ("?" * layer.ndim + (image.axes or ""))[-layer.ndim :]
    kept = [k for k, axis in enumerate(axes) if axis not in "C?"]
    problem = MmnnError(
        f"{layer.name!r} has shape {tuple(data.shape)} and the image has {view.label_shape}: "
        "choose a Labels layer of the image's shape."
    )
    if len(kept) != len(view.label_axes):
        raise problem
    if len(kept) < layer.ndim:  # painted on any channel, or anywhere along another layer's axes
        data = np.asarray(data).max(axis=tuple(set(range(layer.ndim)) - set(kept)))
    to_image = np.linalg.inv(image.label_to_world()) @ matrix[np.ix_([*kept, -1], [*kept, -1])]
    aligned = np.allclose(to_image, np.eye(len(to_image)), atol=1e-6)
    if aligned and tuple(data.shape) != view.label_shape and not part:
        raise problem
    if not isinstance(data, np.ndarray) and aligned:
        return Painted(data, key=object())  # on disk it is too large to be searched for changes
    data, corner = (data, ()) if aligned else _resampled(data, to_image, view.label_shape)
    sparse = SparseArray.of(data, like=before if isinstance(before, SparseArray) else None)
    return Painted() if sparse.blank else Painted(sparse, corner, (sparse.digest(), corner))


def class_features(classes: Mapping[int, str]) -> dict[str, list[int] | list[str]]:
    """The classes of imported outlines as a layer's features, which napari shows on hovering."""
    return {"index": [0, *classes], _OUTLINE_CLASS: ["", *classes.values()]}


def outline_classes(layer: Labels | None) -> dict[int, str] | None:
    """What `class_features` stored; None for any other layer."""
    if layer is None or not {"index", _OUTLINE_CLASS} <= set(layer.features):
        return None
    pairs = zip(layer.features["index"], layer.features[_OUTLINE_CLASS], strict=True)
    return {int(number): str(name) for number, name in pairs if number}


def _resampled(
    data: Any, to_image: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, tuple[int, ...]]:
    edges = np.array(list(itertools.product(*[(-0.5, size - 0.5) for size in data.shape])))
    reach = geometry.transformed(to_image, edges).round(6)
    low = np.clip(np.ceil(reach.min(axis=0)), 0, shape).astype(int)
    size = np.clip(np.ceil(reach.max(axis=0)), 0, shape).astype(int) - low
    if not size.all() or max(size.prod(), np.prod(data.shape)) > _MOST_RESAMPLED:
        raise MmnnError("The labels do not lie on the image: give both one scale and position.")
    shift = np.eye(len(to_image))
    shift[:-1, -1] = low
    matrix = np.linalg.inv(to_image) @ shift
    nearest = ndi.affine_transform(
        np.asarray(data), matrix[:-1], output_shape=tuple(size), order=0, mode="grid-constant"
    )
    return nearest, tuple(low.tolist())


def brush_marks(event: Any, axes: str) -> Iterator[BrushMark]:
    """What a `paint` event changed, on a layer with `axes`."""
    for change in event.value:
        if len(change) == 4:  # a box, the changed pixels in it, their old values, and the new one
            box, mask, old, new = change
            corner = [span.start or 0 for span in box]
            mask = np.ones(old.shape, bool) if mask is None else mask
        else:  # coordinates in place of the first two
            (places, old, new) = change
            corner = np.min(change[0], axis=1)
            mask = np.zeros(np.ptp(places, axis=1) + 1, bool)
            mask[tuple(np.array(places) - corner[:, None])] = True
        start = dict(zip(axes, map(int, corner), strict=True))
        yield BrushMark(
            tuple(start.get(axis, 0) for axis in GRID_AXES),
            rearrange(mask, axes, GRID_AXES),
            frozenset(np.unique(old).tolist()),
            int(np.max(new)),
        )
