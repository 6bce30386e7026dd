"""Varying exposure, colour and sharpness in training, by what they vary between the images.

Tomorrow's images will differ as today's do. Where today's are alike, or there is only one,
nothing is varied, so that classes which differ only in brightness stay apart.
"""

from typing import NamedTuple

import numpy as np

from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._training.gold import Pixels

_LEVELS = ("raw", "smooth", "closing", "opening")
_LEAST_PIXELS = 20
# The rest of a bright floor is taken for the camera's offset, which no exposure changes.
_HIGHEST_FLOOR = 0.5


class Variation(NamedTuple):
    """Standard deviations of log factors: on all channels, on each, and on fine detail alone."""

    exposure: float
    colour: float
    detail: float


_MOST = Variation(0.3, 0.06, 0.3)


def variation(recipe: Multiscale, x: np.ndarray, pixels: Pixels, margin: float) -> Variation:
    """`margin` times how much a class differs from image to image; `x` is (features, pixels)."""
    cells, owner, sizes = np.unique(
        np.column_stack([pixels.classes, pixels.examples]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    kept = np.flatnonzero(sizes >= _LEAST_PIXELS)
    kin = cells[kept, 0] == cells[kept, :1]
    freedom = len(kept) - len(set(cells[kept, 0]))
    if not freedom:
        return Variation(0, 0, 0)
    means = _values(recipe, x) @ ((owner.reshape(-1, 1) == kept) / sizes[kept])

    def log_ratios(name: str, lift: np.ndarray | float) -> np.ndarray:
        """(channels, cells): against the same class in the other images."""
        own = means[:, _named(recipe, name)]
        logs = np.log(np.maximum(own.sum(axis=1) / max(own.shape[1], 1), 0) + lift)
        return logs - logs @ (kin / kin.sum(axis=0))

    brightness = log_ratios("smooth", _floors(recipe)[:, 0] + 0.03)
    exposure = brightness.mean(axis=0, keepdims=True)
    detail = log_ratios("grain", 1e-3).mean(axis=0, keepdims=True) - exposure
    spreads = [
        np.sqrt((part**2).mean(axis=0).sum() / freedom)
        for part in (exposure, brightness - exposure, detail)
    ]
    return Variation(*np.minimum(margin * np.array(spreads), _MOST).tolist())


def varied(
    recipe: Multiscale, x: np.ndarray, spreads: Variation, rng: np.random.Generator
) -> np.ndarray:
    """(features, n) with each pixel as if from an image of its own."""
    if not any(spreads):
        return x
    exposure, colour, detail = (
        np.exp(spread * rng.standard_normal((rows, 1, x.shape[1]), np.float32))
        for spread, rows in zip(spreads, (1, len(recipe.channels), 1), strict=True)
    )
    return exposed(recipe, x, exposure * colour, detail)


def exposed(
    recipe: Multiscale, x: np.ndarray, gains: np.ndarray, detail: np.ndarray | float = 1
) -> np.ndarray:
    """`x` with the channels multiplied by (channels, 1, n) `gains`. Shares are approximate."""
    values, floors = _values(recipe, x), _floors(recipe)
    levels, shares = _named(recipe, *_LEVELS), _named(recipe, "share")
    values[:, levels] = (values[:, levels] + floors) * gains - floors
    values[:, shares] *= gains / gains.mean(axis=0)
    values[:, ~(levels | shares | _named(recipe, "rank"))] *= gains * detail
    return recipe.squash(values.reshape(x.shape))


def _values(recipe: Multiscale, x: np.ndarray) -> np.ndarray:
    """(channels, filters, n), as before they were squashed."""
    return recipe.unsquash(x).reshape(len(recipe.channels), len(recipe.filters), -1)


def _named(recipe: Multiscale, *names: str) -> np.ndarray:
    return np.array([name in names for name, _ in recipe.filters])


def _floors(recipe: Multiscale) -> np.ndarray:
    """(channels, 1, 1): how far below a filter's zero true black lies."""
    floors = np.clip(recipe.intensity.low / recipe.intensity.span, 0, _HIGHEST_FLOOR)
    return floors[list(recipe.channels), None, None].astype(np.float32)
