"""Images and masks from files, with their axes, calibration and channel names."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from napari_mmnn._atomic import any_length
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.formats import READERS, ZARR_MARKERS, image_stem, is_image_path, reader_for
from napari_mmnn._io.marks import is_result
from napari_mmnn._io.masks import as_mask
from napari_mmnn._io.notes import Warn, give_notes
from napari_mmnn._io.opened import Opened, opened
from napari_mmnn._io.readers.stored import Scene, Stored, reading

__all__ = [
    "READERS",
    "ZARR_MARKERS",
    "Opened",
    "Scene",
    "image_stem",
    "is_image_path",
    "is_result",
    "list_scenes",
    "open_image",
    "read",
    "read_image",
    "read_mask",
    "scenes",
]

MOST_SCENES_NAMED = 12


def read(
    path: str | PathLike[str],
    *,
    scene: int | None = None,
    axes: str | None = None,
    lazy: bool = False,
) -> Image:
    """Read an image with its axes, calibration and channel names.

    Parameters
    ----------
    path
        An image file, a zarr store, or a folder with one file for each slice.
    scene
        Which image of a file that holds several, counted from 0.
    axes
        Letters from TCZYX, such as ``"ZCYX"``. They are needed where the file does not name its
        axes, and override those that it names.
    lazy
        Leave the pixels on disk, if the format allows it. Images over 256 MiB and zarr stores
        stay there in any case.

    Returns
    -------
    Image
        Whatever takes an image takes this. ``data`` is the array and ``axes`` names its axes.
        ``spacing`` has the known steps by axis, with lengths in ``unit`` and time in seconds.
        ``channels`` has the channels' names, or is empty.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, tifffile
    >>> from napari_mmnn import read
    >>> about = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeX": 0.5}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cells.ome.tif")
    ...     tifffile.imwrite(path, np.zeros((2, 40, 50), np.uint16), metadata=about)
    ...     image = read(path)
    >>> image.axes, image.channels, image.spacing
    ('CYX', ('DAPI', 'GFP'), {'X': 0.5})
    """
    found = open_image(path, scene=scene, axes=axes, lazy=lazy)
    give_notes(found.notes)
    return found.image


read_image = read


def open_image(
    path: str | PathLike[str],
    *,
    scene: int | None = None,
    axes: str | None = None,
    lazy: bool = False,
) -> Opened:
    """Like `read`, with what a viewer needs. Warnings are returned, which suits threads."""
    path = any_length(Path(path))
    index = _chosen_scene(path, scene)
    with reading(path):
        stored = reader_for(path).read_scene(path, index, lazy)
    return opened(stored, axes, path)


def read_mask(
    path: str | PathLike[str],
    *,
    axes: str | None = None,
    scene: int | None = None,
    warn: Warn = None,
) -> Image:
    """Read integer class ids, with no channel axis. A palette's indices are the ids."""
    path = any_length(Path(path))
    index = _chosen_scene(path, scene)
    with reading(path):
        reader = reader_for(path)
        has_ids = hasattr(reader, "read_ids")
        stored = reader.read_ids(path) if has_ids else reader.read_scene(path, index, False)
        mask = as_mask(opened(stored, _mask_axes(axes, stored), path).image, path)
    give_notes(stored.notes, warn)
    return mask


def scenes(path: str | PathLike[str]) -> list[Scene]:
    """The images of a file, in the order of their indices. Thumbnails and the like are none."""
    path = any_length(Path(path))
    with reading(path):
        found = reader_for(path).scenes(path)
    if not found:
        raise MmnnError(f"{path} holds no image: choose another file.")
    own = path.resolve()
    return [
        replace(
            scene,
            name=scene.name or (f"scene {index}" if len(found) > 1 else image_stem(path)),
            files=scene.files or (own,),
            key=scene.key or (own, index),
        )
        for index, scene in enumerate(found)
    ]


def list_scenes(path: str | PathLike[str]) -> list[str]:
    return [scene.name for scene in scenes(path)]


def _chosen_scene(path: Path, scene: int | None) -> int:
    with reading(path):
        count = len(reader_for(path).scenes(path))
    if (scene is None and count == 1) or (scene is not None and 0 <= scene < count):
        return scene or 0
    names = list_scenes(path)
    listed = [f"{index} = {name}" for index, name in enumerate(names[:MOST_SCENES_NAMED])]
    more = f" and so on to {len(names) - 1}" if len(names) > len(listed) else ""
    cause = f"holds {len(names)} scenes" if scene is None else f"has no scene {scene}"
    raise MmnnError(f"{path} {cause}: choose one with --scene ({', '.join(listed)}{more}).")


def _mask_axes(axes: str | None, stored: Stored) -> str | None:
    """The caller may give the axes of the ids, not knowing that they are stored as RGB."""
    if axes is None or "C" in axes.upper() or len(axes) + 1 != len(stored.axes):
        return axes
    at = stored.axes.find("C")
    return axes if at < 0 else f"{axes[:at]}C{axes[at:]}"
