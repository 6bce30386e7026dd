"""The constants of the `auto` preset. benchmarks/tune_auto.py finds them.

A pair (a, b) stands for a + b / (clicks per class): few clicks call for other values than many.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

Pair = tuple[float, float]

# Filter: (steepness per standard deviation, {level: gain before any click is seen})
FILTERS: Mapping[str, tuple[float, Mapping[int, float]]] = {
    "raw": (0.25, {0: 0.65}),
    "smooth": (0.15, {0: 1.4, 1: 1.0, 2: 1.3, 3: 1.1, 4: 2.5}),
    "share": (0.42, {0: 5.2, 1: 2.5, 2: 2.1}),
    "contrast": (0.56, {2: 1.0, 3: 1.1, 4: 3.5}),
    "anisotropy": (0.67, {0: 1.5, 1: 0.86, 2: 0.83}),
    "valley": (0.49, {0: 0.76, 1: 0.62, 2: 0.87}),
    "ridge": (0.49, {0: 0.76, 1: 0.62, 2: 0.87}),
    "grain": (0.25, {2: 0.69, 3: 0.66, 4: 1.8}),
    "edges": (0.33, {1: 1.4, 2: 1.3}),
    "rank": (1.06, {2: 0.71, 3: 0.56, 4: 1.3}),
    "closing": (0.25, {2: 1.3, 3: 0.71, 4: 1.1}),
    "opening": (0.25, {2: 1.3, 3: 0.71, 4: 1.1}),
}


@dataclass(frozen=True)
class Tuning:
    filters: Mapping[str, tuple[float, Mapping[int, float]]] = field(
        default_factory=lambda: FILTERS
    )
    # Exponents of the statistics in a feature's gain; see auto_gains.
    separation: Pair = (0.83, 0.23)
    scatter: Pair = (-1.37, -0.48)
    spread: Pair = (-0.7, -0.82)
    variety: Pair = (0.65, -0.24)
    rarity: Pair = (-0.29, -1.01)
    # What the scatter is made of: the variance within discs, and between a class's clicks.
    within_discs: float = 19.0
    between_clicks: float = 2.0
    strictness: int = 2
    log_ridge: Pair = (-1.95, -0.79)
    background_bias: Pair = (0.02, -0.11)
    # Added to the bias with more than one class of object.
    many_class_bias: float = 0.09
    crowding: float = 0.0
    smoothing: int = 1
    honour_clicks: bool = True

    def steepness(self) -> dict[tuple[str, int], float]:
        return {(name, at): s for name, (s, gains) in self.filters.items() for at in gains}


def at_clicks(pair: Pair, clicks_per_class: float) -> float:
    return pair[0] + pair[1] / clicks_per_class


TUNING = Tuning()
