"""Learning how objects show in the image's own channels, from the network's scores."""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.filters import gaussian
from napari_mmnn._objects.outlining import exposed_channels
from napari_mmnn._objects.sizes import of_classes
from napari_mmnn._objects.splitting import Stain
from napari_mmnn._training.objects.windows import scores_of

_SAMPLE = 2000  # pixels of the class, and as many of the background, however rare either is
_BLUR = np.array([0, 1.0, 1.0])  # pixels, so that noise does not set the scale
_RANGE = 3, 97  # the percentiles that a stain's unit spans
_UNRELATED_CHANNEL = 0.1  # the squared weight of a channel that does not go with the scores
_RIDGE = 0.02  # channels that repeat each other must not get large opposite weights


def learn_stains(windows: Sequence[Evidence], middle_score: float = 1) -> dict[int, Stain]:
    """A stain for each class, against all else. The scores are over `middle_score`."""
    channels = np.hstack([_blurred_channels(window) for window in windows])
    is_finite = np.isfinite(channels).all(axis=0)
    channels[:, ~is_finite] = 0
    stains = {}
    for class_id in windows[0].class_ids:
        leads = [_sample(scores_of(of_classes(window, [class_id]))[1:]) for window in windows]
        scores = np.clip(middle_score * np.hstack(leads)[0], -1, 1)
        sample = np.concatenate([_evenly(is_finite & side) for side in (scores <= 0, scores > 0)])
        stains[class_id] = _stain(channels[:, sample], scores[sample])
    return stains


def _stain(channels: np.ndarray, scores: np.ndarray) -> Stain:
    """From (C, n) values, of which the first half is background.

    The first stain is the ridge regression of the scores on the standardised channels. The second
    is the first principal component of what that leaves.
    """
    background = np.median(channels[:, :_SAMPLE], axis=1)
    scores = scores - scores.mean()
    centred = channels - channels.mean(axis=1, keepdims=True)
    squared_correlation = _ratio(
        (centred @ scores) ** 2, (centred**2).sum(axis=1) * (scores @ scores)
    )
    weights = _ratio(np.sqrt(squared_correlation + _UNRELATED_CHANNEL), _spread(channels))
    standardised = centred * weights[:, None]

    gram = standardised @ standardised.T
    identity = np.eye(len(gram))
    ridge = (_RIDGE * np.trace(gram) + 1e-9) * identity
    first = np.linalg.solve(gram + ridge, standardised @ scores)
    first = _ratio(first, np.linalg.norm(first))
    first_spread = _spread(first @ standardised)
    second = np.zeros(len(gram))
    if len(gram) > 1:
        without_first = identity - _ratio(np.outer(first, gram @ first), first @ gram @ first)
        component = np.linalg.eigh(without_first.T @ gram @ without_first)[1][:, -1]
        component *= np.sign(component[np.abs(component).argmax()])  # its sign is arbitrary
        second = without_first @ component
    # The second is never amplified more than the first, since it may be only noise.
    second_spread = np.maximum(_spread(second @ standardised), first_spread)
    return Stain(
        background=_rounded(background),
        first=_rounded(_ratio(first * weights, first_spread)),
        second=_rounded(_ratio(second * weights, second_spread)),
    )


def _blurred_channels(window: Evidence) -> np.ndarray:
    channels = exposed_channels(window, window.image.whole)
    return _sample(np.stack([gaussian(channel, _BLUR) for channel in channels]))


def _sample(images: np.ndarray) -> np.ndarray:
    """(n, pixels) from every second row and column of (n, 1, Y, X)."""
    return images[..., ::2, ::2].reshape(len(images), -1).astype(float)


def _evenly(mask: np.ndarray) -> np.ndarray:
    """`_SAMPLE` indices, spread evenly over a mask, or over everything if it is empty."""
    indices = np.flatnonzero(mask | ~mask.any())
    return np.asarray(indices[np.linspace(0, len(indices) - 1, _SAMPLE).astype(int)])


def _spread(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.ptp(np.percentile(values, _RANGE, axis=-1), axis=0))


def _ratio(numerator: np.ndarray, denominator: np.ndarray | np.floating) -> np.ndarray:
    """0 where the denominator is, as for a channel with one value throughout."""
    return np.asarray(numerator / np.where(denominator > 1e-30, denominator, np.inf))


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple(float(f"{value:.6g}") for value in values)
