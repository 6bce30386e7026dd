"""A last correction of the objects' biases, from how the fitted network scores unlabelled pixels.

Annotations lie well inside their classes, so they do not show where a border is. Nor do they show
the rims and look-alikes that score only a little above the background. Beside a rare class, those
can cover more than the class itself.

The correction is a weighted sum of a few terms. benchmarks/tune_bias.py fits the coefficients for
clicks, and tune_strokes.py those for strokes. It costs no time in prediction.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from napari_mmnn._features.survey import Surveyed
from napari_mmnn._model.decision import leads
from napari_mmnn._training.auto.ridge import SHARE_FLOOR, SHARE_SHARPNESS, Fitted, responses_to

Terms = Mapping[str, np.ndarray]  # each is (objects,)

# Annotated pixels have a margin of about 1. With no more than half of that, they keep their class.
LARGEST_CORRECTION = 0.5

_BORDER_WIDTH = 0.25  # pixels whose margin is within about this of 0 may lie on a border
_RARE_SHARE = 0.2  # of the image; what covers more is not rare
_CLEARLY_CORRECTING = 0.5  # of `Situation.correcting`


def with_object_bias(fitted: Fitted, terms: Terms, coefficients: Mapping[str, float]) -> Fitted:
    return fitted._replace(bias=fitted.bias + bias_correction(terms, coefficients))


def bias_correction(terms: Terms, coefficients: Mapping[str, float]) -> np.ndarray:
    """(classes,), with 0 for the background. A term without a coefficient is not used."""
    total = sum(coefficients.get(name, 0) * values for name, values in terms.items())
    return np.append(0, np.clip(total, -LARGEST_CORRECTION, LARGEST_CORRECTION))


def click_terms(fitted: Fitted, surveyed: Surveyed) -> Terms:
    """Both move the border between the background and all classes of object together.

    border_offset  see `_border_offset`
    weakness       rarity × gap². `gap` is the mean margin of the clicks on objects, less that of
                   all pixels taken for objects. It is large if most are rims and look-alikes.

    A single click says little of the usual margin, and a user who corrects is already moving the
    border. So the terms are 0 in those two cases.
    """
    object_count = len(fitted.bias) - 1
    clicks = fitted.samples.means[:, fitted.samples.pixels.classes > 0]
    trust = 1 - np.sqrt(object_count / clicks.shape[1])
    trust *= max(1 - fitted.correcting / _CLEARLY_CORRECTING, 0)

    margins = _margins(fitted, fitted.first_layer.compare(surveyed.codes)).max(axis=0)
    at_clicks = _margins(fitted, responses_to(fitted.first_layer, clicks)).max(axis=0)
    is_object = expit(SHARE_SHARPNESS * margins)
    gap = max(float(_mean(at_clicks.mean() - margins, is_object)), 0)
    rarity = max(1 - is_object.mean() / _RARE_SHARE, 0)
    return {
        "border_offset": np.full(object_count, trust * _border_offset(margins, surveyed)),
        "weakness": np.full(object_count, trust * rarity * gap**2),
    }


def stroke_terms(fitted: Fitted, surveyed: Surveyed) -> Terms:
    """Each class of object is moved against its strongest rival.

    border_offset         see `_border_offset`
    rarity                log(`_RARE_SHARE` / share), or 0: a rare class needs more evidence
    rarity_among_several  the same, where there are several classes of object
    """
    class_leads = leads(_margins(fitted, fitted.first_layer.compare(surveyed.codes)))[1:]
    shares = expit(SHARE_SHARPNESS * class_leads).mean(axis=1) + SHARE_FLOOR
    rarity = np.maximum(np.log(_RARE_SHARE / shares), 0)
    return {
        "constant": np.ones(len(shares)),
        "border_offset": _border_offset(class_leads, surveyed),
        "rarity": rarity,
        "rarity_among_several": rarity * (len(shares) > 1),
    }


def relative_gradient(surveyed: Surveyed) -> np.ndarray:
    """(n,) the image's gradient magnitude at the unlabelled pixels, with a mean of 1."""
    is_gradient = np.array([row.name == "edges" for row in surveyed.recipe.rows])
    by_channel = surveyed.recipe.unsquash(surveyed.sample[is_gradient], is_gradient)
    gradient = np.maximum(by_channel, 0).sum(axis=0) + 1e-9
    return np.asarray(gradient / gradient.mean())


def _border_offset(margins: np.ndarray, surveyed: Surveyed) -> np.ndarray:
    """(...) from (..., n): positive where a class reaches past the image's edges.

    It is the mean margin near the border weighted by the squared gradient, less its plain mean.
    """
    near_border = np.exp(-((margins / _BORDER_WIDTH) ** 2))
    on_edges = near_border * relative_gradient(surveyed) ** 2
    return np.asarray(_mean(margins, on_edges) - _mean(margins, near_border))


def _margins(fitted: Fitted, responses: np.ndarray) -> np.ndarray:
    """(objects, n) from (neurons, n): each class's score less the background's."""
    scores = fitted.weights.astype(np.float32) @ responses + fitted.bias.astype(np.float32)[:, None]
    return np.asarray(scores[1:] - scores[0])


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the last axis. Half a pixel of value 0 is added, for a class that has no pixels."""
    return np.asarray((weights * values).sum(axis=-1) / (weights.sum(axis=-1) + 0.5))
