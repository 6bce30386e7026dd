"""How much each feature counts, judged from the clicks and the unlabelled pixels."""

import numpy as np

from napari_mmnn._features.survey import LEAST_DEVIATION, Surveyed
from napari_mmnn._training.auto.tuning import Tuning, at_clicks

_NORMAL_SPREAD = 0.25  # what is left of a variance after squashing, with no tail to cut off


def feature_gains(
    discs: np.ndarray, classes: np.ndarray, surveyed: Surveyed, tuning: Tuning
) -> np.ndarray:
    """Gains that sum to 1, from the (features, clicks, pixels) values around each click.

    A gain is the filter's prior times powers of five statistics, each relative to the feature's
    variance over the image. With one class, the image's mean stands in for a second.
    """
    recipe, sample = surveyed
    ids, owner = np.unique(classes, return_inverse=True)
    members = owner == np.arange(len(ids))[:, None]
    class_mean = (members / members.sum(axis=1, keepdims=True)).T
    clicks = discs.mean(axis=2, dtype=float)
    centres = clicks @ class_mean
    image_mean, variance = sample.mean(axis=1), sample.var(axis=1) + 1e-6
    rivals = centres if len(ids) > 1 else np.column_stack([centres, image_mean])

    within_discs = (discs.var(axis=2) @ class_mean).mean(axis=1) / variance
    between_clicks = ((clicks - centres[:, owner]) ** 2 @ class_mean).mean(axis=1) / variance
    background = centres[:, 0] if ids[0] == 0 else image_mean
    steepness, prior = np.transpose(
        [(tuning.filters[name][0], tuning.filters[name][1][at]) for name, at in recipe.filters]
        * len(recipe.channels)
    )
    flat = recipe.steepness * LEAST_DEVIATION > 0.999 * steepness
    statistics = [
        (tuning.separation, 0.02 + rivals.var(axis=1) / variance),
        (
            tuning.scatter,
            1 + tuning.within_discs * within_discs + tuning.between_clicks * between_clicks,
        ),
        # Small where squashing cut off a long tail, as for a filter that rare objects excite.
        (tuning.spread, np.where(flat, _NORMAL_SPREAD, np.maximum(variance / steepness**2, 0.01))),
        (tuning.variety, 0.1 + between_clicks),
        (tuning.rarity, 0.2 + (background - image_mean) ** 2 / variance),
    ]
    per_class = len(classes) / len(ids)
    gains = prior * np.prod(
        [value ** at_clicks(power, per_class) for power, value in statistics], 0
    )
    return gains / gains.sum()
