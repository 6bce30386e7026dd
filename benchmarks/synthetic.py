"""Synthetic images of kinds that the real sets lack, each with its exact mask."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._samples import beans_and_washers

SIZE = 320
Pair = tuple[np.ndarray, np.ndarray]


def _noise(rng: np.random.Generator, sigma: float | np.ndarray) -> np.ndarray:
    field = ndi.gaussian_filter(rng.normal(size=(SIZE, SIZE)), sigma)
    return field / field.std()


def _bytes(image: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(255 * image), 0, 255).astype(np.uint8)


def tissue(seed: int) -> Pair:
    """Regions that differ in the density and size of their nuclei, and a little in stain."""
    rng = np.random.default_rng(seed)
    count = 2 + seed % 2
    mask = np.argmax([_noise(rng, 28) for _ in range(count)], axis=0)
    density = np.zeros((SIZE, SIZE, 2))
    for k in range(count):
        nuclei = ndi.gaussian_filter(
            1.0 * (_noise(rng, rng.uniform(1, 3)) > rng.uniform(0, 1.6)), 0.8
        )
        fibres = rng.uniform(0.25, 0.5) + 0.1 * _noise(rng, rng.uniform(0.7, 4, 2))
        density[mask == k] = np.dstack([nuclei, fibres])[mask == k]
    density *= 1 + 0.12 * _noise(rng, 40)[..., None]
    stains = np.array([[0.9, 1.0, 0.4], [0.15, 1.2, 0.4]])
    return _bytes(np.exp(-density @ stains) + rng.normal(0, 0.015, (SIZE, SIZE, 3))), mask


def dim_fluorescence(seed: int) -> Pair:
    """Filaments or small blobs of varied brightness, on uneven haze, with shot noise."""
    rng = np.random.default_rng(seed)
    field = _noise(rng, 12 if seed % 2 else rng.uniform(2.5, 5))
    mask = np.abs(field) < 2 * np.hypot(*np.gradient(field)) if seed % 2 else field > 1.5
    signal = ndi.gaussian_filter(mask * np.exp(0.35 * _noise(rng, 20)), 1)
    photons = 14 * signal + 9 * np.exp(0.45 * _noise(rng, 35))
    return _bytes(rng.poisson(photons) / 90), mask * 1


def objects_on_cloth(seed: int) -> Pair:
    image, gold, _ = beans_and_washers(100 + seed, SIZE)
    return image, gold if seed % 2 else 1 * (gold == 1)


def sets(first_seed: int = 0, count: int = 6) -> Iterator[tuple[str, list[Pair]]]:
    for make in (tissue, dim_fluorescence, objects_on_cloth):
        yield f"synthetic {make.__name__}", [make(first_seed + k) for k in range(count)]
