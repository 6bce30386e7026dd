"""Clicks that the user did not make, but that their other annotations imply."""

from copy import copy

import numpy as np

from napari_mmnn._image.view import GRID_AXES
from napari_mmnn._training.example import Example


def with_clicks(example: Example, pixels: np.ndarray, classes: np.ndarray | int) -> Example:
    """(n, 4) `pixels` come after the example's own points."""
    twin, axes = copy(example), [GRID_AXES.index(axis) for axis in example.view.label_axes]
    twin.points = np.vstack([example.points, pixels[:, axes]])
    twin.classes = np.append(example.classes, np.broadcast_to(classes, len(pixels)))
    return twin
