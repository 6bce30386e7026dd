"""Synthetic images of discs whose middles are known, and simulated answers to a count check."""

from functools import cache

import numpy as np
from object_scenes import picture, scattered
from scipy import ndimage as ndi

from napari_mmnn import Example, fit


def disc_ids(middles, shape, radius=4):
    """An id for the disc, or ball, around each of the whole-numbered `middles`."""
    seeds = np.zeros(shape, np.uint16)
    seeds[tuple(middles.T)] = np.arange(1, len(middles) + 1)
    distance, nearest = ndi.distance_transform_edt(seeds == 0, return_indices=True)
    return np.where(distance <= radius, seeds[tuple(nearest)], 0)


@cache
def field(seed=0, count=40, shape=(128, 160)):
    """An image of separate discs, and their (n, 2) middles."""
    middles = scattered(seed, shape, 13, count).round().astype(int)
    return picture(disc_ids(middles, shape) > 0, seed), middles


@cache
def disc_counter():
    """A model that finds every disc of a `field`."""
    image, middles = field()
    return fit(Example(image, [middles[0], (0, 0)], [1, 0])).with_objects(min_size=10)


def grid_of_middles(shape, step, seed=0):
    """One in each cell of a grid, displaced at random."""
    corners = np.argwhere(np.ones(np.floor_divide(shape, step))) * step
    return corners + np.random.default_rng(seed).integers(3, step - 3, corners.shape)


def within(middles, box):
    starts = [span.start for span in box]
    stops = [span.stop for span in box]
    return middles[((middles >= starts) & (middles < stops)).all(axis=1)]
