"""Fits the constants in `auto`'s strokes.json, by a pattern search on simulated strokes.

It writes all.json into the folder `out`, which takes the place of strokes.json. With --halves it
also writes even.json and odd.json, each from every other set by name, for `accuracy.py halves`.
The strokes are not those that the scoreboard draws.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scoreboard
from common import arguments, rare_cases
from scipy.optimize import minimize
from scipy.special import softmax
from tune_auto import Images, Scored, scored

from napari_mmnn import Example
from napari_mmnn._features.moments import UNLABELLED
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.ridge import Fitted
from napari_mmnn._training.auto.samples import Samples, paint_samples, painted_pixels
from napari_mmnn._training.auto.strokes import fit_strokes, object_bias_terms
from napari_mmnn._training.auto.tuning import TUNING, StrokeTuning
from napari_mmnn._training.settings import Settings

# The search starts from the gains of clicks, with no novelty penalty and no bias of its own.
START = StrokeTuning(1, -1, 0, 0, 0, object_bias=(0, 0, 0))
STEPS = {
    "novelty_penalty": 1,
    "gain_exponent": 0.25,
    "log_ridge_factor": 1.2,
    "log_background_weight": 0.7,
    "log_unlabelled_weight": 0.8,
}
LEAST_GAIN = 1e-4  # in IoU; a smaller one is not worth a step
# Against 1 for a set's whole images: its rare cases, and its images with another one's strokes.
RARE_WEIGHT = 0.25
OTHER_IMAGE_WEIGHT = 0.1
REPEATS = 3
SCORED_PIXELS = 320
SHARPNESS = 40  # the IoU is nearly that of hard labels, but changes smoothly


class Episode(NamedTuple):
    samples: Samples
    painted: Samples
    surveyed: Surveyed
    targets: list[tuple[Scored, float]]  # the pixels of each image to score, with its weight


def episodes(images: Images, is_rare: bool, rng: np.random.Generator) -> Iterator[Episode]:
    for index, (name, image, mask) in enumerate(images):
        _, other, other_mask = images[(index + 1) % len(images)]
        ids = scoreboard.present_classes(mask)
        for repeat in range(REPEATS):
            paint = scoreboard.random_strokes(mask, 3, f"{name} tuning {repeat}")
            example = Example(image, gold=paint, axes=scoreboard.axes(image))
            annotations = Annotations([example], Settings(gold_ids="classes"))
            if repeat == 0:
                surveyed = annotations.survey().multiscale(TUNING.steepness(), TUNING.smoothing)
                recipe = surveyed.recipe
                here = scored(image, mask, recipe, ids, rng, SCORED_PIXELS)
                targets = [(here, (RARE_WEIGHT if is_rare else 1) / len(images))]
                if not is_rare and np.isin(ids, scoreboard.present_classes(other_mask)).all():
                    elsewhere = scored(other, other_mask, recipe, ids, rng)
                    targets.append((elsewhere, OTHER_IMAGE_WEIGHT / len(images)))
            samples = paint_samples(annotations, recipe)
            yield Episode(samples, painted_pixels(annotations, recipe), surveyed, targets)


def with_best_bias(constants: StrokeTuning, tasks: list[Episode]) -> tuple[StrokeTuning, float]:
    """The constants with the `object_bias` that suits them best, and their mean IoU.

    The bias is added last, so each episode is fitted only once.
    """
    tuning = replace(TUNING, strokes=constants._replace(object_bias=(0, 0, 0)))
    by_shape = defaultdict(list)
    for samples, painted, surveyed, targets in tasks:
        fitted = fit_strokes(samples, painted, surveyed, tuning, local=False)
        terms = object_bias_terms(scores_of(fitted, surveyed.codes[:, :UNLABELLED]), surveyed)
        for (_, features, truth), weight in targets:
            smoothed = scores_of(fitted, features).mean(axis=1)
            by_shape[truth.shape].append((smoothed, terms, truth, weight))
    groups = [
        [np.array(column, np.float32) for column in zip(*rows, strict=True)]
        for rows in by_shape.values()
    ]

    def loss(bias: np.ndarray) -> float:
        total = 0.0
        for scores, terms, truth, weights in groups:  # the arrays are (episodes, classes, pixels)
            logits = SHARPNESS * (scores + (bias.astype(np.float32) @ terms)[..., None])
            probabilities = softmax(logits, axis=1)
            hits = (probabilities * truth).sum(axis=2)
            predicted = (probabilities * truth.sum(axis=1, keepdims=True)).sum(axis=2)
            total += weights @ (hits / (truth.sum(axis=2) + predicted - hits)).mean(axis=1)
        return -total / sum(weights.sum() for *_, weights in groups)

    simplex = constants.object_bias + np.vstack([np.zeros(3), np.diag([0.08, 0.04, 0.15])])
    options = {"initial_simplex": simplex, "maxfev": 40}
    best = minimize(loss, simplex[0], method="Nelder-Mead", options=options)
    return constants._replace(object_bias=tuple(best.x.round(3).tolist())), -float(best.fun)


def scores_of(fitted: Fitted, codes: np.ndarray) -> np.ndarray:
    """(classes, ...) from (features, ...)."""
    responses = fitted.first_layer.compare(np.ascontiguousarray(codes).reshape(len(codes), -1))
    return (fitted.weights @ responses + fitted.bias[:, None]).reshape(-1, *codes.shape[1:])


def search(tasks: list[Episode]) -> StrokeTuning:
    """Each constant in turn takes steps up or down, for as long as they raise the mean IoU."""
    best, best_iou = with_best_bias(START, tasks)
    for name, step in STEPS.items():
        first_value = getattr(best, name)
        for change in step, -step:
            while True:
                trial = best._replace(**{name: round(getattr(best, name) + change, 3)})
                trial, iou = with_best_bias(trial, tasks)
                if iou < best_iou + LEAST_GAIN:
                    break
                best = trial
                best_iou = iou
            if getattr(best, name) != first_value:
                break
        print(f"{100 * best_iou:.2f}", best, flush=True)
    return best


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("out", type=Path, help="a folder")
    parser.add_argument("--halves", action="store_true")
    args = parser.parse_args()
    random = np.random.default_rng(0)
    by_set = []
    for path in sorted(args.data.glob("*/images")):
        whole = list(scoreboard.read_set(path.parent))[:4]
        rare = rare_cases(whole[:2])
        by_set.append([*episodes(whole, False, random), *episodes(rare, True, random)])
    plans = {"all": by_set} | ({"even": by_set[::2], "odd": by_set[1::2]} if args.halves else {})
    args.out.mkdir(parents=True, exist_ok=True)
    for plan, sets in plans.items():
        fitted = search([task for tasks in sets for task in tasks])
        (args.out / f"{plan}.json").write_text(json.dumps(fitted._asdict(), indent=1) + "\n")
