"""What the training images' values were like, and bringing other pixels into those terms."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._features.exposure import Exposure, Matching
from napari_mmnn._schema import Numbers, Schema

MAX_CHANNELS = 256
REFERENCE_PERCENTILES = (1, 99)


class Intensity(Schema):
    """Per channel: the range without lone outliers, and the value that stands in for NaN.

    `reference` holds the 1st and 99th percentiles where any range of values is to be matched.
    `matching` says how an image's exposure is matched; models of format 1 use `reference` alone.
    """

    dtype: str = Field(pattern=r"^(bool|u?int(8|16|32|64)|float(16|32|64|96|128))$")
    low: Numbers
    high: Numbers
    fill: Numbers
    reference: Numbers | None = None
    matching: Matching | None = None

    @model_validator(mode="after")
    def _one_value_a_channel(self) -> Self:
        shape = self.low.shape
        if len(shape) != 1 or not 1 <= shape[0] <= MAX_CHANNELS:
            raise ValueError(f"an image should have 1 to {MAX_CHANNELS} channels")
        if self.high.shape != shape or self.fill.shape != shape or (self.high < self.low).any():
            raise ValueError("each channel should have a low, a high and a fill value")
        if self.reference is not None and self.reference.shape != (2, *shape):
            raise ValueError("each channel should have two reference values")
        if self.matching is not None and self.matching.levels.shape[1:] != shape:
            raise ValueError("each channel should have levels to be matched to")
        return self

    @property
    def channels(self) -> int:
        return len(self.low)

    @property
    def span(self) -> np.ndarray:
        flat = np.where(self.low == 0, 1, np.abs(self.low))
        return np.where(self.high > self.low, self.high - self.low, flat)

    def clean(
        self,
        block: np.ndarray,
        channel: int,
        exposure: Exposure | None,
        zero: float,
        unit: float,
        out: np.ndarray,
    ) -> None:
        """One channel of `block` into `out`, as finite float32 ``(value - zero) / unit``.

        The rows of `out` may end in finite slack, which is quicker to work through than to skip.
        """
        gain, shift = (exposure.gain[channel], exposure.shift[channel]) if exposure else (1, 0)
        origin, own = (zero - shift) / gain, out[..., : block.shape[-1]]
        if block.dtype.itemsize <= 2 and block.dtype.kind != "f":
            own[:] = block[channel]
            out -= np.float32(origin)
            out *= np.float32(gain / unit)
            return
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.subtract(block[channel], origin, dtype=np.float64, order="C")
            values *= gain / unit
        np.clip(values, -1e6, 1e6, out=own, casting="same_kind")  # sums of these must stay finite
        if block.dtype.kind == "f":
            _patch_holes(own, block[channel], (self.fill[channel] - zero) / unit)


def _patch_holes(values: np.ndarray, original: np.ndarray, fill: float) -> None:
    """NaN and infinity become the mean of their finite neighbours in the plane, else `fill`."""
    finite = np.isfinite(original)
    if finite.all():
        return
    around = ((0, 0), (1, 1), (1, 1))
    known, weight = np.pad(np.where(finite, values, 0), around), np.pad(finite, around)
    z, y, x = np.nonzero(~finite)
    total = sum(known[z, y + i, x + j].astype(np.float64) for i in range(3) for j in range(3))
    count = sum(weight[z, y + i, x + j].astype(np.int8) for i in range(3) for j in range(3))
    values[z, y, x] = np.where(count > 0, total / np.maximum(count, 1), fill)


def percentiles(
    blocks: Sequence[np.ndarray], which: Sequence[float], count: int = 40_000
) -> np.ndarray:
    """(len(which), C), from an even sample of the finite values of (C, Z, Y, X) blocks."""
    step = max(1, round((sum(block[0].size for block in blocks) / count) ** 0.5))
    sample = np.hstack([b[:, :, ::step, ::step].reshape(len(b), -1) for b in blocks]).astype(float)
    finite = [row[np.isfinite(row)] for row in sample]
    return np.transpose([np.percentile(row if row.size else [0], which) for row in finite])


def exposure_of(blocks: Sequence[np.ndarray], reference: np.ndarray) -> Exposure:
    low, high = percentiles(blocks, REFERENCE_PERCENTILES)
    usable = (high > low) & (reference[1] > reference[0])
    gain = np.where(usable, (reference[1] - reference[0]) / np.where(usable, high - low, 1), 1)
    return Exposure(tuple(gain), tuple(np.where(usable, reference[0] - gain * low, 0)))


def ranges(block: np.ndarray) -> np.ndarray:
    """(4, C): the least and greatest finite value, then the same without lone pixels."""
    block = np.ascontiguousarray(block.view(np.uint8) if block.dtype == bool else block)
    if block.dtype.kind == "f":
        block = np.where(np.isfinite(block), block, np.nan)
    darkest = brightest = block
    for ahead, behind in (np.s_[..., 1:], np.s_[..., :-1]), (np.s_[:, :, 1:], np.s_[:, :, :-1]):
        if darkest[ahead].size:
            darkest = np.minimum(darkest[ahead], darkest[behind])
            brightest = np.maximum(brightest[ahead], brightest[behind])
    pairs = (np.fmin, block), (np.fmax, block), (np.fmin, brightest), (np.fmax, darkest)
    return np.array([pick.reduce(part.reshape(len(part), -1), 1) for pick, part in pairs], float)


def median(block: np.ndarray) -> np.ndarray:
    """Each channel's, roughly; NaN for a channel with no finite value."""
    sample = np.sort(block[:, :, ::8, ::8].reshape(len(block), -1).astype(float), axis=1)
    finite = [row[np.isfinite(row)] for row in sample]
    return np.array([row[len(row) // 2] if len(row) else np.nan for row in finite])


def joint_range(found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Low and high of each channel, from the `ranges` of several blocks."""
    least, _, low, _ = np.fmin.reduce(found)
    _, most, _, high = np.fmax.reduce(found)
    # Where lone pixels are all there is, they are the signal.
    solid = high > low
    return np.nan_to_num(np.where(solid, low, least)), np.nan_to_num(np.where(solid, high, most))
