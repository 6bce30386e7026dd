"""Fitting the local terms, so that every clicked pixel gets the class that it was given.

`_model.local` defines the terms. The ridge regression gives each sample a wide one. Where a
clicked pixel is still wrong after smoothing, terms of ever shorter reach are raised until it is
right. So a large correction changes only a small area.
"""

from functools import partial

import numpy as np

from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._model.local import Local, fingerprint, local_kernel, step_lengths
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.ridge import MOST_NEURONS, Fitted
from napari_mmnn._training.auto.samples import NO_CLICK, balanced_subset
from napari_mmnn._training.auto.tuning import Tuning

# For each size of term: its reach as a share of the widest, and the most weight that it may get.
_REACH_SHARES = (1, 0.16, 0.04)
_MOST_WEIGHTS = (0.3, 1.5, 8)
_WANTED_MARGIN = 0.1  # at a clicked pixel; it covers the error of the estimated smoothing
_TOLERATED_DEFICIT = 0.2 * _WANTED_MARGIN
_STEPS_PER_CLICK = 10
_FOOTPRINT_PIXELS = 128  # these stand for all the pixels that smoothing averages at a click
_LEAST_WEIGHT = 0.004  # a weaker term is not worth its time
_WITNESSES = 4  # samples whose surroundings go into the image's checksum


def local_terms(
    annotations: Annotations,
    recipe: Multiscale,
    fitted: Fitted,
    tuning: Tuning,
    votes: np.ndarray | None = None,
) -> tuple[Local, ...]:
    """The terms of each annotated image that needs any.

    `votes` is (classes, samples): what context neurons add to the scores at the samples.
    """
    pixels = fitted.samples.pixels
    weights = _term_weights(annotations, recipe, fitted, tuning, votes)
    output_weights = weights[:, 1:] - weights[:, :1]  # (sizes, outputs, neurons)
    is_strong = np.abs(output_weights).max(axis=1) > _LEAST_WEIGHT
    terms = []
    for example in np.unique(pixels.examples).tolist():
        in_image = pixels.examples == example
        sizes, neurons = np.nonzero(is_strong & in_image)
        if not len(neurons):
            continue
        _, first_of_class = np.unique(pixels.classes[in_image], return_index=True)
        places = pixels.places[in_image][first_of_class[-_WITNESSES:]]
        witnesses = tuple((t, z, y, x) for t, z, y, x in places.tolist())
        image = annotations.images[example]
        terms.append(
            Local(
                grid=image.grid,
                fingerprint=fingerprint(image, witnesses, annotations.cache),
                witnesses=witnesses,
                neurons=tuple(neurons.tolist()),
                places=pixels.places[neurons],
                reaches=tuning.local_reach * np.array(_REACH_SHARES)[sizes],
                weights=output_weights[sizes, :, neurons],
            )
        )
    return tuple(terms)


def _term_weights(
    annotations: Annotations,
    recipe: Multiscale,
    fitted: Fitted,
    tuning: Tuning,
    votes: np.ndarray | None,
) -> np.ndarray:
    """(sizes, classes, neurons)."""
    classes = fitted.samples.pixels.classes
    weights = np.zeros((len(_REACH_SHARES), *fitted.weights.shape))
    weights[0] = fitted.local_weights
    clicks = np.flatnonzero(fitted.samples.clicks != NO_CLICK)
    clicks = clicks[balanced_subset(classes[clicks], MOST_NEURONS)]
    if not len(clicks):
        return weights
    responses, kernels = _smoothed_at_clicks(annotations, recipe, fitted, clicks, tuning)
    scores = fitted.weights @ responses + fitted.bias[:, None] + weights[0] @ kernels[0]
    if votes is not None:
        scores += votes[:, clicks]
    wanted = np.searchsorted([0, *annotations.objects], classes[clicks])
    for size, most_weight in enumerate(_MOST_WEIGHTS):
        weights[size][:, clicks] += _raise_terms(scores, kernels[size][clicks], wanted, most_weight)
    return weights


def _smoothed_at_clicks(
    annotations: Annotations,
    recipe: Multiscale,
    fitted: Fitted,
    clicks: np.ndarray,
    tuning: Tuning,
) -> tuple[np.ndarray, np.ndarray]:
    """The (neurons, clicks) responses and the (sizes, neurons, clicks) local kernels.

    Smoothing is linear, so the smoothed score of a clicked pixel is a weighted sum of these.
    """
    pixels = fitted.samples.pixels
    footprints = annotations.gathered(recipe, pixels.take(clicks), partial(_footprints, recipe))
    features = footprints[:, 2:].swapaxes(0, 1).astype(np.uint8)  # (features, clicks, footprint)
    responses = fitted.first_layer.compare(features.reshape(len(features), -1))
    responses = responses.reshape(-1, len(clicks), _FOOTPRINT_PIXELS)

    # The distance from each neuron's sample to each pixel of each click's footprint.
    places = annotations.working_places(recipe, pixels)
    lengths = step_lengths(recipe.voxel)
    to_click = ((places[clicks] - places[:, None]) * lengths).astype(np.float32)[..., None]
    dy = to_click[:, :, 2] + (footprints[:, 0] * lengths[2]).astype(np.float32)
    dx = to_click[:, :, 3] + (footprints[:, 1] * lengths[3]).astype(np.float32)
    other_image = np.where(pixels.examples[clicks] == pixels.examples[:, None], 0, 1e12)
    out_of_plane = other_image[..., None] + (to_click[:, :, :2] ** 2).sum(axis=2)
    distances = np.sqrt(out_of_plane.astype(np.float32) + dy**2 + dx**2)
    kernels = [
        local_kernel(distances, share * tuning.local_reach, responses).mean(axis=2)
        for share in _REACH_SHARES
    ]
    return responses.mean(axis=2), np.array(kernels)


def _footprints(recipe: Multiscale, features: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(n, 2 + features, `_FOOTPRINT_PIXELS`) for (n, 3) places in (features, Z, Y, X) codes.

    The pixels are a systematic sample of those that smoothing averages at a place, in proportion
    to their weights. The first two rows are their offsets from the place along Y and X.
    """
    reach = recipe.margin[-1]
    windows = [
        features[:, z, y - reach : y + reach + 1, x - reach : x + reach + 1]
        for z, y, x in places.tolist()
    ]
    cumulative = np.cumsum(recipe.footprints(windows).reshape(len(windows), -1), axis=1)
    quantiles = (np.arange(_FOOTPRINT_PIXELS) + 0.5) / _FOOTPRINT_PIXELS
    result = np.empty((len(windows), 2 + len(features), _FOOTPRINT_PIXELS), np.int16)
    for index, window in enumerate(windows):
        drawn = cumulative[index].searchsorted(quantiles * cumulative[index, -1])
        y, x = np.divmod(drawn, 2 * reach + 1)
        result[index, 0] = y - reach
        result[index, 1] = x - reach
        result[index, 2:] = window[:, y, x]
    return result


def _raise_terms(
    scores: np.ndarray, kernel: np.ndarray, wanted: np.ndarray, most_weight: float
) -> np.ndarray:
    """(classes, clicks) weights that give each click its `wanted` class. It updates `scores`.

    This is greedy coordinate ascent. The click with the worst margin gets just enough weight, for
    its class and against its strongest rival. `scores` is (classes, clicks), and `kernel[i, j]`
    is the value of click i's term at click j. Two classes on one spot cannot both be met, so no
    click gets more than `most_weight`.
    """
    clicks = np.arange(len(wanted))
    is_wanted = wanted == np.arange(len(scores))[:, None]
    weights = np.zeros_like(scores)
    budgets = np.full(len(clicks), float(most_weight))
    for _ in range(_STEPS_PER_CLICK * len(clicks)):
        rivals = np.where(is_wanted, -np.inf, scores)
        deficits = (_WANTED_MARGIN - scores[wanted, clicks] + rivals.max(axis=0)) * (budgets > 0)
        worst = int(deficits.argmax())
        if deficits[worst] <= _TOLERATED_DEFICIT:
            break
        step = min(deficits[worst] / max(kernel[worst, worst], 1e-6), budgets[worst])
        budgets[worst] -= step
        for row, change in (wanted[worst], step / 2), (rivals[:, worst].argmax(), -step / 2):
            weights[row, worst] += change
            scores[row] += change * kernel[worst]
    return weights
