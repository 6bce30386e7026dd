"""Writing calibrated TIFF files: ImageJ's kind where it fits, and OME-TIFF otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._image.tiles import core_count
from napari_mmnn._image.view import Image, rearrange
from napari_mmnn._io.marks import SOFTWARE
from napari_mmnn._io.readers.stored import Region

IMAGEJ_ORDER = "TZCYX"
# Offsets have 32 bits in a classic TIFF; the rest is room for the tags.
CLASSIC_BYTES = 2**32 - 2**27


def write_tiff(path: Path, image: Image, *, ome: bool, channel_names: Sequence[str] | None) -> None:
    import tifffile

    axes = _file_axes(image.axes)
    data = rearrange(image.data, image.axes, axes)
    big = data.nbytes > CLASSIC_BYTES
    # ImageJ would read 32-bit ids as floats, and a step that is not known as 1.
    lengths = {axis in image.spacing for axis in "ZYX" if image.size(axis) > 1}
    ome = (
        ome or big or len(lengths) > 1 or axes != _in_imagej_order(axes) or data.dtype == np.uint32
    )
    describe = _ome_metadata if ome else _imagej_metadata
    options: dict[str, Any] = {
        "photometric": "minisblack",
        "software": SOFTWARE,
        "metadata": {"axes": axes, **describe(image, channel_names)},
        **_resolution(image, ome),
    }
    with tifffile.TiffWriter(path, bigtiff=big, ome=ome, imagej=not ome) as tiff:
        if not image.lazy:
            tiff.write(data, compression="zlib", **options)
            return
        placed = tiff.write(shape=data.shape, dtype=data.dtype, returnoffset=True, **options)
    assert placed is not None
    room = _ReservedPixels(path, placed[0], data.shape)
    data.store(room, lock=False, scheduler="threads", num_workers=core_count())


def _file_axes(axes: str) -> str:
    """napari shows axes in the file's order, so it is kept wherever TIFF allows."""
    if axes.endswith("YX"):
        return axes
    return (
        "C" + axes.replace("C", "")
        if axes.replace("C", "").endswith("YX")
        else _in_imagej_order(axes)
    )


def _in_imagej_order(axes: str) -> str:
    return "".join(axis for axis in IMAGEJ_ORDER if axis in axes)


def _resolution(image: Image, ome: bool) -> dict[str, Any]:
    if not {"X", "Y"} <= set(image.spacing) or (ome and not image.unit):
        return {}
    length, unit = (1e4, "CENTIMETER") if ome else (1, "NONE")
    per_length = tuple(length / image.spacing[axis] for axis in "XY")
    return {"resolution": per_length, "resolutionunit": unit}


def _imagej_metadata(image: Image, channel_names: Sequence[str] | None) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    if set(image.spacing) & set("ZYX"):
        metadata["unit"] = "micron" if image.unit else "pixel"
    for axis, key in (("Z", "spacing"), ("T", "finterval")):
        if axis in image.spacing:
            metadata[key] = image.spacing[axis]
    for axis in "ZYX":
        if image.origin.get(axis):
            metadata[f"{axis.lower()}origin"] = -image.origin[axis] / image.spacing.get(axis, 1)
    if channel_names:
        metadata["Labels"] = list(channel_names) * image.size("T") * image.size("Z")
    return metadata


def _ome_metadata(image: Image, channel_names: Sequence[str] | None) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for axis, step in image.spacing.items():
        if axis == "T":
            metadata |= {"TimeIncrement": step, "TimeIncrementUnit": "s"}
        elif axis in image.axes:
            name = f"PhysicalSize{axis}"
            metadata |= {name: step, f"{name}Unit": "µm" if image.unit else "pixel"}
    if channel_names:
        metadata["Channel"] = {"Name": list(channel_names)}
    return metadata


@dataclass(frozen=True)
class _ReservedPixels:
    """Room for uncompressed pixels, filled in any order so that each block is computed once."""

    path: Path
    offset: int
    shape: tuple[int, ...]

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        corner = np.array([part.start for part in region])
        # Not a memory map, which kills the process when the disk is full.
        with self.path.open("r+b") as file:
            for row in np.ndindex(block.shape[:-1]):
                pixel = int(np.ravel_multi_index(tuple(corner + np.array([*row, 0])), self.shape))
                file.seek(self.offset + pixel * block.itemsize)
                file.write(block[row].tobytes())
