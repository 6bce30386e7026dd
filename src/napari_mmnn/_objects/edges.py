"""What the image itself shows of outlines, which the network's scores often hide.

A score saturates. So it misses a faint line between two objects, and it takes in more of the blur
around an object the brighter that is. Arrays are (1, Y, X), and a pixel's value does not depend on
its tile. Saved models depend on the constants here, so they must not change.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._image.view import Box
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.filters import box_mean, distance_inside, gaussian
from napari_mmnn._objects.splitting import Stain

USUAL_EDGE = 0.25  # the mean edge strength of the training image, by the stain's scale
_FAINT_EDGE = 0.1 * USUAL_EDGE  # keeps ratios of edge strengths finite in flat areas
_LARGEST_VALUE = 1e4  # of a scaled channel: sums of larger ones would not be exact
# Lengths in radii.
_BLUR = 0.065
_EDGE_SURROUNDINGS = 2.0
RIM = 0.4  # how far an outline can be moved inwards
_STEP_REACH = 0.8  # from anywhere in the rim, this reaches the background and the object's inside
# The radius of those two is at most this many pixels. The optics' blur is no wider for large
# objects, and a longer reach would compare a dim object with its bright neighbour.
_LARGEST_BLURRED = 7


class Edges(NamedTuple):
    """`strength` is the gradient's length over all channels, times the blur's sigma.

    `relative` is strength / (strength + its mean nearby), so it does not depend on the contrast.
    """

    stain: np.ndarray
    strength: np.ndarray
    relative: np.ndarray


def reach_of_edges(radius: float) -> float:
    """From how far away the image changes `edges_in`, in the training image's pixels."""
    return 3 * _sigma(radius) + _EDGE_SURROUNDINGS * radius


def _sigma(radius: float) -> float:
    return max(_BLUR * radius, 1)


def blurred_channels(
    evidence: Evidence, stain: Stain, box: Box, radius: float, sides: np.ndarray
) -> list[np.ndarray]:
    """The channels on the stain's scale, at the training image's exposure."""
    exposure = evidence.exposure(box[0].start) if evidence.exposure else None
    channels = []
    for c, pixels in enumerate(evidence.image.read(box)[:, 0]):
        gain, shift = (exposure.gain[c], exposure.shift[c]) if exposure else (1, 0)
        with np.errstate(invalid="ignore", over="ignore"):
            values = (pixels - np.float64((stain.centre[c] - shift) / gain)) * (
                gain * stain.scale[c]
            )
        if pixels.dtype.kind == "f":
            values = np.nan_to_num(values, posinf=0, neginf=0)
        np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE, out=values)
        channels.append(gaussian(values, _sigma(radius) / sides))
    return channels


def edges_in(evidence: Evidence, stain: Stain, box: Box, radius: float, sides: np.ndarray) -> Edges:
    channels = blurred_channels(evidence, stain, box, radius, sides)
    projection = np.zeros_like(channels[0])
    squares = np.zeros_like(channels[0])
    for channel, weight in zip(channels, stain.direction, strict=True):
        projection += np.float32(weight) * channel
        for axis in (1, 2):
            if channel.shape[axis] > 1:
                squares += np.gradient(channel, float(sides[axis] / _sigma(radius)), axis=axis) ** 2
    strength = np.sqrt(squares, out=squares)
    nearby = box_mean(strength, np.rint(_EDGE_SURROUNDINGS * radius / sides).astype(int))
    return Edges(projection, strength, strength / (strength + nearby + np.float32(_FAINT_EDGE)))


def step_share(stain: np.ndarray, radius: float, sides: np.ndarray) -> np.ndarray:
    """Where the stain lies between its least (0) and its greatest value (1) nearby."""
    window = 2 * np.ceil(_STEP_REACH * min(radius, _LARGEST_BLURRED) / sides).astype(int) + 1
    least = ndi.minimum_filter(stain, window, mode="nearest")
    greatest = ndi.maximum_filter(stain, window, mode="nearest")
    # Where the stain is flat, this is 1, so that nothing is trimmed.
    return np.asarray(1 - (greatest - stain) / (greatest - least + np.float32(_FAINT_EDGE)))


def rim_of(classes: np.ndarray, radius: float, sides: np.ndarray) -> np.ndarray:
    """The mask of the object pixels near the background."""
    width = RIM * min(radius, _LARGEST_BLURRED)
    depth = distance_inside(classes > 0, sides, width + 1)
    return np.asarray((depth > 0) & (depth <= width))
