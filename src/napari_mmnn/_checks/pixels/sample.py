"""A stratified sample of a few thousand pixels that stands for all the pixels.

A stratum is one predicted class in one part (a region of an image at a time point). Its pixels are
sorted by score and cut into runs. One pixel is drawn from each run, and weighs as much as the run.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._image.tiles import corner_of, shape_of, within
from napari_mmnn._image.view import Box

SAMPLE_SIZE = 6000
_FEWEST_RUNS = 12  # in one stratum
_MOST_WAITING = 50 * SAMPLE_SIZE  # sampled pixels of tiles, before they are thinned to save memory


class Sample(NamedTuple):
    """The `weights` of a part's pixels of one predicted class add up to their true number."""

    parts: np.ndarray
    """(n, 3): image, region and time point."""
    places: np.ndarray
    """(n, 4) along T, Z, Y and X."""
    weights: np.ndarray
    """(n,): how many pixels each stands for."""
    scores: np.ndarray
    """(n, classes), the background first. The highest is the predicted class."""

    def take(self, rows: np.ndarray) -> "Sample":
        return Sample(*(column[rows] for column in self))

    def part_numbers(self) -> np.ndarray:
        """(n,): each pixel's part, numbered from 0 in sorted order."""
        return np.asarray(np.unique(self.parts, axis=0, return_inverse=True)[1].ravel())


def margins_of(scores: np.ndarray) -> np.ndarray:
    """(n, classes): each class's score minus the best score of the other classes."""
    ranked = np.sort(scores, axis=1)
    best = ranked[:, -1:]
    second = ranked[:, -2:-1]
    return np.asarray(scores - np.where(scores == best, second, best))


def tile_sample(
    image: int,
    box: Box,
    scores: np.ndarray,
    region_parts: Sequence[tuple[Box, np.ndarray]],
    missing: np.ndarray | None,
    rng: np.random.Generator,
) -> Sample | None:
    """The sample of one tile, from its (classes, T, Z, Y, X) scores.

    `region_parts` is what `Regions.parts` gives for `box`. `missing` pixels are never sampled.
    """
    samples = []
    for part, ids in region_parts:
        window = within(part, box)
        inside = np.flatnonzero(ids if missing is None else ids * ~missing[window])
        if not inside.size:
            continue
        part_scores = scores[(slice(None), *window)].reshape(len(scores), -1)[:, inside]
        regions = ids.ravel()[inside].astype(np.int64)
        rows, weights = _one_per_run(regions, part_scores, np.ones(len(inside), np.int64), rng)
        places = np.transpose(np.unravel_index(inside[rows], shape_of(part))) + corner_of(part)
        parts = np.column_stack([np.full(len(rows), image), regions[rows], places[:, 0]])
        samples.append(Sample(parts, places, weights, part_scores[:, rows].T))
    return _joined(samples) if samples else None


def gathered(samples: Iterable[Sample | None], rng: np.random.Generator) -> Sample | None:
    """One sample of about `SAMPLE_SIZE` pixels, or of more where there are very many parts."""
    kept: list[Sample] = []
    waiting = 0
    for sample in filter(None, samples):
        kept.append(sample)
        waiting += len(sample.weights)
        if waiting > _MOST_WAITING + len(kept[0].weights):
            kept = [_thinned(_joined(kept), rng)]
            waiting = 0
    if len(kept) > 1:
        return _thinned(_joined(kept), rng)
    return kept[0] if kept else None


def _joined(samples: Sequence[Sample]) -> Sample:
    return Sample(*map(np.concatenate, zip(*samples, strict=True)))


def _thinned(sample: Sample, rng: np.random.Generator) -> Sample:
    rows, weights = _one_per_run(sample.part_numbers(), sample.scores.T, sample.weights, rng)
    return sample.take(rows)._replace(weights=weights)


def _one_per_run(
    parts: np.ndarray, scores: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The index of one pixel from each run of similar scores, and the weight of its run.

    `parts` and `weights` are (n,), and `scores` is (classes, n).
    """
    winner, margin = _winner_and_margin(scores)
    strata = parts * len(scores) + winner
    # arctan / 2 is below 1, so one sort orders by stratum and then by margin.
    order = np.argsort(strata + np.arctan(margin.astype(float)) / 2)
    cumulative = np.cumsum(weights[order])
    last_of_stratum = np.flatnonzero(np.diff(strata[order], append=-1))
    stratum_ends = cumulative[last_of_stratum]
    stratum_starts = np.append(0, stratum_ends[:-1])

    shares = _run_ends(max(SAMPLE_SIZE // len(stratum_ends), _FEWEST_RUNS))
    cuts = stratum_starts[:, None] + np.ceil((stratum_ends - stratum_starts)[:, None] * shares)
    stops = np.unique(cumulative[np.searchsorted(cumulative, cuts.ravel())])
    starts = np.append(0, stops[:-1])
    drawn = np.searchsorted(cumulative, rng.integers(starts, stops), "right")
    return order[drawn], stops - starts


def _winner_and_margin(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (classes, n) scores, in one pass: the best class, and its lead over the second best."""
    best = scores[0]
    second = np.full_like(best, -np.inf)
    winner = np.zeros(len(best), np.int64)
    for index, class_scores in enumerate(scores[1:], 1):
        winner[class_scores > best] = index
        second = np.maximum(second, np.minimum(best, class_scores))
        best = np.maximum(best, class_scores)
    return winner, best - second


def _run_ends(count: int) -> np.ndarray:
    """Where each of `count` runs ends, as a share q of its stratum, from the smallest margin up.

    The ends are evenly spaced in ``(q^(1/4) + q) / 2``, so runs are shortest at small margins. A
    rare class that the model draws too small hides there, in a tiny share of the background.
    """
    steps = np.linspace(0, 1, 1 + count)[1:]
    fourth_roots = np.linspace(0, 1, 1000)
    return np.asarray(np.interp(steps, (fourth_roots + fourth_roots**4) / 2, fourth_roots**4))
