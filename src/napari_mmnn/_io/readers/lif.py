"""Reading Leica LIF files. Each image, and each tile of an unmerged mosaic, is a scene."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.readers.stored import (
    FileArray,
    RawPixels,
    Region,
    Scene,
    Steps,
    Stored,
    check_length,
    once_per_file,
)

# Wavelengths of emission and of excitation are channels, and M counts the tiles.
LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T", "5": "C", "9": "C", "10": "M"}
COLOURS = {
    **{"red": "#ff0000", "green": "#00ff00", "blue": "#0000ff", "gray": "#ffffff"},
    **{"cyan": "#00ffff", "magenta": "#ff00ff", "yellow": "#ffff00"},
}
DESCRIPTION = "Data/Image/ImageDescription"


@dataclass(frozen=True)
class _Axis:
    letter: str
    size: int
    stride: int
    step: float = 0
    unit: str = ""


def scenes(path: Path) -> list[Scene]:
    return [Scene(name) for name, _, _ in _contents(path)[0]]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    listed, blocks = _contents(path)
    name, image, tile = listed[scene]
    memory = image.find("Memory")
    if image.find(DESCRIPTION) is None or memory is None or memory.get("Size") == "0":
        raise MmnnError(
            f"Scene {scene} of {path} ({name}) holds photon counts or no pixels: "
            "export it as an image in LAS X."
        )
    block = blocks.get(memory.get("MemoryBlockID", ""))
    if block is None:
        raise ValueError("it is cut short")
    check_length(path, block.offset + block.size)
    axes = _axes(image)
    start = block.offset + sum(tile * axis.stride for axis in axes if axis.letter == "M")
    axes = [axis for axis in axes if axis.letter != "M"]
    channels = image.findall(f"{DESCRIPTION}/Channels/ChannelDescription")
    channels.sort(key=lambda channel: int(channel.attrib["BytesInc"]))
    offsets = [int(channel.attrib["BytesInc"]) for channel in channels]
    at = sum(axis.stride > offsets[1] - offsets[0] for axis in axes) if offsets[1:] else None
    rgb = sorted(channel.get("ChannelTag", "") for channel in channels) == ["1", "2", "3"]
    if rgb:  # stored in either order
        channels.sort(key=lambda channel: channel.attrib["ChannelTag"])
    shape, strides = tuple(a.size for a in axes), tuple(a.stride for a in axes)
    parts = tuple(
        RawPixels(start + int(channel.attrib["BytesInc"]), shape, _dtype(channel), strides)
        for channel in channels
    )
    letters = "".join(axis.letter for axis in axes)
    if at is not None:
        shape = (*shape[:at], len(parts), *shape[at:])
        letters = letters[:at] + ("S" if at == len(axes) else "C") + letters[at:]
    dtype = np.result_type(*(part.dtype for part in parts))
    array = FileArray(path.resolve(), shape, dtype, _Channels(parts, at))
    steps: Steps = {axis.letter: (axis.step, axis.unit) for axis in axes if axis.unit}
    return Stored(
        array.pixels(letters, lazy),
        letters.replace("S", "C"),
        steps,
        channels=[] if rgb else [_dye(channel) for channel in channels],
        colours=[COLOURS.get(channel.get("LUTName", "").lower(), "") for channel in channels],
        rgb=rgb,
    )


@once_per_file
def _contents(path: Path) -> tuple[list[tuple[str, Element, int]], dict[str, Any]]:
    with path.open("rb") as handle, liffile.LifFile(handle) as file:
        return _scenes(file.xml_element), file.memory_blocks


def _scenes(root: Element) -> list[tuple[str, Element, int]]:
    """liffile's own list keeps only one of the images that share a name."""
    found = []
    for name, image in (pair for top in root.iterfind("Element") for pair in _images(top, ())):
        tiles = next((axis.size for axis in _axes(image) if axis.letter == "M"), 1)
        found += [(f"{name} tile {k}" if tiles > 1 else name, image, k) for k in range(tiles)]
    return found


def _images(element: Element, folders: tuple[str, ...]) -> Iterator[tuple[str, Element]]:
    names = (*folders, element.get("Name", ""))
    kinds = ("Data/Image", "Data/SingleMoleculeDetection[@IsImage='true']")
    if any(element.find(kind) is not None for kind in kinds):
        yield "/".join(names[1:] or names), element
    for child in element.iterfind("Children/Element"):
        yield from _images(child, names)


def _axes(image: Element) -> list[_Axis]:
    """Those longer than 1, the slowest first."""
    axes = []
    for about in image.iterfind(f"{DESCRIPTION}/Dimensions/DimensionDescription"):
        if (size := int(about.attrib["NumberOfElements"])) > 1:
            letter, stride = LETTERS.get(about.attrib["DimID"], "?"), int(about.attrib["BytesInc"])
            step = abs(float(about.get("Length") or 0)) / (size - 1)
            axes.append(_Axis(letter, size, stride, step, about.get("Unit", "")))
    return sorted(axes, key=lambda axis: -axis.stride)


def _dtype(channel: Element) -> np.dtype:
    size = next(size for size in (1, 2, 4, 8) if int(channel.attrib["Resolution"]) <= 8 * size)
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size}")


def _dye(channel: Element) -> str:
    return (channel.findtext("ChannelProperty[Key='DyeName']/Value") or "").removeprefix("Leica/")


@dataclass(frozen=True)
class _Channels:
    """Each channel has a place and a type of its own. Their axis is `at`, if there are several."""

    parts: tuple[RawPixels, ...]
    at: int | None

    def __call__(self, path: Path, region: Region) -> np.ndarray:
        if self.at is None:
            return self.parts[0](path, region)
        others = region[: self.at] + region[self.at + 1 :]
        return np.stack([part(path, others) for part in self.parts[region[self.at]]], self.at)
