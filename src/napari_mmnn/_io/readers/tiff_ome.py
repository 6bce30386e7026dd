"""What the OME-XML of a TIFF file says of a series: pixel size, frame times and well."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from xml.etree import ElementTree

from tifffile import TiffFile, TiffPageSeries

from napari_mmnn._io.readers.stored import SECONDS, Steps, measured_time_step
from napari_mmnn._io.wells import MOST_COLUMNS, ROW_NAMES, well_fields, well_name


@dataclass(frozen=True)
class _Document:
    """`fields` has the well and the site of each image of a plate, by the image's ID."""

    images: list[ElementTree.Element]
    fields: dict[str, dict[str, str]]


def ome_pixels(tiff: TiffFile, series: TiffPageSeries) -> ElementTree.Element | None:
    """The element that describes the series' pixels."""
    image = _image(tiff, series)
    return None if image is None else image.find("{*}Pixels")


def plate_fields(tiff: TiffFile, series: TiffPageSeries) -> dict[str, str]:
    image = _image(tiff, series)
    return {} if image is None else _document(tiff.ome_metadata).fields.get(image.get("ID", ""), {})


def stated_steps(pixels: ElementTree.Element | None) -> Steps:
    attributes = {} if pixels is None else pixels.attrib
    names = {axis: (f"PhysicalSize{axis}", "µm") for axis in "ZYX"} | {"T": ("TimeIncrement", "s")}
    return {
        axis: (float(attributes[name]), attributes.get(f"{name}Unit", default_unit))
        for axis, (name, default_unit) in names.items()
        if name in attributes
    }


def measured_frame_interval(
    pixels: ElementTree.Element | None, path: Path
) -> tuple[Steps, list[str]]:
    """From the time at which each plane was taken. Bio-Formats often writes only those."""
    if pixels is None:
        return {}, []
    times: dict[int, float] = {}
    for plane in pixels.iterfind("{*}Plane[@DeltaT]"):
        unit = SECONDS.get(plane.get("DeltaTUnit", "s").lower())
        if unit and plane.get("TheZ", "0") == plane.get("TheC", "0") == "0":
            times[int(plane.get("TheT", 0))] = float(plane.attrib["DeltaT"]) * unit
    frames = range(int(pixels.get("SizeT", 1)))
    return measured_time_step([times.get(frame) for frame in frames], path)


def _image(tiff: TiffFile, series: TiffPageSeries) -> ElementTree.Element | None:
    if not tiff.is_ome:
        return None
    images = _document(tiff.ome_metadata).images
    if series.kind == "mmstack":  # one series for all positions, which share their settings
        images = images[:1]
    elif len(images) == len(tiff.series):
        images = [
            image for image, other in zip(images, tiff.series, strict=True) if other is series
        ]
    else:
        images = [image for image in images if image.get("Name") == series.name]
    return images[0] if len(images) == 1 else None


@lru_cache(maxsize=2)
def _document(xml: str) -> _Document:
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:  # tifffile has read the file without it, too
        return _Document([], {})
    # tifffile makes no series of an image without pixel data, so we leave those out as well.
    images = [
        image
        for image in root.iterfind("{*}Image")
        if image.find("{*}Pixels/{*}TiffData") is not None
    ]
    fields = {}
    for well in root.iterfind("{*}Plate/{*}Well"):
        row = int(well.get("Row", -1))
        column = int(well.get("Column", -1))
        if 0 <= row < len(ROW_NAMES) and 0 <= column < MOST_COLUMNS:
            for site, image in enumerate(well.iterfind("{*}WellSample/{*}ImageRef")):
                fields[image.get("ID", "")] = well_fields(well_name(row, column), str(site))
    return _Document(images, fields)
