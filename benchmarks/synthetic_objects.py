"""Synthetic images of objects that are hard to count, each with its exact outlines.

Every function of `KINDS` takes a seed and returns an 8-bit image and an id for each object.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage as ndi
from scipy.spatial import KDTree
from skimage.segmentation import find_boundaries, relabel_sequential

SIZE = 320
Scene = tuple[np.ndarray, np.ndarray]


def _noise(rng: np.random.Generator, sigma: float | tuple[float, float]) -> np.ndarray:
    field = ndi.gaussian_filter(rng.normal(size=(SIZE, SIZE)), sigma)
    return field / field.std()


def _photographed(
    rng: np.random.Generator, brightness: np.ndarray, blur: float, noise: float
) -> np.ndarray:
    """Blurred, unevenly lit, with the camera's noise, in 8 bits."""
    light = 1 + 0.04 * _noise(rng, 50)
    image = ndi.gaussian_filter(brightness, blur) * light + rng.normal(0, noise, light.shape)
    return np.clip(np.rint(255 * image), 0, 255).astype(np.uint8)


def _shape(rng: np.random.Generator, radius: float, aspect: float, rod: bool) -> np.ndarray:
    """A square mask of a capsule, or of an ellipse with a wavy outline, at a random angle."""
    reach = int(1.25 * radius * aspect) + 1
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    angle = rng.uniform(0, np.pi)
    along = y * np.sin(angle) + x * np.cos(angle)
    across = y * np.cos(angle) - x * np.sin(angle)
    if rod:
        return np.hypot(np.maximum(np.abs(along) - radius * (aspect - 1), 0), across) < radius
    waves = 1 + rng.uniform(0, 0.12) * (aspect > 1) * np.sin(3 * np.arctan2(y, x) + 7 * angle)
    return np.hypot(along / aspect, across) < radius * waves


def _scattered(
    rng: np.random.Generator,
    radii: np.ndarray,
    aspects: tuple[float, float],
    overlap: float,
    room: np.ndarray | None = None,
    rod: bool = False,
) -> np.ndarray:
    """Ids of shapes centred in `room`. Earlier ones hide up to the share `overlap` of each."""
    margin = int(1.25 * radii.max() * aspects[1]) + 2
    ids = np.zeros((SIZE + 2 * margin,) * 2, int)
    places = np.argwhere(np.ones((SIZE, SIZE)) if room is None else room) + margin
    for number, radius in enumerate(radii, 1):
        mask = _shape(rng, radius, rng.uniform(*aspects), rod)
        for y, x in places[rng.integers(len(places), size=12)] - len(mask) // 2:
            under = ids[y : y + len(mask), x : x + len(mask)]
            if (under[mask] > 0).mean() <= overlap:
                under[mask & (under == 0)] = number
                break
    ids = ids[margin:-margin, margin:-margin]
    ids[np.bincount(ids.ravel())[ids] < 12] = 0
    return relabel_sequential(ids)[0]


def _shades(rng: np.random.Generator, ids: np.ndarray, spread: float) -> np.ndarray:
    """A log-normal factor for each object, and 0 in the background."""
    return np.append(0, rng.lognormal(0, spread, ids.max()))[ids]


def _depth(ids: np.ndarray) -> np.ndarray:
    """From near 0 at each object's outline to 1 in its middle."""
    depth = ndi.distance_transform_edt(~find_boundaries(ids, mode="inner") & (ids > 0)) + 0.5
    deepest = np.zeros(ids.max() + 1)
    np.maximum.at(deepest, ids.ravel(), depth.ravel())
    return (ids > 0) * depth / deepest[ids]


def bacteria(seed: int) -> Scene:
    """Crowded dark rods in colonies, with the halo of phase contrast."""
    rng = np.random.default_rng([1, seed])
    radii = rng.uniform(3, 5.5) * rng.lognormal(0, 0.06, 500)
    ids = _scattered(rng, radii, (2.2, 5), 0.12, _noise(rng, 35) > 0.3, rod=True)
    body = _shades(rng, ids, 0.08) * _depth(ids) ** rng.uniform(0.15, 0.4)
    brightness = 0.6 - 0.4 * body + 0.2 * ndi.gaussian_filter(body, 6)
    return _photographed(rng, brightness, 1.1, 0.02), ids


def look_alikes(seed: int) -> Scene:
    """Sparse dark nuclei in fibrous tissue, among dark specks, streaks and paler blobs."""
    rng = np.random.default_rng([2, seed])
    radius = rng.uniform(4, 7)
    ids = _scattered(rng, radius * rng.lognormal(0, 0.13, 36), (1, 1.4), 0.05)
    specks = _scattered(rng, radius * rng.uniform(0.25, 0.5, 50), (1, 2), 0) > 0
    streaks = _scattered(rng, radius * rng.uniform(0.25, 0.4, 18), (5, 10), 0) > 0
    blobs = _scattered(rng, radius * rng.uniform(0.8, 2, 16), (1, 2), 0) > 0
    others = np.maximum(0.8 * (specks | streaks), 0.55 * ndi.gaussian_filter(blobs * 1.0, 3))
    stain = np.where(ids > 0, _shades(rng, ids, 0.14), others)
    stain += 0.11 * _noise(rng, (1.5, 5)) + 0.07 * _noise(rng, 1)
    return _photographed(rng, 0.75 - 0.45 * stain, 0.8, 0.015), ids


def agglomerates(seed: int) -> Scene:
    """Heaps of round particles that hide each other, with bright rims as in an SEM."""
    rng = np.random.default_rng([3, seed])
    radii = rng.uniform(7, 13) * rng.lognormal(0, 0.2, 260)
    ids = _scattered(rng, radii, (1, 1), 0.35, _noise(rng, 22) > 0.45)
    body = _shades(rng, ids, 0.13) * (1 + rng.choice([-0.35, 0.35]) * (1 - _depth(ids)) ** 2)
    return _photographed(rng, 0.12 + 0.45 * body + 0.02 * _noise(rng, 2), 1, 0.035), ids


def glands(seed: int) -> Scene:
    """Large, with a dark wall and a pale lumen, in stroma with dark nuclei of its own."""
    rng = np.random.default_rng([4, seed])
    ids = _scattered(rng, rng.uniform(22, 30) * rng.lognormal(0, 0.25, 13), (1.05, 1.9), 0.03)
    depth = _depth(ids)
    nuclei = _noise(rng, 1.6) > np.where(ids > 0, np.where(depth < 0.25, -0.3, 2.5), 1.2)
    tissue = np.where(ids > 0, np.where(depth > 0.7, 0.9, 0.72), 0.6 + 0.05 * _noise(rng, (1, 4)))
    return _photographed(rng, np.where(nuclei, 0.3, tissue), 0.8, 0.02), ids


def mixed_sizes(seed: int) -> Scene:
    """Grains whose radii differ tenfold, with a shadow along their outlines."""
    rng = np.random.default_rng([5, seed])
    radii = np.sort(np.clip(rng.lognormal(np.log(8), 0.65, 110), 3, 45))[::-1]
    ids = _scattered(rng, radii, (1.05, 1.6), 0.1)
    body = _shades(rng, ids, 0.18) * _depth(ids) ** 0.15 * (1 + 0.08 * _noise(rng, 2.5))
    return _photographed(rng, 0.25 + 0.35 * body + 0.03 * _noise(rng, 1.5), 0.8, 0.02), ids


def nuclei(seed: int) -> Scene:
    """Fluorescent, clumped, of uneven brightness and with dark nucleoli, over a haze."""
    rng = np.random.default_rng([6, seed])
    radius = rng.uniform(6, 15)
    radii = radius * rng.lognormal(0, 0.15, int(7000 / radius**2))
    ids = _scattered(rng, radii, (1.05, 1.7), 0.12, _noise(rng, 25) > -0.2)
    chromatin = (1 + 0.14 * _noise(rng, 1.5)) * np.where(_noise(rng, radius / 4) > 1.6, 0.5, 1)
    body = _shades(rng, ids, 0.35) * _depth(ids) ** 0.2 * chromatin
    brightness = 0.05 + 0.3 * body + 0.12 * ndi.gaussian_filter(body, radius)
    return _photographed(rng, brightness, 1.2, 0.02), ids


def epithelium(seed: int) -> Scene:
    """Cells that tile the image, between membranes that are in places faint."""
    rng = np.random.default_rng([7, seed])
    middles = rng.uniform(0, SIZE, (rng.integers(50, 160), 2))
    pixels = np.stack([axis + 2 * _noise(rng, 10) for axis in np.indices((SIZE, SIZE))], axis=-1)
    ids = KDTree(middles).query(pixels)[1] + 1
    walls = find_boundaries(ids)
    stain = walls * np.exp(0.5 * _noise(rng, 8)) + 0.6 * (_noise(rng, 1.5) > 2.4)
    return _photographed(rng, 0.15 + 0.4 * stain, 1, 0.04), ids * ~walls


def yeast(seed: int) -> Scene:
    """Clusters of cells in bright field: a dark wall, and an inside much like the background."""
    rng = np.random.default_rng([8, seed])
    radii = rng.uniform(9, 15) * rng.lognormal(0, 0.22, 110)
    ids = _scattered(rng, radii, (1.02, 1.3), 0.06, _noise(rng, 30) > 0.4)
    walls = ndi.gaussian_filter(find_boundaries(ids) * 1.0, 0.8)
    inside = (ids > 0) * (0.03 + 0.025 * _noise(rng, 2))
    brightness = 0.5 + inside - 0.3 * walls + 0.25 * ndi.gaussian_filter(walls, 3)
    return _photographed(rng, brightness, 0.7, 0.02), ids


KINDS: tuple[Callable[[int], Scene], ...] = (
    bacteria,
    look_alikes,
    agglomerates,
    glands,
    mixed_sizes,
    nuclei,
    epithelium,
    yeast,
)
