"""Finds the constants in `auto`'s tuning.py, by gradient descent on simulated clicks and strokes.

It writes three tunings as JSON: from all the sets, and from each half of them (every other set,
by name). accuracy.py scores each half with the other's. The descent starts from no priors.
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
from napari_mmnn._image.view import as_image
from napari_mmnn._network.layers import as_codes
from napari_mmnn._training.adam import Adam
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.dabs import clicked, painted
from napari_mmnn._training.auto.from_dabs import situation_of
from napari_mmnn._training.auto.gains import STATISTICS, commonest, statistics
from napari_mmnn._training.auto.tuning import TUNING, TWINS
from napari_mmnn._training.settings import Settings

Array = np.ndarray
Images = list[tuple[str, Array, Array]]
FILTERS = [(name, at) for name, levels in TUNING.filters.items() for at in levels]
KINDS = np.unique([name for name, _ in FILTERS], return_inverse=True)[1]
POOL, UNLABELLED, SCORED, WALKS = 30, 192, 128, 6
REACH = 250
BALANCED = 0.25  # the weight of balanced accuracy beside IoU; twice that for strokes
UNITS = {"bias": np.array([[0.3], [0.1], [0.5]]), "powers": np.append([1] * 8, 0.3)[:, None]}
DECAY = {"filters": 1.2e-2, "kinds": 6e-3, "powers": 8e-4, "bias": 2e-4}


class Episode(NamedTuple):
    """Annotations, and pixels: the dabs themselves, unlabelled ones, then those to score."""

    name: str
    filters: Array
    statistics: Array
    situation: Array
    owner: Array
    ground: int
    pixels: Array  # (features, pixels)
    least: Array  # (features, dabs × pixels): the lesser of the two, after smoothing
    nearness: Array
    truth: Array  # (classes, scored pixels): how much of the image each one stands for


class Scored(NamedTuple):
    places: Array
    features: Array  # (features, WALKS, pixels), from where smoothing takes each pixel's score
    truth: Array


class Recorder(scoreboard.Mmnn):
    def fit_clicks(self, image: Array, points: Array, classes: Array) -> object:
        self.clicks = points, classes
        return super().fit_clicks(image, points, classes)


def corrections(name: str, image: Array, mask: Array) -> tuple[Array, Array]:
    list(scoreboard.corrective(recorder := Recorder(), [(name, image, mask)]))
    return recorder.clicks


def scored(image: Array, mask: Array, recipe: Multiscale, ids: Array, rng: Generator) -> Scored:
    view, margin = as_image(image, scoreboard.axes(image)), recipe.margin[-1]
    codes = FeatureSource(view, recipe, keep=False).around(view.whole)[:, 0]
    guides = codes[[row[1:] == ("smooth", 0) for row in recipe.rows]].astype(np.float32)
    places = np.vstack([rng.choice(np.argwhere(mask == k), SCORED * (1 + (k == 0))) for k in ids])
    at = np.repeat(places.T[:, None] + margin, WALKS, axis=1)
    for step, tolerance in reversed(recipe.smoothing):
        for jump in step * np.eye(2, dtype=int)[::-1, :, None, None]:
            ahead, behind = (
                1 / (1 + (np.abs(guides[:, *to] - guides[:, *at]).mean(axis=0) / tolerance) ** 2)
                for to in (at + jump, at - jump)
            )
            draw = rng.uniform(0, 2 + ahead + behind)
            at += jump * np.select([draw < ahead, draw < ahead + behind], [1, -1])
    own, shares = mask[*places.T] == ids[:, None], np.array([np.mean(mask == k) for k in ids])
    return Scored(places, codes[:, *at], own * (shares / own.sum(axis=1))[:, None])


def episodes(images: Images, rng: Generator) -> Iterator[Episode]:
    for index, (name, image, mask) in enumerate(images[:4]):
        ids, seed = scoreboard.present_classes(mask), f"{name} tuning"
        runs = [corrections(f"{seed} {k}", image, mask) for k in range(2)]
        runs.insert(0, scoreboard.random_clicks(mask, POOL, seed))
        clicks = Example(
            image, *map(np.concatenate, zip(*runs, strict=True)), axes=scoreboard.axes(image)
        )
        annotations = Annotations([clicks], Settings())
        surveyed = annotations.survey().multiscale(TUNING.steepness(), TUNING.smoothing)
        recipe, pool = surveyed.recipe, clicked(annotations, surveyed.recipe)
        own, firsts = scored(image, mask, recipe, ids, rng), POOL * np.arange(len(ids))[:, None]
        tasks = [(f"{n} clicks", own) for n in (1, 3, 10, 1, 3, 10, 1, 3)]
        _, other, other_mask = images[(index + 1) % len(images)]
        if np.isin(ids, scoreboard.present_classes(other_mask)).all():
            far = scored(other, other_mask, recipe, ids, rng)
            tasks += [("5 for a batch", far._replace(places=far.places + 10**6))] * 3
        chosen = [
            (
                kind,
                pool.take((rng.integers(POOL, size=(len(ids), int(kind[:2]))) + firsts).ravel()),
                on,
            )
            for kind, on in tasks
        ]
        for start, stop in pairwise(np.cumsum([len(classes) for _, classes in runs])):
            chosen += [
                ("corrections", pool.take(np.arange(start, stop - n)), own) for n in (0, 2, 5)
            ]
        for k in range(4):
            paint = scoreboard.random_strokes(mask, 3, f"{seed} {k}")
            strokes = Annotations(
                [Example(image, gold=paint, axes=scoreboard.axes(image))],
                Settings(gold_ids="classes"),
            )
            chosen.append(("strokes", painted(strokes, recipe), own))
        filters = np.array([FILTERS.index((TWINS.get(n, n), at)) for _, n, at in recipe.rows])
        for kind, dabs, (places, features, truth) in chosen:
            found, weights = statistics(dabs, surveyed, TUNING), as_codes(dabs.means)
            plain = np.hstack([weights, as_codes(surveyed.sample[:, :UNLABELLED])])
            walked = np.minimum(weights[:, :, None, None], features[:, None]).sum(2, np.uint16)
            least = np.dstack(
                [np.minimum(weights[..., None], plain[:, None]), (walked + WALKS // 2) // WALKS]
            )
            where = np.vstack([dabs.pixels.places[:, 2:], np.full((UNLABELLED, 2), 1e6), places])
            apart = np.linalg.norm(dabs.pixels.places[:, None, 2:] - where, axis=2)
            yield Episode(
                kind,
                filters,
                found - found.mean(axis=1, keepdims=True),
                np.array(situation_of(dabs, found, surveyed, TUNING)),
                np.searchsorted(ids, dabs.pixels.classes),
                commonest(dabs, surveyed),
                np.hstack([plain, features.mean(axis=1, dtype=np.float32)]),
                least.astype(np.uint8).reshape(len(least), -1),
                np.maximum(1 - apart / REACH, 0) ** 3,
                truth,
            )


@primitive
def weighted(gains: Array, values: Array) -> Array:
    return gains.astype(np.float32) @ values


defvjp(weighted, lambda _, gains, values: lambda upstream: values @ upstream.astype(np.float32))


def softmax(scores: Array) -> Array:
    powers = anp.exp(scores - anp.max(scores, axis=0))
    return powers / anp.sum(powers, axis=0)


def recalls_and_ious(
    constants: dict[str, Array], episode: Episode, sharpness: float
) -> tuple[Array, Array]:
    """`from_dabs.weigh` and the smoothing, written so that they have a gradient."""
    _, filters, found, situation, owner, ground, pixels, least, nearness, truth = episode
    counts, count = np.bincount(owner), len(owner)
    logs = anp.dot(anp.dot(constants["powers"] * UNITS["powers"], situation), found)
    gains = softmax(logs + (constants["filters"] + constants["kinds"][KINDS])[filters])
    shared = anp.reshape(weighted(gains, least.astype(np.float32)), (count, -1))
    size = weighted(gains, pixels)
    both, gap = size + size[:count, None], anp.abs(size - size[:count, None])
    alike = 2 * shared * shared / ((both - shared) * (both - gap))
    local, ridge = (anp.exp(anp.dot(constants[n], situation)) for n in ("log_local", "log_ridge"))
    alike = alike + local * nearness * anp.square(anp.square(alike))

    targets = (owner[:, None] == np.arange(len(counts))) - 1 / len(counts)
    kinship = alike[:, :count]
    weights = anp.linalg.solve(kinship + ridge * np.diag(counts[owner] / counts.mean()), targets)
    weights = weights / (anp.sum(anp.dot(kinship, weights) * targets) / (targets**2).sum() + 1e-3)
    scores = anp.dot(weights.T, alike[:, count:])
    terms = anp.dot(constants["bias"] * UNITS["bias"], np.append(situation, len(counts) > 2))
    bias, unlabelled = terms[0] * (np.arange(len(counts)) == ground), scores[:, :UNLABELLED]
    chances = softmax(12 * (unlabelled + bias[:, None]))
    shares = anp.mean(chances, axis=1) + 0.005
    leads = anp.mean(chances * (unlabelled - anp.mean(unlabelled, axis=0)), axis=1) / shares
    bias = bias + terms[1] * anp.log(shares) + terms[2] * leads

    chances = softmax(sharpness * (scores[:, UNLABELLED:] + bias[:, None]))
    hits, true = anp.sum(chances * truth, axis=1), truth.sum(axis=1)
    return hits / true, hits / (true + anp.dot(chances, truth.sum(axis=0)) - hits)


def loss(constants: dict[str, Array], episode: Episode) -> float:
    recalls, ious = recalls_and_ious(constants, episode, 20)
    return -anp.mean(ious + BALANCED * (1 + episode.situation[-1]) * recalls)


def descend(tasks: list[Episode], steps: int, rng: Generator) -> dict[str, Array]:
    start = {
        "filters": np.zeros(len(FILTERS)),
        "kinds": np.zeros(KINDS.max() + 1),
        "powers": np.outer(
            [{"pairs": 0.5, "unrest": -0.5}.get(n, 0) for n in STATISTICS], (1, 0, 0, 0)
        ),
        "log_ridge": np.array([-3.0, 0, 0, 0]),
        "log_local": np.array([-2.5, 0, 1.5, 0]),
        "bias": np.zeros((3, 5)),
    }
    values, unflatten = flatten(start)
    decay = flatten({name: 0 * value + DECAY.get(name, 0) for name, value in start.items()})[0]
    adam, slope, late = Adam(), grad(loss), []
    for step in range(steps):
        batch = [tasks[k] for k in rng.integers(len(tasks), size=4)]
        gradient = np.mean([flatten(slope(unflatten(values), one))[0] for one in batch], axis=0)
        rate = 0.04 * min(1, 2.1 - 2 * step / steps)
        values = values - rate * adam.direction(gradient + decay * values)
        late += [values] * (step > steps / 2)
    return unflatten(np.mean(late, axis=0))


def as_tuning(found: dict[str, Array]) -> dict[str, object]:
    filters = {name: {} for name in TUNING.filters}
    for (name, at), prior in zip(FILTERS, found["filters"] + found["kinds"][KINDS], strict=True):
        filters[name][at] = round(float(prior), 2)
    powers = (found["powers"] * UNITS["powers"]).round(2).tolist()
    return {
        "filters": filters,
        "powers": dict(zip(STATISTICS, powers, strict=True)),
        "log_ridge": found["log_ridge"].round(2).tolist(),
        "log_local": found["log_local"].round(2).tolist(),
        "bias": (found["bias"] * UNITS["bias"]).round(3).tolist(),
    }


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("out", type=Path)
    args, random = parser.parse_args(), np.random.default_rng(0)
    folders = [path.parent for path in sorted(args.data.glob("*/images"))]
    by_set = [list(episodes(list(scoreboard.read_set(folder)), random)) for folder in folders]
    plans = {"all": (by_set, 1200), "even": (by_set[::2], 500), "odd": (by_set[1::2], 500)}
    tunings = {
        name: as_tuning(descend([one for own in sets for one in own], steps, random))
        for name, (sets, steps) in plans.items()
    }
    args.out.write_text(json.dumps(tunings, indent=1) + "\n")
