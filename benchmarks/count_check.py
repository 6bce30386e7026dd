"""How often the count check's 95 % interval holds, on large synthetic folders.

No image is drawn. A folder is a list of true objects, and a "model" is a rule that misses, merges
or invents some of them. The answers are simulated: the true middles, each a little displaced.

    python benchmarks/count_check.py [--repeats 100] [--frames 20] [--models misses merges]
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from napari_mmnn._areas.regions import Regions
from napari_mmnn._checks.frames.census import Census, new_record
from napari_mmnn._checks.frames.checker import CountChecker, Frame
from napari_mmnn._checks.frames.record import Label
from napari_mmnn._checks.record import CheckedImage

IMAGES = 48
SIDE = 1024
DIAMETER = 16
CLICK_ERROR = 1.5  # pixels, the standard deviation along each axis
LABELS = [Label(name="nuclei", class_id=1), Label(name="negative"), Label(name="positive")]
GROUPS = ("control", "treated")

Rng = np.random.Generator
Rule = Callable[[np.ndarray, bool, Rng], np.ndarray]
"""From an image's (n, 3) true objects (y, x, positive) and its treatment, the found ones."""


def true_objects(treated: bool, rng: Rng) -> np.ndarray:
    """About 300, half of them in colonies. Their number and their index differ between images."""
    count = int(rng.lognormal(np.log(200 if treated else 350), 0.5))
    colonies = rng.uniform(0, SIDE, (6, 2))
    clustered = colonies[rng.integers(6, size=count // 2)] + rng.normal(0, 50, (count // 2, 2))
    places = np.vstack([clustered % SIDE, rng.uniform(0, SIDE, (count - count // 2, 2))])
    return np.column_stack([places, rng.random(count) < rng.beta(3, 12 if treated else 5)])


def missing(objects: np.ndarray, share: float | np.ndarray, rng: Rng) -> np.ndarray:
    return objects[rng.random(len(objects)) >= share]


def merging(objects: np.ndarray) -> np.ndarray:
    """Of two objects that touch, one is left."""
    touching = KDTree(objects[:, :2]).query_pairs(DIAMETER, output_type="ndarray")
    return np.delete(objects, touching[:, 1], axis=0)


def inventing(objects: np.ndarray, count: int, rng: Rng, spread: float = SIDE) -> np.ndarray:
    places = (rng.uniform(0, SIDE, 2) + rng.normal(0, spread, (count, 2))) % SIDE
    return np.vstack([objects, np.column_stack([places, np.zeros(count)])])


def misclassing(objects: np.ndarray, rng: Rng) -> np.ndarray:
    """A third of the positive objects are called negative."""
    return np.column_stack([objects[:, :2], objects[:, 2] * (rng.random(len(objects)) > 1 / 3)])


MODELS: dict[str, Rule] = {
    "right": lambda x, _, rng: x,
    "right-empty-images": lambda x, _, rng: x,
    "misses": lambda x, _, rng: missing(x, 0.3, rng),
    "misses-most": lambda x, _, rng: missing(x, 0.8, rng),
    "misses-by-image": lambda x, _, rng: missing(x, rng.beta(1, 3), rng),
    "misses-treated": lambda x, treated, rng: missing(x, 0.4 if treated else 0.05, rng),
    "misses-positive": lambda x, _, rng: missing(x, 0.5 * x[:, 2], rng),
    "blind-images": lambda x, _, rng: missing(x, float(rng.random() < 0.15), rng),
    "merges": lambda x, _, rng: merging(x),
    "invents": lambda x, _, rng: inventing(x, 200, rng),
    "invents-in-debris": lambda x, _, rng: inventing(x, 400 * (rng.random() < 0.25), rng, 80),
    "misclasses": lambda x, _, rng: misclassing(x, rng),
    "all-errors": lambda x, _, rng: misclassing(
        inventing(missing(merging(x), 0.15, rng), 60, rng), rng
    ),
}


def census(number: int, found: np.ndarray) -> Census:
    image = CheckedImage(title=str(number), axes="YX", regions={}, group=GROUPS[number % 2])
    centroids = np.column_stack([np.zeros((len(found), 2)), found[:, :2].clip(0, SIDE - 1)])
    labels = np.column_stack([np.zeros(len(found)), 1 + found[:, 2]]).astype(int)
    sizes = np.full(len(found), np.pi * DIAMETER**2 / 4)
    return Census(image, Regions((1, 1, SIDE, SIDE)), centroids, labels, sizes)


def answered_check(model: str, frames: int, seed: int) -> tuple[CountChecker, list[np.ndarray]]:
    """A check of a new folder, and that folder's true objects."""
    rng = np.random.default_rng(seed)
    truth = [true_objects(bool(number % 2), rng) for number in range(IMAGES)]
    if model == "right-empty-images":
        truth = [objects[: len(objects) * (rng.random() > 0.4)] for objects in truth]
    found = [MODELS[model](objects, bool(number % 2), rng) for number, objects in enumerate(truth)]
    clicks = [(x[:, :2] + rng.normal(0.5, CLICK_ERROR, (len(x), 2))) % SIDE for x in truth]

    def ask(frame: Frame) -> dict[str, np.ndarray]:
        positive = truth[frame.image][:, 2] > 0
        middles = clicks[frame.image]
        return {"positive": middles[positive], "negative": middles[~positive]}

    record = new_record(map(census, range(IMAGES), found), LABELS, seed)
    checker = CountChecker(record, lambda _: Regions((1, 1, SIDE, SIDE)))
    checker.aim_for(frames)
    checker.ask_until(frames, ask)
    return checker, truth


def scores(checker: CountChecker, truth: list[np.ndarray]) -> dict[str, float]:
    counts = np.array([len(objects) for objects in truth])
    total = counts.sum()
    index = np.vstack(truth)[:, 2].mean()
    pooled = checker.pooled().set_index("object class")
    everything = pooled.loc[""]
    positive = pooled.loc["positive"]
    groups = checker.by_group({image.title: image.group for image in checker.record.images})

    def held(table: pd.DataFrame, true_counts: object) -> float:
        rows = table[table["object class"] == ""]
        return float(((rows["low"] <= true_counts) & (true_counts <= rows["high"])).mean())

    return {
        "error before": abs(everything["unchecked objects"] / total - 1),
        "error after": abs(everything["objects"] / total - 1),
        "bias": everything["objects"] / total - 1,
        "held": everything["low"] <= total <= everything["high"],
        "±": (everything["high"] - everything["low"]) / 2 / total,
        "groups held": held(groups, [counts[0::2].sum(), counts[1::2].sum()]),
        "images held": held(checker.table(), counts),
        "index held": positive["share low"] <= index <= positive["share high"],
        "index ±": (positive["share high"] - positive["share low"]) / 2,
        "marks": everything["marked"] / 100,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--frames", type=int, default=20)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.repeats)
    for name in options.models:
        checks = pd.DataFrame(scores(*answered_check(name, options.frames, seed)) for seed in seeds)
        means = 100 * checks.mean()
        if name == options.models[0]:
            print(f"{'in %, but the marks':20}", *(f"{column:>12}" for column in means.index))
        print(f"{name:20}", *(f"{value:12.1f}" for value in means), flush=True)


if __name__ == "__main__":
    main()
