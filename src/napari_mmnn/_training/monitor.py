"""Recording an optimiser's steps, and reporting its progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from napari_mmnn._errors import Cancelled
from napari_mmnn._image.tiles import Progress
from napari_mmnn._model.spec import Trajectory

_MOST_NUMBERS = 500_000


@dataclass
class Monitor:
    """Collects trajectories. Either callback may raise `Cancelled`."""

    progress: Progress | None = None
    on_accuracy: Callable[[int, float], None] | None = None
    runs: list[list[tuple[np.ndarray, float, float]]] = field(default_factory=list)
    interrupted: bool = False

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """A cancel or Ctrl-C ends the block, and training goes on to its result."""
        try:
            yield
        except (Cancelled, KeyboardInterrupt):
            self.interrupted = True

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
        runs = [list(zip(*run, strict=True)) for run in self.runs if run]
        fits = sum(len(step) for weights, _, _ in runs for step in weights) <= _MOST_NUMBERS
        return [
            Trajectory(
                objective=objective,
                accuracy=accuracy,
                weights=np.array(weights)[:, : None if fits else 0],
            )
            for weights, objective, accuracy in runs
        ]
