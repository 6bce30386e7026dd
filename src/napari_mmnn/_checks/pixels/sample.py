"""A few thousand pixels that stand for all: each with the number of like pixels behind it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._image.tiles import corner_of, shape_of, within
from napari_mmnn._image.view import Box

SAMPLE_SIZE = 6000
_FEWEST = 12  # for one class in one group


class Sample(NamedTuple):
    """A group is one region of one image at one time point.

    The `weights` of a group's pixels of one predicted class add up to their true number.
    """

    groups: np.ndarray
    """(n, 3): image, region and time point."""
    places: np.ndarray
    """(n, 4) along T, Z, Y and X."""
    weights: np.ndarray
    scores: np.ndarray
    """(n, classes), the background first. The highest is the predicted class."""

    def take(self, rows: np.ndarray) -> "Sample":
        return Sample(*(column[rows] for column in self))


def joined(samples: Sequence[Sample]) -> Sample:
    return Sample(*map(np.concatenate, zip(*samples, strict=True)))


def leads_of(scores: np.ndarray) -> np.ndarray:
    """(n, classes): each class's lead over its strongest rival."""
    second, first = np.sort(scores, axis=1)[:, -2:].T[:, :, None]
    return np.asarray(scores - np.where(scores == first, second, first))


def tile_sample(
    image: int,
    box: Box,
    scores: np.ndarray,
    parts: Sequence[tuple[Box, np.ndarray]],
    missing: np.ndarray | None,
    rng: np.random.Generator,
) -> Sample | None:
    """From (classes, T, Z, Y, X) scores, in the `parts` that `Regions.parts` gives for `box`."""
    samples = []
    for part, ids in parts:
        window = within(part, box)
        inside = np.flatnonzero(ids if missing is None else ids * ~missing[window])
        if not inside.size:
            continue
        own = scores[(slice(None), *window)].reshape(len(scores), -1)[:, inside]
        regions = ids.ravel()[inside].astype(np.int64)
        rows, weights = _chosen(regions, own, np.ones(len(inside), np.int64), rng)
        places = np.transpose(np.unravel_index(inside[rows], shape_of(part))) + corner_of(part)
        groups = np.column_stack([np.full(len(rows), image), regions[rows], places[:, 0]])
        samples.append(Sample(groups, places, weights, own[:, rows].T))
    return joined(samples) if samples else None


def gathered(samples: Iterable[Sample | None], rng: np.random.Generator) -> Sample | None:
    """One of about `SAMPLE_SIZE` pixels, or of more where there are very many groups."""
    kept: list[Sample] = []
    fresh = 0
    for sample in filter(None, samples):
        kept.append(sample)
        fresh += len(sample.weights)
        if fresh > 50 * SAMPLE_SIZE + len(kept[0].weights):
            kept, fresh = [_thinned(joined(kept), rng)], 0
    if len(kept) > 1:
        return _thinned(joined(kept), rng)
    return kept[0] if kept else None


def _thinned(sample: Sample, rng: np.random.Generator) -> Sample:
    groups = np.unique(sample.groups, axis=0, return_inverse=True)[1].ravel()
    rows, weights = _chosen(groups, sample.scores.T, sample.weights, rng)
    return sample.take(rows)._replace(weights=weights)


def _chosen(
    groups: np.ndarray, scores: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One pixel from each run of like scores, and the weight of its run.

    Runs are shortest where the predicted class barely leads: a rare class that the model draws
    too small hides there, in a tiny share of the background.
    """
    best, second, winner = scores[0], np.full_like(scores[0], -np.inf), np.zeros_like(groups)
    for k, own in enumerate(scores[1:], 1):
        winner[own > best] = k
        best, second = np.maximum(best, own), np.maximum(second, np.minimum(best, own))
    strata = groups * len(scores) + winner
    order = np.argsort(strata + np.arctan((best - second).astype(float)) / 2)
    ends = np.cumsum(weights[order])
    last = np.flatnonzero(np.diff(strata[order], append=-1))
    before = np.append(0, ends[last[:-1]])

    steps = np.linspace(0, 1, 1 + max(SAMPLE_SIZE // len(last), _FEWEST))[1:]
    roots = np.linspace(0, 1, 1000)
    shares = np.interp(steps, (roots + roots**4) / 2, roots**4)
    cuts = before[:, None] + np.ceil((ends[last] - before)[:, None] * shares)
    stops = np.unique(ends[np.searchsorted(ends, cuts.ravel())])
    starts = np.append(0, stops[:-1])
    return order[np.searchsorted(ends, rng.integers(starts, stops), "right")], stops - starts
