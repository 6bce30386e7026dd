"""How much each feature counts, judged from the clicks and the unlabelled pixels."""

import numpy as np

from napari_mmnn._features.survey import LEAST_DEVIATION, Surveyed
from napari_mmnn._training.auto.dabs import Dabs
from napari_mmnn._training.auto.tuning import Situation, Tuning

STATISTICS = (
    *("separation", "unrest", "variety", "spread", "rarity", "tail", "agreement", "pairs", "level"),
)
_CLEARLY_RARER = 1.4
_MOST_SHARE = 0.25
_NORMAL_SPREAD = 0.2  # what is left of a variance after squashing, with no tail to cut off


def plain_situation(dabs: Dabs) -> Situation:
    """As if none of the dabs were a correction."""
    classes = dabs.pixels.classes
    return Situation(
        1, (len(np.unique(classes)) / len(classes)) ** 0.5, 0, float(np.mean(dabs.clicks < 0))
    )


def plain_log_gains(dabs: Dabs, surveyed: Surveyed, tuning: Tuning) -> np.ndarray:
    return log_gains(statistics(dabs, surveyed, tuning), surveyed, tuning, plain_situation(dabs))


def log_gains(
    found: np.ndarray, surveyed: Surveyed, tuning: Tuning, situation: Situation
) -> np.ndarray:
    """From the features' `statistics`."""
    powers = np.array([tuning.powers[name] for name in STATISTICS]) @ situation
    priors = [tuning.prior(name, at) for _, name, at in surveyed.recipe.rows]
    if onnx := surveyed.recipe.onnx:  # together they count as much, however many the maps
        priors[-onnx.size :] = [
            tuning.learned_prior + np.log(len(priors) / onnx.size - 1)
        ] * onnx.size
    return np.asarray(powers @ found + priors)


def commonest(dabs: Dabs, surveyed: Surveyed) -> int:
    """Among the dabs' classes in order, that which fills the image: the first unless clearly not.

    What the user calls the object may be the tissue around the holes.
    """
    moments, classes = surveyed.moments, dabs.pixels.classes
    if classes.min():
        return 0
    members = classes == np.unique(classes)[:, None]
    centres = dabs.means @ (members / members.sum(axis=1, keepdims=True)).T
    distances = (np.abs(centres - moments.median) / moments.deviation).mean(axis=0)
    distances[0] /= _CLEARLY_RARER
    return int(distances.argmin())


def statistics(dabs: Dabs, surveyed: Surveyed, tuning: Tuning) -> np.ndarray:
    """(`STATISTICS`, features), each in terms of the feature's variance over the image.

    With one class, the image's mean stands in for the background.
    """
    recipe, moments = surveyed.recipe, surveyed.moments
    means, variances = dabs.means, dabs.variances
    ids, owner = np.unique(dabs.pixels.classes, return_inverse=True)
    members = owner == np.arange(len(ids))[:, None]
    class_mean = (members / members.sum(axis=1, keepdims=True)).T
    sample, variance = moments.standard, moments.variance[:, 0]
    clicks = (means - moments.mean) / np.sqrt(moments.variance)
    centres = clicks @ class_mean
    rivals = centres if len(ids) > 1 else np.pad(centres, ((0, 0), (1, 0)))
    ground = commonest(dabs, surveyed)
    leads = np.delete(rivals, ground, axis=1) - rivals[:, [ground]]

    unrest = (variances @ class_mean).mean(axis=1) / variance
    variety = ((clicks - centres[:, owner]) ** 2 @ class_mean).mean(axis=1)
    steepness = np.array([tuning.steepness_of(name) for _, name, _ in recipe.rows])
    flat = recipe.steepness * LEAST_DEVIATION > 0.999 * steepness
    spread = np.where(flat, _NORMAL_SPREAD, np.maximum(variance / steepness**2, 0.04))
    guess = (leads / (0.1 + variety + 3 * unrest)[:, None]).T.astype(np.float32) @ sample
    guess /= guess.std(axis=1, keepdims=True) + 1e-9
    first, second = np.triu_indices(rivals.shape[1], 1)
    gaps = (rivals[:, first] - rivals[:, second]) ** 2
    return np.array(
        [
            np.log(0.02 + rivals.var(axis=1)),
            np.log(0.01 + unrest),
            np.log(0.1 + variety),
            # Small where squashing cut off a long tail, as for a filter that rare objects excite.
            2 * np.log(spread),
            # A background that is typical of the image, and objects out on the long tail.
            np.log(0.2 + rivals[:, ground] ** 2 * (ids[0] == 0)),
            2 * np.tanh(leads).mean(axis=1) * np.tanh(moments.skew[:, 0]),
            # How closely the feature follows a first guess at the classes, over the whole image.
            3 * ((sample @ guess.T / sample.shape[1]) ** 2).mean(axis=1),
            # As separation, but a pair of classes that are alike counts as much as any.
            np.log(0.1 + (gaps / (gaps.mean(axis=0) + 0.02)).mean(axis=1)),
            [level for _, _, level in recipe.rows],
        ]
    )


def as_gains(logs: np.ndarray, dropped: float = 0) -> np.ndarray:
    """Gains that sum to 1. The least, up to a share of `dropped`, become 0 and cost no time."""
    gains = np.exp(logs - logs.max())
    gains = np.minimum(gains, _MOST_SHARE * gains.sum())  # one click can flatter one feature
    order = np.argsort(gains, kind="stable")
    gains[order[np.cumsum(gains[order]) < dropped * gains.sum()]] = 0
    return np.asarray(gains / gains.sum())
