"""The constants of `objects=True`; docs/objects.md says how they were found."""

from dataclasses import dataclass

import numpy as np

from napari_mmnn._measure.objects.settings import MAX_RADIUS, ObjectSettings
from napari_mmnn._measure.objects.surface import ball_size

# The radius, the unsure pixels for each sure one, and the score of a middle.
_USUAL = 12, 0.6, 0.6
Law = tuple[float, float, float, float]
"""A value for the `_USUAL` case, and the power by which it goes with each of those three."""


@dataclass(frozen=True)
class Tuning:
    """Lengths are in radii. The less sure the network is, the clearer an object has to be."""

    level: float
    learned_share: float
    split_depth: Law
    min_confidence: Law
    smoothing: float = 0.065
    min_size: float = 0.02  # of the usual size

    def settings(
        self,
        radius: float,
        elongation: float,
        sides: np.ndarray,
        doubt: float = _USUAL[1],
        middle: float = _USUAL[2],
    ) -> ObjectSettings:
        radius, elongation = min(max(radius, 1), MAX_RADIUS), min(max(elongation, 1), 1000)
        ratios = np.clip(np.divide((radius, doubt, middle), _USUAL), 1 / 4, 4)
        depth, confidence = (
            float(law[0] * np.prod(ratios ** law[1:]))
            for law in (self.split_depth, self.min_confidence)
        )
        return ObjectSettings(
            radius=round(radius, 2),
            elongation=round(elongation, 2),
            smoothing=round(max(self.smoothing * radius, 0.7), 2),
            level=self.level,
            local_contrast=1,
            learned_share=self.learned_share,
            split_depth=round(min(depth * radius, 100), 3),
            min_size=int(self.min_size * elongation * ball_size(radius, sides)),
            min_confidence=round(confidence, 3),
        )


FROM_CLICKS = Tuning(-0.15, 0.28, (0.085, -0.2, 0.25, -0.7), (0.065, 0, 0.2, -0.45))
FROM_OUTLINES = Tuning(-0.12, 0.72, (0.1, 0, 0, 0), (0.12, 0.35, 0, 0))
