"""Which column of a points file holds which axis."""

import re
from dataclasses import dataclass
from pathlib import Path

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.readers.stored import MICROMETRES

PIXELS = ("px", "pix", "pixel", "pixels")
FIJI_COLUMNS = {"area", "mean", "xm", "slice", "ch", "counter"}
SYNONYMS = {"classes": "class", "classid": "class", "classification": "class"}
CENTROID = re.compile(r"^centroid[\s_.]*(?=[xyz])", re.IGNORECASE)
COORDINATE = re.compile(r"[xyzt]|slice|frame|axis\d+")


@dataclass(frozen=True)
class Column:
    """The pixel coordinate is (value − first) / step."""

    index: int
    first: float = 0
    step: float = 1


def split_name(header: str) -> tuple[str, str | None]:
    """`X (µm)` as the name `x` and the unit `µm`."""
    header = CENTROID.sub("", header.lower().strip("#' "))
    match = re.fullmatch(r"([xyzt])(?:\s*[(\[](.+)[)\]]|[\s_/]+(.+))", header)
    if match and (match[2] or match[3] in (*PIXELS, *MICROMETRES)):
        return match[1], (match[2] or match[3]).strip()
    name = re.sub(r"[\s_.\-‐–]", "", header)
    return SYNONYMS.get(name, name), None


def is_header(cells: list[str]) -> bool:
    names = {split_name(cell)[0] for cell in cells}
    return {"x", "y"} <= names or {"axis0", "axis1"} <= names


def column_names(header: list[str], path: Path) -> list[str]:
    names = [split_name(cell)[0] for cell in header]
    for name, cell in zip(names, header, strict=True):
        if (name == "class" or COORDINATE.fullmatch(name)) and names.count(name) > 1:
            raise MmnnError(f"{path} has several columns named {cell!r}: keep one.")
    if "shapetype" in names:
        raise MmnnError(f"{path} holds shapes, not points: save a Points layer.")
    return names


def axis_columns(header: list[str], image: Image, path: Path) -> dict[str, Column]:
    """Columns by axis letter. There may be ones for a T or Z that the image lacks."""
    names = column_names(header, path)
    if "axis0" in names:
        return _numbered_columns(names, image, path)
    columns = {
        axis: _named_column(header, names, axis, image, path)
        for axis in "TZYX"
        if axis.lower() in names
    }
    # Fiji counts from 1, and says Slice for any stack that has only one axis.
    slice_axis = "T" if image.size("Z") == 1 < image.size("T") and "frame" not in names else "Z"
    for axis, name in (("T", "frame"), (slice_axis, "slice")):
        if name in names:
            columns.setdefault(axis, Column(names.index(name), first=1))
    for axis in "TZ":
        if image.size(axis) > 1 and axis not in columns:
            raise MmnnError(
                f"{path} has no column {axis.lower()}, but the image has axes {image.axes}: "
                "add the column."
            )
    return columns


def _numbered_columns(names: list[str], image: Image, path: Path) -> dict[str, Column]:
    count = sum(re.fullmatch(r"axis\d+", name) is not None for name in names)
    wanted = [f"axis{number}" for number in range(count)]
    long_axes = [axis for axis in image.label_axes if image.size(axis) > 1 or axis in "YX"]
    for axes in (image.label_axes, image.axes, long_axes):
        if len(axes) == count and set(wanted) <= set(names):
            pairs = zip(axes, wanted, strict=True)
            return {axis: Column(names.index(name)) for axis, name in pairs if axis != "C"}
    raise MmnnError(
        f"{path} has {count} axis columns, but the image needs axis-0 to "
        f"axis-{len(image.label_axes) - 1} for {image.label_axes}: "
        "check that the points belong to this image."
    )


def _named_column(
    header: list[str], names: list[str], axis: str, image: Image, path: Path
) -> Column:
    index = names.index(axis.lower())
    unit = split_name(header[index])[1]
    step = image.spacing.get(axis) if image.unit and axis != "T" else None
    from_fiji = FIJI_COLUMNS & set(names) or ("frame" in names and not names[0])
    if unit is None and axis in "YX" and from_fiji and step not in (None, 1):
        raise MmnnError(
            f"{path} looks like a Fiji table, which for this calibrated image may be in µm or in "
            "pixels: name the columns 'X (um)' and 'Y (um)', or 'X (px)' and 'Y (px)'."
        )
    # QuPath's centroids are counted from the image's corner, whatever its origin.
    from_corner = unit is not None and CENTROID.match(header[index]) is not None
    if unit is None or unit in PIXELS:
        return Column(index, 0.5 * from_corner)
    if unit not in MICROMETRES or step is None:
        raise MmnnError(
            f"The column {header[index]!r} of {path} cannot be converted with this image's "
            "calibration: give it in pixels."
        )
    factor = MICROMETRES[unit]
    first = step / 2 if from_corner else image.origin.get(axis, 0)
    return Column(index, first / factor, step / factor)
