"""How each feature is spread over an image. It is worked out once, and not at every click."""

from typing import NamedTuple

import numpy as np

UNLABELLED = 1024  # so many pixels stand for the image
_FOR_MEDIAN = 255  # a median costs more, and needs fewer
_LEAST_VARIANCE = 0.002  # or noise on a feature that is nearly flat would look like a signal


class Moments(NamedTuple):
    """`standard` is (features, `UNLABELLED`) z-scores of pixels. The others are (features, 1)."""

    mean: np.ndarray
    variance: np.ndarray
    standard: np.ndarray
    skew: np.ndarray
    median: np.ndarray
    deviation: np.ndarray  # of the fewer pixels that give the median

    @classmethod
    def of(cls, sample: np.ndarray) -> "Moments":
        """From (features, n) pixels in random order."""
        pixels = sample[:, :UNLABELLED]
        mean = pixels.mean(axis=1, keepdims=True)
        variance = pixels.var(axis=1, keepdims=True) + _LEAST_VARIANCE
        standard = (pixels - mean) / np.sqrt(variance)
        fewer_pixels = sample[:, :_FOR_MEDIAN]
        return cls(
            mean=mean,
            variance=variance,
            standard=standard,
            skew=(standard * standard * standard).mean(axis=1, keepdims=True),
            median=np.median(fewer_pixels, axis=1, keepdims=True),
            deviation=np.sqrt(fewer_pixels.var(axis=1, keepdims=True) + _LEAST_VARIANCE),
        )
