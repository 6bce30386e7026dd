"""Fits the constants in `auto`'s strokes.json, on simulated strokes.

Near its best, the mean IoU is flat and noisy, and a greedy search ends anywhere. So the constants
are tried all over their ranges, and a parabola in each is fitted to every set's IoU (a response
surface). The result is where the sets fall least short of their own best, by least squares.

It writes all.json into the folder `out`, which takes the place of strokes.json. With --halves it
also writes even.json and odd.json, each from every other set by name, for `accuracy.py halves`.
The strokes are not those that the scoreboard draws.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scoreboard
from common import arguments, rare_cases
from scipy.stats import qmc
from tune_auto import Images, Scored, scored
from tune_bias import Outcome, best_bias, mean_iou, outcomes_of

from napari_mmnn import Example
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.object_bias import stroke_terms
from napari_mmnn._training.auto.samples import Samples, paint_samples, painted_pixels
from napari_mmnn._training.auto.strokes import fit_strokes
from napari_mmnn._training.auto.tuning import TUNING, StrokeTuning
from napari_mmnn._training.settings import Settings

RANGES = {
    "gain_exponent": (0.3, 1.1),
    "log_ridge_factor": (-2.5, 0.5),
    "log_background_weight": (0, 2.5),
    "log_unlabelled_weight": (-2, 1),
    "edge_exponent": (-1.5, 0.5),
    "nearest_vote": (0, 8),
    "novelty_penalty": (0, 5),
}
TRIALS = 64
CANDIDATES = 2**16  # points at which the surfaces are read
# Against 1 for a set's whole images: its rare cases, and its images with another one's strokes.
RARE_WEIGHT = 0.25
OTHER_IMAGE_WEIGHT = 0.1
REPEATS = 4
SCORED_PIXELS = 320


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


def constants_at(point: np.ndarray) -> StrokeTuning:
    """`point` runs from 0 to 1 along each of the `RANGES`. The result has no bias."""
    values = qmc.scale(point[None], *zip(*RANGES.values(), strict=True))[0].round(2)
    return StrokeTuning(**dict(zip(RANGES, values.tolist(), strict=True)), object_bias={})


def outcomes_with(constants: StrokeTuning, tasks: list[Episode]) -> list[Outcome]:
    tuning = replace(TUNING, strokes=constants)
    outcomes = []
    for samples, painted, surveyed, targets in tasks:
        fitted = fit_strokes(samples, painted, surveyed, tuning, local=False)
        outcomes += outcomes_of(fitted, stroke_terms(fitted, surveyed), targets)
    return outcomes


def best_point(points: np.ndarray, ious: np.ndarray) -> np.ndarray:
    """From (trials, constants) points and their (trials, sets) IoU."""

    def powers(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(x)), x, x**2])

    candidates = qmc.Sobol(len(RANGES), seed=1).random(CANDIDATES)
    expected = powers(candidates) @ np.linalg.lstsq(powers(points), ious)[0]
    shortfalls = expected.max(axis=0) - expected
    return candidates[(shortfalls**2).sum(axis=1).argmin()]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("out", type=Path, help="a folder")
    parser.add_argument("--halves", action="store_true")
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    by_set = []
    for path in sorted(args.data.glob("*/images")):
        whole = list(scoreboard.read_set(path.parent))
        by_set.append([*episodes(whole, False, rng), *episodes(rare_cases(whole[:4]), True, rng)])
    plans = {"all": np.s_[:]} | ({"even": np.s_[::2], "odd": np.s_[1::2]} if args.halves else {})

    points = qmc.Sobol(len(RANGES), seed=0).random(TRIALS)
    ious = {plan: [] for plan in plans}
    for point in points:
        outcomes = [outcomes_with(constants_at(point), tasks) for tasks in by_set]
        for plan, sets in plans.items():
            bias = best_bias(list(chain(*outcomes[sets])))
            ious[plan].append([mean_iou(of_set, bias) for of_set in outcomes[sets]])

    args.out.mkdir(parents=True, exist_ok=True)
    for plan, sets in plans.items():
        constants = constants_at(best_point(points, np.array(ious[plan])))
        outcomes = outcomes_with(constants, list(chain(*by_set[sets])))
        constants = constants._replace(object_bias=best_bias(outcomes))
        print(plan, f"{100 * mean_iou(outcomes, constants.object_bias):.2f}", constants)
        (args.out / f"{plan}.json").write_text(json.dumps(constants._asdict(), indent=1) + "\n")


if __name__ == "__main__":
    main()
