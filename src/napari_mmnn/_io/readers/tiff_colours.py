"""TIFF files whose colours are not stored as plain grey or RGB."""

from pathlib import Path

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TiffPage

from napari_mmnn._image.view import Array

MOST_JUMPS_IN_A_RAMP = 32
# With JPEG compression, the decoder has already turned YCbCr into RGB.
_KEEPING_YCBCR = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.PACKBITS,
)


def as_rgb(page: TiffPage, axes: str, data: Array) -> Array:
    """Converts CMYK and YCbCr, which tifffile leaves as stored. Other data is not changed."""
    is_cmyk = page.photometric == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4
    is_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.compression in _KEEPING_YCBCR
    if not (is_cmyk or is_ycbcr) or data.dtype.kind != "u":
        return data
    top = np.iinfo(data.dtype).max
    samples = np.moveaxis(data, axes.index("S"), 0).astype("f4")
    if is_cmyk:
        colours = (top - samples[:3]) * (1 - samples[3] / top)
    else:  # by the formula of ITU-R BT.601
        luma = samples[0]
        blue_difference = samples[1] - (top + 1) / 2
        red_difference = samples[2] - (top + 1) / 2
        red = luma + 1.402 * red_difference
        green = luma - 0.344136 * blue_difference - 0.714136 * red_difference
        blue = luma + 1.772 * blue_difference
        colours = np.stack([red, green, blue])
    return np.moveaxis(colours.round().clip(0, top).astype(data.dtype), 0, axes.index("S"))


def colour_notes(page: TiffPage, path: Path) -> list[str]:
    if page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB):
        return [f"{path} holds Lab colours, which are read as stored: save it as RGB."]
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return []
    # A lookup table for intensities runs smoothly, and the palette of a picture does not.
    steps = np.abs(np.diff(page.colormap.astype(float))).max(axis=0)
    if np.count_nonzero(steps > page.colormap.max() / 16) <= MOST_JUMPS_IN_A_RAMP:
        return []
    return [f"{path} has indexed colours, and the indices are what is read: save it as RGB."]
