"""The number of objects outside the frames: a regression estimator with random effects.

Here "the model" is always the segmentation. It found x_f objects of the kind in question in the
frame f, and o_f of other kinds. The frame has a_f pixels. The regression for its true number is

    y_f = b0 e_f + b1 x_f + b2 o_f + b3 a_f + b4 a_f h_f⁴ + e_f (u_image + u_group + u_region)
          + noise_f

`e_f` is a first guess of y_f (see `_prior`). `h_f` is the *shortfall* of the frame's image: 1 if
the model found nothing in it, and 0 if it found at least the mean density. Such an image is either
empty, or the model is *blind* there and misses all its objects; b4 tells which.

The `u` say that the model can err differently in each image (or time point), group of images and
region. The noise has the variance ``s² e_f``, times a factor for how often the model errs in the
frame's group and region. The `b` and `u` are normal, so given the variances the prediction for the
unseen area is the best linear unbiased predictor (Royall 1976; for the random effects, Battese,
Harter and Fuller 1988). The variances are unknown: predictions are averaged over a grid of them,
each weighted by its posterior probability.

A frame's chance to be drawn depends only on x, o, a, h and its group, which are all in the
regression. So the unequal chances need no weights.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_mmnn._checks.frames.cutting import PER_OBJECT

# The grids, with the median and the standard deviation of the log of each log-normal prior.
_NOISE = np.geomspace(0.005, 40, 14)  # s²; 1 is the noise of counting without a model
_NOISE_PRIOR = (0.3, 1.6)
_IMAGE_SPREAD = np.geomspace(0.02, 1.3, 6)  # of u_image: 0.1 is an error of 10 %
_IMAGE_PRIOR = (0.15, 0.9)
_GROUP_SPREAD = np.array([0.05, 0.15, 0.45, 1.0])  # of u_group and u_region
_GROUP_PRIOR = (0.25, 1.0)
_SLOPE_SPREAD = 0.4  # of each b, as the share of the total that its term may add or take
# Of b4, as a share of the mean density. Either the model is never blind, or it may be wholly so;
# and then the objects that it missed are patchy, by this share of their density.
_BLIND_SPREAD = np.array([0.0, 1.0])
_PATCHINESS = 0.7
_LEAST_BLIND_SHARE = 1e-3  # of the total; a smaller term is left out, which halves the work
_BLIND_POWER = 4  # of the shortfall, so that an image that is merely sparse tells little of b4
# Errors that are imagined on top of those seen. Without them, frames with no error would give an
# interval of no width; with them it is about that of the rule of three.
_IMAGINED_ERRORS = 1.5
_SHARED_FRAMES = 3  # average frames that steady a group's rate of errors


class Places(NamedTuple):
    """n frames, or the unseen rest of n parts (a part is a region of an image at a time point).

    `covariates` is (n, 3): x, o and a. `shortfall` is (n,): h. `sizes` is (n,), the size that
    frames are drawn by.
    `levels` is (n, 3) integers: the image and time point, the group, and the region's name.
    """

    covariates: np.ndarray
    shortfall: np.ndarray
    sizes: np.ndarray
    levels: np.ndarray


def predict_unseen(
    frames: Places, marked: np.ndarray, unseen: Places, rows: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance of the number of unseen objects in each row of a table.

    `marked` is (frames,). `rows` is (rows, parts), with 1 for each part that a row adds up.
    """
    count = len(marked)
    places = Places(*map(np.concatenate, zip(frames, unseen, strict=True)))
    prior_mean, expected, slopes, image_terms, blind = _prior(places, marked)
    residuals = marked - prior_mean[:count]

    # Each term of the regression is a matrix of (places, coefficients) with standard normal
    # coefficients. Its covariances follow from products of its rows.
    by_slope = _Term.of(sparse.csr_array(slopes), rows, count)
    by_image = _Term.of(_effects(image_terms, places.levels[:, :1]), rows, count)
    shared_levels = places.levels[:, 1:][:, places.levels[:, 1:].any(axis=0)]
    by_group = _Term.of(_effects(image_terms, shared_levels), rows, count)
    by_blindness = _Term.of(sparse.csr_array(blind[:, None]), rows, count)
    row_mean = rows @ prior_mean[count:]
    noise_terms = expected * _relative_noise(places, marked, expected)
    row_noise = rows @ noise_terms[count:]
    noises = _NOISE + _IMAGINED_ERRORS / max(expected[:count].sum(), 1)
    scale = 1 / np.sqrt(noise_terms[:count])

    means = []
    variances = []
    log_weights = []
    group_spreads = _GROUP_SPREAD if shared_levels.size else _GROUP_SPREAD[:1]
    may_be_blind = blind.sum() > _LEAST_BLIND_SHARE * expected.sum()
    blind_spreads = _BLIND_SPREAD if may_be_blind else _BLIND_SPREAD[:1]
    terms = list(zip(by_slope, by_image, by_group, by_blindness, strict=True))
    for spreads in itertools.product(_IMAGE_SPREAD, group_spreads, blind_spreads):
        image_spread, group_spread, blind_spread = spreads
        among_frames, with_rows, of_rows = (
            slope + image_spread**2 * image + group_spread**2 * group + blind_spread**2 * blindness
            for slope, image, group, blindness in terms
        )
        # It matters for single frames only: over the many frames of the unseen area it evens out.
        patchiness = np.diag((_PATCHINESS * blind_spread * blind[:count]) ** 2)
        # With E the diagonal of `noise_terms`, the covariance of the frames is A + s² E. In the
        # eigenvectors of E^-½ A E^-½ it is diagonal for every s², so all are solved at once.
        eigenvalues, eigenvectors = np.linalg.eigh(
            (among_frames + patchiness) * np.outer(scale, scale)
        )
        rotation = eigenvectors.T * scale
        rotated_residuals = rotation @ residuals
        rotated_with_rows = rotation @ with_rows
        precisions = 1 / (np.maximum(eigenvalues, 0) + noises[:, None])  # (noises, frames)
        means.append(row_mean + (precisions * rotated_residuals) @ rotated_with_rows)
        explained = precisions @ rotated_with_rows**2
        variances.append(of_rows - explained + noises[:, None] * row_noise)
        log_likelihoods = (np.log(precisions).sum(axis=1) - precisions @ rotated_residuals**2) / 2
        log_weights.append(
            log_likelihoods
            + _log_prior(_NOISE, *_NOISE_PRIOR)
            + _log_prior(image_spread, *_IMAGE_PRIOR)
            + _log_prior(group_spread, *_GROUP_PRIOR)
        )
    weights = np.exp(np.concatenate(log_weights) - np.max(log_weights))
    weights /= weights.sum()
    mean = weights @ np.vstack(means)
    variance = weights @ (np.vstack(variances) + (np.vstack(means) - mean) ** 2)
    return np.maximum(mean, 0), np.maximum(variance, 0)


class _Term(NamedTuple):
    """A term's covariances: (frames, frames), (frames, rows), and the (rows,) variances."""

    among_frames: np.ndarray
    with_rows: np.ndarray
    of_rows: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array, rows: sparse.csr_array, frame_count: int) -> "_Term":
        of_frames = matrix[:frame_count]
        of_rows = rows @ matrix[frame_count:]
        return cls(
            (of_frames @ of_frames.T).toarray(),
            (of_frames @ of_rows.T).toarray(),
            np.asarray(of_rows.multiply(of_rows).sum(axis=1)).ravel(),
        )


def _prior(places: Places, marked: np.ndarray) -> tuple[np.ndarray, ...]:
    """The regression's terms for n places, of which the first are the frames with `marked` objects.

    Returns the (n,) prior mean, the (n,) expected number `e`, the (n, 4) terms of the slopes, the
    (n, 2) terms that a random effect multiplies, and the (n,) term of b4. All are scaled by a
    first, rough total, so that the same constants serve a model that finds a fifth of the objects
    and one that is right.
    """
    found = places.covariates[:, 0]
    totals = places.covariates.sum(axis=0)
    shares = places.covariates / np.maximum(totals, 1)
    # The difference estimator: the model's total plus the frames' error, scaled up.
    seen_share = places.sizes[: len(marked)].sum() / places.sizes.sum()
    error = (marked - found[: len(marked)]).sum()
    rough_total = max(totals[0] + error / seen_share, (marked.sum() + 1) / seen_share / 2)

    # Where the objects are expected: with the model's objects as far as those explain the total,
    # and else with the objects of other kinds and with the area.
    explained = min(totals[0] / rough_total, 1)
    elsewhere = (shares[:, 1] + shares[:, 2]) / 2 if totals[1] else shares[:, 2]
    trust = PER_OBJECT * np.sqrt(explained)
    expected_terms = rough_total * np.column_stack([trust * shares[:, 0], (1 - trust) * elsewhere])
    expected = expected_terms.sum(axis=1)

    mean = explained * rough_total * shares[:, 0] + (1 - explained) * expected
    slopes = _SLOPE_SPREAD * rough_total * shares * (np.sqrt(explained), 1, 1)
    blind = rough_total * shares[:, 2] * places.shortfall**_BLIND_POWER
    return mean, expected, np.column_stack([slopes, expected]), np.sqrt(2) * expected_terms, blind


def _relative_noise(places: Places, marked: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """(n,): the rate of errors in each place's group and region, over the rate in all frames.

    Without it, a group in which the model is right would narrow the interval of one where it errs.
    """
    count = len(marked)
    strata = np.unique(places.levels[:, 1:], axis=0, return_inverse=True)[1].ravel()
    errors = np.abs(marked - places.covariates[:count, 0]) + _IMAGINED_ERRORS / count

    def by_stratum(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(strata[:count], values, strata.max() + 1)
        return np.asarray((sums + _SHARED_FRAMES * values.mean()) / values.sum())

    return np.asarray((by_stratum(errors) / by_stratum(expected[:count]))[strata])


def _effects(terms: np.ndarray, levels: np.ndarray) -> sparse.csr_array:
    """(n, coefficients): each of the (n, k) terms gets a coefficient for each level of a factor."""
    place_count = len(terms)
    matrices = [sparse.csr_array((place_count, 1))]
    for factor in levels.T:
        for term in terms.T:
            matrices.append(sparse.csr_array((term, (np.arange(place_count), factor))))
    return sparse.csr_array(sparse.hstack(matrices))


def _log_prior(value: float | np.ndarray, median: float, log_spread: float) -> np.ndarray:
    return np.asarray(-((np.log(value / median) / log_spread) ** 2) / 2)
