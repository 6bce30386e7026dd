"""A synthetic image with its exact mask."""

import numpy as np
from scipy import ndimage as ndi

SIZE = 320
Pair = tuple[np.ndarray, np.ndarray]


def _noise(rng: np.random.Generator, sigma: float | np.ndarray) -> np.ndarray:
    field = ndi.gaussian_filter(rng.normal(size=(SIZE, SIZE)), sigma)
    return field / field.std()


def _bytes(image: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(255 * image), 0, 255).astype(np.uint8)


def dim_fluorescence(seed: int) -> Pair:
    """Filaments or small blobs of varied brightness, on uneven haze, with shot noise."""
    rng = np.random.default_rng(seed)
    field = _noise(rng, 12 if seed % 2 else rng.uniform(2.5, 5))
    mask = np.abs(field) < 2 * np.hypot(*np.gradient(field)) if seed % 2 else field > 1.5
    signal = ndi.gaussian_filter(mask * np.exp(0.35 * _noise(rng, 20)), 1)
    photons = 14 * signal + 9 * np.exp(0.45 * _noise(rng, 35))
    return _bytes(rng.poisson(photons) / 90), mask * 1
