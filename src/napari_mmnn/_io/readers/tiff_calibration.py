"""Pixel sizes in TIFF files: from OME-XML, ImageJ, the instrument, or the resolution tags."""

import re
from typing import Any

from tifffile import TiffFile, TiffPage, TiffPageSeries

from napari_mmnn._io.readers.stored import MICROMETRES, Steps
from napari_mmnn._io.readers.tiff_instruments import instrument_steps, micro_manager_interval
from napari_mmnn._io.readers.tiff_ome import ome_pixels, stated_steps

# Screens and printers stop here; programs write such resolutions without measuring anything.
HIGHEST_PRINT_DPI = 1200


def calibration(tiff: TiffFile, series: TiffPageSeries) -> tuple[Steps, dict[str, float]]:
    """Each known step with its unit, and the origin. The first source with a pixel size counts."""
    origin = {}
    steps = stated_steps(ome_pixels(tiff, series))
    if not steps and tiff.imagej_metadata:
        metadata = {key: _unescaped(value) for key, value in tiff.imagej_metadata.items()}
        steps = _imagej_steps(metadata, series.keyframe)
        origin = _imagej_origin(metadata, steps)
    if steps.keys().isdisjoint("XY"):
        steps = instrument_steps(tiff) | steps
    if steps.keys().isdisjoint("XY"):
        steps = _tag_steps(series.keyframe) | steps
    return micro_manager_interval(tiff) | steps, origin


def _unescaped(value: object) -> object:
    """ImageJ writes all but ASCII as Java's escapes."""
    if not isinstance(value, str):
        return value
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda escape: chr(int(escape[1], 16)), value)


def _imagej_steps(metadata: dict[str, Any], page: TiffPage) -> Steps:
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


def _tag_steps(page: TiffPage) -> Steps:
    unit = {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(int(page.resolutionunit))
    across, down = page.resolution
    if unit is None:
        return {}
    dpi = min(across, down) * MICROMETRES["inch"] / MICROMETRES[unit]
    return {"X": (1 / across, unit), "Y": (1 / down, unit)} if dpi > HIGHEST_PRINT_DPI + 1 else {}
