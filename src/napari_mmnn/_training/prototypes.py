"""Finding prototypes in a gold standard, where the user gave no clicks."""

from collections.abc import Mapping

import numpy as np

_ROUNDS = 8


def typical_pixels(
    features: np.ndarray, classes: np.ndarray, wanted: Mapping[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Columns of (features, n): for each class, those nearest to its k-means centres."""
    chosen = [np.empty(0, int)]
    for class_id, count in wanted.items():
        members = np.flatnonzero(classes == class_id)[:2000]
        if count and len(members):
            chosen.append(members[_medoids(features[:, members].T, min(count, len(members)), rng)])
    return np.concatenate(chosen)


def _medoids(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    # scipy's kmeans2 fails on repeated points, which flat regions are full of.
    points = points - points.mean(axis=0)
    norms = (points**2).sum(axis=1)[:, None]
    centres = points[rng.choice(len(points), count, replace=False)]
    for _ in range(_ROUNDS):
        distances = norms - 2 * points @ centres.T + (centres**2).sum(axis=1)
        members = (distances.argmin(axis=1) == np.arange(count)[:, None]).astype(points.dtype)
        sizes = members.sum(axis=1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres)
    return distances.argmin(axis=0)
