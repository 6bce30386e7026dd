"""The values that learned objects start from.

The fitted ones are the two perceptrons in tuning.json, which benchmarks/train_merge_tree.py
writes. The few others are below.
"""

import json
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from napari_mmnn._objects.by_tree import USUAL_DEPTH
from napari_mmnn._objects.settings import LEAST_SMOOTHING, MAX_RADIUS, ObjectSettings
from napari_mmnn._objects.sizes import ball_size
from napari_mmnn._objects.splitting import Perceptron

_SMOOTHING = 0.065  # in radii: it removes the outline's noise and keeps its corners
_SPECK = 0.02  # of the usual size: a smaller object is dropped
_LARGEST_SPECK_RADIUS = 12  # pixels: in a plane a larger radius may be that of clumps
_USUAL_DEVIATION = 0.4  # of the log of objects' sizes
_SMALL_DEVIATIONS = 1.5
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
        return ObjectSettings(
            radius=radius,
            elongation=round(elongation, 2),
            smoothing=round(max(_SMOOTHING * radius, LEAST_SMOOTHING), 2),
            level=self.level,
            local_contrast=1,
            learned_share=self.learned_share,
            split_depth=round(self.split_depth * radius, 4),
            min_size=int(_SPECK * elongation * ball_size(radius, sides)),
            min_confidence=self.min_confidence,
        )


# For the depth of saddles, which splits volumes. There the confidence is a mean score.
# Clicks are in middles, so an object's rim scores low and the level lies below 0. Outlines also
# teach the network where objects meet, so its score has the larger share in the height.
SADDLES_FROM_CLICKS = Defaults(-0.2, 0.28, 0.074, 0.078)
SADDLES_FROM_OUTLINES = Defaults(-0.12, 0.65, 0.095, 0.175)
# For the U-Net, which is unsure of faint objects: with a level of 0 it would lose them.
# An object with a probability below a half is counted, to make up for those that were merged.
_PLANE = Defaults(-0.3, 0.77, USUAL_DEPTH, 0.2)


def plane_settings(radius: float, elongation: float, sides: np.ndarray) -> ObjectSettings:
    """The U-Net's outlines need no local contrast and hardly any smoothing."""
    settings = _PLANE.settings(radius, elongation, sides)
    min_size = int(_SPECK * ball_size(min(radius, _LARGEST_SPECK_RADIUS), sides))
    return settings.changed(smoothing=LEAST_SMOOTHING, local_contrast=0, min_size=min_size)


def size_deviation(sizes: np.ndarray) -> float:
    """The standard deviation of the log of objects' sizes. One object alone gives a usual one."""
    if not len(sizes):
        return _USUAL_DEVIATION
    return float(np.sqrt(np.log(sizes).var() + _USUAL_DEVIATION**2 / len(sizes)))


def small_size(clicked_sizes: np.ndarray) -> int:
    """Well below the clicked objects' sizes, by their log-normal distribution.

    So where the clicked objects differ much in size, much smaller ones are expected too.
    """
    below = _SMALL_DEVIATIONS * size_deviation(clicked_sizes)
    return int(np.exp(np.log(clicked_sizes).mean() - below))


def task_inputs(outlined: bool, sizes: np.ndarray) -> np.ndarray:
    """The perceptrons' last inputs: the kind of annotation, and the spread of sizes."""
    return np.array([outlined, 2 * size_deviation(sizes)])


class Perceptrons(NamedTuple):
    """As in `Splitting`, but their last inputs are the `task_inputs`."""

    pairs: Perceptron
    candidates: Perceptron

    def given(self, outlined: bool, sizes: np.ndarray) -> dict[str, Perceptron]:
        """The perceptrons of a `Splitting`, by name."""
        last_inputs = task_inputs(outlined, sizes)
        return {name: value.given(last_inputs) for name, value in self._asdict().items()}


@cache
def fitted_perceptrons() -> Perceptrons:
    fitted = json.loads(files(__package__).joinpath("tuning.json").read_text(encoding="utf-8"))
    return Perceptrons(*(Perceptron.checked(fitted[name]) for name in Perceptrons._fields))
