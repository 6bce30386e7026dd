"""The values that learned objects start from.

The fitted ones are the two perceptrons in tuning.json, which benchmarks/tune_objects.py writes.
The few others are below.
"""

import json
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from napari_mmnn._objects.by_tree import USUAL_DEPTH
from napari_mmnn._objects.settings import LEAST_SMOOTHING, MAX_RADIUS, ObjectSettings
from napari_mmnn._objects.sizes import ball_size, detail_radius
from napari_mmnn._objects.splitting import Perceptron, Splitting, Stain

_SMOOTHING = 0.065  # in radii: it removes the outline's noise and keeps its corners
_SPECK = 0.02  # of the usual size: a smaller object is dropped
_SHARE_OF_CLICKED = 0.4  # from 0.3 to 0.45, the counts are about as good
_PROBABILITY_RANGE = 0.08, 0.28  # below it are the specks of any mask; above it, small objects
_LONGEST = 1000  # the elongation of the longest objects


class Defaults(NamedTuple):
    """As in `ObjectSettings`, but `split_depth` is in radii."""

    level: float
    learned_share: float
    split_depth: float
    min_confidence: float

    def settings(self, radius: float, elongation: float, sides: np.ndarray) -> ObjectSettings:
        radius = round(min(max(radius, 1), MAX_RADIUS), 2)
        elongation = min(max(elongation, 1), _LONGEST)
        is_plane = np.isinf(sides[0])
        detail = detail_radius(radius) if is_plane else radius
        return ObjectSettings(
            radius=radius,
            elongation=round(elongation, 2),
            smoothing=round(max(_SMOOTHING * detail, LEAST_SMOOTHING), 2),
            level=self.level,
            local_contrast=1,
            learned_share=self.learned_share,
            split_depth=round(self.split_depth * radius, 4),
            # In a plane the radius may be that of clumps, and the perceptron knows specks.
            min_size=int(
                _SPECK * elongation * ball_size(detail / 2 if is_plane else radius, sides)
            ),
            min_confidence=self.min_confidence,
        )


# Clicks are in middles, so an object's rim scores low and the level lies below 0. Outlines also
# teach the network where objects meet, so its score has the larger share in the height.
# An object with a probability below a half is counted, to make up for those that were merged.
PLANE_FROM_CLICKS = Defaults(-0.3, 0.28, USUAL_DEPTH, 0.25)
PLANE_FROM_OUTLINES = Defaults(-0.2, 0.65, USUAL_DEPTH, 0.2)
# For the depth of saddles, which splits volumes. There the confidence is a mean score.
SADDLES_FROM_CLICKS = Defaults(-0.2, 0.28, 0.074, 0.078)
SADDLES_FROM_OUTLINES = Defaults(-0.12, 0.65, 0.095, 0.175)


def least_probability(clicked: np.ndarray) -> float:
    """`min_confidence`, from the clicked objects' confidence.

    If the model is unsure even of those, the limit falls, so that their like is counted.
    """
    return round(float(np.clip(_SHARE_OF_CLICKED * np.median(clicked), *_PROBABILITY_RANGE)), 3)


class Perceptrons(NamedTuple):
    """As in `Splitting`, but their last inputs are those of `situation`."""

    pairs: Perceptron
    candidates: Perceptron

    def splitting(self, stains: dict[int, Stain], situation: np.ndarray) -> Splitting:
        pairs = self.pairs.given(situation)
        return Splitting(stains=stains, pairs=pairs, candidates=self.candidates.given(situation))


def situation(middle_score: float, outlined: bool) -> np.ndarray:
    """How far the network's scores can be trusted. A sure network scores its middles high."""
    return np.array([0 if outlined else np.log(middle_score), outlined])


@cache
def fitted_perceptrons() -> Perceptrons:
    fitted = json.loads(files(__package__).joinpath("tuning.json").read_text(encoding="utf-8"))
    return Perceptrons(*(Perceptron.checked(fitted[name]) for name in Perceptrons._fields))
