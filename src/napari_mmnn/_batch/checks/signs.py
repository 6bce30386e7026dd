"""A few numbers about an image, from which its result can later be judged beside the others."""

import math
from dataclasses import dataclass

import numpy as np

from napari_mmnn._features.source import survey_boxes
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import UNLIKENESS_PERCENTILES

LEVEL_PERCENTILES = (1, 50, 99)
_SAMPLE = 40_000  # pixels
_FAR = 8  # pixels: a step over this distance hardly changes with the focus
_NEAR_THE_TOP = 0.9  # of the training range: a pile of equal values below it is no saturation


@dataclass(frozen=True)
class Signs:
    """From a sample of the pixels, in the channels that the model reads.

    `unlikeness` is at `UNLIKENESS_PERCENTILES`, and `levels` has each channel's
    `LEVEL_PERCENTILES`. `clipped` is the share of pixels that are at a channel's ceiling.
    `sharpness` is the mean step between neighbours over that between pixels further apart.
    """

    unlikeness: list[float]
    levels: list[list[float]]
    clipped: float
    sharpness: float
    dtype: str


def read_signs(predictor: Predictor) -> Signs:
    image = predictor.image
    blocks = [image.read(box)[:, 0] for box in survey_boxes(image)]
    step = max(1, round(math.sqrt(sum(block[0].size for block in blocks) / _SAMPLE)))
    sample = np.hstack([b[:, :, ::step, ::step].reshape(len(b), -1) for b in blocks]).astype(float)
    channels = [row[np.isfinite(row)] for row in sample]
    channels = [row if row.size else np.zeros(1) for row in channels]
    intensity = predictor.spec.features.intensity
    varied = np.flatnonzero(intensity.high > intensity.low)
    return Signs(
        np.percentile(predictor.unlikeness(), UNLIKENESS_PERCENTILES).tolist(),
        [np.percentile(row, LEVEL_PERCENTILES).tolist() for row in channels],
        max((_clipped(channels[c], intensity.high[c]) for c in varied), default=0.0),
        _sharpness([block[varied, :, :: step + 1] for block in blocks]),
        image.dtype.name,
    )


def _clipped(values: np.ndarray, usual_top: float) -> float:
    """A camera's ceiling need not be that of the type, so any pile at a high top counts."""
    top = values.max()
    return float(np.mean(values == top)) if top > 0 and top >= _NEAR_THE_TOP * usual_top else 0.0


def _sharpness(blocks: list[np.ndarray]) -> float:
    near = far = 0.0
    for block in blocks:
        rows = np.nan_to_num(block.astype(float), posinf=0, neginf=0)
        near += np.abs(rows[..., 1 : 1 - _FAR] - rows[..., :-_FAR]).sum()
        far += np.abs(rows[..., _FAR:] - rows[..., :-_FAR]).sum()
    return float(near / far) if 0 < far < math.inf else 1.0
