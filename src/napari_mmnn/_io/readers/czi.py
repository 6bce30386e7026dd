"""Reading Zeiss CZI files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np
from czifile.czifile import CziFile, Segment
from tifffile import FileHandle

from napari_mmnn._io.readers.stored import FileArray, Region, Scene, Stored, stays_on_disk

ZSTD, ZSTD_WITH_HEADER = 5, 6


def scenes(path: Path) -> list[Scene]:
    return [Scene(name) for name in _names(path)]


def _names(path: Path) -> list[str]:
    with CziFile(str(path)) as czi:
        names = {
            int(scene.get("Index", -1)): scene.get("Name", "")
            for scene in _metadata(czi).iterfind(".//Scenes/Scene")
        }
        return [names.get(number, "") for number in _blocks_by_scene(czi)]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    with CziFile(str(path)) as czi:
        blocks = list(_blocks_by_scene(czi).values())[scene]
        dtype, letters = np.dtype(czi.dtype), czi.axes
        steps = {
            distance.get("Id", ""): (float(distance.findtext("Value") or 0), "m")
            for distance in _metadata(czi).iterfind(".//Scaling/Items/Distance")
        }
    starts = np.array([block.start for block in blocks])
    starts -= starts.min(axis=0)
    stops = starts + [block.shape for block in blocks]
    shape = tuple(int(size) for size in stops.max(axis=0))
    mosaic = _Mosaic(starts, stops, [block.file_position for block in blocks], dtype)
    array = FileArray(path.resolve(), shape, dtype, mosaic)
    # czifile calls the scene S and the RGB samples 0.
    letters = letters.replace("S", "?").replace("0", "S")
    if stays_on_disk(shape, dtype, lazy):
        data = array.as_dask(letters, blocks[0].shape)
    else:
        data = array[tuple(slice(0, size) for size in shape)]
    kept = [size > 1 or axis in "YX" for axis, size in zip(letters, shape, strict=True)]
    axes = "".join(axis for axis, keep in zip(letters, kept, strict=True) if keep)
    data = data[tuple(slice(None) if keep else 0 for keep in kept)]
    return Stored(data, axes.replace("S", "C"), steps)


def _metadata(czi: Any) -> ElementTree.Element:
    return ElementTree.fromstring(czi.metadata() or "<none/>")


def _blocks_by_scene(czi: Any) -> dict[int, list[Any]]:
    """The blocks of each scene, without the reduced ones of a pyramid."""
    blocks = czi.filtered_subblock_directory
    finest = [block for block in blocks if block.stored_shape >= block.shape]
    scenes: dict[int, list[Any]] = {}
    for block in finest or blocks:
        number = block.start[block.axes.index("S")] if "S" in block.axes else 0
        scenes.setdefault(int(number), []).append(block)
    return dict(sorted(scenes.items()))


@dataclass(frozen=True, eq=False)
class _Mosaic:
    """Pastes the blocks that touch a region; czifile itself reads only all scenes at once."""

    starts: np.ndarray
    stops: np.ndarray
    positions: list[int]
    dtype: np.dtype

    def __call__(self, path: Path, region: Region) -> np.ndarray:
        low, high = np.array([(part.start, part.stop) for part in region]).T
        pixels = np.zeros(high - low, self.dtype)
        touching = ((self.starts < high) & (self.stops > low)).all(axis=1)
        with FileHandle(path) as file:
            for index in np.flatnonzero(touching):
                start = self.starts[index]
                first, last = np.maximum(start, low), np.minimum(self.stops[index], high)
                block = _decode(Segment(file, self.positions[index]).data())
                overlap = block[tuple(map(slice, first - start, last - start))]
                pixels[tuple(map(slice, first - low, last - low))] = overlap
        return pixels


def _decode(block: Any) -> np.ndarray:
    """Recent ZEN versions compress with Zstandard, which this czifile does not know."""
    if block.compression not in (ZSTD, ZSTD_WITH_HEADER):
        return block.data()
    raw = block.data(raw=True)
    header = raw[: raw[0]] if block.compression == ZSTD_WITH_HEADER else b""
    values = np.frombuffer(imagecodecs.zstd_decode(raw[len(header) :]), np.uint8)
    if len(header) == 3 and header[2] & 1:
        # All low bytes come first, then all high bytes.
        values = values.reshape(2, -1).T.ravel()
    pixels = values.view(np.dtype(block.dtype).base).reshape(block.stored_shape)
    samples = pixels.shape[-1]
    return pixels[..., [2, 1, 0, 3][:samples]] if samples > 1 else pixels  # stored as BGR(A)
