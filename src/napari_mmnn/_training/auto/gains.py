"""Feature weighting: how much each feature counts in the first layer's comparisons.

A few clicks are too few to learn the gains. So a log-linear model, fitted on many images,
predicts them from statistics of the samples and of the image's unlabelled pixels:

    log gain(f) = prior(filter of f) + Σ_s weight(s, situation) × statistic(s, f)
"""

import numpy as np

from napari_mmnn._features.multiscale import LEARNED
from napari_mmnn._features.survey import LEAST_DEVIATION, Surveyed
from napari_mmnn._training.auto.samples import NO_CLICK, Samples
from napari_mmnn._training.auto.tuning import Situation, Tuning

STATISTICS = (
    "separation",
    "local_variance",
    "within_class_variance",
    "spread",
    "background_offset",
    "tail",
    "agreement",
    "pair_separation",
    "level",
)
# Another class is the commonest only if it lies this many times nearer to the image's median.
_BACKGROUND_ADVANTAGE = 1.4
_LARGEST_GAIN_SHARE = 0.25  # a single click can make one feature look far too good
# The variance of a squashed feature over its squared steepness, if it is normally distributed.
_NORMAL_SPREAD = 0.2
_LEAST_SPREAD = 0.04
# Floors, in units of the feature's variance over the image. Without them, samples that agree by
# chance would give a logarithm or a ratio without bound.
_SEPARATION_FLOOR = 0.02
_LOCAL_VARIANCE_FLOOR = 0.01
_WITHIN_CLASS_FLOOR = 0.1
_BACKGROUND_OFFSET_FLOOR = 0.2
_PAIR_SEPARATION_FLOOR = 0.1
# A sample is so small that its pixels show only a part of the noise.
_LOCAL_VARIANCE_FACTOR = 3


def initial_situation(samples: Samples) -> Situation:
    """The situation if none of the samples is a correction."""
    classes = samples.pixels.classes
    return Situation(
        intercept=1,
        few_samples=(len(np.unique(classes)) / len(classes)) ** 0.5,
        correcting=0,
        painted=float(np.mean(samples.clicks == NO_CLICK)),
    )


def initial_log_gains(samples: Samples, surveyed: Surveyed, tuning: Tuning) -> np.ndarray:
    """(features,) log gains in the `initial_situation`."""
    statistics = feature_statistics(samples, surveyed, tuning)
    return log_gains(statistics, surveyed, tuning, initial_situation(samples))


def log_gains(
    statistics: np.ndarray, surveyed: Surveyed, tuning: Tuning, situation: Situation
) -> np.ndarray:
    """(features,) from the result of `feature_statistics`."""
    rows = surveyed.recipe.rows
    weights = np.array([tuning.statistic_weights[name] for name in STATISTICS]) @ situation
    priors = [tuning.prior(name, level) for _, name, level in rows]
    if map_count := sum(name == LEARNED for _, name, _ in rows):
        # A pretrained network's maps come last. Their total gain does not depend on their number.
        map_prior = tuning.network_prior + np.log(len(rows) / map_count - 1)
        priors[-map_count:] = [map_prior] * map_count
    return np.asarray(weights @ statistics + priors)


def as_gains(logs: np.ndarray, dropped_share: float = 0) -> np.ndarray:
    """Gains that sum to 1. The smallest, up to `dropped_share` of the total, become 0."""
    gains = np.exp(logs - logs.max())
    gains = np.minimum(gains, _LARGEST_GAIN_SHARE * gains.sum())
    ascending = np.argsort(gains, kind="stable")
    dropped = ascending[np.cumsum(gains[ascending]) < dropped_share * gains.sum()]
    gains[dropped] = 0
    return np.asarray(gains / gains.sum())


def commonest_class(samples: Samples, surveyed: Surveyed) -> int:
    """The class that fills most of the image, as an index into the samples' sorted classes.

    It is the one whose mean lies nearest to the image's median. That is usually the background,
    but what the user calls the object may be the tissue around some holes.
    """
    moments = surveyed.moments
    classes = samples.pixels.classes
    if classes.min() > 0:
        return 0
    members = classes == np.unique(classes)[:, None]  # (classes, samples)
    class_means = samples.means @ (members / members.sum(axis=1, keepdims=True)).T
    distances = (np.abs(class_means - moments.median) / moments.deviation).mean(axis=0)
    distances[0] /= _BACKGROUND_ADVANTAGE
    return int(distances.argmin())


def feature_statistics(samples: Samples, surveyed: Surveyed, tuning: Tuning) -> np.ndarray:
    """(`STATISTICS`, features). Features are first standardised over the image.

    The factors 2 and 3 only bring the statistics to similar ranges, which helps their fitting.
    """
    moments = surveyed.moments
    class_ids, class_index = np.unique(samples.pixels.classes, return_inverse=True)
    members = class_index == np.arange(len(class_ids))[:, None]  # (classes, samples)
    class_average = (members / members.sum(axis=1, keepdims=True)).T  # (samples, classes)
    standardised = (samples.means - moments.mean) / np.sqrt(moments.variance)
    class_means = standardised @ class_average  # (features, classes)

    # The variance among the pixels of one sample, and among the samples of one class.
    local_variance = (samples.variances @ class_average).mean(axis=1) / moments.variance[:, 0]
    residuals = standardised - class_means[:, class_index]
    within_class_variance = (residuals**2 @ class_average).mean(axis=1)

    if len(class_ids) == 1:  # the image's mean, which is 0, stands in for the background
        class_means = np.pad(class_means, ((0, 0), (1, 0)))
    commonest = commonest_class(samples, surveyed)
    contrasts = np.delete(class_means, commonest, axis=1) - class_means[:, [commonest]]
    background_offset = class_means[:, commonest] ** 2 * (class_ids[0] == 0)
    noise = _WITHIN_CLASS_FLOOR + within_class_variance + _LOCAL_VARIANCE_FACTOR * local_variance

    statistics = {
        "separation": np.log(_SEPARATION_FLOOR + class_means.var(axis=1)),
        "local_variance": np.log(_LOCAL_VARIANCE_FLOOR + local_variance),
        "within_class_variance": np.log(_WITHIN_CLASS_FLOOR + within_class_variance),
        "spread": 2 * np.log(_spread(surveyed, tuning)),
        # Small where the commonest class is typical of the image, as it should be.
        "background_offset": np.log(_BACKGROUND_OFFSET_FLOOR + background_offset),
        # Positive where the rarer classes lie on the side of the feature's long tail.
        "tail": 2 * np.tanh(contrasts).mean(axis=1) * np.tanh(moments.skew[:, 0]),
        "agreement": 3 * _agreement(contrasts / noise[:, None], moments.standard),
        "pair_separation": np.log(_PAIR_SEPARATION_FLOOR + _pair_separation(class_means)),
        "level": np.array([level for _, _, level in surveyed.recipe.rows]),
    }
    return np.array([statistics[name] for name in STATISTICS])


def _spread(surveyed: Surveyed, tuning: Tuning) -> np.ndarray:
    """(features,) the variance that is left after squashing.

    It is small where squashing cut off a long tail, as for a filter that rare objects excite.
    """
    recipe = surveyed.recipe
    steepness = np.array([tuning.steepness_of(name) for _, name, _ in recipe.rows])
    spread = np.maximum(surveyed.moments.variance[:, 0] / steepness**2, _LEAST_SPREAD)
    is_constant = recipe.steepness * LEAST_DEVIATION > 0.999 * steepness
    return np.where(is_constant, _NORMAL_SPREAD, spread)


def _agreement(directions: np.ndarray, unlabelled: np.ndarray) -> np.ndarray:
    """(features,) the squared correlation with a first guess at the classes, over the image.

    The guess is a diagonal linear discriminant: the (features, pixels) `unlabelled` pixels,
    projected on the (features, classes - 1) `directions`.
    """
    guess = directions.T.astype(np.float32) @ unlabelled
    guess /= guess.std(axis=1, keepdims=True) + 1e-9
    correlations = unlabelled @ guess.T / unlabelled.shape[1]
    return np.asarray((correlations**2).mean(axis=1))


def _pair_separation(class_means: np.ndarray) -> np.ndarray:
    """(features,) squared distances between classes, scaled so that each pair counts equally."""
    first, second = np.triu_indices(class_means.shape[1], 1)
    gaps = (class_means[:, first] - class_means[:, second]) ** 2  # (features, pairs)
    return np.asarray((gaps / (gaps.mean(axis=0) + _SEPARATION_FLOOR)).mean(axis=1))
