"""Small synthetic images whose right answer is plain."""

from functools import cache

import numpy as np

from napari_mmnn import Example
from napari_mmnn._samples import beans_and_washers

POINTS, CLASSES = np.array([[20, 20], [50, 12]]), np.array([1, 0])


def spots(seed=0, shape=(64, 96)):
    """Two bright discs, at (20, 20) and (40, 70), on a dark and noisy ground; and their mask."""
    y, x = np.indices(shape)
    mask = (np.hypot(y - 20, x - 20) < 11) | (np.hypot(y - 40, x - 70) < 13)
    noise = np.random.default_rng(seed).normal(0, 5, shape)
    return np.clip(50 + 120 * mask + noise, 0, 255).astype(np.uint8), mask.astype(np.uint8)


def spots_example(**more):
    return Example(spots()[0], POINTS, CLASSES, **more)


@cache
def beans(seed=0, size=192):
    return beans_and_washers(seed, size)


def bean_example(counts, gold=None, scene=None):
    """`counts` maps (the scene's class, the class to give) to a number of points."""
    scene = scene or beans()
    points = np.vstack([scene.spots[kind][:count] for (kind, _), count in counts.items()])
    classes = np.repeat([given for _, given in counts], list(counts.values()))
    return Example(scene.image, points, classes, gold=gold)
