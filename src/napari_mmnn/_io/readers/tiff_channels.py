"""The names and colours of the channels in TIFF files."""

import re
from xml.etree import ElementTree

from tifffile import TiffFile, TiffPageSeries

from napari_mmnn._io.readers import tiff_imagej
from napari_mmnn._io.readers.stored import hex_colour
from napari_mmnn._io.readers.tiff_ome import ome_pixels


def names_and_colours(tiff: TiffFile, series: TiffPageSeries) -> tuple[list[str], list[str]]:
    if series.kind == "mmstack":
        summary = (tiff.micromanager_metadata or {})["Summary"]
        colours = [_packed(value, "ARGB") for value in summary.get("ChColors") or ()]
        return list(summary.get("ChNames") or ()), colours
    if (pixels := ome_pixels(tiff, series)) is not None:
        channels = pixels.findall("{*}Channel")
        names = [channel.get("Name") or channel.get("Fluor") or "" for channel in channels]
        return names, [_packed(channel.get("Color"), "RGBA") for channel in channels]
    if series.kind == "lsm":
        about = (tiff.lsm_metadata or {}).get("ChannelColors") or {}
        return about.get("ColorNames", []), [hex_colour(*c[:3]) for c in about.get("Colors", ())]
    if series.kind == "qpi":
        return _akoya(series)
    if series.kind == "imagej":
        return tiff_imagej.channel_names(tiff, series), tiff_imagej.channel_colours(tiff)
    return [], []


def _packed(value: int | str | None, order: str) -> str:
    """A colour from the four bytes of a signed integer, which are in this order."""
    if not re.fullmatch(r"-?\d+", str(value)):
        return ""
    parts = dict(zip(order, (int(str(value)) % 2**32).to_bytes(4, "big"), strict=True))
    return hex_colour(parts["R"], parts["G"], parts["B"])


def _akoya(series: TiffPageSeries) -> tuple[list[str], list[str]]:
    pages = [ElementTree.fromstring(page.aspage().description) for page in series if page]
    names = [page.findtext("Biomarker") or page.findtext("Name") or "" for page in pages]
    colours = [re.findall(r"\d+", page.findtext("Color") or "") for page in pages]
    return names, [hex_colour(*map(int, rgb)) if len(rgb) == 3 else "" for rgb in colours]
