"""Pixel sizes in TIFF files: from OME-XML, ImageJ, the instrument, or the resolution tags."""

import re
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

from napari_mmnn._io.readers.stored import MICROMETRES, Steps
from napari_mmnn._io.readers.tiff_instruments import instrument_steps

# Screens and printers stop here; programs write such resolutions without measuring anything.
HIGHEST_PRINT_DPI = 1200


def calibration(tiff: Any, series: Any) -> tuple[Steps, dict[str, float]]:
    """Each known step with its unit, and the origin."""
    page, origin = series.keyframe, {}
    steps = _ome_steps(ome_pixels(tiff, series))
    if not steps and tiff.is_imagej:
        metadata = {key: _unescaped(value) for key, value in tiff.imagej_metadata.items()}
        steps = _imagej_steps(metadata, page)
        origin = _imagej_origin(metadata, steps)
    if not {"X", "Y"} & steps.keys():
        steps = instrument_steps(tiff) | steps
    return steps if {"X", "Y"} & steps.keys() else _tag_steps(page) | steps, origin


def ome_pixels(tiff: Any, series: Any) -> ElementTree.Element | None:
    """The element of the OME-XML that describes the series."""
    if not tiff.is_ome:
        return None
    images = _ome_images(tiff.ome_metadata)
    if series.kind == "mmstack":  # one series for all positions, which share their settings
        images = images[:1]
    elif len(images) == len(tiff.series):
        images = [image for image, own in zip(images, tiff.series, strict=True) if own is series]
    else:
        images = [image for image in images if image.get("Name") == series.name]
    return images[0].find("{*}Pixels") if len(images) == 1 else None


@lru_cache(maxsize=2)
def _ome_images(xml: str) -> list[ElementTree.Element]:
    try:
        images = ElementTree.fromstring(xml).findall("{*}Image")
    except ElementTree.ParseError:  # tifffile has read the file without it, too
        return []
    # tifffile makes no series of an image that it cannot read, so their numbers may differ.
    return [image for image in images if image.find("{*}Pixels/{*}TiffData") is not None]


def _ome_steps(element: ElementTree.Element | None) -> Steps:
    pixels = {} if element is None else element.attrib
    fields = {axis: (f"PhysicalSize{axis}", "µm") for axis in "ZYX"} | {"T": ("TimeIncrement", "s")}
    return {
        axis: (float(pixels[name]), pixels.get(f"{name}Unit", default_unit))
        for axis, (name, default_unit) in fields.items()
        if name in pixels
    }


def _unescaped(value: Any) -> Any:
    """ImageJ writes all but ASCII as Java's escapes."""
    if not isinstance(value, str):
        return value
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), value)


def _imagej_steps(metadata: dict[str, Any], page: Any) -> Steps:
    steps: Steps = {}
    unit = str(metadata.get("unit", "")).lower()
    across, down = page.resolution
    printed = unit == "inch" and across <= HIGHEST_PRINT_DPI
    scaled = unit in MICROMETRES or (
        unit and (across, down, metadata.get("spacing", 1)) != (1, 1, 1)
    )
    if scaled and not printed and across > 0 and down > 0:
        steps["X"] = (1 / across, unit)
        steps["Y"] = (1 / down, metadata.get("yunit", unit))
        # ImageJ leaves out a slice spacing of 1.
        steps["Z"] = (abs(float(metadata.get("spacing", 1))), metadata.get("zunit", unit))
    if "finterval" in metadata:
        steps["T"] = (float(metadata["finterval"]), metadata.get("tunit", "s"))
    return steps


def _imagej_origin(metadata: dict[str, Any], steps: Steps) -> dict[str, float]:
    """ImageJ stores the pixel at which the coordinates are zero."""
    return {
        axis: -float(metadata[key]) * step
        for axis, (step, _) in steps.items()
        if (key := f"{axis.lower()}origin") in metadata
    }


def _tag_steps(page: Any) -> Steps:
    unit = {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(int(page.resolutionunit))
    across, down = page.resolution
    if unit is None:
        return {}
    dpi = min(across, down) * MICROMETRES["inch"] / MICROMETRES[unit]
    return {"X": (1 / across, unit), "Y": (1 / down, unit)} if dpi > HIGHEST_PRINT_DPI + 1 else {}
