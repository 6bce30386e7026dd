"""The names and colours of the channels in TIFF files."""

import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_mmnn._io.readers.stored import hex_colour
from napari_mmnn._io.readers.tiff_calibration import ome_pixels

# ImageJ's labels often number the plane or name the file that it came from.
NO_NAME = re.compile(r"\b[czt]:\d+|\.(tiff?|png|jpe?g|bmp|czi|nd2|lif|lsm)\b", re.IGNORECASE)


def names_and_colours(tiff: Any, series: Any) -> tuple[list[str], list[str]]:
    if series.kind == "mmstack":
        summary = tiff.micromanager_metadata["Summary"]
        colours = [_packed(value, "ARGB") for value in summary.get("ChColors") or ()]
        return list(summary.get("ChNames") or ()), colours
    if (pixels := ome_pixels(tiff, series)) is not None:
        channels = pixels.findall("{*}Channel")
        names = [channel.get("Name") or channel.get("Fluor") or "" for channel in channels]
        return names, [_packed(channel.get("Color"), "RGBA") for channel in channels]
    if series.kind == "lsm":
        about = tiff.lsm_metadata.get("ChannelColors") or {}
        return about.get("ColorNames", []), [hex_colour(*c[:3]) for c in about.get("Colors", ())]
    if series.kind == "qpi":
        return _akoya(series)
    if series.kind == "imagej":
        return _imagej_names(tiff.imagej_metadata, series), _imagej_colours(tiff.imagej_metadata)
    return [], []


def _packed(value: Any, order: str) -> str:
    """From four bytes in a signed integer."""
    if not re.fullmatch(r"-?\d+", str(value)):
        return ""
    parts = dict(zip(order, (int(value) % 2**32).to_bytes(4, "big"), strict=True))
    return hex_colour(parts["R"], parts["G"], parts["B"])


def _akoya(series: Any) -> tuple[list[str], list[str]]:
    pages = [ElementTree.fromstring(page.aspage().description) for page in series]
    names = [page.findtext("Biomarker") or page.findtext("Name") or "" for page in pages]
    colours = [re.findall(r"\d+", page.findtext("Color") or "") for page in pages]
    return names, [hex_colour(*map(int, rgb)) if len(rgb) == 3 else "" for rgb in colours]


def _imagej_names(metadata: dict[str, Any], series: Any) -> list[str]:
    """A channel's label is its name if all of its planes bear it."""
    count = series.sizes.get("channel", 1)
    labels = metadata.get("Labels")
    if count == 1 or not isinstance(labels, list):
        return []
    labels = [str(label).partition("\n")[0] for label in labels]
    names = labels[:count]
    constant = all(label in ("", names[index % count]) for index, label in enumerate(labels))
    return names if constant and not any(map(NO_NAME.search, names)) else []


def _imagej_colours(metadata: dict[str, Any]) -> list[str]:
    tables = np.asarray(metadata.get("LUTs", ()))
    return [hex_colour(*table[:, -1]) for table in tables.reshape(-1, 3, 256)]
