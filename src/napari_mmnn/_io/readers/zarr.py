"""Reading OME-Zarr 0.4 and 0.5, and plain zarr arrays."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import LETTERS, stated_axes
from napari_mmnn._io.readers.stored import Stored


def scene_names(path: Path) -> list[str]:
    return [node.path for node in _scenes(path)]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    node = _scenes(path)[scene]
    if isinstance(node, zarr.Array):
        return Stored(node, stated_axes(node) or "?" * node.ndim)
    multiscale = _multiscales(node)[0]
    if "coordinateSystems" in multiscale:
        raise MmnnError(
            f"{path} is OME-Zarr 0.6 or later, which is not read yet: convert it to 0.5."
        )
    finest = multiscale["datasets"][0]
    array = node[finest["path"]]
    # Versions before 0.4 have bare names, or always five axes.
    described = [
        axis if isinstance(axis, dict) else {"name": axis}
        for axis in multiscale.get("axes", "tczyx")
    ]
    axes = "".join(
        LETTERS.get(axis.get("type") or "") or LETTERS.get(axis["name"].lower(), "?")
        for axis in described
    )
    scale, shift = np.ones(array.ndim), np.zeros(array.ndim)
    for owner in (finest, multiscale):
        for transform in owner.get("coordinateTransformations") or ():
            if "path" in transform:  # the values are in an array of their own
                transform = {transform["type"]: node[transform["path"]][:]}
            factor = transform.get("scale", 1)
            scale, shift = scale * factor, shift * factor + transform.get("translation", 0)
    units = [axis.get("unit") for axis in described]
    # The format demands a scale, so ones without a unit say nothing.
    scaled = any(step != 1 for axis, step in zip(axes, scale, strict=True) if axis in "ZYX")
    steps = {
        axis: (float(step), unit)
        for axis, step, unit in zip(axes, scale, units, strict=True)
        if unit or (scaled and axis in "ZYX")
    }
    origin = {axis: float(at) for axis, at in zip(axes, shift, strict=True) if at}
    return Stored(array, axes, steps, origin)


def _scenes(path: Path) -> list[Any]:
    root = zarr.open(path.resolve(), mode="r")
    scenes = [root] if isinstance(root, zarr.Array) else list(_images_in(root))
    if not scenes:
        raise MmnnError(
            f"{path} holds no finished OME-Zarr image: finish the run that writes it, "
            "or give the path of an array inside it."
        )
    return scenes


def _images_in(group: Any) -> Iterator[Any]:
    """Plates and converted multi-scene files keep their images in subgroups."""
    if _multiscales(group):
        yield group
        return
    folder = Path(group.store.root, group.path)
    names = [child.name for child in folder.iterdir() if child.is_dir()]
    for name in sorted(names, key=lambda name: (len(name), name)):
        if isinstance(child := group.get(name), zarr.Group):
            yield from _images_in(child)


def _multiscales(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs).get("multiscales")
