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
    "smooth": {0: -0.14, 2: -0.14, 4: -0.18},
    "share": {0: 0.1, 2: 0.06, 4: 0.01},
    "contrast": {2: -0.08, 4: -0.08},
    "band": {4: -0.02},
    "anisotropy": {1: 0.01, 2: 0.01},
    "valley": {1: -0.14, 2: -0.14},
    "grain": {2: -0.1, 4: -0.19},
    "edges": {1: 0.03},
    "closing": {1: 0.03, 2: 0.05, 3: 0.06, 4: 0.06},
    "dark": {1: 0.02, 2: 0.05, 4: 0.1},
    "rank": {2: -0.01, 4: 0.03},
    "pits": {4: 0.06},
    "above": {2: 0.12, 4: 0.21},
    "ringed": {3: 0.18},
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
    "separation": (-0.02, -0.11, -0.07, 0.0),
    "unrest": (-0.31, -0.23, -0.29, -0.07),
    "variety": (-0.11, -0.08, 0.22, -0.15),
    "spread": (-0.3, -0.09, 0.18, -0.05),
    "rarity": (-0.28, -0.35, 0.39, -0.05),
    "tail": (0.7, 0.37, 0.3, 0.12),
    "agreement": (0.11, 0.11, 0.04, -0.2),
    "pairs": (0.3, -0.01, 0.16, 0.06),
    "level": (0.02, 0.06, 0.09, -0.06),
}


@dataclass(frozen=True)
class Tuning:
    filters: Mapping[str, Mapping[int, float]] = field(default_factory=lambda: FILTERS)
    powers: Mapping[str, Terms] = field(default_factory=lambda: POWERS)
    more_filters: Mapping[str, tuple[int, ...]] = field(default_factory=lambda: MORE_FILTERS)
    more_prior: float = -0.3
    learned_prior: float = -0.7  # the log gain of an ONNX network's maps against all the filters
    log_ridge: Terms = (-2.44, -0.18, 1.4, 1.11)
    log_local: Terms = (-3.52, -2.06, 1.15, -0.14)  # how much more a dab counts near itself
    # For the commonest class, a class's log share and its lead; last, with several kinds of object.
    bias: tuple[Terms, ...] = (
        (0.147, -0.092, 0.013, 0.02, -0.093),
        (0.013, -0.031, -0.076, -0.051, 0.073),
        (-0.084, -0.428, 0.103, 0.074, 0.134),
    )
    log_sharpness: Terms = (2.2, -0.6, -0.2, 0)
    dropped: float = 0.1  # the share of the gains that is not worth its time
    # Between these two mean doubts, clicks turn from typical pixels into corrections.
    conflict: tuple[float, float] = (0.1, 0.35)
    reach: float = 250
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
