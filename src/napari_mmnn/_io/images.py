"""Images and masks from files, with their axes, calibration and channel names."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from napari_mmnn._atomic import any_length
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Array, Image
from napari_mmnn._io.formats import READERS, ZARR_MARKERS, image_stem, is_image_path, reader_for
from napari_mmnn._io.marks import is_result
from napari_mmnn._io.masks import as_mask
from napari_mmnn._io.notes import Warn, give_notes
from napari_mmnn._io.opened import SAMPLES, Opened, opened
from napari_mmnn._io.readers.stored import Scene, Stored, reading, stays_on_disk
from napari_mmnn._io.stacks import stack_files, stack_scenes
from napari_mmnn._io.wells import fields_from_scene_names

__all__ = [
    "READERS",
    "ZARR_MARKERS",
    "Opened",
    "Scene",
    "image_stem",
    "is_image_path",
    "is_large",
    "is_result",
    "list_scenes",
    "open_files",
    "open_image",
    "read_image",
    "read_mask",
    "scenes",
    "stored_pixels",
]

MOST_SCENES_NAMED = 12
_STACK = "If they are the planes of one stack, give its axes, such as --axes ZYX."


def read_image(
    path: str | PathLike[str],
    *,
    scene: int | None = None,
    axes: str | None = None,
    lazy: bool = False,
) -> Image:
    """Like `open_image`, but gives the notes as Python's warnings."""
    found = open_image(path, scene=scene, axes=axes, lazy=lazy)
    give_notes(found.notes)
    return found.image


def open_image(
    path: str | PathLike[str],
    *,
    scene: int | None = None,
    axes: str | None = None,
    lazy: bool = False,
) -> Opened:
    """One scene of a file, with what a viewer needs. Warnings are returned, which suits threads."""
    path = any_length(Path(path))
    return opened(_read_scene(path, scene, axes, lazy), axes, path)


def open_files(
    files: Sequence[Path],
    sizes: Mapping[str, int],
    *,
    channels: Sequence[str] = (),
    notes: Sequence[str] = (),
    scene: int | None = None,
    axes: str | None = None,
    lazy: bool = False,
) -> Opened:
    """Several files as one image. `sizes` has the length of each of the new axes C, T and Z.

    `channels` names the files along C. `axes` may be those of the whole image, or of one file.
    """
    files = [any_length(file) for file in files]
    index = _chosen_scene(files[0], scene)
    if len(files) > 1 and files[1].resolve() in scenes(files[0])[index].files:
        # The metadata of an OME-TIFF has joined the files already.
        return open_image(files[0], scene=scene, axes=axes, lazy=lazy)
    sizes = {axis: size for axis, size in sizes.items() if size > 1}
    if sizes:
        stored = stack_files(files, sizes, lazy, index)
    else:
        with reading(files[0]):
            stored = reader_for(files[0]).read_scene(files[0], index, lazy)
    lacks_new_axes = axes is not None and sizes.keys().isdisjoint(axes.upper())
    if axes and lacks_new_axes and len(sizes) + len(axes) == len(stored.axes):
        axes = "".join(sizes) + axes
    if channels:
        stored = _with_file_channels(stored, channels, len(sizes))
    return opened(replace(stored, notes=[*notes, *stored.notes]), axes, files[0])


def _with_file_channels(stored: Stored, names: Sequence[str], new_axes: int) -> Stored:
    """Names the channels after their files. A file with several adds a word or number to each."""
    in_file = zip(stored.axes[new_axes:], stored.data.shape[new_axes:], strict=True)
    per_file = math.prod(size for axis, size in in_file if axis == "C")
    if per_file > 1:
        parts = SAMPLES[:per_file] if stored.rgb else [str(part) for part in range(per_file)]
        names = [f"{name} {part}" for name in names for part in parts]
    return replace(stored, channels=names, colours=(), rgb=False)


def read_mask(
    path: str | PathLike[str],
    *,
    axes: str | None = None,
    scene: int | None = None,
    warn: Warn = None,
) -> Image:
    """Read integer class ids, with no channel axis. A palette's indices are the ids."""
    path = any_length(Path(path))
    with reading(path):
        reader = reader_for(path)
        if hasattr(reader, "read_ids"):
            _chosen_scene(path, scene)
            stored = reader.read_ids(path)
        else:
            stored = _read_scene(path, scene, axes, lazy=False)
        mask = as_mask(opened(stored, _mask_axes(axes, stored), path).image, path)
    give_notes(stored.notes, warn)
    return mask


def scenes(path: str | PathLike[str], axes: str | None = None) -> list[Scene]:
    """The images of a file, in the order of their indices. Thumbnails and the like are none.

    Planes that were saved one by one are a single scene if `axes` has a letter for their stack.
    """
    path = any_length(Path(path))
    with reading(path):
        listed = reader_for(path).scenes(path)
        if _is_one_stack(path, listed, axes):
            listed = [Scene()]
    if not listed:
        raise MmnnError(f"{path} holds no image: choose another file.")
    file = path.resolve()
    fields_by_name = fields_from_scene_names([scene.name for scene in listed])
    return [
        replace(
            scene,
            name=scene.name or (f"scene {index}" if len(listed) > 1 else image_stem(path)),
            files=scene.files or (file,),
            key=scene.key or (file, index),
            fields=scene.fields or fields_by_name[index],
        )
        for index, scene in enumerate(listed)
    ]


def is_large(path: Path) -> bool:
    """Whether a file's first scene is a pyramid, or too large to be read whole."""
    try:
        stored = _read_scene(any_length(path), 0, None, lazy=True)
        with reading(path):
            is_pyramid = bool(stored.coarser())
    except MmnnError:
        return False
    return is_pyramid or stays_on_disk(stored.data.shape, stored.data.dtype, lazy=False)


def stored_pixels(path: Path) -> Array:
    """The first scene's pixels, left on disk, for a file whose axes are not known."""
    return _read_scene(any_length(path), 0, None, lazy=True).data


def list_scenes(path: str | PathLike[str], axes: str | None = None) -> list[str]:
    return [scene.name for scene in scenes(path, axes)]


def _read_scene(path: Path, scene: int | None, axes: str | None, lazy: bool) -> Stored:
    with reading(path):
        reader = reader_for(path)
        listed = reader.scenes(path)
        if not scene and _is_one_stack(path, listed, axes):
            return stack_scenes(path, len(listed), lazy)
        index = 0 if scene is None and len(listed) == 1 else _chosen_scene(path, scene)
        stored = reader.read_scene(path, index, lazy)
    if listed[index].may_be_plane:
        note = f"{path} holds {len(listed)} images of one size, which are read as scenes. {_STACK}"
        stored = replace(stored, axes_notes=[*stored.axes_notes, note])
    return stored


def _is_one_stack(path: Path, listed: Sequence[Scene], axes: str | None) -> bool:
    if not (axes and listed and listed[0].may_be_plane):
        return False
    return len(axes) == len(reader_for(path).read_scene(path, 0, lazy=True).axes) + 1


def _chosen_scene(path: Path, scene: int | None) -> int:
    with reading(path):
        listed = reader_for(path).scenes(path)
    if scene is None and len(listed) == 1:
        return 0
    if scene is not None and 0 <= scene < len(listed):
        return scene
    names = list_scenes(path)
    choices = [f"{index} = {name}" for index, name in enumerate(names[:MOST_SCENES_NAMED])]
    more = f" and so on to {len(names) - 1}" if len(names) > len(choices) else ""
    cause = f"holds {len(names)} scenes" if scene is None else f"has no scene {scene}"
    message = f"{path} {cause}: choose one with --scene ({', '.join(choices)}{more})."
    raise MmnnError(f"{message} {_STACK}" if listed[0].may_be_plane else message)


def _mask_axes(axes: str | None, stored: Stored) -> str | None:
    """The caller may give the axes of the ids, not knowing that they are stored as RGB."""
    if axes is None or "C" in axes.upper() or len(axes) + 1 != len(stored.axes):
        return axes
    position = stored.axes.find("C")
    return axes if position < 0 else f"{axes[:position]}C{axes[position:]}"
