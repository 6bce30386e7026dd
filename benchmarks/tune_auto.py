"""Finds the constants in `auto`'s tuning.py, by gradient descent on simulated clicks and strokes.

It writes three tunings as JSON: from all the sets, and from each half of them (every other set,
by name). accuracy.py scores each half with the other's. The descent starts from no priors.
"""

import json
from collections.abc import Iterator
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
from napari_mmnn._image.view import as_image
from napari_mmnn._network.layers import as_real
from napari_mmnn._training.adam import Adam
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.dabs import clicked, painted
from napari_mmnn._training.auto.from_dabs import doubts, trust_in
from napari_mmnn._training.auto.gains import STATISTICS, as_gains, log_gains, statistics
from napari_mmnn._training.auto.tuning import TUNING, TWINS
from napari_mmnn._training.settings import Settings

Array = np.ndarray
FILTERS = [(name, at) for name, levels in TUNING.filters.items() for at in levels]
KINDS = list(TUNING.filters)
POOL, UNLABELLED, SCORED = 40, 512, 192
BALANCED = 0.35  # the weight of balanced accuracy beside IoU
BIAS_UNITS = np.array([[0.3], [0.1], [0.5]])
DECAY = {"filters": 3e-3, "kinds": 2e-3, "powers": 3e-4}


class Episode(NamedTuple):
    """Annotations, and the pixels to score: (features, n) with the unlabelled ones first."""

    filters: Array
    statistics: Array
    dabs: Array
    owner: Array
    trust: float
    pixels: Array
    truth: Array  # (classes, scored pixels): how much of the image each one stands for


def scored(
    image: Array, mask: Array, recipe: Multiscale, ids: Array, rng: Generator
) -> tuple[Array, Array]:
    places = np.vstack([rng.choice(np.argwhere(mask == k), SCORED * (1 + (k == 0))) for k in ids])
    view, classes = as_image(image, scoreboard.axes(image)), mask[tuple(places.T)]
    features = FeatureSource(view, recipe).at(view.to_grid(places))[:, :, 0, 0]
    own = classes == ids[:, None]
    shares = np.array([np.mean(mask == k) for k in ids])
    return as_real(features), own * (shares / own.sum(axis=1))[:, None]


def episodes(images: list[tuple[str, Array, Array]], rng: Generator) -> Iterator[Episode]:
    for index, (name, image, mask) in enumerate(images[:4]):
        ids = scoreboard.present_classes(mask)
        points, classes = scoreboard.random_clicks(mask, POOL, f"{name} tuning")
        paint = scoreboard.random_strokes(mask, 3, f"{name} tuning")
        example = Example(image, points, classes, paint, scoreboard.axes(image))
        annotations = Annotations([example], Settings(gold_ids="classes"))
        surveyed = annotations.survey().multiscale(TUNING.steepness(), ())
        recipe, pool = surveyed.recipe, clicked(annotations, surveyed.recipe)
        own = scored(image, mask, recipe, ids, rng)
        tasks = [(count, own) for count in (1, 3, 10) * 4] + [(0, own)] * 3
        _, other, other_mask = images[(index + 1) % len(images)]
        if np.isin(ids, scoreboard.present_classes(other_mask)).all():
            tasks += [(5, scored(other, other_mask, recipe, ids, rng))] * 4
        filters = np.array([FILTERS.index((TWINS.get(n, n), at)) for _, n, at in recipe.rows])
        for count, (features, truth) in tasks:
            chosen = (
                rng.integers(POOL, size=(len(ids), count)) + POOL * np.arange(len(ids))[:, None]
            )
            dabs = pool.take(chosen.ravel()) if count else painted(annotations, recipe)
            given = dabs.means, dabs.variances, dabs.pixels.classes, surveyed, TUNING
            found = statistics(*given)
            yield Episode(
                filters,
                found - found.mean(axis=1, keepdims=True),
                dabs.means,
                np.searchsorted(ids, dabs.pixels.classes),
                trust_in(doubts(dabs, as_gains(log_gains(*given))).mean(), TUNING),
                np.hstack([dabs.means, surveyed.sample[:, :UNLABELLED], features]),
                truth,
            )


@primitive
def weighted(gains: Array, values: Array) -> Array:
    return gains.astype(np.float32) @ values


defvjp(weighted, lambda _, gains, values: lambda upstream: values @ upstream.astype(np.float32))


def softmax(scores: Array) -> Array:
    powers = anp.exp(scores - anp.max(scores, axis=0))
    return powers / anp.sum(powers, axis=0)


def loss(constants: dict[str, Array], episode: Episode) -> float:
    """`from_dabs.weigh` without its local terms and its smoothing, so that it has a gradient."""
    filters, found, dabs, owner, trust, pixels, truth = episode
    counts, kinds = np.bincount(owner), np.array([KINDS.index(name) for name, _ in FILTERS])
    fewness, count = counts.mean() ** -0.5, len(owner)
    logs = anp.dot(anp.dot(constants["powers"], np.array([1, fewness])), found)
    logs = logs + (constants["filters"] + constants["kinds"][kinds])[filters]
    gains = softmax(logs * (1 - TUNING.levelling * (1 - trust)))
    least = np.minimum(dabs[:, :, None], pixels[:, None]).reshape(len(dabs), -1)
    shared, size = anp.reshape(weighted(gains, least), (count, -1)), weighted(gains, pixels)
    own = size[:count, None]
    alike = shared * shared / (size + own - shared) / ((size + own - anp.abs(size - own)) / 2)

    targets = (owner[:, None] == np.arange(len(counts))) - 1 / len(counts)
    ridge = anp.exp(anp.dot(constants["log_ridge"], np.array([1, fewness])))
    kinship = alike[:, :count]
    weights = anp.linalg.solve(kinship + ridge * np.diag(counts[owner] / counts.mean()), targets)
    weights = weights / (anp.sum(anp.dot(kinship, weights) * targets) / (targets**2).sum() + 1e-3)
    scores = anp.dot(weights.T, alike[:, count:])
    terms = anp.dot(constants["bias"] * BIAS_UNITS, np.array([1, fewness, len(counts) > 2]))
    bias, unlabelled = terms[0] * (np.arange(len(counts)) == 0), scores[:, :UNLABELLED]
    chances = softmax(12 * (unlabelled + bias[:, None]))
    shares = anp.mean(chances, axis=1) + 0.005
    leads = anp.mean(chances * (unlabelled - anp.mean(unlabelled, axis=0)), axis=1) / shares
    bias = trust * (bias + terms[1] * anp.log(shares) + terms[2] * leads)

    chances = softmax(14 * (scores[:, UNLABELLED:] + bias[:, None]))
    hits, true = anp.sum(chances * truth, axis=1), truth.sum(axis=1)
    union = true + anp.dot(chances, truth.sum(axis=0)) - hits
    return -anp.mean(hits / union + BALANCED * hits / true)


def tuned(tasks: list[Episode], steps: int, rng: Generator) -> dict[str, object]:
    start = {
        "filters": np.zeros(len(FILTERS)),
        "kinds": np.zeros(len(KINDS)),
        "powers": np.array([[{"pairs": 0.5, "unrest": -0.5}.get(n, 0.0), 0] for n in STATISTICS]),
        "log_ridge": np.array([-3.0, 0]),
        "bias": np.zeros((3, 3)),
    }
    values, unflatten = flatten(start)
    decay = flatten({name: 0 * value + DECAY.get(name, 0) for name, value in start.items()})[0]
    adam, slope, late = Adam(), grad(loss), []
    for step in range(steps):
        batch = [tasks[k] for k in rng.integers(len(tasks), size=4)]
        gradient = np.mean([flatten(slope(unflatten(values), one))[0] for one in batch], axis=0)
        values = values - 0.04 * min(1, 2.1 - 2 * step / steps) * adam.direction(
            gradient + decay * values
        )
        late += [values] * (step > 0.6 * steps)
    found = unflatten(np.mean(late, axis=0))
    filters = {name: {} for name in KINDS}
    for (name, at), prior in zip(FILTERS, found["filters"], strict=True):
        filters[name][at] = round(prior + found["kinds"][KINDS.index(name)], 2)
    return {
        "filters": filters,
        "powers": dict(zip(STATISTICS, found["powers"].round(2).tolist(), strict=True)),
        "log_ridge": found["log_ridge"].round(2).tolist(),
        "bias": (found["bias"] * BIAS_UNITS).round(3).tolist(),
    }


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("out", type=Path)
    args, random = parser.parse_args(), np.random.default_rng(0)
    folders = [path.parent for path in sorted(args.data.glob("*/images"))]
    by_set = [list(episodes(list(scoreboard.read_set(folder)), random)) for folder in folders]
    plans = {"all": (by_set, 700), "even": (by_set[::2], 400), "odd": (by_set[1::2], 400)}
    tunings = {
        name: tuned([one for own in sets for one in own], steps, random)
        for name, (sets, steps) in plans.items()
    }
    args.out.write_text(json.dumps(tunings, indent=1) + "\n")
