"""Pixel sizes in TIFF files: from OME-XML, from ImageJ, or from the resolution tags."""

import re
from typing import Any
from xml.etree import ElementTree

from napari_mmnn._io.readers.stored import MICROMETRES

# Screens and printers stop here; programs write such resolutions without measuring anything.
HIGHEST_PRINT_DPI = 1200

Steps = dict[str, tuple[float, str | None]]


def calibration(tiff: Any, scene: int) -> tuple[Steps, dict[str, float]]:
    """Each known step with its unit, and the origin."""
    page = tiff.series[scene].keyframe
    steps, origin = _ome_steps(tiff, scene) if tiff.is_ome else {}, {}
    if not steps and tiff.is_imagej:
        metadata = {key: _unescaped(value) for key, value in tiff.imagej_metadata.items()}
        steps = _imagej_steps(metadata, page)
        origin = _imagej_origin(metadata, steps)
    return steps if {"X", "Y"} & steps.keys() else _tag_steps(page) | steps, origin


def _ome_steps(tiff: Any, scene: int) -> Steps:
    # tifffile makes no series of an image that it cannot read, so their numbers may differ.
    images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image")
    images = [image for image in images if image.find("{*}Pixels/{*}TiffData") is not None]
    if len(images) == len(tiff.series):
        images = [images[scene]]
    else:
        images = [image for image in images if image.get("Name") == tiff.series[scene].name]
    pixels = images[0].findall("{*}Pixels")[0].attrib if len(images) == 1 else {}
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
