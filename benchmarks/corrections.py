"""What simulated corrections are worth, on the corrected image and on the rest of its set.

corrections.py DATA [DATA ...]

Five objects are clicked in the first image of each set that has outlined objects. Its mistakes
are then corrected one at a time, from the mask. Scores are F1 / count, as in the scoreboard.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scoreboard
from common import print_table
from scipy import ndimage as ndi

from napari_mmnn import Example, MmnnError, MmnnWarning, fit
from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._image.view import Image, as_image
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects.corrections import Add, Corrections, Edit, Merge, Remove, Split
from napari_mmnn._objects.counted import Objects

MOST_CORRECTIONS = 60
OTHER_IMAGES = 3
MOSTLY = 0.8  # of an object's pixels


def middle(mask: np.ndarray) -> tuple[int, int]:
    box = ndi.find_objects(mask.view(np.uint8))[0]
    depth = ndi.distance_transform_edt(np.pad(mask[box], 1))
    y, x = np.unravel_index(depth.argmax(), depth.shape)
    return int(y) + box[0].start - 1, int(x) + box[1].start - 1


def clicks(ids: np.ndarray, seed: str) -> tuple[np.ndarray, np.ndarray]:
    """Five on objects, five on the background, and five on the background near objects."""
    rng = scoreboard.seeded(seed)
    background = scoreboard.inner(ids == 0)
    near = background & (ndi.distance_transform_edt(ids == 0) <= 6)
    present, sizes = np.unique(ids[ids > 0], return_counts=True)
    chosen = rng.permutation(present[sizes >= np.median(sizes) / 2])[:5]
    middles = [middle(ids == k) for k in chosen]
    others = [rng.choice(np.argwhere(where), 5) for where in (background, near)]
    return np.vstack([middles, *others]), np.repeat([1, 0], [len(middles), 10])


def mistakes(ids: np.ndarray, truth: np.ndarray) -> Iterator[Edit]:
    """The edit that corrects each mistake."""
    shared = np.zeros((ids.max() + 1, truth.max() + 1))
    np.add.at(shared, (ids, truth), 1)
    sizes = shared.sum(axis=1)
    true_sizes = shared.sum(axis=0)

    def at(*masks: np.ndarray) -> list[tuple[int, ...]]:
        return [(0, 0, *middle(mask)) for mask in masks]

    for k in range(1, len(sizes)):
        inside = np.flatnonzero(shared[k, 1:] > true_sizes[1:] / 2) + 1
        if shared[k, 0] > MOSTLY * sizes[k]:
            yield Remove(points=at(ids == k))
        elif len(inside) > 1:
            yield Split(points=at(*((ids == k) & (truth == j) for j in inside)))
    for j in range(1, len(true_sizes)):
        inside = np.flatnonzero(shared[1:, j] > sizes[1:] / 2) + 1
        if shared[0, j] > MOSTLY * true_sizes[j]:
            yield Add(points=at(truth == j))
        elif len(inside) > 1:
            yield Merge(points=at(*(ids == k for k in inside)))


def correct(spec: ModelSpec, image: Image, truth: np.ndarray) -> tuple[Objects, Objects]:
    """The objects before and after the corrections."""
    search = Analysis(spec, image).search
    before = objects = search.select()
    edits = list(mistakes(np.asarray(objects.ids), truth))
    for k in np.random.default_rng(0).permutation(len(edits))[:MOST_CORRECTIONS]:
        try:
            objects = search.select(None, objects.with_edit(edits[k]))
        except MmnnError:  # the middle of a missed object can lie in another
            continue
    return before, objects


def measure(images: list[tuple[str, np.ndarray, np.ndarray]]) -> tuple[list[np.ndarray], int]:
    """The scores, and the number of corrections."""
    (title, pixels, truth), *others = images

    def score(objects: Objects, ids: np.ndarray) -> np.ndarray:
        return np.array(scoreboard.score_objects(np.asarray(objects.ids), ids))

    def on_others(model: ModelSpec) -> np.ndarray:
        scores = [
            score(Analysis(model, as_image(other)).objects, ids)
            for _, other, ids in others[:OTHER_IMAGES]
        ]
        return np.asarray(np.mean(scores, axis=0))

    image = as_image(pixels)
    marks = clicks(truth, title)
    spec = fit(Example(image, *marks), objects=True).spec
    clicked, corrected = correct(spec, image, truth)
    lessons = tuple(edit.changed(teaches=True) for edit in corrected.corrections.edits)
    gold, outlines = corrected.as_gold()
    examples = (
        Example(image, *marks, corrections=Corrections(edits=lessons)),
        Example(image, *marks, gold, corrections=outlines),
    )
    scores = [score(clicked, truth), score(corrected, truth), on_others(spec)]
    scores += [on_others(fit(example, objects=True).spec) for example in examples]
    return scores, len(lessons)


def main(folders: list[str]) -> None:
    def cells(scores: np.ndarray | list[np.ndarray]) -> list[str]:
        return [f"{f1:.1f} / {count:.1f}" for f1, count in scores]

    rows = []
    all_scores = []
    for path in sorted(path for folder in folders for path in Path(folder).glob("*/instances")):
        images = list(scoreboard.read_set(path.parent, "instances"))
        if len(images) < 2:
            continue
        scores, corrections = measure(images)
        all_scores.append(scores)
        rows.append([path.parent.name, str(corrections), *cells(scores)])
        print(*rows[-1], file=sys.stderr, flush=True)
    rows.append(["mean", "", *cells(np.mean(all_scores, axis=0))])
    on_image = ["This image: clicked", "corrected"]
    elsewhere = ["Others: clicked", "learned from the edits", "trained on outlines"]
    print_table(["F1 / count", "Corrections", *on_image, *elsewhere], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", MmnnWarning)
    main(sys.argv[1:])
