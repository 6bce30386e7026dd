"""The pixels of a count check's frame and its surroundings, with no trace of the prediction."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from matplotlib.colors import to_rgb

from napari_mmnn._checks.frames.checker import CountChecker, Frame
from napari_mmnn._checks.frames.record import Block, as_box
from napari_mmnn._image.tiles import grown, overlap, shape_of, within
from napari_mmnn._image.view import Box, Image
from napari_mmnn._inspection.channel_colours import channel_colours

_MARGIN = 1.5  # around a frame, in diameters of an object
_DEPTH_MARGIN = 1.0  # above and below it
_FEWEST_PIXELS = 64  # across a picture
_CONTRAST_REACH = 256  # pixels on each side of a place, from which the contrast is set
_CONTRAST_BLOCKS = 6
_PERCENTILES = (0.1, 99.9)
_OUTSIDE_REGIONS = 0.35  # of the brightness
# matplotlib's green is darker than napari's, and pure blue is hard to see on black.
_BRIGHTER = {"green": "lime", "blue": "#2a6bff", "#0000ff": "#2a6bff"}


@dataclass(frozen=True, eq=False)
class FramePicture:
    """`pixels` is (C, Z, Y, X) and covers `box`, and so does the (Z, Y, X) mask `in_regions`.

    `limits` is (C, 2), the values that are shown as black and as brightest. `tints` is (C, 3).
    """

    frame: Frame
    box: Box
    pixels: np.ndarray
    in_regions: np.ndarray
    limits: np.ndarray
    tints: np.ndarray
    channel_names: tuple[str, ...]

    def rgb(self, z: int, channel: int | None = None, gain: float = 1) -> np.ndarray:
        """The slice `z` of the image as (Y, X, 3) from 0 to 1. A single channel is grey."""
        index = z - self.box[1].start
        low, high = self.limits.T[..., None, None]
        shares = np.nan_to_num(gain * (self.pixels[:, index] - low) / (high - low)).clip(0, 1)
        if channel is None:
            colours = np.tensordot(shares, self.tints, (0, 0)).clip(0, 1)
        else:
            colours = np.repeat(shares[channel, ..., None], 3, axis=2)
        return np.asarray(
            colours * np.where(self.in_regions[index], 1, _OUTSIDE_REGIONS)[..., None]
        )


class FrameReader:
    """Reads the frames of a check. `image_of` gives an image by its number.

    `colours` are those that the user sees the channels in, if they are known.
    """

    def __init__(
        self, checker: CountChecker, image_of: Callable[[int], Image], colours: tuple[str, ...] = ()
    ) -> None:
        self._checker = checker
        self._image_of = lru_cache(2)(image_of)
        self._colours = colours

    def read(self, frame: Frame) -> FramePicture:
        image = self._image_of(frame.image)
        box = _surroundings(frame, image)
        in_regions = np.zeros(shape_of(box), bool)
        for part, ids in self._checker.regions(frame.image).parts(box):
            in_regions[within(part, box)] |= ids > 0
        numbered = (f"channel {k + 1}" for k in range(image.channel_count))
        return FramePicture(
            frame=frame,
            box=box,
            pixels=image.read(box)[:, 0],
            in_regions=in_regions[0],
            limits=self._limits(frame, image),
            tints=self._tints(image),
            channel_names=image.channels or tuple(numbered),
        )

    def _limits(self, frame: Frame, image: Image) -> np.ndarray:
        """The contrast of the whole check, so that empty background does not look like objects.

        Where objects are only counted it gives way to a dim image, up to a point. Where they are
        classed it does not, since a negative cell must look negative in every image.
        """
        if _is_colour_photo(image):
            return np.tile([0.0, 255.0], (3, 1))
        local = _limits_around([(span.start + span.stop) // 2 for span in frame.box], image)
        usual = self._usual_limits.get((image.channel_count, image.dtype), local)
        if self._checker.record.object_classes:
            low, span = usual[:, 0], np.ptp(usual, axis=1)
        else:
            low, span = local[:, 0], np.maximum(np.ptp(local, axis=1), np.ptp(usual, axis=1) / 3)
        return np.column_stack([low, low + np.where(span > 0, span, 1)])

    @cached_property
    def _usual_limits(self) -> dict[tuple[int, np.dtype], np.ndarray]:
        """By number of channels and type: the range of values around some of the objects."""
        blocks = self._checker.record.blocks
        found: dict[tuple[int, np.dtype], list[np.ndarray]] = {}
        for block in blocks[:: math.ceil(len(blocks) / _CONTRAST_BLOCKS)]:
            image = self._image_of(block.image)
            limits = _limits_around(_place_of_an_object(block), image)
            found.setdefault((image.channel_count, image.dtype), []).append(limits)
        return {
            kind: np.column_stack([np.min(limits, axis=0)[:, 0], np.max(limits, axis=0)[:, 1]])
            for kind, limits in found.items()
        }

    def _tints(self, image: Image) -> np.ndarray:
        count = image.channel_count
        if count == 1:
            return np.ones((1, 3))
        is_known = len(self._colours) == count
        if _is_colour_photo(image) or (count == 3 and not (is_known or image.channels)):
            return np.eye(3)
        colours = self._colours if is_known else channel_colours(image.channels, count)
        return np.array([to_rgb(_BRIGHTER.get(colour, colour)) for colour in colours])


def _surroundings(frame: Frame, image: Image) -> Box:
    """A box around the frame that is square where the image has room."""
    height, width = shape_of(frame.box)[2:]
    lengths = np.multiply((height, width), frame.sides[1:])
    side = max(lengths.max() + 2 * _MARGIN * frame.diameter, 1.3 * lengths.max(), _FEWEST_PIXELS)
    in_plane = np.ceil((side - lengths) / 2 / frame.sides[1:]).astype(int).tolist()
    slices = math.ceil(_DEPTH_MARGIN * frame.diameter / frame.sides[0])
    box = overlap(grown(frame.box, (slices, *in_plane)), image.whole)
    assert box is not None
    return box


def _is_colour_photo(image: Image) -> bool:
    return image.channel_count == 3 and image.dtype == np.uint8


def _place_of_an_object(block: Block) -> list[int]:
    """Along T, Z, Y and X. It is the block's middle if the model found no object there."""
    middle = [(span.start + span.stop) // 2 for span in as_box(block.box)]
    objects = block.objects.reshape(-1, 5).astype(int)
    return [middle[0], *objects[len(objects) // 2, :3].tolist()] if len(objects) else middle


def _limits_around(place: list[int], image: Image) -> np.ndarray:
    """(C, 2): nearly the lowest and the highest value in the plane around a place."""
    pixel = tuple(slice(at, at + 1) for at in place)
    box = overlap(grown(pixel, (0, _CONTRAST_REACH, _CONTRAST_REACH)), image.whole)
    assert box is not None
    limits = []
    for plane in image.read(box).astype(np.float32):
        known = plane[np.isfinite(plane)]
        limits.append(np.percentile(known, _PERCENTILES) if known.size else (0, 1))
    return np.array(limits)
