"""Turning the pixels of a mask file into integer class ids."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image


def as_mask(image: Image, path: Path) -> Image:
    """Check and convert the ids. A lazy mask stays lazy, and is checked block by block here."""
    if "C" not in image.axes and image.dtype.kind in "iu":
        return image
    data = image.data
    if image.lazy:
        import dask.array as da

        data = da.asarray(data)
    if "C" in image.axes:
        data = _grey(np.moveaxis(data, image.axes.index("C"), 0), path)
    if data.dtype.kind == "f":
        whole = (data == np.floor(data)) & (abs(data) < np.float32(2**31))
        if not whole.all():
            raise MmnnError(
                f"The mask {path} holds values that are not whole numbers: "
                "give an image of class ids."
            )
        data = data.astype(np.int32)
    return image.like(data.astype(np.uint8) if data.dtype.kind == "b" else data)


def _grey(channels: Any, path: Path) -> Any:
    colours = channels
    if len(channels) in (2, 4) and channels.dtype.kind == "u":
        alpha = channels[-1]
        if (alpha == np.iinfo(alpha.dtype).max).all() or (
            len(channels) == 4 and ((alpha > 0) | (channels[0] == 0)).all()
        ):
            colours = channels[:-1]
    if not (colours == colours[0]).all():
        raise MmnnError(
            f"The mask {path} has colours or several channels, not class ids: "
            "save it as a greyscale or palette image."
        )
    return colours[0]
