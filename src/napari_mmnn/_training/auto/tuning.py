"""The constants of the `auto` preset; docs/benchmarks.md says how they were found.

A pair (a, b) stands for a + b / (clicks per class): few clicks call for other values than many.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from napari_mmnn._features.multiscale import Smoothing

Pair = tuple[float, float]

# Filter: (steepness per standard deviation, {level: gain before any click is seen})
FILTERS: Mapping[str, tuple[float, Mapping[int, float]]] = {
    "raw": (0.53, {0: 0.84}),
    "smooth": (0.2, {0: 1.39, 2: 2.38, 4: 1.4}),
    "share": (0.47, {0: 2.14, 2: 1.03, 4: 1.07}),
    "contrast": (0.54, {2: 0.8, 4: 1.93}),
    "anisotropy": (0.43, {0: 0.86, 1: 0.8, 2: 0.58}),
    "valley": (0.43, {0: 0.68, 1: 0.91, 2: 0.82}),
    "ridge": (0.43, {0: 0.68, 1: 0.91, 2: 0.82}),
    "grain": (0.37, {2: 0.93, 4: 1.82}),
    "edges": (0.44, {1: 1.29, 3: 0.49, 4: 0.45}),
    "rank": (0.57, {2: 0.69, 4: 0.84}),
    "closing": (0.2, {2: 2.73, 3: 1.88, 4: 2.35}),
    "opening": (0.2, {2: 2.73, 3: 1.88, 4: 2.35}),
}


@dataclass(frozen=True)
class Tuning:
    filters: Mapping[str, tuple[float, Mapping[int, float]]] = field(
        default_factory=lambda: FILTERS
    )
    # Exponents of the statistics in a feature's gain; see auto_gains.
    separation: Pair = (0.87, -0.01)
    scatter: Pair = (-2.05, 0.25)
    spread: Pair = (-2.17, -0.85)
    variety: Pair = (0.35, -0.67)
    rarity: Pair = (-0.6, -0.32)
    # What the scatter is made of: the variance within discs, and between a class's clicks.
    within_discs: float = 9.84
    between_clicks: float = 0.37
    strictness: int = 2
    log_ridge: Pair = (-2.5, 0.5)
    background_bias: Pair = (-0.08, 0.08)
    # Added to the bias with more than one class of object.
    many_class_bias: float = 0.07
    crowding: float = -0.23
    smoothing: Smoothing = ((1, 1e6), (2, 8), (4, 2), (8, 1))
    honour_clicks: bool = True
    jitter: float = 0.4  # noise while training on a gold standard, in standard deviations
    variation: float = 1.5  # and changes of exposure, in units of those between the images

    def steepness(self) -> dict[tuple[str, int], float]:
        return {(name, at): s for name, (s, gains) in self.filters.items() for at in gains}


def at_clicks(pair: Pair, clicks_per_class: float) -> float:
    return pair[0] + pair[1] / clicks_per_class


TUNING = Tuning()
