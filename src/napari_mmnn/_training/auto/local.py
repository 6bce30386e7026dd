"""The terms that count only near a click, raised until every clicked pixel gets its class."""

from functools import partial

import numpy as np

from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._model.local import Local, fingerprint, nearness, sides
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.from_dabs import MOST_NEURONS, Weighed, representatives
from napari_mmnn._training.auto.tuning import Tuning

_MARGIN = 0.1
_SAMPLES = 128  # of the pixels that smoothing averages at a click
# Reach as a share of the widest, and the most weight. What cannot be mended gently stays small.
_RINGS = ((1, 0.3), (0.16, 1.5), (0.04, 8))
_LEAST_WEIGHT = 0.004
_WITNESSES = 4


def local_terms(
    annotations: Annotations, recipe: Multiscale, weighed: Weighed, ids: np.ndarray, tuning: Tuning
) -> tuple[Local, ...]:
    """`ids` are the classes of the rows of `weighed.scores`."""
    pixels = weighed.dabs.pixels
    weights = np.zeros((len(_RINGS), *weighed.scores.shape))
    weights[0] = weighed.nearby
    clicks = np.flatnonzero(weighed.dabs.clicks >= 0)
    clicks = clicks[representatives(pixels.classes[clicks], MOST_NEURONS)]
    if len(clicks):
        seen, terms = _at_clicks(annotations, recipe, weighed, clicks, tuning)
        values = weighed.scores @ seen + weighed.bias[:, None] + weights[0] @ terms[0]
        wanted = np.searchsorted(ids, pixels.classes[clicks])
        for own, term, (_, most) in zip(weights, terms, _RINGS, strict=True):
            own[:, clicks] += _honour(values, term[clicks], wanted, most)
    outputs = weights[:, 1:] - weights[:, :1]
    found = []
    for example in np.unique(pixels.examples).tolist():
        strong = (np.abs(outputs).max(axis=1) > _LEAST_WEIGHT) & (pixels.examples == example)
        rings, neurons = np.nonzero(strong)
        if not len(neurons):
            continue
        own = np.flatnonzero(pixels.examples == example)
        firsts = own[np.unique(pixels.classes[own], return_index=True)[1]][-_WITNESSES:]
        witnesses = tuple((t, z, y, x) for t, z, y, x in pixels.places[firsts].tolist())
        image = annotations.images[example]
        found.append(
            Local(
                grid=image.grid,
                fingerprint=fingerprint(image, witnesses, annotations.cache),
                witnesses=witnesses,
                neurons=tuple(neurons.tolist()),
                places=pixels.places[neurons],
                reaches=tuning.reach * np.array(_RINGS)[rings, 0],
                weights=outputs[rings, :, neurons],
            )
        )
    return tuple(found)


def _at_clicks(
    annotations: Annotations,
    recipe: Multiscale,
    weighed: Weighed,
    clicks: np.ndarray,
    tuning: Tuning,
) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed at the clicked pixels: (neurons, clicks) responses, and each ring's terms."""
    pixels = weighed.dabs.pixels
    found = annotations.gathered(recipe, pixels.take(clicks), partial(_smoothed_from, recipe))
    y, x, features = found[:, 0], found[:, 1], found[:, 2:].swapaxes(0, 1).astype(np.uint8)
    responses = weighed.first.compare(features.reshape(len(features), -1)).reshape(-1, *y.shape)

    places, lengths = annotations.working_places(recipe, pixels), sides(recipe.voxel)
    steps = ((places[clicks] - places[:, None]) * lengths).astype(np.float32)[..., None]
    across = np.where(pixels.examples[clicks] == pixels.examples[:, None], 0, 1e12)[..., None]
    dy, dx = (y * lengths[2]).astype(np.float32), (x * lengths[3]).astype(np.float32)
    apart = (across + (steps[:, :, :2] ** 2).sum(axis=2)).astype(np.float32)
    distances = np.sqrt(apart + (steps[:, :, 2] + dy) ** 2 + (steps[:, :, 3] + dx) ** 2)
    terms = [
        nearness(distances, share * tuning.reach, responses).mean(axis=2) for share, _ in _RINGS
    ]
    return responses.mean(axis=2), np.array(terms)


def _smoothed_from(recipe: Multiscale, features: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(n, 2 + features, samples): pixels that stand for all that smoothing averages at each place.

    The first two rows are their steps from it along Y and X.
    """
    reach = recipe.margin[-1]
    squares = [
        features[:, z, y - reach : y + reach + 1, x - reach : x + reach + 1]
        for z, y, x in places.tolist()
    ]
    running = np.cumsum(recipe.footprints(squares).reshape(len(squares), -1), axis=1)
    quantiles = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    found = np.empty((len(squares), 2 + len(features), _SAMPLES), np.int16)
    for out, row, square in zip(found, running, squares, strict=True):
        y, x = np.divmod(row.searchsorted(quantiles * row[-1]), 2 * reach + 1)
        out[0], out[1], out[2:] = y - reach, x - reach, square[:, y, x]
    return found


def _honour(values: np.ndarray, terms: np.ndarray, wanted: np.ndarray, most: float) -> np.ndarray:
    """(classes, clicks) weights of the terms that give each click its class; it updates `values`.

    Two classes clicked on one spot cannot both be met, so no click gets more than `most`.
    """
    clicks = np.arange(len(wanted))
    own = wanted == np.arange(len(values))[:, None]
    weights, budget = np.zeros_like(values), np.full(len(clicks), float(most))
    for _ in range(10 * len(clicks)):
        others = np.where(own, -np.inf, values)
        deficit = (_MARGIN - values[wanted, clicks] + others.max(axis=0)) * (budget > 0)
        worst = int(deficit.argmax())
        if deficit[worst] <= 0.2 * _MARGIN:
            break
        step = min(deficit[worst] / max(terms[worst, worst], 1e-6), budget[worst])
        budget[worst] -= step
        for row, change in (wanted[worst], step / 2), (others[:, worst].argmax(), -step / 2):
            weights[row, worst] += change
            values[row] += change * terms[worst]
    return weights
