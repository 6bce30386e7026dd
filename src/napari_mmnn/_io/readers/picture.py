"""Reading PNG and JPEG files as napari does: no EXIF rotation, and palettes as colours."""

import warnings
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from PIL import Image as Pillow

from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._io.readers.stored import Stored


def scene_names(path: Path) -> list[str]:
    with Pillow.open(path):
        return [""]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    if _is_deep_colour(path):
        warnings.warn(
            f"{path} is a 16-bit colour PNG, of which napari and mmnn read the upper 8 bits: "
            "save it as TIFF to use all 16.",
            MmnnWarning,
            stacklevel=2,
        )
    with path.open("rb") as file, iio.imopen(file, "r", plugin="pillow") as picture:
        frames = "T" if picture.properties().is_batch else ""
        return _stored(np.asarray(picture.read()), frames)


def read_ids(path: Path) -> Stored:
    """The stored numbers, with no palette applied and no bits dropped."""
    with Pillow.open(path) as picture:
        if picture.format != "PNG":
            raise MmnnError(
                f"{path} is a {picture.format} file, whose compression changes class ids: "
                "save the mask as PNG or TIFF."
            )
        if _is_deep_colour(path):
            import imagecodecs

            return _stored(imagecodecs.png_decode(path.read_bytes()))
        if getattr(picture, "n_frames", 1) == 1:
            return _stored(np.array(picture))
        frames = []
        for index in range(getattr(picture, "n_frames", 1)):
            picture.seek(index)
            frames.append(np.array(picture))
        return _stored(np.stack(frames), "T")


def _stored(data: np.ndarray, frames: str = "") -> Stored:
    return Stored(data, (frames + "YXC")[: data.ndim])


def _is_deep_colour(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(26)
    return header.startswith(b"\x89PNG") and header[24] == 16 and header[25] != 0
