"""How much the context counts for each class, from what the annotations show.

Each coefficient of the vote is a linear function of a few statistics of the annotated image.
benchmarks/tune_context.py fits those functions, and writes them to context_weighing.json.
"""

import json
from functools import cache
from importlib.resources import files

import numpy as np
from scipy.special import softmax

from napari_mmnn._model.context import Voting, class_leads

STATISTICS = ("constant", "log_share", "log_unsure", "agreement", "log_samples")
_SHARPNESS = 12  # log odds for a score of 1
_SHARE_FLOOR = 0.003  # these two keep the logarithms finite
_UNSURE_FLOOR = 0.01
_MOST_SAMPLES = 20  # for each class; the functions were not fitted on more
# The context seldom predicts the samples better than the filters do: too seldom to fit these two.
# They are as high as they can be without a cost on the sets where it does so only by chance.
_SLOPE_PER_ADVANTAGE = 4
_MOST_EXTRA_SLOPE = 2


def class_statistics(
    filter_scores: np.ndarray, context_scores: np.ndarray, sample_count: int
) -> np.ndarray:
    """(statistics, classes), from (classes, n) scores at unlabelled pixels.

    log_share    the part of the image that the filters give to the class. A rare class is made
                 of small things, which patches would enlarge.
    log_unsure   how often the filters nearly tie, for all classes together
    agreement    the context's lead for the class, where the filters find that class
    log_samples  clicks, or samples of paint, for each class
    """
    probabilities = softmax(_SHARPNESS * filter_scores, axis=0)
    shares = probabilities.mean(axis=1) + _SHARE_FLOOR
    unsure = np.mean((probabilities * (1 - probabilities)).mean(axis=1) / shares)
    agreement = (probabilities * class_leads(context_scores)).mean(axis=1) / shares
    rows = np.broadcast_arrays(
        1,
        np.log(shares),
        np.log(unsure + _UNSURE_FLOOR),
        np.clip(agreement, -1, 1),
        np.log(min(sample_count / len(shares), _MOST_SAMPLES)),
    )
    return np.array(rows, float)


def voting_for(statistics: np.ndarray, advantage: float) -> Voting:
    """`advantage` is how much lower the context's leave-one-out error is than the filters'."""
    voting = Voting(*(coefficients() @ statistics))
    extra_slope = min(_SLOPE_PER_ADVANTAGE * max(advantage, 0), _MOST_EXTRA_SLOPE)
    return bounded(voting._replace(slope=voting.slope + extra_slope))


def bounded(voting: Voting) -> Voting:
    """However unusual the image, neither the context nor the filters may count negatively."""
    slope = np.maximum(voting.slope, 0)
    gain = np.maximum(voting.gain, -slope)
    return Voting(slope, gain, voting.bias, np.clip(voting.discount, 0, 0.8))


@cache
def coefficients() -> np.ndarray:
    """(terms of the vote, statistics)."""
    table = json.loads(files(__package__).joinpath("context_weighing.json").read_text("utf-8"))
    return np.array([[table[term][name] for name in STATISTICS] for term in Voting._fields])
