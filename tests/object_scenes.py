"""Synthetic labels with known objects, and ways to find objects in them with no training."""

from functools import cache

import numpy as np
from scenes import spots_example
from scipy import ndimage as ndi

from napari_mmnn import fit
from napari_mmnn._image.view import as_image
from napari_mmnn._model.objects import find


@cache
def any_spec():
    return fit(spots_example()).spec


def found_in(labels, axes="YX", spacing=None, image=None, **options):
    image = as_image(labels * 100 if image is None else image, axes, spacing)
    return find(any_spec(), image, labels, **options)


def discs(centres, radius=8, shape=(64, 96)):
    """An id for each; a pixel in two goes to the nearer."""
    offsets = np.indices(shape)[None] - np.reshape(centres, (-1, len(shape), *[1] * len(shape)))
    distances = np.linalg.norm(offsets, axis=1) / np.reshape(radius, (-1, *[1] * len(shape)))
    return np.where(distances.min(axis=0) < 1, distances.argmin(axis=0) + 1, 0)


def blobs(shape, seed, classes=2, sigma=2):
    """Winding shapes with holes and islands, which cross any tiles many times."""
    noise = np.random.default_rng(seed).normal(size=(classes + 1, *shape))
    return np.argmax([ndi.gaussian_filter(one, sigma) for one in noise], axis=0).astype(np.uint8)
