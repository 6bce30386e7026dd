"""What microscopes and scanners write into TIFF tags of their own."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from tifffile import TiffFile

from napari_mmnn._io.readers.stored import Steps

TESCAN_TAG = 50431


def instrument_steps(tiff: TiffFile) -> Steps:
    for read in _READERS:
        # An instrument leaves out, or leaves empty, the entries that it has no value for.
        with suppress(KeyError, IndexError, TypeError, ValueError, ZeroDivisionError):
            if steps := read(tiff):
                return steps
    return {}


def micro_manager_interval(tiff: TiffFile) -> Steps:
    """The interval that was asked for. 0 stands for "as fast as possible"."""
    summary = (tiff.micromanager_metadata or {}).get("Summary") or {}
    interval = summary.get("Interval_ms")
    if isinstance(interval, int | float) and interval > 1:
        return {"T": (float(interval), "ms")}
    return {}


def micro_manager_positions(tiff: TiffFile) -> list[str]:
    """The names of the stage positions, as Micro-Manager 2 or 1.4 lists them."""
    summary = (tiff.micromanager_metadata or {}).get("Summary") or {}
    positions = summary.get("StagePositions") or summary.get("InitialPositionList") or ()
    return [str(place.get("Label") or "") for place in positions if isinstance(place, dict)]


def data_bar_note(tiff: TiffFile, path: Path) -> list[str]:
    """FEI's electron microscopes draw their settings and a scale bar under the scanned rows."""
    scanned = (tiff.fei_metadata or {}).get("Image", {}).get("ResolutionY")
    rows = tiff.pages.first.imagelength
    if not isinstance(scanned, int) or not 0 < scanned < rows:
        return []
    return [
        f"The last {rows - scanned} rows of {path} are the microscope's data bar, and count "
        "like the others: leave them out with a region, or crop the image."
    ]


def _square(step: float | str, unit: str) -> Steps:
    return dict.fromkeys("YX", (float(step), unit)) if float(step) > 0 else {}


def _aperio(tiff: TiffFile) -> Steps:
    match = re.search(r"\|\s*MPP\s*=\s*([\d.,]+)", tiff.pages.first.description)
    return _square(match[1].replace(",", "."), "µm") if match and tiff.is_svs else {}


def _zeiss_lsm(tiff: TiffFile) -> Steps:
    about = tiff.lsm_metadata or {}
    steps: Steps = {axis: (float(about[f"VoxelSize{axis}"]), "m") for axis in "ZYX"}
    return steps | {"T": (float(about.get("TimeIntervall", 0)), "s")}


def _metamorph_series(tiff: TiffFile) -> Steps:
    plane = (tiff.metaseries_metadata or {})["PlaneInfo"]
    if plane["spatial-calibration-state"] is not True:
        return {}
    unit = plane["spatial-calibration-units"]
    # Where Windows writes a decimal comma, tifffile leaves the text as it is.
    sizes = {axis: str(plane[f"spatial-calibration-{axis.lower()}"]) for axis in "YX"}
    return {axis: (float(size.replace(",", ".")), unit) for axis, size in sizes.items()}


def _metamorph_stack(tiff: TiffFile) -> Steps:
    about = tiff.stk_metadata or {}
    if not about["SpatialCalibration"]:
        return {}
    unit = about["CalibrationUnits"]
    steps: Steps = {axis: (float(about[f"{axis}Calibration"]), unit) for axis in "YX"}
    steps["Z"] = (abs(float(np.median(about["ZDistance"]))), "µm")
    times = about.get("DatetimeCreated")
    if times is not None and len(times) > 1:
        steps["T"] = (float(np.median(np.diff(times)) / np.timedelta64(1, "s")), "s")
    return steps


def _micro_manager(tiff: TiffFile) -> Steps:
    summary = (tiff.micromanager_metadata or {})["Summary"]
    steps = _square(summary["PixelSize_um"], "µm")
    return steps and steps | {"Z": (abs(float(summary.get("z-step_um", 0))), "µm")}


def _fei_sem(tiff: TiffFile) -> Steps:
    scan = (tiff.fei_metadata or {})["Scan"]
    return {"Y": (float(scan["PixelHeight"]), "m"), "X": (float(scan["PixelWidth"]), "m")}


def _zeiss_sem(tiff: TiffFile) -> Steps:
    """The entry ap_pixel_size is that of the screen, which is 1024 pixels wide for any image."""
    about = tiff.sem_metadata or {}
    if "ap_image_pixel_size" in about:
        return _square(*about["ap_image_pixel_size"][1:])
    _, width, unit = about["ap_width"]
    return _square(width / tiff.pages.first.imagewidth, unit)


def _tescan_sem(tiff: TiffFile) -> Steps:
    sizes = re.findall(
        rb"PixelSize([XY])=([\d.eE+-]+)", bytes(tiff.pages.first.tags[TESCAN_TAG].value)
    )
    return {axis.decode(): (float(size), "m") for axis, size in sizes}


_READERS: tuple[Callable[[TiffFile], Steps], ...] = (
    _aperio,
    _zeiss_lsm,
    _metamorph_series,
    _metamorph_stack,
    _micro_manager,
    _fei_sem,
    _zeiss_sem,
    _tescan_sem,
)
