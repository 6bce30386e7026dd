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
    def varying_channels(self) -> list[int]:
        """A constant channel, such as alpha, says nothing. If all are constant, it is the first."""
        return np.flatnonzero(self.high > self.low).tolist() or [0]

    @property
    def span(self) -> np.ndarray:
        """high - low, and never 0."""
        if_constant = np.where(self.low == 0, 1, np.abs(self.low))
        return np.where(self.high > self.low, self.high - self.low, if_constant)

    def normalise(
        self,
        block: np.ndarray,
        channel: int,
        exposure: Exposure | None,
        zero: float,
        unit: float,
        out: np.ndarray,
    ) -> None:
        """One channel of a (C, Z, Y, X) `block` into the float32 (Z, Y, X) array `out`.

        It is ``(gain × value + shift - zero) / unit``, and always finite.
        The rows of `out` may end in finite slack, which is quicker to work through than to skip.
        """
        gain = exposure.gain[channel] if exposure else 1
        shift = exposure.shift[channel] if exposure else 0
        origin = (zero - shift) / gain
        pixels = out[..., : block.shape[-1]]
        if block.dtype.itemsize <= 2 and block.dtype.kind != "f":  # float32 holds these exactly
            pixels[:] = block[channel]
            out -= np.float32(origin)
            out *= np.float32(gain / unit)
            return
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.subtract(block[channel], origin, dtype=np.float64, order="C")
            values *= gain / unit
        np.clip(values, -1e6, 1e6, out=pixels, casting="same_kind")  # their sums must stay finite
        if block.dtype.kind == "f":
            _fill_missing(pixels, block[channel], (self.fill[channel] - zero) / unit)


def _fill_missing(values: np.ndarray, original: np.ndarray, fill: float) -> None:
    """NaN and infinity become the mean of their finite neighbours in the plane, else `fill`."""
    finite = np.isfinite(original)
    if finite.all():
        return
    border = ((0, 0), (1, 1), (1, 1))
    known = np.pad(np.where(finite, values, 0), border)
    weight = np.pad(finite, border)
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
    """For models of format 1: it maps the blocks' 1st and 99th percentiles onto `reference`."""
    low, high = percentiles(blocks, REFERENCE_PERCENTILES)
    usable = (high > low) & (reference[1] > reference[0])
    gain = np.where(usable, (reference[1] - reference[0]) / np.where(usable, high - low, 1), 1)
    return Exposure(tuple(gain), tuple(np.where(usable, reference[0] - gain * low, 0)))


def ranges(block: np.ndarray) -> np.ndarray:
    """(4, C): the least and greatest finite value, then the same without lone pixels.

    A 2 × 2 dilation removes lone dark pixels, and a 2 × 2 erosion removes lone bright ones.
    """
    block = np.ascontiguousarray(block.view(np.uint8) if block.dtype == bool else block)
    if block.dtype.kind == "f":
        block = np.where(np.isfinite(block), block, np.nan)
    eroded = dilated = block
    for ahead, behind in (np.s_[..., 1:], np.s_[..., :-1]), (np.s_[:, :, 1:], np.s_[:, :, :-1]):
        if eroded[ahead].size:
            eroded = np.minimum(eroded[ahead], eroded[behind])
            dilated = np.maximum(dilated[ahead], dilated[behind])
    channels = len(block)
    extremes = [
        np.fmin.reduce(block.reshape(channels, -1), 1),
        np.fmax.reduce(block.reshape(channels, -1), 1),
        np.fmin.reduce(dilated.reshape(channels, -1), 1),
        np.fmax.reduce(eroded.reshape(channels, -1), 1),
    ]
    return np.array(extremes, float)


def median(block: np.ndarray) -> np.ndarray:
    """Each channel's, roughly; NaN for a channel with no finite value."""
    sample = np.sort(block[:, :, ::8, ::8].reshape(len(block), -1).astype(float), axis=1)
    finite = [row[np.isfinite(row)] for row in sample]
    return np.array([row[len(row) // 2] if len(row) else np.nan for row in finite])


def joint_range(block_ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Low and high of each channel, from the (blocks, 4, C) `ranges` of several blocks."""
    least, _, low, _ = np.fmin.reduce(block_ranges)
    _, most, _, high = np.fmax.reduce(block_ranges)
    # Where lone pixels are all there is, they are the signal.
    solid = high > low
    return np.nan_to_num(np.where(solid, low, least)), np.nan_to_num(np.where(solid, high, most))
