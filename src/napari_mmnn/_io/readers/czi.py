"""Reading Zeiss CZI files, whose scenes are mosaics of blocks."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from napari_mmnn._image.view import Array
from napari_mmnn._io.readers.czi_blocks import PLAIN, Block, acquired, contents, decoded
from napari_mmnn._io.readers.stored import (
    FileArray,
    Recent,
    Region,
    Scene,
    Steps,
    Stored,
    measured_time_step,
    once_per_file,
    unscanned_note,
    unscanned_value,
)
from napari_mmnn._io.wells import well_fields, well_position

PYRAMID_FACTORS = sorted({base**power for base in (2, 3) for power in range(12)})


def scenes(path: Path) -> list[Scene]:
    by_scene, metadata = _scenes(path)
    described = {scene.get("Index"): scene for scene in metadata.iterfind(".//Scenes/Scene")}
    sites: Counter[str] = Counter()
    result = []
    for number in by_scene:
        scene = described.get(str(number), ElementTree.Element("Scene"))
        well = _well(scene)
        fields = well_fields(well, str(sites[well])) if well else {}
        sites[well] += 1
        result.append(Scene(scene.get("Name", ""), fields=fields))
    return result


def _well(scene: ElementTree.Element) -> str:
    """On a plate, ZEN gives each scene the shape that it lies in, named after the well."""
    shape = scene.find("Shape")
    names = ["" if shape is None else shape.get("Name", ""), scene.findtext("ArrayName") or ""]
    return next((name for name in names if well_position(name)), "")


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    by_scene, metadata = _scenes(path)
    channels = _by(list(by_scene.values())[scene], "C")
    finest = [block for blocks in channels.values() for block in _finest(blocks)]
    # Blocks of a mosaic are laid in the order of their M index.
    finest.sort(key=lambda block: block.start("M"))
    limits = _limits(finest)
    array, axes = _array(path, finest, limits, 1)
    steps: Steps = {
        distance.get("Id", ""): (float(distance.findtext("Value") or 0), "m")
        for distance in metadata.iterfind("Metadata/Scaling/Items/Distance")
    }
    timing, notes = measured_time_step(_times(path, finest), path) if "T" in axes else ({}, [])
    numbers = range(*limits.get("C", (min(channels), min(channels) + 1)))
    return Stored(
        array.pixels(axes, lazy, _chunks(finest[0], axes)),
        axes.replace("S", "C"),
        steps | timing,
        channels=_of_channels(metadata, "Information/Image/Dimensions", numbers, _name),
        colours=_of_channels(metadata, "DisplaySetting", numbers, _colour),
        rgb="S" in axes,
        notes=notes + _gaps(path, finest, limits, unscanned_value(array.dtype, "S" in axes)),
        coarser=partial(_coarser, path, channels, limits),
    )


@once_per_file
def _scenes(path: Path) -> tuple[dict[int, list[Block]], ElementTree.Element]:
    blocks, metadata = contents(path)
    return _by(blocks, "S"), metadata


def _by(blocks: list[Block], axis: str) -> dict[int, list[Block]]:
    groups = defaultdict(list)
    for block in blocks:
        groups[block.start(axis)].append(block)
    return dict(sorted(groups.items()))


def _finest(blocks: list[Block]) -> list[Block]:
    """Of one channel, which may be stored with fewer pixels than the others."""
    least = min(block.reduction for block in blocks)
    return [block for block in blocks if block.reduction < 1.3 * max(least, 1)]


def _limits(blocks: list[Block]) -> dict[str, tuple[int, int]]:
    """The extent along Y, X and each other axis that has several planes."""
    limits = {}
    for axis in dict.fromkeys(axis for block in blocks for axis in block.spans):
        spans = [block.spans.get(axis, (0, 1, 1)) for block in blocks]
        low = min(start for start, _, _ in spans)
        high = max(start + size for start, size, _ in spans)
        if axis not in "SM" and (high - low > 1 or axis in "YX"):
            limits[axis] = (low, high)
    return {axis: limits[axis] for axis in sorted(limits, key=lambda axis: "YX".find(axis))}


def _array(
    path: Path, blocks: list[Block], limits: dict[str, tuple[int, int]], factor: int
) -> tuple[FileArray, str]:
    axes = "".join(limits)
    spans = np.array([[block.spans.get(axis, (0, 1, 1)) for axis in axes] for block in blocks])
    spans[..., 0] -= [low for low, _ in limits.values()]
    steps = np.array([factor if axis in "YX" else 1 for axis in axes])
    shape = tuple(math.ceil((b - a) / k) for (a, b), k in zip(limits.values(), steps, strict=True))
    dtype = np.result_type(*{block.dtype for block in blocks})
    rgb = any(block.samples > 1 for block in blocks)
    mosaic = _Mosaic(blocks, axes, spans, steps, dtype, unscanned_value(dtype, rgb))
    return FileArray(path.resolve(), shape + (3,) * rgb, dtype, mosaic), axes + "S" * rgb


def _chunks(block: Block, axes: str) -> list[int] | None:
    return None if block.codec == PLAIN else [block.spans.get(a, (0, 1, 1))[2] for a in axes]


def _coarser(
    path: Path, channels: dict[int, list[Block]], limits: dict[str, tuple[int, int]]
) -> list[Array]:
    levels: dict[int, list[Block]] = defaultdict(list)
    for block in (block for blocks in channels.values() for block in blocks):
        factor = min(PYRAMID_FACTORS, key=lambda k: abs(math.log(block.reduction / k)))
        levels[factor].append(block)
    arrays = [
        _array(path, sorted(blocks, key=lambda block: block.start("M")), limits, factor)
        for factor, blocks in sorted(levels.items())
        if factor > 1 and _by(blocks, "C").keys() == channels.keys()
    ]
    return [array.as_dask(axes) for array, axes in arrays]


def _times(path: Path, blocks: list[Block]) -> list[float | None]:
    return [acquired(path, frame[0]) for frame in _by(blocks, "T").values()]


def _gaps(
    path: Path, blocks: list[Block], limits: dict[str, tuple[int, int]], blank: int
) -> list[str]:
    others = [axis for axis in limits if axis not in "YX"]
    covered: dict[tuple[int, ...], int] = defaultdict(int)
    for block in blocks:
        sizes = (size for axis, (_, size, _) in block.spans.items() if axis in limits)
        covered[tuple(map(block.start, others))] += math.prod(sizes)
    plane = math.prod(high - low for axis, (low, high) in limits.items() if axis in "YX")
    planes = math.prod(high - low for low, high in limits.values()) // plane
    filled = "white" if blank else "zeros"
    if sum(max(1, area // plane) for area in covered.values()) < planes:
        return [f"Some planes of {path} were never taken, and read as {filled}."]
    if min(covered.values()) < 0.99 * plane:
        return [unscanned_note(path, blank)]
    return []


def _of_channels(
    metadata: ElementTree.Element,
    place: str,
    numbers: range,
    read: Callable[[ElementTree.Element], str],
) -> list[str]:
    described = metadata.findall(f"Metadata/{place}/Channels/Channel")
    return [read(described[k]) if 0 <= k < len(described) else "" for k in numbers]


def _name(channel: ElementTree.Element) -> str:
    return channel.get("Name") or channel.findtext("Fluor") or ""


def _colour(channel: ElementTree.Element) -> str:
    match = re.fullmatch("#(?:..)?([0-9a-f]{6})", (channel.findtext("Color") or "").lower())
    return f"#{match[1]}" if match else ""


@dataclass(frozen=True, eq=False)
class _Mosaic:
    """Lays the blocks that touch a region, each pixel from the nearest stored one.

    `spans` is (blocks, axes, start / size / stored size), and a pixel is `steps` of those long.
    """

    blocks: list[Block]
    axes: str
    spans: np.ndarray
    steps: np.ndarray
    dtype: np.dtype
    blank: int
    recent: Recent = field(default_factory=Recent)

    def __call__(self, path: Path, region: Region) -> np.ndarray:
        samples = region[len(self.axes) :]
        limits = np.array([(part.start, part.stop) for part in region[: len(self.axes)]])
        pixels = np.full([*np.diff(limits)[:, 0], 3 if samples else 1], self.blank, self.dtype)
        starts, sizes, stored = np.moveaxis(self.spans, -1, 0)
        firsts = np.maximum(-(-starts // self.steps), limits[:, 0])
        lasts = np.minimum(-(-(starts + sizes) // self.steps), limits[:, 1])
        for k in np.flatnonzero((firsts < lasts).all(axis=1)):
            values, valid = self._decoded(path, int(k))
            for axis, step in enumerate(self.steps):
                along = np.arange(firsts[k, axis], lasts[k, axis]) * step - starts[k, axis]
                along = along * stored[k, axis] // sizes[k, axis]
                whole = step == 1 and stored[k, axis] == sizes[k, axis]
                index = (*[slice(None)] * axis, slice(along[0], along[-1] + 1) if whole else along)
                values = values[index]
                valid = None if valid is None else valid[index]
            place = tuple(map(slice, firsts[k] - limits[:, 0], lasts[k] - limits[:, 0]))
            np.copyto(pixels[place], values, where=True if valid is None else valid)
        return pixels[..., samples[0] if samples else 0]

    def _decoded(self, path: Path, index: int) -> tuple[np.ndarray, np.ndarray | None]:
        """With the mosaic's axes, and then the samples."""
        block = self.blocks[index]
        read = partial(decoded, path, block)
        # Plain pixels are a view of the file, which must not stay open.
        values, valid = read() if block.codec == PLAIN else self.recent.get(index, read)
        # Drop the axes that the mosaic lacks, put the rest in its order, and add those it has more.
        shared = [axis for axis in block.spans if axis in self.axes]
        kept = [slice(None) if axis in shared else 0 for axis in block.spans]
        values = values[(*kept, slice(3))]
        order = [shared.index(axis) for axis in self.axes if axis in shared]
        values = values.transpose([*order, len(shared)])
        values = values[tuple(slice(None) if axis in shared else None for axis in self.axes)]
        return values, None if valid is None else np.broadcast_to(valid[..., None], values.shape)
