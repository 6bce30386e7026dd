"""What the U-Net makes of one class in a box of a plane. It does not depend on the tiles.

The network of neurons says what kind of thing is wanted, but its score is blurred, and misses faint
objects and the faint lines between objects. The U-Net sees that score and the image's own stain,
and draws whole objects. Saved models depend on the constants here, so they must not change.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._image.tiles import checksum, grown, shape_of, within
from napari_mmnn._image.view import Box
from napari_mmnn._objects import unet
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.filters import gaussian
from napari_mmnn._objects.partition import clipped
from napari_mmnn._objects.sizes import learned_sides
from napari_mmnn._objects.splitting import Stain

UNIT_RADIUS = 10  # pixels: the U-Net gets and gives sizes as the log of a radius over this
LARGEST_SCORE = 2
_LARGEST_RADIUS = 32  # pixels: the image is binned until its usual objects are no larger
_SMALLEST_RADIUS = 2
_STAIN_COMPRESSION = 6
_LOG_SIZE_RANGE = -2.5, 2.5
_LONGEST_OFFSET = 6  # radii

# Counting follows training at once, and a change of `level` or of paint needs no new outlines.
_RECENT = FeatureCache(48 * 2**20)


class Outlining(NamedTuple):
    """float32 (1, Y, X) images.

    `score` is the one that the U-Net was given. `inside` is the probability that a pixel lies in an
    object, and `core` that it also lies clear of the outline. `depth` rises from 0 on an outline to
    1 in the middle. The rest describe the pixel's object, in the image's pixels: `log_size` is the
    log of the radius of a disc of its area, and `to_y` and `to_x` lead to its centroid.
    """

    score: np.ndarray
    inside: np.ndarray
    core: np.ndarray
    depth: np.ndarray
    log_size: np.ndarray
    to_y: np.ndarray
    to_x: np.ndarray


class Hidden(NamedTuple):
    """The U-Net's last hidden layer in the box `seen`, after `binning`, and the score there."""

    seen: Box
    binning: int
    score: np.ndarray
    activations: np.ndarray


def hidden_in(evidence: Evidence, radius: float, box: Box) -> Hidden:
    assert evidence.splitting is not None
    side = math.sqrt(learned_sides(evidence)[1:].prod())
    binning = math.ceil(radius / side / _LARGEST_RADIUS)
    seen = _seen_from(box, binning, evidence)
    inputs = inputs_in(evidence, seen)
    condition = task_condition(radius / side / binning, evidence.splitting.outlined)
    steps = _in_steps(inputs, binning)
    key = checksum(steps), steps.shape, condition.tobytes()
    activations = _RECENT.get(key, lambda: unet.trained_unet().last_hidden(steps, condition))
    return Hidden(seen, binning, inputs[0], activations)


def outlining_in(evidence: Evidence, radius: float, box: Box) -> Outlining:
    """The evidence has one class, whose objects have this `radius` in the training image."""
    assert evidence.splitting is not None
    seen, binning, score, activations = hidden_in(evidence, radius, box)
    outputs = unet.trained_unet().outputs(activations, evidence.splitting.lesson)
    place = within(box, seen)[1:]
    planes = [_enlarged(outputs[None, ..., k], binning, place) for k in range(outputs.shape[-1])]
    inside, core, depth, log_size, to_y, to_x = planes
    size = np.exp(log_size.clip(*_LOG_SIZE_RANGE)) * np.float32(UNIT_RADIUS * binning)
    offsets = [size * along.clip(-_LONGEST_OFFSET, _LONGEST_OFFSET) for along in (to_y, to_x)]
    score = score[place]
    raising, lowering = evidence.splitting.score_weights.get(evidence.class_ids[0], (0, 0))
    if raising:  # not the core, or a high score would close the gaps between objects
        inside += np.float32(raising) * np.maximum(score, 0)
    for log_odds in (inside, core, depth) if lowering else ():
        log_odds += np.float32(lowering) * np.minimum(score, 0)
    return Outlining(score, expit(inside), expit(core), expit(depth), np.log(size), *offsets)


def task_condition(radius: float, outlined: bool) -> np.ndarray:
    """What the U-Net is told beside the images. Scores from outlines can be trusted more."""
    return np.array([math.log(max(radius, _SMALLEST_RADIUS) / UNIT_RADIUS), outlined]).round(3)


def inputs_in(evidence: Evidence, box: Box) -> np.ndarray:
    """float32 (3, 1, Y, X): the class's score as the network gave it, and the two stains."""
    assert evidence.scores is not None
    assert evidence.splitting is not None
    score = evidence.scores(box)[1:] * np.float32(evidence.splitting.middle_score)
    score = np.nan_to_num(score, nan=-1).clip(-LARGEST_SCORE, LARGEST_SCORE)
    stain = evidence.splitting.stain_of(evidence.class_ids[0])
    return np.concatenate([score, _stains(evidence, stain, box)])


def compressed(stains: np.ndarray) -> np.ndarray:
    """A signed square root, so that faint objects show beside very bright ones."""
    return np.asarray(np.copysign(np.sqrt(1 + _STAIN_COMPRESSION * np.abs(stains)) - 1, stains))


def exposed_channels(evidence: Evidence, box: Box) -> np.ndarray:
    """float32 (C, Z, Y, X), at the training image's exposure."""
    channels = evidence.image.read(box)[:, 0].astype(np.float32)
    exposure = evidence.exposure(box[0].start) if evidence.exposure else None
    if exposure is not None:
        with np.errstate(invalid="ignore", over="ignore"):
            channels *= np.array(exposure.gain, np.float32)[:, None, None, None]
            channels += np.array(exposure.shift, np.float32)[:, None, None, None]
    return channels


def _stains(evidence: Evidence, stain: Stain, box: Box) -> np.ndarray:
    """A missing pixel looks like the background."""
    stains = np.zeros((2, *shape_of(box)[1:]), np.float32)
    weights = np.array([stain.first, stain.second], np.float32).T[..., None, None, None]
    channels = exposed_channels(evidence, box)
    with np.errstate(invalid="ignore", over="ignore"):
        for channel, background, weight in zip(channels, stain.background, weights, strict=True):
            stains += weight * (channel - np.float32(background))
    stains[~np.isfinite(stains)] = 0
    return stains


def _seen_from(box: Box, binning: int, evidence: Evidence) -> Box:
    """`box` with the U-Net's halo, out to the lines of its grid."""
    blur_reach = 2 * binning * (binning > 1)
    grid = unet.GRID * binning
    reach = unet.REACH * binning
    t, z, *spans = grown(box, (0, blur_reach, blur_reach))
    spans = [
        slice(span.start // grid * grid - reach, math.ceil(span.stop / grid) * grid + reach)
        for span in spans
    ]
    return clipped((t, z, *spans), evidence.image.grid)


def _in_steps(inputs: np.ndarray, binning: int) -> np.ndarray:
    """int16 (Y, X, 3): the inputs padded to the U-Net's grid, binned and compressed."""
    grid = unet.GRID * binning
    padding = [(0, 0), *((0, -size % grid) for size in inputs.shape[2:])]
    padded = np.pad(inputs[:, 0], padding, mode="edge")
    with np.errstate(over="ignore"):
        if binning > 1:
            rows = sum(padded[:, k::binning] / binning**2 for k in range(binning))
            padded = np.asarray(sum(np.asarray(rows)[..., k::binning] for k in range(binning)))
        padded[1:] = compressed(padded[1:])
    steps = np.rint(padded * unet.INPUT_STEPS).clip(-unet.MOST_STEPS, unet.MOST_STEPS)
    return np.moveaxis(steps, 0, -1).astype(np.int16, order="C")


def _enlarged(steps: np.ndarray, binning: int, place: tuple[slice, ...]) -> np.ndarray:
    """float32: the part `place` of an output at the image's own size."""
    if binning == 1:
        return np.asarray(steps[place] / np.float32(unet.OUTPUT_STEPS))
    values = (steps / np.float32(unet.OUTPUT_STEPS)).repeat(binning, 1).repeat(binning, 2)
    return gaussian(values, np.array([0, 0.5, 0.5]) * binning)[place]
