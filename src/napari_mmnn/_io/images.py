"""Images and masks from files, with their axes and calibration."""

import math
import re
from dataclasses import replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._image.view import AXES, Image, as_image, guess_axes
from napari_mmnn._io.masks import as_mask
from napari_mmnn._io.readers.stored import MICROMETRES, SECONDS, Stored, reading

# Each module has `scene_names` and `read_scene`, and is imported only when its format is met.
READERS = {
    **dict.fromkeys([".tif", ".tiff", ".btf", ".tf8"], "tiff"),
    **dict.fromkeys([".png", ".jpg", ".jpeg"], "picture"),
    ".zarr": "zarr",
    ".czi": "czi",
    ".nd2": "nd2",
    ".lif": "lif",
}
FROM_EXTRA = {".czi", ".nd2", ".lif"}
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
MOST_SCENES_NAMED = 12


def read_image(
    path: str | PathLike[str],
    *,
    axes: str | None = None,
    scene: int | None = None,
    lazy: bool = False,
) -> Image:
    """Read one scene of a file. `axes` overrides the file's, and `scene` counts from 0.

    Zarr stores always stay on disk; TIFF, CZI, ND2 and LIF do if large or if `lazy` is set.
    """
    path = Path(path)
    index = _chosen_scene(path, scene)
    with reading(path):
        stored = _reader(path).read_scene(path, index, lazy)
    return _as_image(stored, axes, path)


def read_mask(
    path: str | PathLike[str], *, axes: str | None = None, scene: int | None = None
) -> Image:
    """Read integer class ids, with no channel axis. A palette's indices are the ids."""
    path = Path(path)
    index = _chosen_scene(path, scene)
    with reading(path):
        reader = _reader(path)
        has_ids = hasattr(reader, "read_ids")
        stored = reader.read_ids(path) if has_ids else reader.read_scene(path, index, False)
        return as_mask(_as_image(stored, _mask_axes(axes, stored), path), path)


def read_as(path: str | PathLike[str], axes: str, *, scene: int | None, lazy: bool) -> Image:
    """Like `read_image`, but `axes` is only for a file that does not name its own."""
    try:
        return read_image(path, scene=scene, lazy=lazy)
    except UnknownAxes:
        return read_image(path, axes=axes, scene=scene, lazy=lazy)


def list_scenes(path: str | PathLike[str]) -> list[str]:
    """One name for each scene, in the order of their indices."""
    path = Path(path)
    with reading(path):
        names = _reader(path).scene_names(path)
    if not names:
        raise MmnnError(f"{path} holds no image: choose another file.")
    if len(names) == 1:
        return [names[0] or image_stem(path)]
    return [name or f"scene {index}" for index, name in enumerate(names)]


def is_image_path(path: str | PathLike[str]) -> bool:
    """Whether the path names a format that `read_image` knows; it need not exist."""
    return _format(Path(path)) in READERS


def image_stem(path: str | PathLike[str]) -> str:
    """The name without its format's suffix: `a.b` for `a.b.ome.tif`."""
    path = Path(path)
    stem = path.stem if path.suffix.lower() in READERS else path.name
    return re.sub(r"(?<=.)\.ome$", "", stem, flags=re.IGNORECASE)


def _format(path: Path) -> str:
    if not path.is_dir():
        return path.suffix.lower()
    marked = any((path / marker).exists() for marker in ZARR_MARKERS)
    return ".zarr" if marked or path.suffix.lower() == ".zarr" else ""


def _reader(path: Path) -> ModuleType:
    if not path.exists():
        raise MmnnError(f"{path} does not exist: check the path.")
    suffix = _format(path)
    if suffix not in READERS:
        raise MmnnError(
            f"{path} is not in a known image format: "
            "give a TIFF, PNG, JPEG, OME-Zarr, CZI, ND2 or LIF file."
        )
    try:
        return import_module(f"{__package__}.readers.{READERS[suffix]}")
    except ImportError as error:
        if suffix not in FROM_EXTRA:
            raise
        raise MmnnError(
            f"Reading {path} needs the extra 'formats': in the checkout, run "
            'pip install ".[formats]".'
        ) from error


def _chosen_scene(path: Path, scene: int | None) -> int:
    names = list_scenes(path)
    if scene is None and len(names) == 1:
        return 0
    if scene is not None and 0 <= scene < len(names):
        return scene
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


def _as_image(stored: Stored, axes: str | None, path: Path) -> Image:
    data, letters = stored.data, stored.axes
    if letters.count("C") > 1 and len(axes or "") != len(letters):
        data, letters = _with_one_channel_axis(data, letters)
    if isinstance(data, np.ndarray):
        data = data.astype(data.dtype.newbyteorder("="), copy=False)
    try:
        image = as_image(data, axes or _stated_axes(letters, data.shape))
    except MmnnError as error:
        raise type(error)(f"{path}: {error}") from error
    return _calibrated(image, stored, letters)


def _stated_axes(letters: str, shape: tuple[int, ...]) -> str:
    return letters if set(letters) <= set(AXES) else guess_axes(shape)


def _with_one_channel_axis(data: Any, letters: str) -> tuple[Any, str]:
    """Channels that each have RGB samples or a spectrum become one longer list of channels."""
    channels = [index for index, axis in enumerate(letters) if axis == "C"]
    others = [index for index, axis in enumerate(letters) if axis != "C"]
    at = channels[0]
    if not hasattr(data, "transpose"):
        import dask.array as da

        data = da.from_zarr(data)
    data = data.transpose(others[:at] + channels + others[at:])
    data = data.reshape((*data.shape[:at], -1, *data.shape[at + len(channels) :]))
    return data, letters[: at + 1] + letters[at:].replace("C", "")


def _calibrated(image: Image, stored: Stored, letters: str) -> Image:
    spacing, origin = {}, {}
    # Beside a length in a known unit, one in no unit or an unknown one says nothing.
    measured = any(
        str(unit).lower() in MICROMETRES
        and axis in letters
        and axis in "ZYX"
        and 0 < step < math.inf
        for axis, (step, unit) in stored.steps.items()
    )
    for in_file, axis in zip(letters, image.axes, strict=True):
        # A renamed axis keeps its calibration only if it still measures a length.
        if axis == "C" or not (in_file == axis or {in_file, axis} <= set("ZYX")):
            continue
        step, unit = stored.steps.get(in_file, (0, None))
        factor = (SECONDS if axis == "T" else MICROMETRES).get(str(unit).lower())
        if 0 < step < math.inf and (factor or (axis != "T" and not measured)):
            spacing[axis] = step * (factor or 1)
        if stored.origin.get(in_file):
            origin[axis] = stored.origin[in_file] * (factor or 1)
    unit = "µm" if measured and spacing.keys() - {"T"} else None
    return replace(image, spacing=spacing, origin=origin, unit=unit)
