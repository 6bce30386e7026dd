"""Reading PNG, JPEG and BMP files as napari does: no EXIF rotation, and palettes as colours."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, ImageSequence, JpegImagePlugin, PngImagePlugin
from PIL import Image as Pillow

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.readers.stored import Scene, Stored, rotation_note

# Pillow's own limit is one for web servers, and `PIL.Image.open` cannot be asked to lift it.
DECODERS = {
    b"\x89PNG": PngImagePlugin.PngImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
}
MOST_PIXELS = 2**30
ORIENTATION_TAG = 274


def scenes(path: Path) -> list[Scene]:
    with _opened(path):
        return [Scene()]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    notes = []
    if _is_deep_colour(path):
        notes.append(
            f"{path} is a 16-bit colour PNG, of which napari and mmnn read the upper 8 bits: "
            "save it as TIFF to use all 16."
        )
    with _opened(path) as picture:
        frames = [np.array(_in_colour(frame)) for frame in ImageSequence.Iterator(picture)]
        return _stored(frames, notes + _rotation(path, picture))


def read_ids(path: Path) -> Stored:
    """The stored numbers, with no palette applied and no bits dropped."""
    with _opened(path) as picture:
        if picture.format not in ("PNG", "BMP"):
            raise MmnnError(
                f"{path} is a {picture.format} file, whose compression changes class ids: "
                "save the mask as PNG or TIFF."
            )
        if _is_deep_colour(path):
            import imagecodecs

            frames = [imagecodecs.png_decode(path.read_bytes())]
        else:
            frames = [np.array(frame) for frame in ImageSequence.Iterator(picture)]
        return _stored(frames, _rotation(path, picture))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        start = file.read(4)
        known = (kind for mark, kind in DECODERS.items() if start.startswith(mark))
        decoder: Any = next(known, Pillow.open)
        file.seek(0)
        with decoder(file) as picture:
            if picture.width * picture.height > MOST_PIXELS:
                raise MmnnError(
                    f"{path} has {picture.width} × {picture.height} pixels, too large for a format "
                    "that must be read whole: convert it to a tiled TIFF or to OME-Zarr."
                )
            yield picture


def _in_colour(frame: Any) -> Any:
    if frame.mode == "P":
        return frame.convert("RGBA" if frame.palette.mode == "RGBA" else "RGB", dither=0)
    return frame.convert("RGB") if frame.mode == "CMYK" else frame


def _rotation(path: Path, picture: Any) -> list[str]:
    return rotation_note(path, picture.getexif().get(ORIENTATION_TAG, 1))


def _stored(frames: list[np.ndarray], notes: list[str]) -> Stored:
    first = frames[0]
    data, axes = (first, "YXC") if len(frames) == 1 else (np.stack(frames), "TYXC")
    # Pillow's true is the byte 255, which compiled code does not take for 1.
    data = data.view(np.uint8) > 0 if data.dtype == bool else data
    return Stored(data, axes[: data.ndim], rgb=first.ndim == 3, notes=notes)


def _is_deep_colour(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(26)
    return header.startswith(b"\x89PNG") and header[24] == 16 and header[25] != 0
