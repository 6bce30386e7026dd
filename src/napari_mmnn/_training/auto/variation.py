"""Data augmentation: random changes of exposure, colour and sharpness, applied to the features.

Their size is measured between the training images, since later images will differ in the same
way. With one image, or with images that are alike, nothing is changed. Classes that differ only
in brightness then stay apart.
"""

from typing import NamedTuple

import numpy as np

from napari_mmnn._features.multiscale import LEARNED, Multiscale
from napari_mmnn._training.auto.tuning import INTENSITY_FILTERS
from napari_mmnn._training.gold import Pixels

_FEWEST_PIXELS = 20  # of a class in an image, for their mean to count
# In units of a channel's range. Any more of a bright background is taken for the camera's
# offset, which no exposure changes.
_HIGHEST_BLACK_LEVEL = 0.5
# Added before a logarithm, so that noise in a dark or a smooth class is no large ratio.
_INTENSITY_FLOOR = 0.03
_DETAIL_FLOOR = 1e-3


class Variation(NamedTuple):
    """Standard deviations of log factors: on all channels, on each, and on fine detail alone."""

    exposure: float
    colour: float
    detail: float


# Beyond these, the images differ in their content more probably than in their acquisition.
_LARGEST = Variation(exposure=0.3, colour=0.06, detail=0.3)


def variation(recipe: Multiscale, features: np.ndarray, pixels: Pixels, factor: float) -> Variation:
    """`factor` times the pooled standard deviation of a class's log mean between the images.

    `features` is (features, pixels). A group is the pixels of one class in one image.
    """
    groups, group_index, sizes = np.unique(
        np.column_stack([pixels.classes, pixels.examples]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    kept = np.flatnonzero(sizes >= _FEWEST_PIXELS)
    group_classes = groups[kept, 0]
    degrees_of_freedom = len(kept) - len(set(group_classes))
    if not degrees_of_freedom:
        return Variation(0, 0, 0)
    same_class = group_classes == group_classes[:, None]
    group_means = recipe.unsquash(features) @ ((group_index.reshape(-1, 1) == kept) / sizes[kept])
    in_channel = _channel_indices(recipe) == np.arange(len(recipe.channels))[:, None]

    def log_ratios(name: str, floor: np.ndarray | float) -> np.ndarray:
        """(channels that have the filter, groups): against the class's mean over the images."""
        rows = _is_filter(recipe, name) & in_channel
        rows = rows[rows.any(axis=1)]
        logs = np.log(np.maximum(rows @ group_means / rows.sum(axis=1, keepdims=True), 0) + floor)
        return logs - logs @ (same_class / same_class.sum(axis=0))

    brightness = log_ratios("smooth", _black_levels(recipe) + _INTENSITY_FLOOR)
    exposure = brightness.mean(axis=0, keepdims=True)
    colour = brightness - exposure
    detail = log_ratios("grain", _DETAIL_FLOOR).mean(axis=0, keepdims=True) - exposure
    deviations = [
        np.sqrt((ratios**2).mean(axis=0).sum() / degrees_of_freedom)
        for ratios in (exposure, colour, detail)
    ]
    return Variation(*np.minimum(factor * np.array(deviations), _LARGEST).tolist())


def varied(
    recipe: Multiscale, features: np.ndarray, spreads: Variation, rng: np.random.Generator
) -> np.ndarray:
    """(features, n), with each pixel as if it came from another image."""
    if not any(spreads):
        return features

    def random_factors(spread: float, rows: int) -> np.ndarray:
        return np.exp(spread * rng.standard_normal((rows, features.shape[1]), np.float32))

    exposure = random_factors(spreads.exposure, 1)
    colour = random_factors(spreads.colour, len(recipe.channels))
    detail = random_factors(spreads.detail, 1)
    return exposed(recipe, features, exposure * colour, detail)


def exposed(
    recipe: Multiscale, features: np.ndarray, gains: np.ndarray, detail: np.ndarray | float = 1
) -> np.ndarray:
    """The (features, n) of pixels whose channels were multiplied by (channels, n) `gains`.

    Intensities scale about true black, and differences scale by `detail` too. A channel's share
    is approximated. Ranks and a pretrained network's maps stay as they are.
    """
    values = recipe.unsquash(features)
    channels = _channel_indices(recipe)
    is_intensity = _is_filter(recipe, *INTENSITY_FILTERS)
    is_share = _is_filter(recipe, "share")
    is_difference = ~(is_intensity | is_share | _is_filter(recipe, "rank", LEARNED))
    black = _black_levels(recipe)[channels[is_intensity]]
    values[is_intensity] = (values[is_intensity] + black) * gains[channels[is_intensity]] - black
    values[is_share] *= (gains / gains.mean(axis=0))[channels[is_share]]
    values[is_difference] *= (gains * detail)[channels[is_difference]]
    return recipe.squash(values)


def _channel_indices(recipe: Multiscale) -> np.ndarray:
    """(features,) each feature's channel, as an index into the recipe's channels."""
    return np.array([recipe.channels.index(channel) for channel, _, _ in recipe.rows])


def _is_filter(recipe: Multiscale, *names: str) -> np.ndarray:
    return np.array([name in names for _, name, _ in recipe.rows])


def _black_levels(recipe: Multiscale) -> np.ndarray:
    """(channels, 1): how far true black lies below the filters' zero."""
    levels = np.clip(recipe.intensity.low / recipe.intensity.span, 0, _HIGHEST_BLACK_LEVEL)
    return levels[list(recipe.channels), None].astype(np.float32)
