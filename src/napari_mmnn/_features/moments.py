"""How each feature is spread over an image. It is worked out once, and not at every click."""

from typing import NamedTuple

import numpy as np

UNLABELLED, _TYPICAL = 1024, 255
_LEAST_VARIANCE = 0.002  # or a ripple on a feature that is all but flat would flatter it


class Moments(NamedTuple):
    """`standard` is (features, `UNLABELLED`), in standard deviations. The others are columns."""

    mean: np.ndarray
    variance: np.ndarray
    standard: np.ndarray
    skew: np.ndarray
    median: np.ndarray
    deviation: np.ndarray  # of the fewer pixels that give the median

    @classmethod
    def of(cls, sample: np.ndarray) -> "Moments":
        """From (features, n) pixels in random order."""
        some, few = sample[:, :UNLABELLED], sample[:, :_TYPICAL]
        mean = some.mean(axis=1, keepdims=True)
        variance = some.var(axis=1, keepdims=True) + _LEAST_VARIANCE
        standard = (some - mean) / np.sqrt(variance)
        return cls(
            mean,
            variance,
            standard,
            (standard * standard * standard).mean(axis=1, keepdims=True),
            np.median(few, axis=1, keepdims=True),
            np.sqrt(few.var(axis=1, keepdims=True) + _LEAST_VARIANCE),
        )
