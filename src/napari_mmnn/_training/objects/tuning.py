"""The constants of `objects=True`; docs/objects.md says how they were found."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_mmnn._objects.settings import MAX_RADIUS, ObjectSettings
from napari_mmnn._objects.surface import ball_size


class Signs(NamedTuple):
    """What the annotated image shows. The defaults are the usual values."""

    radius: float = 12
    doubt: float = 0.6  # the unsure pixels for each sure one
    middle: float = 0.6  # the score of a middle
    raggedness: float = 0  # how much less solid all objects are than the clicked ones

    def ratios(self) -> np.ndarray:
        """To the usual values."""
        ratios = [*np.divide(self[:3], Signs()[:3]), np.exp(10 * self.raggedness)]
        return np.asarray(np.clip(ratios, 1 / 4, 4))


Law = tuple[float, float, float, float, float]
"""A value for the usual `Signs`, and the power by which it goes with each of their ratios."""


@dataclass(frozen=True)
class Tuning:
    """Lengths are in radii. The less sure the network is, the clearer an object has to be."""

    level: float
    learned_share: float
    split_depth: Law
    min_confidence: Law
    smoothing: float = 0.065
    min_size: float = 0.02  # of the usual size

    def settings(self, signs: Signs, elongation: float, sides: np.ndarray) -> ObjectSettings:
        radius, elongation = min(max(signs.radius, 1), MAX_RADIUS), min(max(elongation, 1), 1000)
        depth, confidence = (
            float(law[0] * np.prod(signs.ratios() ** law[1:]))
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


FROM_CLICKS = Tuning(-0.2, 0.28, (0.074, -0.2, 0.15, -0.9, 0), (0.078, -0.35, 0, -0.65, 1))
FROM_OUTLINES = Tuning(-0.12, 0.65, (0.095, 0.45, 0, 0, 0), (0.175, 0.45, 0, 0, 0))
