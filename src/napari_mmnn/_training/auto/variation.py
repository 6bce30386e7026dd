"""Varying exposure, colour and sharpness in training, by what they vary between the images.

Tomorrow's images will differ as today's do. Where today's are alike, or there is only one,
nothing is varied, so that classes which differ only in brightness stay apart.
"""

from typing import NamedTuple

import numpy as np

from napari_mmnn._features.multiscale import LEARNED, Multiscale
from napari_mmnn._training.auto.tuning import BRIGHTNESSES
from napari_mmnn._training.gold import Pixels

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
    means = recipe.unsquash(x) @ ((owner.reshape(-1, 1) == kept) / sizes[kept])

    def log_ratios(name: str, lift: np.ndarray | float) -> np.ndarray:
        """(channels, cells): against the same class in the other images."""
        own = _named(recipe, name) & (_owners(recipe) == np.arange(len(recipe.channels))[:, None])
        having = own.any(axis=1)
        logs = np.log(np.maximum(own[having] @ means / own[having].sum(1, keepdims=True), 0) + lift)
        return logs - logs @ (kin / kin.sum(axis=0))

    brightness = log_ratios("smooth", _floors(recipe) + 0.03)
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
        np.exp(spread * rng.standard_normal((rows, x.shape[1]), np.float32))
        for spread, rows in zip(spreads, (1, len(recipe.channels), 1), strict=True)
    )
    return exposed(recipe, x, exposure * colour, detail)


def exposed(
    recipe: Multiscale, x: np.ndarray, gains: np.ndarray, detail: np.ndarray | float = 1
) -> np.ndarray:
    """`x` with the channels multiplied by (channels, n) `gains`. Shares are approximate."""
    values, owners = recipe.unsquash(x), _owners(recipe)
    levels, shares = _named(recipe, *BRIGHTNESSES), _named(recipe, "share")
    rest, floors = (
        ~(levels | shares | _named(recipe, "rank", LEARNED)),
        _floors(recipe)[owners[levels]],
    )
    values[levels] = (values[levels] + floors) * gains[owners[levels]] - floors
    values[shares] *= (gains / gains.mean(axis=0))[owners[shares]]
    values[rest] *= (gains * detail)[owners[rest]]
    return recipe.squash(values)


def _owners(recipe: Multiscale) -> np.ndarray:
    """Each feature's place among the recipe's channels."""
    return np.array([recipe.channels.index(channel) for channel, _, _ in recipe.rows])


def _named(recipe: Multiscale, *names: str) -> np.ndarray:
    return np.array([name in names for _, name, _ in recipe.rows])


def _floors(recipe: Multiscale) -> np.ndarray:
    """(channels, 1): how far below a filter's zero true black lies."""
    floors = np.clip(recipe.intensity.low / recipe.intensity.span, 0, _HIGHEST_FLOOR)
    return floors[list(recipe.channels), None].astype(np.float32)
