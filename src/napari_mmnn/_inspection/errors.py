"""The error map against a gold standard."""

import numpy as np

ERRORS = {
    1: ("false object", "#f26b00"),
    2: ("missed object", "#cc29cc"),
    3: ("wrong class", "#1f3bd6"),
}


def error_map(predicted: np.ndarray, gold: np.ndarray, one_class: bool) -> np.ndarray:
    """The keys of ERRORS; 0 where the result is right or nothing is annotated."""
    errors = np.zeros(gold.shape, np.uint8)
    errors[(gold == 0) & (predicted > 0)] = 1
    errors[(gold > 0) & (predicted == 0)] = 2
    if not one_class:
        errors[(gold > 0) & (predicted > 0) & (gold != predicted)] = 3
    return errors
