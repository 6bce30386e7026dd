"""Correcting a change of exposure or stain, and never mistaking other content for one.

An image is matched to the training image by a gain and a shift for each channel, which are found
from percentiles. But fewer objects, no objects or no background also change an image's
percentiles. Each of those changes only some of them, while exposure changes all alike. So there
are several estimates of the gain and of the shift, and the smallest change is taken.

An image's "levels" are an (8, C) array: the `PERCENTILES` of each channel, and then its noise.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from napari_mmnn._schema import Numbers, Schema

PERCENTILES = (0.05, 0.5, 3, 50, 97, 99.5, 99.95)
# Rows of the levels.
DARKEST = 0
_DARK = 1
_MEDIAN = 3
BRIGHTEST = 6
NOISE = 7

_LEAST_RANGE = 8  # in standard deviations of the noise, which alone spans 6.6
_MOST_GAIN = 4.5
_MOST_COLOUR_CAST = 1.5  # of one channel's gain against the others'
_RAISED = 0.15  # of the image's range: from this height on, a class lies above the background
_TINY = 1e-300


class Exposure(NamedTuple):
    """Per channel, ``gain × value + shift`` matches one image to the training images."""

    gain: tuple[float, ...]
    shift: tuple[float, ...]


def levels_of(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """The levels of (C, Z, Y, X) blocks, after binning them 2 × 2."""
    step = max(1, round(sum(block[0].size for block in blocks) / 2**18))
    rows_by_block = [
        binned(block, 2).reshape(len(block), -1, max(block.shape[-1] // 2, 1)) for block in blocks
    ]
    levels = np.zeros((NOISE + 1, len(blocks[0])))
    for c in range(len(blocks[0])):
        values = _finite([rows[c, ::step] for rows in rows_by_block])
        ranks = np.rint(np.array(PERCENTILES) / 100 * (len(values) - 1)).astype(int)
        levels[:NOISE, c] = np.partition(values, ranks)[ranks]
        # The noise comes from differences between neighbours. The largest quarter is left out as
        # edges. For normal noise, the rest averages 0.73 standard deviations.
        with np.errstate(invalid="ignore"):
            by_block = [np.abs(np.diff(rows[c, :: 4 * step])) for rows in rows_by_block]
        differences = np.sort(_finite(by_block))
        levels[NOISE, c] = differences[: 1 + 3 * len(differences) // 4].mean(dtype=float) / 0.73
    if blocks[0].dtype.kind != "f":
        levels[NOISE] = np.maximum(levels[NOISE], 0.15)  # what rounding alone leaves
    return np.clip(levels, -1e29, 1e29)


def binned(block: np.ndarray, side: int) -> np.ndarray:
    """Means over squares in the last two axes, where those are long enough."""
    values = block.astype(np.promote_types(block.dtype, np.float32), order="C")
    rows = side if block.shape[-2] >= side else 1
    columns = side if block.shape[-1] >= side else 1
    height = block.shape[-2] // rows * rows
    width = block.shape[-1] // columns * columns
    with np.errstate(invalid="ignore", over="ignore"):
        along_y = np.asarray(sum(values[..., k:height:rows, :] for k in range(rows)))
        sums = sum(along_y[..., k:width:columns] for k in range(columns))
        return np.asarray(sums / (rows * columns))


def _finite(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The finite values of all parts; a single 0 if there are none."""
    values = np.concatenate([part.ravel() for part in parts])
    values = values[np.isfinite(values)]
    return values if len(values) else np.zeros(1)


class Matching(Schema):
    """`levels` are a training image's.

    `graded` says that brightness tells two kinds of object apart, so that dim objects alone are
    no sign of bleaching. `unlimited` is for any change of gain, such as another bit depth.
    `even` says that levels come from an even sample of the whole frame, and not from a few tiles.
    """

    levels: Numbers = Field(repr=False)
    graded: bool = False
    unlimited: bool = False
    even: bool = False

    @model_serializer(mode="wrap")
    def _even_only_if_set(self, serialise: SerializerFunctionWrapHandler) -> dict[str, object]:
        """Older models keep their JSON, by which their results are recognised."""
        return {name: value for name, value in serialise(self).items() if name != "even" or value}

    @model_validator(mode="after")
    def _one_column_a_channel(self) -> Self:
        if self.levels.ndim != 2 or len(self.levels) != NOISE + 1:
            raise ValueError(f"each channel should have {NOISE + 1} levels")
        return self

    def exposure(self, levels: np.ndarray) -> Exposure:
        """For an image with these `levels`. A channel that shows only noise is left as it is."""
        trained = self.levels
        if np.array_equal(trained, levels):  # the training image itself, at every click
            return Exposure((1.0,) * levels.shape[1], (0.0,) * levels.shape[1])
        usable = _has_content(trained) & _has_content(levels)
        by_ranges, by_noise = _log_gain_estimates(trained, levels)
        log_gain = _smallest_change(by_ranges)
        if self.unlimited:
            # Where the estimates differ much, the widest range is least swayed by the content.
            log_gain = np.where(np.ptp(by_ranges, axis=0) > np.log(2), by_ranges[0], log_gain)
            log_gain = np.where(_has_content(levels), log_gain, by_noise)
            usable |= _has_another_scale(trained, levels)
        else:
            usable &= np.abs(log_gain) < np.log(_MOST_GAIN)
            # Shot noise grows with the root of the exposure, so the noise must confirm the gain.
            # Only fluorescence is spared that test, because bleaching can leave the noise as it is.
            allowed_by_noise = 2 * by_noise + 0.15 * np.sign(log_gain)
            confirmed = _smallest_change(np.array([log_gain, allowed_by_noise]))
            may_be_bleached = _on_dark_background(trained, levels) & (not self.graded)
            log_gain = np.where(may_be_bleached, log_gain, confirmed)
            if usable.any():
                log_gain = _without_colour_cast(log_gain, np.median(log_gain[usable]))
        gain = np.exp(np.where(usable, log_gain, 0))
        # First the shift that keeps the median in place; then what all percentiles agree on.
        around_median = (1 - gain) * levels[_MEDIAN]
        left_over = trained[:NOISE] - gain * levels[:NOISE] - around_median
        shift = np.where(usable, around_median + _smallest_change(left_over), 0)
        return Exposure(tuple(gain.tolist()), tuple(shift.tolist()))


def typical(levels_by_image: Sequence[np.ndarray]) -> np.ndarray:
    """Of several images' levels, those with the median contrast among the ones with content."""
    with_content = [levels for levels in levels_by_image if _has_content(levels).any()]
    candidates = with_content or levels_by_image
    return sorted(candidates, key=lambda levels: _ranges(levels)[1].sum())[len(candidates) // 2]


def are_graded(levels: np.ndarray, class_values: np.ndarray) -> bool:
    """Whether several of the (classes, C) typical values lie well above the background."""
    heights = (class_values - levels[_DARK]) / np.maximum(_ranges(levels)[0], _TINY)
    raised = heights > _RAISED
    clearly_raised = raised & (class_values > levels[_MEDIAN] + 3 * levels[NOISE])
    return bool(clearly_raised.sum(axis=0).max() > 1 or raised.sum(axis=0).max() > 2)


def _log_gain_estimates(trained: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(trained / seen): (3, C) for the `_ranges`, and (C,) for the noise."""
    least_trained = np.maximum(1e-3 * _ranges(trained)[0], _TINY)
    least_seen = np.maximum(1e-3 * _ranges(levels)[0], _TINY)

    def log_ratio(in_training: np.ndarray, seen: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.maximum(in_training, least_trained) / np.maximum(seen, least_seen))

    return log_ratio(_ranges(trained), _ranges(levels)), log_ratio(trained[NOISE], levels[NOISE])


def _without_colour_cast(log_gain: np.ndarray, common: float) -> np.ndarray:
    """A channel whose gain is far from the `common` one more likely shows other content."""
    limit = np.log(_MOST_COLOUR_CAST)
    limited = np.clip(log_gain, common - limit, common + limit)
    return _smallest_change(np.array([log_gain, limited]))


def _ranges(levels: np.ndarray) -> np.ndarray:
    """(3, C): the distances between opposite percentiles, the widest first."""
    return np.asarray(levels[BRIGHTEST:_MEDIAN:-1] - levels[:_MEDIAN])


def _has_content(levels: np.ndarray) -> np.ndarray:
    """(C,): whether a channel shows more than noise."""
    return np.asarray(_ranges(levels)[0] > _LEAST_RANGE * levels[NOISE])


def _has_another_scale(trained: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(C,): an empty field that is brighter than anything in training has another bit depth."""
    both_vary = (_ranges(levels)[0] > 0) & (_ranges(trained)[0] > 0)
    return np.asarray(both_vary & (levels[DARKEST] > trained[BRIGHTEST]))


def _on_dark_background(trained: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(C,): both images have bright objects on a dark background, and that has hardly risen."""

    def is_mostly_dark(levels: np.ndarray) -> np.ndarray:
        return np.asarray(levels[_MEDIAN] - levels[DARKEST] < _ranges(levels)[0] / 2)

    not_risen = levels[_DARK] < trained[_DARK] + 0.1 * _ranges(trained)[0]
    return np.asarray(is_mostly_dark(trained) & is_mostly_dark(levels) & not_risen)


def _smallest_change(estimates: np.ndarray) -> np.ndarray:
    """The estimate nearest to 0 along the first axis, or 0 where they differ in sign."""
    return np.asarray(np.clip(0, estimates.min(axis=0), estimates.max(axis=0)))
