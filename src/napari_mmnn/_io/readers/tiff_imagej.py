"""What ImageJ writes into a TIFF file's description: planes, labels and value calibration."""

import re
from pathlib import Path

import numpy as np
from tifffile import TiffFile, TiffPageSeries

from napari_mmnn._image.view import Array
from napari_mmnn._io.readers.stored import hex_colour

# ImageJ has no signed 16-bit type. It stores such values plus this, and notes the offset as a
# calibration function: the straight line c0 + c1 * x.
SIGNED_OFFSET = 32768
STRAIGHT_LINE = 0

# ImageJ's labels often number the plane, or name the file that it came from.
_NO_NAME = re.compile(r"\b[czt]:\d+|\.(tiff?|png|jpe?g|bmp|czi|nd2|lif|lsm)\b", re.IGNORECASE)


def check_planes(tiff: TiffFile, series: TiffPageSeries) -> None:
    """Depending on its version, tifffile fills missing planes or ignores the description."""
    metadata = tiff.imagej_metadata
    if not metadata or series.kind not in ("imagej", "generic", "uniform"):
        return
    stated = int(np.prod([metadata.get(key, 1) for key in ("channels", "slices", "frames")]))
    if series.kind != "imagej":
        is_short = len(tiff.pages) < stated
    elif series.dataoffset is not None:  # the planes lie in one run, and need no pages
        is_short = False
    else:
        pages = sum(page is not None for page in series)
        is_short = pages * series.keyframe.size < series.size
    if is_short:
        raise ValueError("it has fewer planes than it says")


def is_signed(tiff: TiffFile) -> bool:
    metadata = tiff.imagej_metadata or {}
    function = [metadata.get(key) for key in ("cf", "c0", "c1")]
    return function == [STRAIGHT_LINE, -SIGNED_OFFSET, 1] and tiff.pages.first.dtype == np.uint16


def as_signed(data: Array) -> Array:
    """The values that ImageJ shows. Flipping the top bit subtracts the offset."""
    return (data ^ np.uint16(SIGNED_OFFSET)).astype(np.int16)


def value_notes(tiff: TiffFile, path: Path) -> list[str]:
    metadata = tiff.imagej_metadata or {}
    function = [metadata.get(key) for key in ("cf", "c0", "c1")]
    is_plain = function == [STRAIGHT_LINE, 0, 1] or metadata.get("cf") in (None, 20)  # 20 is "none"
    if is_plain or is_signed(tiff) or np.dtype(tiff.pages.first.dtype).kind != "u":
        return []
    return [
        f"{path} has an intensity calibration from ImageJ, which is not applied. Intensities are "
        "the stored values. To use the calibrated ones, convert the image to 32-bit in ImageJ."
    ]


def axes_notes(tiff: TiffFile, series: TiffPageSeries, path: Path) -> list[str]:
    """ImageJ calls the planes of any plain stack slices, also those of a movie."""
    metadata = tiff.imagej_metadata or {}
    has_only_time_step = metadata.get("finterval") and "spacing" not in metadata
    if not (has_only_time_step and "Z" in series.axes and "T" not in series.axes):
        return []
    return [
        f"The planes of {path} are saved as Z slices, but the file has a frame interval. If they "
        f"are time points, give the axes {series.axes.replace('Z', 'T').replace('S', 'C')}."
    ]


def channel_names(tiff: TiffFile, series: TiffPageSeries) -> list[str]:
    """A channel's label is its name if all of its planes have that label."""
    labels = (tiff.imagej_metadata or {}).get("Labels")
    if "C" not in series.axes or not isinstance(labels, list):
        return []
    count = series.shape[series.axes.index("C")]
    labels = [str(label).partition("\n")[0] for label in labels]
    names = labels[:count]
    constant = all(label in ("", names[index % count]) for index, label in enumerate(labels))
    return names if constant and not any(map(_NO_NAME.search, names)) else []


def channel_colours(tiff: TiffFile) -> list[str]:
    """The brightest entry of each channel's lookup table."""
    tables = np.asarray((tiff.imagej_metadata or {}).get("LUTs", ()))
    return [hex_colour(*table[:, -1]) for table in tables.reshape(-1, 3, 256)]
