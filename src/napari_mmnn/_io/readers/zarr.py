"""Reading OME-Zarr 0.4 and 0.5, and plain zarr arrays."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import LETTERS, stated_axes
from napari_mmnn._io.readers.stored import SIDE_PICTURE, Scene, Stored


def scenes(path: Path) -> list[Scene]:
    root = path.resolve()
    return [Scene(node.path, (root / node.path,), root / node.path) for node in _scenes(path)]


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
    channels = _ome(node).get("omero", {}).get("channels") or []
    return Stored(
        array,
        axes,
        steps,
        origin,
        channels=[str(channel.get("label") or "") for channel in channels],
        colours=[_colour(str(channel.get("color"))) for channel in channels],
        coarser=lambda: [node[level["path"]] for level in multiscale["datasets"][1:]],
    )


def _colour(text: str) -> str:
    found = re.fullmatch("#?([0-9a-f]{6})", text.lower())
    return f"#{found[1]}" if found else ""


def _scenes(path: Path) -> list[Any]:
    root = zarr.open(path.resolve(), mode="r")
    if isinstance(root, zarr.Array):
        return [root]
    images = list(_images_in(root))
    if not images:
        raise MmnnError(
            f"{path} holds no finished OME-Zarr image: finish the run that writes it, "
            "or give the path of an array inside it."
        )
    names = [str(_multiscales(image)[0].get("name")) for image in images]
    kept = [
        image for image, name in zip(images, names, strict=True) if not SIDE_PICTURE.fullmatch(name)
    ]
    return kept or images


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
    return _ome(group).get("multiscales")


def _ome(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)
