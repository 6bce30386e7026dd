"""Undoing a drift of exposure or stain, and never mistaking other content for one.

Fewer objects, no objects or no background also change an image's percentiles, but each changes
only some of them. So an image is changed by no more than all the measures agree on.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._schema import Numbers, Schema

PERCENTILES = (0.05, 0.5, 3, 50, 97, 99.5, 99.95)
_MIDDLE, _NOISE = 3, len(PERCENTILES)
_LEAST_RANGE = 8  # in standard deviations of the noise, which alone spans 6.6
_MOST_GAIN = 4.5
_MOST_CAST = 1.5  # of one channel's gain against the others'


class Exposure(NamedTuple):
    """Per channel, ``gain × value + shift`` matches one image to the training images."""

    gain: tuple[float, ...]
    shift: tuple[float, ...]


def levels_of(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """(8, C): the `PERCENTILES` and the noise of (C, Z, Y, X) blocks, in bins of 2 × 2 pixels."""
    step = max(1, round(sum(block[0].size for block in blocks) / 2**18))
    bins = [
        binned(block, 2).reshape(len(block), -1, max(block.shape[-1] // 2, 1)) for block in blocks
    ]
    found = np.zeros((_NOISE + 1, len(blocks[0])))
    for c in range(len(blocks[0])):
        values = _finite([rows[c, ::step] for rows in bins])
        with np.errstate(invalid="ignore"):
            changes = np.sort(_finite([np.abs(np.diff(rows[c, :: 4 * step])) for rows in bins]))
        ranks = np.rint(np.array(PERCENTILES) / 100 * (len(values) - 1)).astype(int)
        found[:_NOISE, c] = np.partition(values, ranks)[ranks]
        # Edges are left out. For normal noise the rest averages 0.73 standard deviations.
        found[_NOISE, c] = changes[: 1 + 3 * len(changes) // 4].mean(dtype=float) / 0.73
    if blocks[0].dtype.kind != "f":
        found[_NOISE] = np.maximum(found[_NOISE], 0.15)  # what rounding alone leaves
    return np.clip(found, -1e29, 1e29)


def binned(block: np.ndarray, side: int) -> np.ndarray:
    """Means over squares in the last two axes, where those are long enough."""
    values = block.astype(np.promote_types(block.dtype, np.float32), order="C")
    rows, columns = (side if size >= side else 1 for size in block.shape[-2:])
    height, width = block.shape[-2] // rows * rows, block.shape[-1] // columns * columns
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.asarray(sum(values[..., k:height:rows, :] for k in range(rows)))
        return np.asarray(
            sum(sums[..., k:width:columns] for k in range(columns)) / (rows * columns)
        )


def _finite(parts: Sequence[np.ndarray]) -> np.ndarray:
    values = np.concatenate([part.ravel() for part in parts])
    values = values[np.isfinite(values)]
    return values if len(values) else np.zeros(1)


class Matching(Schema):
    """`levels` are a training image's, from `levels_of`.

    `graded` says that brightness tells two kinds of object apart, so that dim objects alone are
    no sign of bleaching. `unlimited` is for any change of gain, such as another bit depth.
    """

    levels: Numbers = Field(repr=False)
    graded: bool = False
    unlimited: bool = False

    @model_validator(mode="after")
    def _one_column_a_channel(self) -> Self:
        if self.levels.ndim != 2 or len(self.levels) != _NOISE + 1:
            raise ValueError(f"each channel should have {_NOISE + 1} levels")
        return self

    def exposure(self, levels: np.ndarray) -> Exposure:
        """For an image with these `levels`. A channel that shows only noise is left as it is."""
        wanted, seen = self.levels, levels
        if np.array_equal(wanted, seen):  # the training image itself, at every click
            return Exposure((1.0,) * seen.shape[1], (0.0,) * seen.shape[1])
        usable = _has_content(wanted) & _has_content(seen)
        tiny = (
            np.maximum(1e-3 * _ranges(wanted)[0], 1e-300),
            np.maximum(1e-3 * _ranges(seen)[0], 1e-300),
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.log(
                np.maximum(_ranges(wanted), tiny[0]) / np.maximum(_ranges(seen), tiny[1])
            )
            noise = np.log(np.maximum(wanted[_NOISE], tiny[0]) / np.maximum(seen[_NOISE], tiny[1]))
        log_gain = _agreed(ratios)
        if self.unlimited:  # where the measures differ much, the widest is least swayed by content
            log_gain = np.where(np.ptp(ratios, axis=0) > np.log(2), ratios[0], log_gain)
            usable |= _far_apart(wanted, seen)
            log_gain = np.where(_has_content(seen), log_gain, noise)
        else:
            usable &= np.abs(log_gain) < np.log(_MOST_GAIN)
            # Shot noise grows with the root of the exposure, but bleaching can leave the noise.
            checked = _agreed(np.array([log_gain, 2 * noise + 0.15 * np.sign(log_gain)]))
            log_gain = np.where(
                _on_dark_ground(wanted, seen) & (not self.graded), log_gain, checked
            )
            if usable.any():
                common, room = np.median(log_gain[usable]), np.log(_MOST_CAST)
                log_gain = _agreed(
                    np.array([log_gain, np.clip(log_gain, common - room, common + room)])
                )
        gain = np.exp(np.where(usable, log_gain, 0))
        pivot = (1 - gain) * seen[_MIDDLE]
        shift = pivot + _agreed(wanted[:_NOISE] - gain * seen[:_NOISE] - pivot)
        return Exposure(tuple(gain.tolist()), tuple(np.where(usable, shift, 0).tolist()))


def typical(levels: Sequence[np.ndarray]) -> np.ndarray:
    """Of several images' levels, those with the middle contrast among the ones with content."""
    shown = [own for own in levels if _has_content(own).any()] or levels
    return sorted(shown, key=lambda own: _ranges(own)[1].sum())[len(shown) // 2]


def are_graded(levels: np.ndarray, classes: np.ndarray) -> bool:
    """Whether two of the (classes, C) typical values lie well above the ground, and apart."""
    heights = (classes - levels[1]) / np.maximum(_ranges(levels)[0], 1e-300)
    raised = (heights > 0.15) & (classes > levels[_MIDDLE] + 3 * levels[_NOISE])
    return bool((raised.sum(axis=0) > 1).any() or (heights > 0.15).sum(axis=0).max() > 2)


def _ranges(levels: np.ndarray) -> np.ndarray:
    """(3, C), the widest first."""
    return np.asarray(levels[_NOISE - 1 : _MIDDLE : -1] - levels[:_MIDDLE])


def _has_content(levels: np.ndarray) -> np.ndarray:
    return np.asarray(_ranges(levels)[0] > _LEAST_RANGE * levels[_NOISE])


def _far_apart(wanted: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """An empty field that is brighter than anything in training has another scale of values."""
    return np.asarray(
        (seen[0] > wanted[_NOISE - 1]) & (_ranges(seen)[0] > 0) & (_ranges(wanted)[0] > 0)
    )


def _on_dark_ground(wanted: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Bright objects in both, on a ground that has risen no more than its objects."""
    skewed = [own[_MIDDLE] - own[0] < _ranges(own)[0] / 2 for own in (wanted, seen)]
    return np.asarray(skewed[0] & skewed[1] & (seen[1] < wanted[1] + 0.1 * _ranges(wanted)[0]))


def _agreed(changes: np.ndarray) -> np.ndarray:
    """The smallest along the first axis, or 0 where they differ in sign."""
    return np.asarray(np.clip(0, changes.min(axis=0), changes.max(axis=0)))
