"""The record of an optimiser's run, and how its progress is reported."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from napari_mmnn._image.tiles import Progress


class Trajectory(NamedTuple):
    """The steps from one start.

    `weights` is (steps, trained weights): those of the trained layers in order, row by row, less
    the masked ones. `accuracy` is balanced accuracy on the training sample at the best threshold.
    """

    weights: np.ndarray
    objective: np.ndarray
    accuracy: np.ndarray


@dataclass
class Monitor:
    """Collects trajectories. Either callback may raise `Cancelled`."""

    progress: Progress | None = None
    on_accuracy: Callable[[int, float], None] | None = None
    runs: list[list[tuple[np.ndarray, float, float]]] = field(default_factory=list)

    def start(self) -> None:
        self.runs.append([])

    def record(self, weights: np.ndarray, objective: float, accuracy: float) -> None:
        self.runs[-1].append((weights.copy(), objective, accuracy))
        if self.on_accuracy:
            self.on_accuracy(len(self.runs) - 1, accuracy)

    def advance(self, done: int, total: int) -> None:
        if self.progress:
            self.progress(done, total)

    def trajectories(self) -> list[Trajectory]:
        return [Trajectory(*map(np.array, zip(*run, strict=True))) for run in self.runs if run]
