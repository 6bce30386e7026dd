"""Fits the constants in `auto`'s strokes.json, by a pattern search on simulated strokes.

It writes all.json into the folder `out`, which takes the place of strokes.json. With --halves it
also writes even.json and odd.json, each from every other set by name, for `accuracy.py halves`.
The strokes are not those that the scoreboard draws.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scoreboard
from common import arguments, rare_cases
from tune_auto import Images, Scored, scored, softmax

from napari_mmnn import Example
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.ridge import Fitted
from napari_mmnn._training.auto.samples import Samples, paint_samples, painted_pixels
from napari_mmnn._training.auto.strokes import fit_strokes
from napari_mmnn._training.auto.tuning import TUNING, StrokeTuning
from napari_mmnn._training.settings import Settings

# The search starts from the gains of clicks, with no novelty penalty and no term for rare classes.
START = StrokeTuning(1, -3.5, 1.4, 0, 0, 0, 0.1, 0, 0)
FIRST_STEPS = StrokeTuning(0.3, 1, 1.5, 0.7, 0.8, 1.5, 0.06, 0.05, 0.2)
STEP_FACTORS = (1, 1, 0.5)
LEAST_GAIN = 2e-4  # in IoU; a smaller one is not worth leaving the start for
RARE_WEIGHT = 0.15  # of a set's rare cases, against its whole images
OTHER_IMAGE_WEIGHT = 0.25  # of the score on another image, against 1 for both
REPEATS = 3
SCORED_PIXELS = 320
SHARPNESS = 60  # the IoU is nearly that of hard labels, but changes smoothly


class Episode(NamedTuple):
    samples: Samples
    painted: Samples
    surveyed: Surveyed
    here: Scored
    elsewhere: Scored | None  # the next image of the set
    weight: float


def episodes(images: Images, weight: float, rng: np.random.Generator) -> Iterator[Episode]:
    for index, (name, image, mask) in enumerate(images):
        _, other, other_mask = images[(index + 1) % len(images)]
        elsewhere = None
        for repeat in range(REPEATS):
            paint = scoreboard.random_strokes(mask, 3, f"{name} tuning {repeat}")
            example = Example(image, gold=paint, axes=scoreboard.axes(image))
            annotations = Annotations([example], Settings(gold_ids="classes"))
            if repeat == 0:
                surveyed = annotations.survey().multiscale(TUNING.steepness(), TUNING.smoothing)
                recipe = surveyed.recipe
                ids = scoreboard.present_classes(mask)
                here = scored(image, mask, recipe, ids, rng, SCORED_PIXELS)
                if weight == 1 and np.isin(ids, scoreboard.present_classes(other_mask)).all():
                    elsewhere = scored(other, other_mask, recipe, ids, rng)
            samples = paint_samples(annotations, recipe)
            painted = painted_pixels(annotations, recipe)
            yield Episode(samples, painted, surveyed, here, elsewhere, weight / len(images))


def quality_of(constants: StrokeTuning, episode: Episode) -> float:
    tuning = replace(TUNING, strokes=constants)
    fitted = fit_strokes(episode.samples, episode.painted, episode.surveyed, tuning, local=False)
    here = soft_iou(fitted, episode.here)
    if episode.elsewhere is None:
        return here
    return here + OTHER_IMAGE_WEIGHT * (soft_iou(fitted, episode.elsewhere) - here)


def soft_iou(fitted: Fitted, to_score: Scored) -> float:
    _, features, truth = to_score
    scores = fitted.weights @ fitted.first_layer.compare(features.reshape(len(features), -1))
    smoothed = scores.reshape(len(scores), *features.shape[1:]).mean(axis=1)
    probabilities = softmax(SHARPNESS * (smoothed + fitted.bias[:, None]))
    hits = (probabilities * truth).sum(axis=1)
    return float(np.mean(hits / (truth.sum(axis=1) + probabilities @ truth.sum(axis=0) - hits)))


def search(tasks: list[Episode]) -> StrokeTuning:
    """Each constant in turn takes a step up or down, if that raises the mean IoU."""

    def quality(constants: StrokeTuning) -> float:
        ious = [quality_of(constants, task) for task in tasks]
        return float(np.average(ious, weights=[task.weight for task in tasks]))

    best = START
    best_quality = quality(best)
    for factor in STEP_FACTORS:
        for name, step in FIRST_STEPS._asdict().items():
            for change in factor * step, -factor * step:
                trial = best._replace(**{name: round(getattr(best, name) + change, 3)})
                trial_quality = quality(trial)
                if trial_quality > best_quality + LEAST_GAIN:
                    best = trial
                    best_quality = trial_quality
                    break
        print(f"{100 * best_quality:.2f}", best, flush=True)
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
        by_set.append([*episodes(whole, 1, random), *episodes(rare, RARE_WEIGHT, random)])
    plans = {"all": by_set} | ({"even": by_set[::2], "odd": by_set[1::2]} if args.halves else {})
    args.out.mkdir(parents=True, exist_ok=True)
    for plan, sets in plans.items():
        fitted = search([task for tasks in sets for task in tasks])
        (args.out / f"{plan}.json").write_text(json.dumps(fitted._asdict(), indent=1) + "\n")
