"""Between the pixels of layers that differ in transform and in number of dimensions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_mmnn._image.tiles import checksum

_MOST_BYTES_READ = 2**25


def to_world(layer: Layer, units: Sequence[Any] | None = None) -> np.ndarray:
    """The affine matrix from the layer's pixels to the world, in `units` or else its own."""
    origin, *ends = (layer.data_to_world(at) for at in np.eye(layer.ndim + 1, layer.ndim, -1))
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1, :-1] = (np.array(ends) - origin).T
    matrix[:-1, -1] = origin
    matrix[:-1] *= unit_factors(layer.units, units, layer.ndim)[:, None]
    return matrix


def unit_factors(
    source: Sequence[Any] | None, target: Sequence[Any] | None, ndim: int
) -> np.ndarray:
    """For each of the last `ndim` axes, how many `target` units make one of `source`.

    A layer's world is in its own units, and the viewer's in the smallest of any layer's.
    Where they are of different kinds, napari ignores them.
    """
    factors = np.ones(ndim)
    pairs = zip(reversed(source or ()), reversed(target or ()), strict=False)
    for axis, (old, new) in zip(reversed(range(ndim)), pairs, strict=False):
        if old != new and old.is_compatible_with(new):
            factors[axis] = (1 * old).m_as(new)
    return factors


def place(layer: Layer, placement: Mapping[str, Any]) -> None:
    for name, value in placement.items():
        now = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
        if not np.array_equal(now, value):
            setattr(layer, name, value)


def transformed(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.asarray(points @ matrix[:-1, :-1].T + matrix[:-1, -1])


def with_dimensions(world: np.ndarray, ndim: int, fill: Any = 0) -> np.ndarray:
    """napari lines layers up by their last axes; `fill` is (…, ndim), for any that are lacking."""
    out = np.array(np.broadcast_to(fill, (len(world), ndim)), float)
    shared = min(ndim, world.shape[1])
    out[:, -shared:] = world[:, -shared:]
    return out


def finest(layer: Layer) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def fingerprint(data: Any) -> Hashable:
    """Changes when an array is replaced or edited in place. A large one is only sampled."""
    if not isinstance(data, np.ndarray):
        return getattr(data, "name", None), id(data)
    step = 1 + data.nbytes // _MOST_BYTES_READ
    sample = data if step == 1 else np.moveaxis(data, np.argmax(data.shape), 0)[::step]
    return data.shape, data.dtype.str, checksum(sample)
