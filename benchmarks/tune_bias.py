"""Fits the constants in `auto`'s click_bias.json, for the highest IoU from simulated clicks.

It writes all.json into the folder `out`, which takes the place of click_bias.json. It also writes
even.json and odd.json, each from every other set by name, for `accuracy.py halves`.
The clicks are not those that the scoreboard draws.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scoreboard
from common import arguments, rare_cases
from scipy.optimize import minimize
from tune_auto import Images, Scored, scored
from tune_context import smooth_iou

from napari_mmnn import Example
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.object_bias import (
    LARGEST_CORRECTION,
    Terms,
    bias_correction,
    click_terms,
)
from napari_mmnn._training.auto.ridge import Fitted, fit_ridge
from napari_mmnn._training.auto.samples import click_samples
from napari_mmnn._training.auto.tuning import TUNING
from napari_mmnn._training.settings import Settings

CLICK_COUNTS = (3, 3, 3, 3, 5, 5, 5, 5, 10, 10)  # for each class, in one episode each
# Against 1 for a set's whole images: its rare cases, and its images with another one's clicks.
# What helps a rare class tends to cost on other images, so those count much.
RARE_WEIGHT = 0.25
OTHER_IMAGE_WEIGHT = 3
SCORED_PIXELS = 320
PENALTY = 0.003  # on the squared coefficients of standardised terms


class Outcome(NamedTuple):
    """One fit on one scored image, before its bias is corrected."""

    scores: np.ndarray  # (classes, pixels), smoothed
    terms: Terms
    truth: np.ndarray  # (classes, pixels): how much of the image each pixel stands for
    weight: float


def outcomes_of(
    fitted: Fitted, terms: Terms, targets: Sequence[tuple[Scored, float]]
) -> Iterator[Outcome]:
    for (_, codes, truth), weight in targets:
        responses = fitted.first_layer.compare(np.ascontiguousarray(codes).reshape(len(codes), -1))
        scores = (fitted.weights @ responses).reshape(-1, *codes.shape[1:]).mean(axis=1)
        yield Outcome(scores + fitted.bias[:, None], terms, truth, weight)


def best_bias(outcomes: Sequence[Outcome]) -> dict[str, float]:
    """The coefficients that give the highest mean IoU."""
    names = list(outcomes[0].terms)
    matrices = [np.array(list(outcome.terms.values())) for outcome in outcomes]
    sizes = np.sqrt((np.hstack(matrices) ** 2).mean(axis=1))
    total_weight = sum(outcome.weight for outcome in outcomes)
    by_shape = defaultdict(list)
    for (scores, _, truth, weight), matrix in zip(outcomes, matrices, strict=True):
        terms = np.pad(matrix / sizes[:, None], ((0, 0), (1, 0)))  # the background's are 0
        by_shape[truth.shape].append((scores, terms, truth, weight / total_weight))
    groups = [
        [np.array(column, np.float32) for column in zip(*group, strict=True)]
        for group in by_shape.values()
    ]

    def cost_and_gradient(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        cost = PENALTY * coefficients @ coefficients
        gradient = 2 * PENALTY * coefficients
        for scores, terms, truth, weights in groups:
            wanted = coefficients.astype(np.float32) @ terms
            correction = np.clip(wanted, -LARGEST_CORRECTION, LARGEST_CORRECTION)
            iou, by_score = smooth_iou(scores + correction[..., None], truth)
            by_correction = by_score.sum(axis=2) * (wanted == correction)
            cost -= weights @ iou
            gradient -= np.einsum("e,etc,ec->t", weights, terms, by_correction)
        return cost, gradient

    best = minimize(cost_and_gradient, np.zeros(len(names)), jac=True, method="L-BFGS-B", tol=1e-6)
    return dict(zip(names, (best.x / sizes).round(3).tolist(), strict=True))


def mean_iou(outcomes: Sequence[Outcome], bias: Mapping[str, float]) -> float:
    ious = []
    for scores, terms, truth, _ in outcomes:
        corrected = scores + bias_correction(terms, bias)[:, None]
        ious.append(smooth_iou(corrected[None], truth[None])[0][0])
    return float(np.average(ious, weights=[outcome.weight for outcome in outcomes]))


def click_outcomes(images: Images, is_rare: bool, rng: np.random.Generator) -> Iterator[Outcome]:
    for index, (name, image, mask) in enumerate(images):
        ids = scoreboard.present_classes(mask)
        points, classes = scoreboard.random_clicks(mask, sum(CLICK_COUNTS), f"{name} tuning")
        example = Example(image, points, classes, axes=scoreboard.axes(image))
        annotations = Annotations([example], Settings())
        surveyed = annotations.survey().multiscale(TUNING.steepness(), TUNING.smoothing)
        here = scored(image, mask, surveyed.recipe, ids, rng, SCORED_PIXELS)
        targets = [(here, (RARE_WEIGHT if is_rare else 1) / len(images))]
        _, other, other_mask = images[(index + 1) % len(images)]
        if not is_rare and np.isin(ids, scoreboard.present_classes(other_mask)).all():
            elsewhere = scored(other, other_mask, surveyed.recipe, ids, rng, SCORED_PIXELS)
            targets.append((elsewhere, OTHER_IMAGE_WEIGHT / len(images)))
        pool = click_samples(annotations, surveyed.recipe)
        episode_of_click = np.tile(np.repeat(range(len(CLICK_COUNTS)), CLICK_COUNTS), len(ids))
        for episode in range(len(CLICK_COUNTS)):
            samples = pool.take(np.flatnonzero(episode_of_click == episode))
            fitted = fit_ridge(samples, surveyed, TUNING, local=False)
            yield from outcomes_of(fitted, click_terms(fitted, surveyed), targets)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("out", type=Path, help="a folder")
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    by_set = []
    for path in sorted(args.data.glob("*/images")):
        whole = list(scoreboard.read_set(path.parent))
        rare = rare_cases(whole[:4])
        by_set.append([*click_outcomes(whole, False, rng), *click_outcomes(rare, True, rng)])
    args.out.mkdir(parents=True, exist_ok=True)
    for plan, sets in {"all": by_set, "even": by_set[::2], "odd": by_set[1::2]}.items():
        outcomes = [outcome for of_set in sets for outcome in of_set]
        bias = best_bias(outcomes)
        print(plan, f"{100 * mean_iou(outcomes, bias):.2f}", bias)
        (args.out / f"{plan}.json").write_text(json.dumps(bias, indent=1) + "\n")


if __name__ == "__main__":
    main()
