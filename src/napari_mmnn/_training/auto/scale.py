"""Finding the scale at which the classes can be told apart."""

from collections.abc import Callable

import numpy as np

from napari_mmnn._features.recipe import MAX_SCALE
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._training.auto.dabs import Dabs
from napari_mmnn._training.auto.from_dabs import doubts, representatives
from napari_mmnn._training.auto.gains import as_gains, log_gains
from napari_mmnn._training.auto.tuning import Tuning

_JUDGED = 64
_FEWEST = 3  # dabs a class
_LEAST_SIDE = 48  # of the binned image


def best_scale(look: Callable[[int], tuple[Surveyed, Dabs]], side: int, tuning: Tuning) -> int:
    """The finest scale, unless a coarser one foretells each dab from the others far better.

    A coarse scale blurs every border, and clicks cannot show that, so it must win clearly.
    """

    def doubt(scale: int) -> float:
        surveyed, dabs = look(scale)
        dabs = dabs.take(representatives(dabs.pixels.classes, _JUDGED))
        logs = log_gains(dabs.means, dabs.variances, dabs.pixels.classes, surveyed, tuning)
        return float(doubts(dabs, as_gains(logs)).mean())

    counts = np.unique(look(1)[1].pixels.classes, return_counts=True)[1]
    if len(counts) < 2 or counts.min() < _FEWEST:
        return 1
    best, least = 1, doubt(1)
    luck = tuning.scale_luck / np.sqrt(min(counts.sum(), _JUDGED))
    for scale in (4, 8, MAX_SCALE):
        if least <= luck or side < _LEAST_SIDE * scale:
            break
        if (found := doubt(scale)) < least - luck:
            best, least = scale, found
    return best
