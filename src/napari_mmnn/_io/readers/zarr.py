"""Reading OME-Zarr 0.4 and 0.5, and plain zarr arrays."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import zarr

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import LETTERS, stated_axes
from napari_mmnn._io.readers.stored import SIDE_PICTURE, Scene, Steps, Stored
from napari_mmnn._io.wells import well_fields

Json: TypeAlias = Any


def scenes(path: Path) -> list[Scene]:
    root = path.resolve()
    nodes = _image_nodes(path)
    names = [node.path for node in nodes]
    # A converter numbers the groups, and keeps the scenes' own names in their metadata.
    if all(name.isdecimal() for name in names):
        stated = [_stated_name(node) for node in nodes]
        names = stated if all(stated) and len(set(stated)) == len(stated) else names
    return [
        Scene(name, (root / node.path,), root / node.path, _plate_fields(root / node.path))
        for name, node in zip(names, nodes, strict=True)
    ]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    node = _image_nodes(path)[scene]
    if isinstance(node, zarr.Array):
        array = _with_chunk_layout(node)
        axes = stated_axes(array) or "?" * array.ndim
        return Stored(array, axes, image_notes=_empty_notes(array, path))
    multiscale = _multiscales(node)[0]
    if "coordinateSystems" in multiscale:
        raise MmnnError(
            f"{path} is OME-Zarr 0.6 or later, which is not read yet: convert it to 0.5."
        )
    finest, *coarser = (str(level["path"]) for level in multiscale["datasets"])
    if finest not in node:
        raise MmnnError(
            f"The metadata of {path} names the level {finest!r}, which is not in the store: "
            "copy the whole folder again."
        )
    array = _level(node, finest)
    axes, steps, origin = _geometry(node, multiscale, array.ndim)
    channels = _ome(node).get("omero", {}).get("channels") or []
    return Stored(
        array,
        axes,
        steps,
        origin,
        channels=[str(channel.get("label") or "") for channel in channels],
        colours=[_colour(str(channel.get("color"))) for channel in channels],
        image_notes=_empty_notes(array, path),
        coarser=lambda: [_level(node, name) for name in coarser if name in node],
    )


def _geometry(
    group: zarr.Group, multiscale: Json, ndim: int
) -> tuple[str, Steps, dict[str, float]]:
    """The axes, their steps and the origin, of the finest level."""
    # Versions before 0.4 have bare names, or always five axes.
    described = [
        axis if isinstance(axis, dict) else {"name": axis}
        for axis in multiscale.get("axes", "tczyx")
    ]
    if len(described) != ndim:
        return "?" * ndim, {}, {}
    axes = "".join(
        LETTERS.get(axis.get("type") or "") or LETTERS.get(axis["name"].lower(), "?")
        for axis in described
    )
    scale = np.ones(ndim)
    shift = np.zeros(ndim)
    for owner in (multiscale["datasets"][0], multiscale):
        for transform in owner.get("coordinateTransformations") or ():
            if "path" in transform:  # the values are in an array of their own
                transform = {transform["type"]: _level(group, transform["path"])[:]}
            factor = transform.get("scale", 1)
            scale = scale * factor
            shift = shift * factor + transform.get("translation", 0)
    units = [axis.get("unit") for axis in described]
    # The format demands a scale, so a scale of 1 without a unit says nothing.
    is_scaled = any(step != 1 for axis, step in zip(axes, scale, strict=True) if axis in "ZYX")
    steps = {
        axis: (float(step), unit)
        for axis, step, unit in zip(axes, scale, units, strict=True)
        if unit or (is_scaled and axis in "ZYX")
    }
    origin = {axis: float(start) for axis, start in zip(axes, shift, strict=True) if start}
    return axes, steps, origin


def _level(group: zarr.Group, name: str) -> zarr.Array:
    array = group[name]
    if not isinstance(array, zarr.Array):
        raise ValueError(f"its level {name} is no array")
    return _with_chunk_layout(array)


def _with_chunk_layout(array: zarr.Array) -> zarr.Array:
    """Early writers put chunks in nested folders without saying so, and zarr then reads zeros."""
    metadata: Any = array.metadata
    if getattr(metadata, "dimension_separator", "/") == "/":
        return array
    first_chunk = next(_chunk_entries(array), None)
    if first_chunk is None or not first_chunk.is_dir():
        return array
    nested = replace(metadata, dimension_separator="/")
    return zarr.Array(zarr.AsyncArray(nested, array.store_path))


def _empty_notes(array: zarr.Array, path: Path) -> list[str]:
    """zarr does not store a blank chunk, so only an array with no chunk at all is suspect."""
    if next(_chunk_entries(array), None) is not None:
        return []
    return [f"{path} holds no pixel data, so it reads as blank: check that it was copied whole."]


def _chunk_entries(array: zarr.Array) -> Iterator[Path]:
    return (entry for entry in _folder(array).iterdir() if re.match(r"c$|(c\.)?\d", entry.name))


def _folder(node: zarr.Array | zarr.Group) -> Path:
    return Path(node.store.root, node.path)  # type: ignore[attr-defined]


def _colour(text: str) -> str:
    match = re.fullmatch("#?([0-9a-f]{6})", text.lower())
    return f"#{match[1]}" if match else ""


def _plate_fields(image_folder: Path) -> dict[str, str]:
    """In a plate, an image lies in the folder ROW/COLUMN/SITE, and COLUMN is marked as a well."""
    well_folder = image_folder.parent
    if not any((well_folder / marker).exists() for marker in (".zgroup", "zarr.json")):
        return {}
    if "well" not in _ome(zarr.open_group(well_folder, mode="r")):
        return {}
    return well_fields(f"{well_folder.parent.name}-{well_folder.name}", image_folder.name)


def _image_nodes(path: Path) -> list[zarr.Array | zarr.Group]:
    root = zarr.open(path.resolve(), mode="r")
    if isinstance(root, zarr.Array):
        return [root]
    images = list(_images_in(root))
    if not images:
        raise MmnnError(
            f"{path} holds no finished OME-Zarr image: finish the run that writes it, "
            "or give the path of an array inside it."
        )
    kept = [image for image in images if not SIDE_PICTURE.fullmatch(_stated_name(image))]
    return list(kept or images)


def _images_in(group: zarr.Group) -> Iterator[zarr.Group]:
    """Plates and converted multi-scene files keep their images in subgroups."""
    if _multiscales(group):
        yield group
        return
    names = [child.name for child in _folder(group).iterdir() if child.is_dir()]
    for name in sorted(names, key=lambda name: (len(name), name)):
        if isinstance(child := group.get(name), zarr.Group):
            yield from _images_in(child)


def _stated_name(node: zarr.Array | zarr.Group) -> str:
    return str(_multiscales(node)[0].get("name") or "")


def _multiscales(node: zarr.Array | zarr.Group) -> Json:
    return _ome(node).get("multiscales")


def _ome(node: zarr.Array | zarr.Group) -> Json:
    """Version 0.5 keeps its metadata under the key "ome", and 0.4 at the top."""
    return node.attrs.get("ome", node.attrs)
