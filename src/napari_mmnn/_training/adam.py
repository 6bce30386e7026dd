"""Adam (Kingma and Ba), as an ascent."""

import numpy as np


class Adam:
    def __init__(self) -> None:
        self._mean: np.ndarray | float = 0.0
        self._square: np.ndarray | float = 0.0
        self._steps = 0

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The next step, for a rate of 1."""
        self._steps += 1
        self._mean = 0.9 * self._mean + 0.1 * gradient
        self._square = 0.99 * self._square + 0.01 * gradient**2
        mean = self._mean / (1 - 0.9**self._steps)
        return np.asarray(mean / (np.sqrt(self._square / (1 - 0.99**self._steps)) + 1e-12))
