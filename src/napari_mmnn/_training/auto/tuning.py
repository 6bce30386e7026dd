"""The constants of the `auto` preset; docs/benchmarks.md says how they were found.

Few clicks call for other values than many. So a pair (a, b) stands for a + b × fewness, which is
1 / √(clicks per class).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from napari_mmnn._features.multiscale import LEARNED, Smoothing

Pair = tuple[float, float]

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
    "raw": {0: 0.02},
    "smooth": {0: -0.21, 2: -0.26, 4: -0.3},
    "share": {0: -0.0, 2: -0.11, 4: -0.17},
    "contrast": {2: -0.1, 4: -0.07},
    "band": {4: 0.07},
    "anisotropy": {1: 0.07, 2: 0.07},
    "valley": {1: -0.35, 2: -0.25},
    "grain": {2: -0.47, 4: -0.48},
    "edges": {1: -0.53},
    "closing": {1: 0.13, 2: 0.17, 3: 0.0, 4: 0.07},
    "dark": {1: 0.02, 2: 0.27, 4: 0.52},
    "rank": {2: 0.12, 4: 0.28},
    "pits": {4: 0.38},
    "above": {2: 0.26, 4: 0.52},
    "ringed": {3: 0.55},
}
# The weight of each statistic in a feature's log gain; see `gains.statistics`.
POWERS: Mapping[str, Pair] = {
    "separation": (-0.01, -0.43),
    "unrest": (-0.68, 0.04),
    "variety": (0.05, -0.24),
    "spread": (-0.25, 0.09),
    "rarity": (-0.56, -0.3),
    "tail": (0.38, 0.99),
    "agreement": (0.02, 0.27),
    "pairs": (0.55, 0.12),
}


@dataclass(frozen=True)
class Tuning:
    filters: Mapping[str, Mapping[int, float]] = field(default_factory=lambda: FILTERS)
    powers: Mapping[str, Pair] = field(default_factory=lambda: POWERS)
    learned_prior: float = -0.5  # the log gain of an ONNX network's maps
    log_ridge: Pair = (-3.6, -1.25)
    # For the background, a class's log share and its lead; each plain, by fewness, and with more
    # than one class of object.
    bias: tuple[tuple[float, float, float], ...] = (
        (0.142, -0.034, -0.123),
        (0.082, -0.049, 0.087),
        (-0.384, -0.806, 0.234),
    )
    log_sharpness: tuple[float, float, float] = (2.2, -0.6, -0.5)  # plain, by fewness, by conflict
    dropped: float = 0.1  # the share of the gains that is not worth its time
    # Between these two mean doubts, clicks turn from typical pixels into corrections.
    conflict: Pair = (0.12, 0.35)
    levelling: float = 0.4  # how far corrections even out the gains
    local_strength: Pair = (0.05, 0.5)  # for typical pixels, and for corrections
    reach: float = 250
    scale_luck: float = 1.0
    smoothing: Smoothing = ((1, 1e6), (2, 8), (4, 4), (8, 2), (16, 1))
    jitter: float = 0.4  # noise while training on a gold standard, in standard deviations
    variation: float = 0.7  # and changes of exposure, in units of those between the images

    def prior(self, name: str, level: int) -> float:
        return self.learned_prior if name == LEARNED else self.filters[TWINS.get(name, name)][level]

    def steepness_of(self, name: str) -> float:
        """Per standard deviation. A class can lie far out in brightness, so that is kept flat."""
        return 0.25 if name in BRIGHTNESSES else 0.45

    def steepness(self) -> dict[tuple[str, int], float]:
        names = [*self.filters, *(twin for twin, name in TWINS.items() if name in self.filters)]
        return {
            (name, at): self.steepness_of(name)
            for name in names
            for at in self.filters[TWINS.get(name, name)]
        }


TUNING = Tuning()
