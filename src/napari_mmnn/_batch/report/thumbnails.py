"""A small picture of one plane, with the outlines of what was found in it."""

import base64
import io
import math
from collections.abc import Sequence

import numpy as np

from napari_mmnn._areas.regions import Regions
from napari_mmnn._image.tiles import map_on_cores, tiles
from napari_mmnn._image.view import Image
from napari_mmnn._io.images import Opened
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.spec import ModelSpec

# Told apart with any colour vision, and unlike the usual stains.
CLASS_COLOURS = ("#ffd800", "#00c8ff", "#ff6e3c", "#3cdc8c", "#ff82d2", "#a08cff")
_CHANNEL_COLOURS = ("#00ff00", "#ff00ff", "#0060ff", "#ff8000", "#00ffff", "#ff0000")
_REGION_COLOUR = (255, 255, 255)
_BLOCK = 2048
_WIDEST_WITH_THIN_LINES = 200


def class_colour(index: int) -> str:
    """`index` counts the classes but the background, from 0."""
    return CLASS_COLOURS[index % len(CLASS_COLOURS)]


def legend(spec: ModelSpec) -> list[tuple[str, str]]:
    """The outlines' colours: by the classes of objects if there are any, or else of pixels."""
    names = [spec.class_name(class_id) for class_id in spec.decision.classes]
    if spec.object_classes is not None:
        names = list(spec.object_classes.names)
    return [(name, class_colour(index)) for index, name in enumerate(names)]


def shown_plane(grid: Sequence[int]) -> tuple[int, int]:
    return grid[0] // 2, grid[1] // 2


def thumbnail(
    spec: ModelSpec,
    opened: Opened,
    labels: Image,
    ids: Image | None,
    regions: Regions | None,
    side: int,
    object_classes: Sequence[str] | None = None,
    overview: Image | None = None,
) -> str:
    """A JPEG in base64, at most `side` pixels wide and high. Where `ids` differ is an outline.

    `object_classes` has the class of each object, in the order of the ids. An `overview` is a
    reduced copy of the channels that the model reads, and is used if the file has no pyramid.
    """
    from PIL import Image as Pillow

    image = opened.image
    scale = min(side / max(image.grid[2:]), 2)
    size = [max(1, round(length * scale)) for length in image.grid[2:]]
    picture = Pillow.fromarray(_colours(spec, opened, size, overview))
    pixels = np.array(picture.resize(size[::-1], Pillow.Resampling.BILINEAR))
    if regions is not None:
        pixels[_edges(_sampled(_RegionIds.image(regions), size)[0])] = _REGION_COLOUR
    classes = _sampled(labels, size)[0]
    outlined = classes if ids is None else _sampled(ids, size)[0]
    edges = _edges(outlined)
    if max(size) > _WIDEST_WITH_THIN_LINES:  # a dark rim, which shows on a bright ground
        pixels[_edges(~edges)] //= 2
    pixels[edges] = _rgb(class_colour(0))  # another tool's objects may lie on the background
    if object_classes is not None and spec.object_classes is not None:
        names = np.array(object_classes, object)[outlined[edges] - 1]
        for name, colour in legend(spec):
            pixels[tuple(np.argwhere(edges)[names == name].T)] = _rgb(colour)
    else:
        for index, class_id in enumerate(spec.decision.classes[1:], 1):
            pixels[edges & (classes == class_id)] = _rgb(class_colour(index))
    buffer = io.BytesIO()
    Pillow.fromarray(pixels).save(buffer, "JPEG", quality=70, subsampling=0, optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def _colours(
    spec: ModelSpec, opened: Opened, size: Sequence[int], overview: Image | None
) -> np.ndarray:
    """(Y, X, 3) in the training images' range of values, so that another exposure shows."""
    image = opened.image
    if image.lazy:
        fine = [level for level in opened.levels() if level.size("X") >= size[1]] or [image]
        image = fine[-1]
    chosen = model_input(spec, image)
    if overview is not None and image.grid == opened.image.grid:
        chosen = overview
    twice = [min(2 * length, full) for length, full in zip(size, chosen.grid[2:], strict=True)]
    values = np.nan_to_num(_sampled(chosen, twice).astype(np.float32), posinf=0, neginf=0)
    intensity = spec.features.intensity
    low, high = intensity.low, intensity.low + intensity.span
    rgb = opened.rgb and len(values) >= 3
    if rgb and image.dtype == np.uint8:
        return np.ascontiguousarray(np.moveaxis(values[:3], 0, -1), np.uint8)
    top = np.percentile(values[:, ::2, ::2], 99.8, axis=(1, 2))
    # Nothing could be seen of an image that lies far outside that range.
    low = np.where((top < low) | (values.min(axis=(1, 2)) > high), values.min(axis=(1, 2)), low)
    high = np.where(top > 2 * high - low, top, np.minimum(high, low + 2 * (top - low)))
    shares = np.clip((values.T - low) / np.maximum(high - low, 1e-30), 0, 1).T
    if rgb or len(values) == 1:
        tints = np.eye(len(values), 3) * 255 if rgb else np.full((1, 3), 255)
    else:
        stored = opened.colours if chosen.channels == image.channels else ()
        palette = stored if len(set(stored)) == len(values) else _CHANNEL_COLOURS
        tints = np.array([_rgb(palette[c % len(palette)]) for c in range(len(values))])
    return np.minimum(np.tensordot(shares, tints, (0, 0)), 255).astype(np.uint8)


def _sampled(image: Image, size: Sequence[int]) -> np.ndarray:
    """(C, *size) from the shown plane, which is read a block at a time."""
    t, z = shown_plane(image.grid)
    rows, columns = (
        ((np.arange(count) + 0.5) * length / count).astype(int)
        for count, length in zip(size, image.grid[2:], strict=True)
    )
    out = np.empty((image.channel_count, *size), image.dtype)

    def fill(box: tuple[slice, ...]) -> None:
        y, x = (
            slice(*np.searchsorted(places, [span.start, span.stop]))
            for places, span in zip((rows, columns), box[2:], strict=True)
        )
        block = image.read(box)[:, 0, 0]
        out[:, y, x] = block[:, rows[y] - box[2].start][:, :, columns[x] - box[3].start]

    side = math.isqrt(_BLOCK**2 // image.channel_count) // 256 * 256 or 256
    plane = (slice(t, t + 1), slice(z, z + 1), *image.whole[2:])
    for _ in map_on_cores(fill, tiles(plane, (1, 1, side, side))):
        pass
    return out


def _edges(ids: np.ndarray) -> np.ndarray:
    around = np.pad(ids, 1, mode="edge")
    sides = around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]
    return (ids > 0) & np.logical_or.reduce([side != ids for side in sides])


def _rgb(colour: str) -> tuple[int, ...]:
    return tuple(bytes.fromhex(colour[1:]))


class _RegionIds:
    def __init__(self, regions: Regions) -> None:
        self.regions, self.shape, self.dtype = regions, regions.grid, np.dtype(np.int32)

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return self.regions.ids(box)

    @classmethod
    def image(cls, regions: Regions) -> Image:
        return Image(cls(regions), "TZYX")
