"""A Labels layer as the gold standard, on the image's own pixels."""

import itertools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels
from napari.utils.colormaps import DirectLabelColormap
from scipy import ndimage as ndi

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding import geometry
from napari_mmnn._gui.binding.bound_image import BoundImage
from napari_mmnn._image.tiles import checksum
from napari_mmnn._project.project import BACKGROUND_PAINT, ClassStyle

_MOST_RESAMPLED = 2**27


class Paint(NamedTuple):
    """`data` is None where nothing is painted."""

    data: Any = None
    corner: tuple[int, ...] = ()
    ids: frozenset[int] = frozenset()
    key: Hashable = None


def colormap(colours: Mapping[int, str]) -> DirectLabelColormap:
    known: dict[Any, Any] = {None: "#bbbbbb", 0: "transparent"}
    return DirectLabelColormap(color_dict=known | dict(colours))


def class_colours(styles: Mapping[int, ClassStyle]) -> dict[int, str]:
    return {k: style.colour for k, style in styles.items()} | {BACKGROUND_PAINT: "red"}


def read(layer: Labels, image: BoundImage, part: bool, edits: int) -> Paint:
    """`part` says that the layer is meant to cover only some of the image.

    `edits` counts changes to it, which a layer on disk is too large to be searched for.
    """
    view, data = image.view(), geometry.finest(layer)
    matrix = geometry.to_world(layer, image.layer.units)
    axes = ("?" * layer.ndim + (image.axes or ""))[-layer.ndim :]
    kept = [k for k, axis in enumerate(axes) if axis not in "C?"]
    if len(kept) != len(view.label_axes):
        raise _other_shape(layer, data.shape, view.label_shape)
    if len(kept) < layer.ndim:  # painted on any channel, or anywhere along another layer's axes
        data = np.asarray(data).max(axis=tuple(set(range(layer.ndim)) - set(kept)))
    to_image = np.linalg.inv(image.label_to_world()) @ matrix[np.ix_([*kept, -1], [*kept, -1])]
    aligned = np.allclose(to_image, np.eye(len(to_image)), atol=1e-6)
    if aligned and tuple(data.shape) != view.label_shape and not part:
        raise _other_shape(layer, data.shape, view.label_shape)
    if not isinstance(data, np.ndarray) and aligned:
        return Paint(data, key=(geometry.fingerprint(data), edits))
    data, corner = (data.copy(), ()) if aligned else _resampled(data, to_image, view.label_shape)
    if not data.any():
        return Paint()
    ids = frozenset(_ids(data)) - {BACKGROUND_PAINT}
    return Paint(data, corner, ids, (checksum(data), corner))


def _ids(data: np.ndarray) -> list[int]:
    """Only where a run of equal values starts, which spares sorting them all."""
    flat = data.ravel()
    ids = np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[0]))
    return [int(k) for k in ids[ids > 0]]


def _resampled(
    data: Any, to_image: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, tuple[int, ...]]:
    edges = np.array(list(itertools.product(*[(-0.5, size - 0.5) for size in data.shape])))
    reach = geometry.transformed(to_image, edges).round(6)
    low = np.clip(np.ceil(reach.min(axis=0)), 0, shape).astype(int)
    size = np.clip(np.ceil(reach.max(axis=0)), 0, shape).astype(int) - low
    if not size.all() or max(size.prod(), np.prod(data.shape)) > _MOST_RESAMPLED:
        raise MmnnError(
            "The gold standard does not lie on the image: give both one scale and position."
        )
    shift = np.eye(len(to_image))
    shift[:-1, -1] = low
    matrix = np.linalg.inv(to_image) @ shift
    nearest = ndi.affine_transform(
        np.asarray(data), matrix[:-1], output_shape=tuple(size), order=0, mode="grid-constant"
    )
    return nearest, tuple(low.tolist())


def _other_shape(layer: Labels, shape: tuple[int, ...], wanted: tuple[int, ...]) -> MmnnError:
    return MmnnError(
        f"The gold standard {layer.name!r} has shape {tuple(shape)} and the image has {wanted}: "
        "choose a Labels layer of the image's shape."
    )
