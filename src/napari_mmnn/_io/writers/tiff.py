"""Writing calibrated TIFF files: ImageJ's kind where it fits, and OME-TIFF otherwise."""

import math
import tempfile
import threading
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from napari_mmnn._image.tiles import core_count, corner_of, map_on_cores, tiles, within
from napari_mmnn._image.view import GRID_AXES, Box, Image, rearrange
from napari_mmnn._io.marks import SOFTWARE, holds_result
from napari_mmnn._io.readers.stored import Region

IMAGEJ_ORDER = "TZCYX"
# Offsets have 32 bits in a classic TIFF; the rest is room for the tags.
CLASSIC_BYTES = 2**32 - 2**27
SMALL_BYTES = 2**25
# A larger plane is a slide's, which is read in parts and is mostly empty.
LARGEST_UNTILED = 2**26
TILE_SIDE = 512


def write_tiff(
    path: Path, image: Image, *, labels: bool, ome: bool, channel_names: Sequence[str] | None
) -> None:
    import tifffile

    axes = _file_axes(image.axes)
    data = rearrange(image.data, image.axes, axes)
    big = data.nbytes > CLASSIC_BYTES
    tiled = image.size("Y") * image.size("X") > LARGEST_UNTILED
    # ImageJ would read 32-bit ids as floats, and a step that is not known as 1.
    lengths = {axis in image.spacing for axis in "ZYX" if image.size(axis) > 1}
    ome = (
        ome
        or big
        or tiled
        or len(lengths) > 1
        or axes != _in_imagej_order(axes)
        or data.dtype.char not in "BHf"
    )
    describe = _ome_metadata if ome else _imagej_metadata
    options: dict[str, Any] = {
        "photometric": "minisblack",
        "software": SOFTWARE if holds_result(data.dtype, labels) else False,
        "metadata": {"axes": axes, **describe(image, channel_names)},
        **_resolution(image, ome),
    }
    with tifffile.TiffWriter(path, bigtiff=big, ome=ome, imagej=not ome) as tiff:
        if tiled:
            _write_tiles(tiff, image, axes, path.parent, options)
            return
        if not image.lazy or data.nbytes <= SMALL_BYTES:
            tiff.write(np.asarray(data), compression="zlib", **options)
            return
        placed = tiff.write(shape=data.shape, dtype=data.dtype, returnoffset=True, **options)
    assert placed is not None
    room = _ReservedPixels(path, placed[0], data.shape)
    data.store(room, lock=False, scheduler="threads", num_workers=core_count())


def _write_tiles(tiff: Any, image: Image, axes: str, folder: Path, options: dict[str, Any]) -> None:
    """`axes` are the file's. The image is read in whole chunks, so that each is computed once."""
    chunk = dict(zip(image.axes, image.data.chunksize, strict=True)) if image.lazy else {}
    sides = [TILE_SIDE * math.ceil(chunk.get(axis, 1024) / TILE_SIDE) for axis in "YX"]
    boxes = tiles(image.whole, (chunk.get("T", 1), chunk.get("Z", 1), *sides))
    shape = tuple(image.size(axis) for axis in axes)
    with tempfile.TemporaryFile(dir=folder) as file:
        waiting = _WaitingTiles(file, shape)

        def compress(box: Box) -> None:
            spans = dict(zip(GRID_AXES, box, strict=True), C=slice(0, image.channel_count))
            block = rearrange(image.read(box), "C" + GRID_AXES, axes)
            waiting[tuple(spans[axis] for axis in axes)] = block

        for _ in map_on_cores(compress, boxes):
            pass
        about = {"shape": shape, "dtype": image.dtype, "tile": (TILE_SIDE, TILE_SIDE)}
        tiff.write(waiting.in_order(), compression="zlib", **about, **options)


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
        rows = np.ix_(*(np.arange(part.start, part.stop) for part in region[:-1]))
        pixels = np.ravel_multi_index((*rows, region[-1].start), self.shape).ravel().tolist()
        # Not a memory map, which kills the process when the disk is full.
        with self.path.open("r+b") as file:
            for pixel, row in zip(pixels, block.reshape(len(pixels), -1), strict=True):
                file.seek(self.offset + pixel * block.itemsize)
                file.write(row.tobytes())


@cache
def _packed_zeros(size: int) -> bytes:
    """Most tiles of a slide's labels are empty, so those are compressed only once."""
    return zlib.compress(bytes(size))


class _WaitingTiles:
    """Compressed tiles, which come in any order and wait in a file for their turn."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...]) -> None:
        self._file, self._lock = file, threading.Lock()
        self._tile = (*[1] * (len(shape) - 2), TILE_SIDE, TILE_SIDE)
        self._places: dict[tuple[int, ...], tuple[int, int]] = {}

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        for box in tiles(region, self._tile):
            part = block[within(box, region)]
            packed = self._packed(part)
            with self._lock:
                self._places[corner_of(box)] = self._file.tell(), len(packed)
                self._file.write(packed)

    def _packed(self, part: np.ndarray) -> bytes:
        """A part at the image's border is padded to a whole tile."""
        if part.min() == part.max() == 0:  # several times as fast as `any`
            return _packed_zeros(TILE_SIDE**2 * part.itemsize)
        whole = np.zeros(self._tile, part.dtype)
        whole[..., : part.shape[-2], : part.shape[-1]] = part
        return zlib.compress(whole.data, 1)

    def in_order(self) -> Iterator[bytes]:
        for _, (start, size) in sorted(self._places.items()):
            self._file.seek(start)
            yield self._file.read(size)
