"""Reading Leica LIF files. Each image, and each tile of an unmerged mosaic, is a scene."""

from pathlib import Path
from typing import Any

import liffile
import numpy as np

from napari_mmnn._io.readers.stored import FileArray, RawPixels, Scene, Stored, stays_on_disk

# RGB samples, and emission and excitation wavelengths.
CHANNELS = ("S", "λ", "Λ")


def scenes(path: Path) -> list[Scene]:
    return [Scene(name) for name in _names(path)]


def _names(path: Path) -> list[str]:
    with path.open("rb") as handle, liffile.LifFile(handle) as file:
        return [
            f"{image.path} tile {tile}" if "M" in image.sizes else image.path
            for image, tile in _scenes(file)
        ]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    with liffile.LifFile(path) as file:
        image, tile = _scenes(file)[scene]
        letters = "".join(name if len(name) == 1 else "?" for name in image.dims)
        data = _pixels(path, image, letters)
        data = data[tuple(tile if axis == "M" else slice(None) for axis in letters)]
        if not stays_on_disk(data.shape, data.dtype, lazy):
            data = np.asarray(data)
        steps = {
            axis: (abs(float(at[1] - at[0])), "s" if axis == "T" else "m")
            for axis, at in image.coords.items()
            if axis in ("T", "Z", "Y", "X") and len(at) > 1
        }
    axes = "".join("C" if axis in CHANNELS else axis for axis in letters if axis != "M")
    return Stored(data, axes, steps)


def _scenes(file: Any) -> list[tuple[Any, int]]:
    return [(image, tile) for image in file.images for tile in range(image.sizes.get("M", 1))]


def _pixels(path: Path, image: Any, letters: str) -> Any:
    block = image.memory_block
    # RGB samples may be stored in reverse and rows may be padded, which liffile undoes in memory.
    if "S" in letters or block.offset <= 0 or block.size != image.nbytes:
        return image.asarray()
    if block.offset + block.size > path.stat().st_size:
        raise ValueError("it is cut short")
    raw = RawPixels(block.offset, image.shape, image.dtype)
    return FileArray(path.resolve(), image.shape, image.dtype, raw).as_dask(letters)
