"""How well a spot check's intervals hold, where scoreboard.py check does not look.

    spot_check.py models DATA   after 1 or 10 clicks per class, strokes, and another image's mask
    spot_check.py folder DATA   one check of 50 answers over all the images of a set
    spot_check.py blind         synthetic scores that tell nothing, or miss a third of a class
    spot_check.py groups        synthetic scores of two groups, in one of which the model errs
    spot_check.py prior  DATA   fit the prior on half of the sets, and judge it on the others

Answers are simulated from the masks. Columns are as in scoreboard.py check.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import scoreboard
from scipy.optimize import minimize

from napari_mmnn import Model
from napari_mmnn._analysis.answers import improved
from napari_mmnn._analysis.spot_check import Subject, start_check
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._checks.pixels.curves import PRIOR, Curves, Prior, positions
from napari_mmnn._checks.pixels.record import USUAL_ANSWERS, CheckRecord
from napari_mmnn._image.view import as_image
from napari_mmnn._model.prediction import Predictor

MMNN = scoreboard.Mmnn()
Images = Sequence[tuple[str, np.ndarray, np.ndarray]]
Scores = Iterator[tuple[str, list[float]]]


def clicked(name: str, image: np.ndarray, mask: np.ndarray, count: int) -> Model:
    return MMNN.fit_clicks(image, *scoreboard.random_clicks(mask, count, f"{name} spot check"))


def checked(model: Model, images: Images, seed: int) -> tuple[SpotChecker, float]:
    """The finished check, and the gain in IoU."""
    views = [as_image(image, scoreboard.axes(image)) for _, image, _ in images]
    checker = start_check(model.spec, [Subject(view) for view in views], seed=seed)
    while len(checker.answers) < USUAL_ANSWERS and (question := checker.question):
        true = images[question.image][2][question.point]
        checker.answer(true if true in model.classes else 0)
    better = Model(improved(model.spec, checker.record, lambda k: Predictor(model.spec, views[k])))
    ious = [
        [scoreboard.score(MMNN.predict(one, image), mask)[1] for one in (model, better)]
        for _, image, mask in images
    ]
    return checker, float(np.diff(ious).mean())


def judged(table: Any, pixels: np.ndarray) -> list[float]:
    rows = table[table["class"].isin(scoreboard.present_classes(pixels)) & (table["class"] > 0)]
    true = np.array([np.mean(pixels == k) for k in rows["class"]])
    areas = [
        np.minimum(rows[column], true) / np.maximum(rows[column], true)
        for column in ("unchecked fraction", "fraction")
    ]
    held = (rows["low"] <= true) & (true <= rows["high"])
    return [100 * np.mean(one) for one in (*areas, held, (rows["high"] - rows["low"]) / 2 / true)]


def models(images: Images) -> Scores:
    for seed, (name, image, mask) in enumerate(images[:2]):
        for condition, model in {
            "1 click per class": clicked(name, image, mask, 1),
            "10 clicks per class": clicked(name, image, mask, 10),
            "3 strokes per class": MMNN.fit_strokes(
                image, scoreboard.random_strokes(mask, 3, name)
            ),
            "another image's mask": MMNN.fit_masks([images[seed - 1][1:]]),
        }.items():
            checker, gain = checked(model, [images[seed]], seed)
            yield condition, [*judged(checker.table(), mask), gain]


def folder(images: Images) -> Scores:
    for seed in range(3):
        checker, gain = checked(clicked(*images[seed], 5), images, seed)
        pixels = np.concatenate([mask.ravel() for *_, mask in images])
        yield "pooled", [*judged(checker.pooled(), pixels), gain]
        for number, table in checker.table().groupby("image"):
            yield "each image", [*judged(table, images[number][2]), gain]


def blind(_: Images) -> Scores:
    size = 1500
    for seed in range(60):
        rng = np.random.default_rng(seed)
        scores, chance = rng.normal(-1.2, size=size), rng.random(size)
        record = CheckRecord.checked(
            {"seed": seed, "names": {0: "background", 1: "object"}}
            | {"images": [{"axes": "YX", "regions": {1: "whole image"}}]}
            | {"groups": np.tile([0, 1, 0], (size, 1)), "weights": np.full(size, 100)}
            | {"places": np.pad(np.arange(size)[:, None], ((0, 0), (3, 0)))}
            | {"scores": np.column_stack([np.zeros(size), scores])}
        )
        for condition, truth in {
            "scores tell nothing": chance < rng.uniform(0.05, 0.5),
            "a third is missed": (rng.normal(scores, 0.2) > 0) | (chance < 0.06),
        }.items():
            checker = SpotChecker(record)
            while len(checker.record.answers) < USUAL_ANSWERS and (question := checker.question):
                checker.answer(truth[question.point[1]])
            yield condition, [*judged(checker.table(), truth.repeat(100).astype(int)), np.nan]


def groups(_: Images) -> Scores:
    """Eight images. In the four treated ones, the model draws the class about half as large."""
    size = 2400
    images = np.arange(size) % 8
    treated = images % 2 == 1
    described = [{"title": str(k), "axes": "YX", "regions": {1: "whole image"}} for k in range(8)]
    for seed in range(60):
        rng = np.random.default_rng(seed)
        scores = rng.normal(-1.0, size=size)
        truth = rng.normal(scores + 0.5 * treated, 0.3) > 0
        parts = np.column_stack([images, np.ones(size), np.zeros(size)])
        record = CheckRecord.checked(
            {"seed": seed, "names": {0: "background", 1: "object"}, "images": described}
            | {"groups": parts, "weights": np.full(size, 100)}
            | {"places": np.pad(np.arange(size)[:, None], ((0, 0), (3, 0)))}
            | {"scores": np.column_stack([np.zeros(size), scores])}
        )
        checker = SpotChecker(record)
        checker.ask_until(USUAL_ANSWERS, lambda question, truth=truth: truth[question.point[1]])
        table = checker.by_group({str(k): ("control", "treated")[k % 2] for k in range(8)})
        for group, rows in table.groupby("group"):
            pixels = truth[treated == (group == "treated")].repeat(100).astype(int)
            yield str(group), [*judged(rows, pixels), np.nan]


def prior(sets: Sequence[Images]) -> None:
    """By the probability of the answers, which does not depend on how the pixels were chosen."""
    cases = []
    for images in sets:
        checks = [([one], clicked(*one, n)) for one, n in zip(images, (1, 3, 3, 10), strict=False)]
        checks += [(images, clicked(*one, 5)) for one in images[:2]]
        records = [checked(model, own, seed)[0].record for seed, (own, model) in enumerate(checks)]
        cases.append([(positions(record.sample), *record.answered()) for record in records])

    def surprise(values: Sequence[float], half: int) -> float:
        evidence = [
            Curves(*one, Prior(*values)).evidence() for own in cases[half::2] for one in own
        ]
        return -float(np.mean(evidence))

    start = list(asdict(PRIOR).values())
    print(f"{'':10}", *(f"{name:>10}" for name in asdict(PRIOR)), "  log probability, other half")
    for half in (0, 1):
        options = {"eps": 0.05, "maxiter": 8}
        fitted = minimize(surprise, start, (half,), "L-BFGS-B", options=options).x
        for title, values in (f"half {half + 1}", fitted), ("shipped", start):
            cells = (f"{value:10.2f}" for value in (*values, -surprise(values, 1 - half)))
            print(f"{title:10}", *cells, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("protocol", choices=["models", "folder", "blind", "groups", "prior"])
    parser.add_argument("data", type=Path, nargs="?", default=Path("../shared/data"))
    args = parser.parse_args()
    folders = [] if args.protocol in ("blind", "groups") else sorted(args.data.glob("*/images"))
    sets = [list(scoreboard.read_set(path.parent)) for path in folders]
    if args.protocol == "prior":
        return prior(sets)
    means = defaultdict(list)
    protocol = {"models": models, "folder": folder, "blind": blind, "groups": groups}[args.protocol]
    for images in [[]] if protocol in (blind, groups) else sets:
        scores = defaultdict(list)
        for condition, row in protocol(images):
            scores[condition].append(row)
        for condition, rows in scores.items():
            means[condition].append(np.ma.masked_invalid(rows).mean(axis=0).filled(np.nan))
    headings = ("area before", "area after", "held", "± % of true", "IoU gain")
    print(f"{'':24}", *(f"{heading:>12}" for heading in headings))
    for condition, rows in means.items():
        print(f"{condition:24}", *(f"{value:12.1f}" for value in np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
