"""Synthetic labels with known objects, and ways to find objects in them with no training."""

from functools import cache

import numpy as np
from scenes import spots_example
from scipy import ndimage as ndi

from napari_mmnn import fit
from napari_mmnn._analysis.objects import find
from napari_mmnn._image.view import as_image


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


def picture(brightness, seed=0):
    smooth = ndi.gaussian_filter(brightness.astype(float), [0] * (brightness.ndim - 2) + [0.7] * 2)
    noise = np.random.default_rng(seed).normal(0, 5, smooth.shape)
    return np.clip(40 + 150 * smooth + noise, 0, 255).astype(np.uint8)


def scattered(seed, shape, apart, count):
    """Points that keep `apart` from each other and from the border."""
    rng, points = np.random.default_rng(seed), np.empty((0, len(shape)))
    for point in rng.uniform(0.6 * apart, np.subtract(shape, 0.6 * apart), (3000, len(shape))):
        if len(points) < count and (np.linalg.norm(points - point, axis=1) > apart).all():
            points = np.vstack([points, point])
    return points


def touching_discs(seed, radius=8):
    """Equally bright throughout, so that only their shape parts them."""
    shape = (20 * radius,) * 2
    ids = discs(scattered(seed, shape, 1.7 * radius, 45), radius, shape)
    return picture(ids > 0, seed), ids


def tissue(seed):
    """Cells that tile the image, with a bright membrane between them."""
    ids = discs(scattered(seed, (160, 160), 19, 99), 999, (160, 160))
    return picture(ndi.maximum_filter(ids, 3) != ndi.minimum_filter(ids, 3), seed), ids


def rods(seed):
    """Six times as long as wide, and bent."""
    rng, ids = np.random.default_rng(seed), np.zeros((160, 160), int)
    for _ in range(300):
        angles = rng.uniform(0, np.pi) + rng.normal(0, 0.02) * np.arange(36)
        line = rng.uniform(5, 155, 2) + np.cumsum([np.sin(angles), np.cos(angles)], axis=1).T
        if ids.max() < 16 and line.min() > 5 and line.max() < 154:
            spine = np.ones(ids.shape, bool)
            spine[tuple(line.astype(int).T)] = False
            near = ndi.distance_transform_edt(spine)
            if not ids[near < 6].any():
                ids[near < 3.5] = ids.max() + 1
    return picture(ids > 0, seed), ids


def touching_balls(seed):
    """Slices lie three pixels apart."""
    ids = discs(scattered(seed, (48, 72, 72), 15, 22), 9, (48, 72, 72))[::3]
    return picture(ids > 0, seed), ids


def clicks_on(ids, image, count=5):
    """In the middles of a few objects, and where the image is least like them."""
    depths = [ndi.distance_transform_edt(np.pad(ids == k, 1)) for k in range(1, count + 1)]
    middles = np.array([np.unravel_index(depth.argmax(), depth.shape) for depth in depths]) - 1
    unlike = np.abs(ndi.uniform_filter(image.astype(float), 2) - image[tuple(middles.T)].mean())
    others = np.random.default_rng(0).choice(np.argwhere(unlike > 0.8 * unlike.max()), 2 * count)
    return np.vstack([middles, others]), np.repeat([1, 0], [count, 2 * count])


def matched(found, truth):
    """F1 of the objects, matched where they share more than half of their union."""
    shared = np.zeros((found.max() + 1, truth.max() + 1))
    np.add.at(shared, (found, truth), 1)
    iou = shared / np.maximum(shared.sum(0) + shared.sum(1)[:, None] - shared, 1)
    return 2 * (iou[1:, 1:] > 0.5).sum() / (found.max() + truth.max())
