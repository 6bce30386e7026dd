"""Fits the constants in `auto`'s tuning.json, by gradient descent on simulated clicks and strokes.

It writes all.json into the folder `out`, which takes the place of tuning.json. With --halves it
also writes even.json and odd.json, each from every other set by name. `accuracy.py halves` then
scores each half of the sets with the other half's constants. The descent starts from no priors.
"""

import json
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import scoreboard
from autograd import grad
from autograd.extend import defvjp, primitive
from autograd.misc import flatten
from common import arguments
from numpy.random import Generator

from napari_mmnn import Example
from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._features.source import FeatureSource
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._image.view import as_image
from napari_mmnn._network.layers import as_codes
from napari_mmnn._training.adam import Adam
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.gains import STATISTICS, commonest_class, feature_statistics
from napari_mmnn._training.auto.ridge import BIAS_TERMS, SHARE_FLOOR, SHARE_SHARPNESS, situation_of
from napari_mmnn._training.auto.samples import Samples, click_samples, paint_samples
from napari_mmnn._training.auto.tuning import MIRRORED_FILTERS, TUNING
from napari_mmnn._training.settings import Settings

Array = np.ndarray
Images = list[tuple[str, Array, Array]]
Constants = dict[str, Array]

FILTERS = [(name, level) for name, levels in TUNING.filter_priors.items() for level in levels]
# The levels of one filter form a family, and share a part of their prior.
FAMILIES = np.unique([name for name, _ in FILTERS], return_inverse=True)[1]
CLICK_POOL = 30  # random clicks for each class, from which the episodes draw theirs
UNLABELLED = 192  # pixels that stand for the image in the bias
SCORED = 128  # pixels of each class that an episode is scored on; twice that for the background
WALKS = 6  # random walks from a scored pixel, which stand for the smoothing
LOCAL_REACH = 250
SHARPNESS = 20  # of the softmax that stands for the choice of a class
RECALL_WEIGHT = 0.25  # of balanced accuracy beside IoU; twice that for strokes
# The size of a usual value, so that one learning rate suits all constants.
UNITS = {"bias": np.array([[0.3], [0.1], [0.5]]), "statistics": np.append([1] * 8, 0.3)[:, None]}
WEIGHT_DECAY = {"filters": 1.2e-2, "families": 6e-3, "statistics": 8e-4, "bias": 2e-4}


class Episode(NamedTuple):
    """One set of annotations. Its pixels are the samples, unlabelled ones, then those to score."""

    name: str
    filters: Array  # (features,) indices into FILTERS
    statistics: Array  # (STATISTICS, features)
    situation: Array
    class_index: Array  # (samples,)
    commonest: int
    pixels: Array  # (features, pixels)
    minima: Array  # (features, samples × pixels): the lesser of the two, after smoothing
    nearness: Array  # (samples, pixels), for the local terms
    truth: Array  # (classes, scored pixels): how much of the image each pixel stands for


class Scored(NamedTuple):
    places: Array
    features: Array  # (features, WALKS, pixels), from where smoothing takes each pixel's score
    truth: Array


class Recorder(scoreboard.Mmnn):
    def fit_clicks(self, image: Array, points: Array, classes: Array) -> object:
        self.clicks = points, classes
        return super().fit_clicks(image, points, classes)


def corrections(name: str, image: Array, mask: Array) -> tuple[Array, Array]:
    """The points and classes of one run of the scoreboard's corrective protocol."""
    recorder = Recorder()
    list(scoreboard.corrective(recorder, [(name, image, mask)]))
    return recorder.clicks


def scored(
    image: Array, mask: Array, recipe: Multiscale, ids: Array, rng: Generator, count: int = SCORED
) -> Scored:
    """Random pixels of each class. Smoothing is the mean over random walks that stop at edges."""
    view = as_image(image, scoreboard.axes(image))
    codes = FeatureSource(view, recipe, keep=False).around(view.whole)[:, 0]
    guides = codes[[row[1:] == ("smooth", 0) for row in recipe.rows]].astype(np.float32)
    places = np.vstack([rng.choice(np.argwhere(mask == k), count * (1 + (k == 0))) for k in ids])
    at = np.repeat(places.T[:, None] + recipe.margin[-1], WALKS, axis=1)
    for step, tolerance in reversed(recipe.smoothing):
        for jump in step * np.eye(2, dtype=int)[::-1, :, None, None]:
            ahead, behind = (
                1 / (1 + (np.abs(guides[:, *to] - guides[:, *at]).mean(axis=0) / tolerance) ** 2)
                for to in (at + jump, at - jump)
            )
            draw = rng.uniform(0, 2 + ahead + behind)
            at += jump * np.select([draw < ahead, draw < ahead + behind], [1, -1])
    members = mask[*places.T] == ids[:, None]
    shares = np.array([np.mean(mask == k) for k in ids])
    return Scored(places, codes[:, *at], members * (shares / members.sum(axis=1))[:, None])


def episodes(images: Images, rng: Generator) -> Iterator[Episode]:
    """Random clicks, clicks for another image, corrections and strokes, on four images of a set."""
    for index, (name, image, mask) in enumerate(images[:4]):
        ids = scoreboard.present_classes(mask)
        axes = scoreboard.axes(image)
        seed = f"{name} tuning"  # so that these are not the annotations that the scoreboard draws
        runs = [scoreboard.random_clicks(mask, CLICK_POOL, seed)]
        runs += [corrections(f"{seed} {k}", image, mask) for k in range(2)]
        points, classes = map(np.concatenate, zip(*runs, strict=True))
        annotations = Annotations([Example(image, points, classes, axes=axes)], Settings())
        surveyed = annotations.survey().multiscale(TUNING.steepness(), TUNING.smoothing)
        recipe = surveyed.recipe
        pool = click_samples(annotations, recipe)
        here = scored(image, mask, recipe, ids, rng)

        tasks = [(f"{count} clicks", count, here) for count in (1, 3, 10, 1, 3, 10, 1, 3)]
        _, other, other_mask = images[(index + 1) % len(images)]
        if np.isin(ids, scoreboard.present_classes(other_mask)).all():
            there = scored(other, other_mask, recipe, ids, rng)
            tasks += [("batch", 5, there._replace(places=there.places + 10**6))] * 3
        for kind, count, pixels in tasks:
            drawn = rng.integers(CLICK_POOL, size=(len(ids), count))
            drawn += CLICK_POOL * np.arange(len(ids))[:, None]
            yield episode(kind, pool.take(drawn.ravel()), pixels, surveyed)
        for start, stop in pairwise(np.cumsum([len(classes) for _, classes in runs])):
            for left_out in (0, 2, 5):
                samples = pool.take(np.arange(start, stop - left_out))
                yield episode("corrections", samples, here, surveyed)
        for k in range(4):
            paint = scoreboard.random_strokes(mask, 3, f"{seed} {k}")
            strokes = Annotations(
                [Example(image, gold=paint, axes=axes)], Settings(gold_ids="classes")
            )
            yield episode("strokes", paint_samples(strokes, recipe), here, surveyed)


def episode(name: str, samples: Samples, to_score: Scored, surveyed: Surveyed) -> Episode:
    rows = surveyed.recipe.rows
    statistics = feature_statistics(samples, surveyed, TUNING)
    prototypes = as_codes(samples.means)
    unsmoothed = np.hstack([prototypes, as_codes(surveyed.sample[:, :UNLABELLED])])
    walked = np.minimum(prototypes[:, :, None, None], to_score.features[:, None]).sum(2, np.uint16)
    minima = np.dstack(
        [np.minimum(prototypes[..., None], unsmoothed[:, None]), (walked + WALKS // 2) // WALKS]
    )
    centres = samples.pixels.places[:, 2:]
    places = np.vstack([centres, np.full((UNLABELLED, 2), 1e6), to_score.places])
    distances = np.linalg.norm(centres[:, None] - places, axis=2)
    return Episode(
        name=name,
        filters=np.array([FILTERS.index((MIRRORED_FILTERS.get(n, n), at)) for _, n, at in rows]),
        statistics=statistics - statistics.mean(axis=1, keepdims=True),
        situation=np.array(situation_of(samples, statistics, surveyed, TUNING)),
        class_index=np.unique(samples.pixels.classes, return_inverse=True)[1],
        commonest=commonest_class(samples, surveyed),
        pixels=np.hstack([unsmoothed, to_score.features.mean(axis=1, dtype=np.float32)]),
        minima=minima.astype(np.uint8).reshape(len(minima), -1),
        nearness=np.maximum(1 - distances / LOCAL_REACH, 0) ** 3,
        truth=to_score.truth,
    )


@primitive
def weighted(gains: Array, values: Array) -> Array:
    return gains.astype(np.float32) @ values


defvjp(weighted, lambda _, gains, values: lambda upstream: values @ upstream.astype(np.float32))


def softmax(scores: Array) -> Array:
    powers = anp.exp(scores - anp.max(scores, axis=0))
    return powers / anp.sum(powers, axis=0)


def kernel_values(constants: Constants, episode: Episode) -> Array:
    """(samples, pixels): coincidence under the predicted gains, with the local terms."""
    count = len(episode.class_index)
    weights = anp.dot(constants["statistics"] * UNITS["statistics"], episode.situation)
    priors = (constants["filters"] + constants["families"][FAMILIES])[episode.filters]
    gains = softmax(anp.dot(weights, episode.statistics) + priors)
    overlap = anp.reshape(weighted(gains, episode.minima.astype(np.float32)), (count, -1))
    sizes = weighted(gains, episode.pixels)
    total = sizes + sizes[:count, None]
    twice_smaller = total - anp.abs(sizes - sizes[:count, None])
    coincidence = 2 * overlap * overlap / ((total - overlap) * twice_smaller)
    local_strength = anp.exp(anp.dot(constants["log_local"], episode.situation))
    return coincidence + local_strength * episode.nearness * anp.square(anp.square(coincidence))


def class_scores(constants: Constants, episode: Episode) -> Array:
    """(classes, scored pixels): `ridge.fit_ridge`, written so that it has a gradient."""
    kernel = kernel_values(constants, episode)
    count = len(episode.class_index)
    sizes = np.bincount(episode.class_index)
    targets = (episode.class_index[:, None] == np.arange(len(sizes))) - 1 / len(sizes)
    ridge = anp.exp(anp.dot(constants["log_ridge"], episode.situation))
    gram = kernel[:, :count]
    penalties = ridge * np.diag(sizes[episode.class_index] / sizes.mean())
    weights = anp.linalg.solve(gram + penalties, targets)
    shrinkage = anp.sum(anp.dot(gram, weights) * targets) / (targets**2).sum()
    scores = anp.dot(weights.T, kernel[:, count:]) / (shrinkage + 1e-3)

    unlabelled = scores[:, :UNLABELLED]
    terms = anp.dot(constants["bias"] * UNITS["bias"], np.append(episode.situation, len(sizes) > 2))
    bias = terms[0] * (np.arange(len(sizes)) == episode.commonest)
    probabilities = softmax(SHARE_SHARPNESS * (unlabelled + bias[:, None]))
    shares = anp.mean(probabilities, axis=1) + SHARE_FLOOR
    leads = anp.mean(probabilities * (unlabelled - anp.mean(unlabelled, axis=0)), axis=1) / shares
    bias = bias + terms[1] * anp.log(shares) + terms[2] * leads
    return scores[:, UNLABELLED:] + bias[:, None]


def loss(constants: Constants, episode: Episode) -> float:
    """Minus the classes' mean of a soft IoU and a soft recall."""
    probabilities = softmax(SHARPNESS * class_scores(constants, episode))
    hits = anp.sum(probabilities * episode.truth, axis=1)
    true = episode.truth.sum(axis=1)
    predicted = anp.dot(probabilities, episode.truth.sum(axis=0))
    painted = episode.situation[-1]
    return -anp.mean(hits / (true + predicted - hits) + RECALL_WEIGHT * (1 + painted) * hits / true)


def descend(tasks: list[Episode], steps: int, rng: Generator) -> Constants:
    """Adam on batches of four episodes. Returns the mean over the second half of the steps."""
    first_guess = {"pair_separation": 0.5, "local_variance": -0.5}
    start = {
        "filters": np.zeros(len(FILTERS)),
        "families": np.zeros(FAMILIES.max() + 1),
        "statistics": np.outer([first_guess.get(name, 0) for name in STATISTICS], (1, 0, 0, 0)),
        "log_ridge": np.array([-3.0, 0, 0, 0]),
        "log_local": np.array([-2.5, 0, 1.5, 0]),
        "bias": np.zeros((3, 5)),
    }
    values, unflatten = flatten(start)
    decay, _ = flatten({name: 0 * part + WEIGHT_DECAY.get(name, 0) for name, part in start.items()})
    adam = Adam()
    slope = grad(loss)
    late_values = []
    for step in range(steps):
        batch = [tasks[k] for k in rng.integers(len(tasks), size=4)]
        gradient = np.mean([flatten(slope(unflatten(values), task))[0] for task in batch], axis=0)
        rate = 0.04 * min(1, 2.1 - 2 * step / steps)
        values = values - rate * adam.direction(gradient + decay * values)
        if step > steps / 2:
            late_values.append(values)
    return unflatten(np.mean(late_values, axis=0))


def as_json(constants: Constants) -> str:
    """What `Tuning.from_json` reads."""
    filter_priors: dict[str, dict[int, float]] = {name: {} for name in TUNING.filter_priors}
    priors = constants["filters"] + constants["families"][FAMILIES]
    for (name, level), prior in zip(FILTERS, priors.round(2).tolist(), strict=True):
        filter_priors[name][level] = prior
    statistic_weights = (constants["statistics"] * UNITS["statistics"]).round(2).tolist()
    bias = (constants["bias"] * UNITS["bias"]).round(3).tolist()
    fitted = {
        "filter_priors": filter_priors,
        "statistic_weights": dict(zip(STATISTICS, statistic_weights, strict=True)),
        "log_ridge": constants["log_ridge"].round(2).tolist(),
        "log_local": constants["log_local"].round(2).tolist(),
        "bias": dict(zip(BIAS_TERMS, bias, strict=True)),
    }
    return json.dumps(fitted, indent=1) + "\n"


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("out", type=Path, help="a folder")
    parser.add_argument("--halves", action="store_true")
    args = parser.parse_args()
    random = np.random.default_rng(0)
    folders = [path.parent for path in sorted(args.data.glob("*/images"))]
    by_set = [list(episodes(list(scoreboard.read_set(folder)), random)) for folder in folders]
    plans = {"all": (by_set, 1200)}
    if args.halves:
        plans |= {"even": (by_set[::2], 500), "odd": (by_set[1::2], 500)}
    args.out.mkdir(parents=True, exist_ok=True)
    for name, (sets, steps) in plans.items():
        constants = descend([task for tasks in sets for task in tasks], steps, random)
        (args.out / f"{name}.json").write_text(as_json(constants))
