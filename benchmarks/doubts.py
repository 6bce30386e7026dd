"""How well the report's checks find the bad images of a batch, and how often they cry wolf.

For each set a model is trained with 5 simulated clicks per class on one image. It runs on a folder
of the other images, to which one spoilt copy at a time is added.
"""

import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from common import arguments, print_table
from imageio.v3 import imread
from scipy import ndimage as ndi

from napari_mmnn import Example, fit
from napari_mmnn._batch.checks.doubts import find_doubts
from napari_mmnn._batch.run.batch import run_folder
from napari_mmnn._batch.store.folder import Result
from napari_mmnn._model.spec import ModelSpec

SIDE = 384
AS_IT_IS, ALL_SPOILT = "as it is", "all spoilt"


class Trial(NamedTuple):
    """`iou` is the mean over the object classes, and `area` the smaller over the larger."""

    fault: str
    result: Result
    iou: float
    area: float


class Batch(NamedTuple):
    name: str
    spec: ModelSpec
    trained_iou: float
    trials: list[Trial]


def read_set(folder: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    pairs = []
    for path in sorted(folder.glob("images/*")):
        mask = imread(folder / "masks" / f"{path.stem}.png")
        crop = tuple(
            slice(max(0, (n - SIDE) // 2), max(0, (n - SIDE) // 2) + SIDE) for n in mask.shape
        )
        if len(classes_in(mask[crop])) > 1:
            image = tifffile.imread(path) if path.suffix == ".tif" else imread(path)
            pairs.append((image[crop], mask[crop]))
    return pairs


def classes_in(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(mask.ravel()) >= 200)


def spoilt(
    image: np.ndarray, mask: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    top, values = np.iinfo(image.dtype).max, image.astype(float)
    plane = (1, 1, 0)[: image.ndim]
    twice = tuple(slice(n // 4, n // 4 + n // 2) for n in mask.shape)
    debris = (
        np.hypot(*(np.indices(mask.shape).T - np.divide(mask.shape, 2)).T) < min(mask.shape) / 3
    )
    faults = {
        "overexposed 2.5 ×": (values * 2.5, mask),
        "underexposed 3 ×": (values / 3, mask),
        "4 bits fewer": (values // 16, mask),
        "out of focus": (ndi.gaussian_filter(values, np.multiply(plane, 4)), mask),
        "noisy": (values + rng.normal(0, values.std(), values.shape), mask),
        "magnified 2 ×": (
            ndi.zoom(values[twice], np.add(plane, 1), order=1),
            ndi.zoom(mask[twice], 2, order=0),
        ),
        "dark debris": ((values.T * np.where(debris, 0.2, 1).T).T, mask),
    }
    for fault, (pixels, truth) in faults.items():
        yield fault, np.clip(np.rint(pixels), 0, top).astype(image.dtype), truth


def agreement(labels: np.ndarray, mask: np.ndarray) -> tuple[float, float]:
    pairs = [(labels == k, mask == k) for k in np.unique(mask) if k] or [(labels > 0, mask > 0)]
    iou = np.mean([(a & b).sum() / max((a | b).sum(), 1) for a, b in pairs])
    area = np.mean([min(a.sum(), b.sum()) / max(a.sum(), b.sum(), 1) for a, b in pairs])
    return float(iou), float(area)


def clicks(mask: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    points = []
    for k in classes_in(mask):
        depth = ndi.distance_transform_edt(mask == k)
        points.append(rng.choice(np.argwhere(depth >= min(np.median(depth[depth > 0]), 4)), 5))
    return np.vstack(points), np.repeat(classes_in(mask), 5)


def run_set(folder: Path, trained: int) -> Batch:
    rng, pairs = np.random.default_rng(trained), read_set(folder)
    image, mask = pairs[trained]
    model = fit(Example(image, *clicks(mask, rng), axes="YXC"[: image.ndim]))
    others = pairs[:trained] + pairs[trained + 1 :]
    cases = [(AS_IT_IS, *pair) for pair in [pairs[trained], *others]]
    cases += spoilt(*others[0], rng)
    with tempfile.TemporaryDirectory() as place:
        paths = [Path(place, f"{index:02}.tif") for index in range(len(cases))]
        for path, (_, pixels, _) in zip(paths, cases, strict=True):
            tifffile.imwrite(path, pixels, metadata={"axes": "YXC"[: pixels.ndim]})
        run = run_folder(model.spec, [place], Path(place, "out"))
        assert run.succeeded and run.folder
        trials = [
            Trial(fault, result, *agreement(tifffile.imread(result.labels), truth))
            for (fault, _, truth), result in zip(cases, run.folder.in_order, strict=True)
        ]
    return Batch(folder.name, model.spec, trials[0].iou, trials)


def judged(batch: Batch) -> Iterator[tuple[Trial, bool, bool]]:
    """Each image but the training one, with whether it is flagged, and whether it comes first."""
    plain = [trial for trial in batch.trials if trial.fault == AS_IT_IS]
    for extra in ([], *([trial] for trial in batch.trials[len(plain) :])):
        results = [trial.result for trial in plain + extra]
        findings = [result.record.findings for result in results]
        doubts = find_doubts(batch.spec, findings, [result.headlines for result in results])
        weights = [sum(doubt.weight for doubt in own) for own in doubts]
        for index in [len(plain)] if extra else range(1, len(plain)):
            yield (plain + extra)[index], bool(doubts[index]), weights[index] == max(weights) > 0


def verdict(trial: Trial, batch: Batch) -> str:
    """Against the image that was clicked on, whose result the user has seen and accepted."""
    kept = trial.iou / batch.trained_iou
    return "bad" if kept < 0.6 else "good" if kept >= 0.85 else "between"


def report(batches: list[Batch]) -> None:
    seen = defaultdict(list)
    for batch in batches:
        for trial, flagged, first in judged(batch):
            kind = verdict(trial, batch)
            for group in [AS_IT_IS] if trial.fault == AS_IT_IS else [trial.fault, ALL_SPOILT]:
                seen[group, kind].append(flagged)
                seen[group, "area"] += [flagged] * (trial.area < 0.5)
                seen[group, "first"] += [first] * (kind == "bad")

    groups = [*dict.fromkeys(trial.fault for trial in batches[0].trials), ALL_SPOILT]
    headings = {"bad": "Bad, flagged", "first": "Bad, first", "area": "Area off by 2 ×, flagged"}
    headings |= {"between": "In between, flagged", "good": "Good, flagged"}
    print_table(
        ["Images", *headings.values()],
        [
            [group, *(f"{sum(seen[group, k])} of {len(seen[group, k])}" for k in headings)]
            for group in groups
        ],
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--half", type=int, choices=(0, 1), help="every second set, from this one")
    given = parser.parse_args()
    folders = sorted(path.parent for path in given.data.glob("*/images"))
    folders = folders if given.half is None else folders[given.half :: 2]
    warnings.simplefilter("ignore")
    batches = []
    for folder in folders:
        print(folder.name, file=sys.stderr)
        batches += [run_set(folder, trained) for trained in (0, 1)]
    report(batches)


if __name__ == "__main__":
    main()
