"""The constants of the `auto` preset; docs/benchmarks.md says how they were found.

Few clicks call for other values than many, and corrections or strokes for others again. So most
constants are `Terms`, with a weight for each number of a `Situation`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from napari_mmnn._features.multiscale import Smoothing

Terms = tuple[float, ...]


class Situation(NamedTuple):
    always: float
    fewness: float  # 1 / √(dabs per class)
    correcting: float  # from 0 for dabs on typical pixels to 1 where the classes look alike
    painted: float  # the share of the dabs that come from strokes


# Mirror images share their constants, so that dark and bright objects fare alike.
TWINS = {
    "ridge": "valley",
    "opening": "closing",
    "bright": "dark",
    "peaks": "pits",
    "below": "above",
    "walled": "ringed",
}
BRIGHTNESSES = ("raw", "smooth", "closing", "opening")

# Filter: {level: log gain before any click is seen}
FILTERS: Mapping[str, Mapping[int, float]] = {
    "raw": {0: -0.02},
    "smooth": {0: -0.17, 2: -0.18, 4: -0.22},
    "share": {0: 0.07, 2: 0.02, 4: -0.03},
    "contrast": {2: -0.1, 4: -0.1},
    "band": {4: -0.04},
    "anisotropy": {1: 0.0, 2: 0.01},
    "valley": {1: -0.15, 2: -0.15},
    "grain": {2: -0.12, 4: -0.2},
    "edges": {1: 0.03},
    "closing": {1: 0.04, 2: 0.06, 3: 0.07, 4: 0.08},
    "dark": {1: 0.03, 2: 0.06, 4: 0.12},
    "rank": {2: -0.01, 4: 0.04},
    "pits": {4: 0.08},
    "above": {2: 0.12, 4: 0.22},
    "ringed": {3: 0.26},
}
# With a gold standard there is enough to learn the gains of these too.
MORE_FILTERS: Mapping[str, tuple[int, ...]] = {
    "valley": (0, 3, 4),
    "anisotropy": (0, 3, 4),
    "edges": (2, 3, 4),
    "dark": (0, 3),
    "rank": (0, 1, 3),
    "band": (2,),
    "pits": (2,),
    "busy": (2,),
    "ringed": (4,),
    "contrast": (1,),
}
# The weight of each statistic in a feature's log gain; see `gains.statistics`.
POWERS: Mapping[str, Terms] = {
    "separation": (-0.03, -0.12, -0.08, 0.01),
    "unrest": (-0.31, -0.2, -0.3, -0.11),
    "variety": (-0.1, -0.1, 0.17, -0.15),
    "spread": (-0.3, -0.06, 0.15, -0.04),
    "rarity": (-0.34, -0.36, 0.42, -0.04),
    "tail": (0.7, 0.34, 0.23, 0.1),
    "agreement": (0.11, 0.12, 0.06, -0.2),
    "pairs": (0.32, -0.03, 0.17, 0.09),
    "level": (0.05, 0.06, 0.1, -0.06),
}


@dataclass(frozen=True)
class Tuning:
    filters: Mapping[str, Mapping[int, float]] = field(default_factory=lambda: FILTERS)
    powers: Mapping[str, Terms] = field(default_factory=lambda: POWERS)
    more_filters: Mapping[str, tuple[int, ...]] = field(default_factory=lambda: MORE_FILTERS)
    more_prior: float = -0.3
    learned_prior: float = -0.7  # the log gain of an ONNX network's maps against all the filters
    log_ridge: Terms = (-2.46, -0.18, 1.41, 1.04)
    log_local: Terms = (-3.5, -2.02, 1.16, -0.23)  # how much more a dab counts near itself
    # For the commonest class, a class's log share and its lead; last, with several kinds of object.
    bias: tuple[Terms, ...] = (
        (0.158, -0.096, 0.014, 0.022, -0.101),
        (0.018, -0.031, -0.08, -0.044, 0.079),
        (-0.072, -0.424, 0.11, 0.07, 0.104),
    )
    sharpness: float = 4.5  # log odds for a score of 1
    dropped: float = 0.1  # the share of the gains that is not worth its time
    # Between these two mean doubts, clicks turn from typical pixels into corrections.
    conflict: tuple[float, float] = (0.1, 0.35)
    # The descent cannot see what the next correction will be, so these were tried in whole runs.
    reach: float = 140
    local_factor: float = 3
    log_tolerance: Terms = (0, 0, 1.3, 0.3)  # how much stronger an edge must be to stop smoothing
    scale_luck: float = 1.0
    smoothing: Smoothing = ((1, 1e6), (2, 8), (4, 4), (8, 2), (16, 1))
    jitter: float = 0.4  # noise while training on a gold standard, in standard deviations
    variation: float = 0.7  # and changes of exposure, in units of those between the images

    def prior(self, name: str, level: int) -> float:
        return self.filters.get(TWINS.get(name, name), {}).get(level, self.more_prior)

    def steepness_of(self, name: str) -> float:
        """Per standard deviation. A class can lie far out in brightness, so that is kept flat."""
        return 0.25 if name in BRIGHTNESSES else 0.45

    def steepness(self, more: bool = False) -> dict[tuple[str, int], float]:
        """Of each filter and level; with `more`, of the `more_filters` too."""
        own = [(name, at) for name, levels in self.filters.items() for at in levels]
        own += [(name, at) for name, levels in self.more_filters.items() for at in levels if more]
        mirrored = [
            (twin, at) for twin, first in TWINS.items() for name, at in own if name == first
        ]
        return {(name, at): self.steepness_of(name) for name, at in own + mirrored}


TUNING = Tuning()
