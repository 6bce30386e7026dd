"""Objects beyond the scoreboard.

objects.py DATA speed         finding and measuring, against the segmentation, on one core
objects.py DATA kinds         the scoreboard's protocol, on kinds that no constant was tuned on
objects.py DATA corrections   what five simulated corrections teach
"""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scoreboard
from common import arguments, print_table
from scipy import ndimage as ndi

from napari_mmnn import Example, MmnnError, MmnnWarning, Model, fit
from napari_mmnn._analysis.objects import find
from napari_mmnn._image.view import as_image
from napari_mmnn._objects.corrections import Add, Corrections, Edit, Join, Part, Remove

# A set and a class of its masks, whose connected areas are the objects.
KINDS = (("bbbc030_dic", 1), ("ovary_confocal", 2), ("superalloy_sem", 2), ("vnc_em", 0))
CORRECTIONS = 5


def middle(mask: np.ndarray) -> tuple[int, ...]:
    box = ndi.find_objects(mask.view(np.uint8))[0]
    depth = ndi.distance_transform_edt(np.pad(mask[box], 1))
    at = np.unravel_index(depth.argmax(), depth.shape)
    return tuple(int(own) + span.start - 1 for own, span in zip(at, box, strict=True))


def clicks(ids: np.ndarray, seed: str) -> tuple[np.ndarray, np.ndarray]:
    """As the scoreboard's."""
    rng, room = scoreboard.seeded(seed), scoreboard.inner(ids == 0)
    present, sizes = np.unique(ids[ids > 0], return_counts=True)
    middles = [
        middle(ids == k) for k in rng.permutation(present[sizes >= np.median(sizes) / 2])[:5]
    ]
    near = room & (ndi.distance_transform_edt(ids == 0) <= 6)
    points = np.vstack([middles, *(rng.choice(np.argwhere(where), 5) for where in (room, near))])
    return points, np.repeat([1, 0], [len(middles), 10])


def least_time(work: Callable[[np.ndarray], object], image: np.ndarray, first: int) -> float:
    times = []
    for run in range(first, first + 5):
        fresh = np.roll(image, run, axis=0)  # so that no cache can serve
        start = time.process_time()
        work(fresh)
        times.append(time.process_time() - start)
    return min(times)


def speed(data: Path) -> None:
    os.environ["MMNN_THREADS"] = "1"
    rows = []
    for name, index in (("ihc_ki67", 0), ("dsb2018_fluo", 1)):
        title, image, ids = list(scoreboard.read_set(data / name, "instances"))[index]
        large = np.pad(image, [(0, 512), (0, 512), (0, 0)][: image.ndim], "symmetric")
        example = Example(image, *clicks(ids, title))
        models: dict[str, Model] = {
            "connected areas": fit(example).with_objects(min_size=10),
            "learned from clicks": fit(example, objects=True),
            "learned from outlines": fit(Example(image, gold=ids), objects=True),
        }
        for k, (how, model) in enumerate(models.items()):
            alone = least_time(model.predict, large, 10 * k)
            more = least_time(model.measure, large, 10 * k + 5) - alone
            cells = f"{1e3 * alone:.0f} ms", f"{1e3 * more:.0f} ms", f"{more / alone:.1f} ×"
            rows.append([name, how, len(model.measure(large)[1]), *cells])
    print_table(["1 Mpx", "Objects", "Found", "Segmenting", "Finding and measuring", "Ratio"], rows)


def kinds(data: Path) -> None:
    rows = []
    for name, class_id in KINDS:
        images = []
        for title, image, mask in scoreboard.read_set(data / name):
            ids = ndi.label(mask == class_id)[0]
            ids[np.bincount(ids.ravel())[ids] < 25] = 0
            images += [(title, image, ids)] * (len(np.unique(ids)) > 3)
        cells = [f"{name}, class {class_id}"]
        methods = scoreboard.Mmnn(), scoreboard.Forest(scoreboard.ilastik_style_features)
        results = [list(scoreboard.objects(method, images[:3])) for method in methods]
        for condition in dict(results[0]):
            for own in results:
                f1, count = np.mean([score for c, score in own if c == condition], axis=0)
                cells.append(f"{f1:.1f} / {count:.1f}")
        rows.append([*cells, "", ""][:5])  # outlines need a second image
    print_table(["F1 / count", "Clicked", "Forest", "Outlined", "Forest"], rows)


def mistakes(found: np.ndarray, truth: np.ndarray) -> Iterator[Edit]:
    """The edit that mends each, in a random order."""
    shared = np.zeros((found.max() + 1, truth.max() + 1))
    np.add.at(shared, (found, truth), 1)
    sizes, true_sizes = shared.sum(axis=1), shared.sum(axis=0)

    def at(*masks: np.ndarray) -> list[tuple[int, ...]]:
        return [(0, 0, *middle(mask)) for mask in masks]

    for k in np.random.default_rng(0).permutation(np.r_[1 - len(true_sizes) : 0, 1 : len(sizes)]):
        if k > 0 and shared[k, 0] > 0.8 * sizes[k]:
            yield Remove(points=at(found == k))
        elif k > 0 and len(held := np.flatnonzero(shared[k, 1:] > true_sizes[1:] / 2) + 1) > 1:
            yield Part(points=at(*((found == k) & (truth == own) for own in held)))
        elif k < 0 and shared[0, -k] > 0.8 * true_sizes[-k]:
            yield Add(points=at(truth == -k))
        elif k < 0 and len(held := np.flatnonzero(shared[1:, -k] > sizes[1:] / 2) + 1) > 1:
            yield Join(points=at(*(found == own for own in held)))


def corrections(data: Path) -> None:
    scores = []
    for folder in sorted(data.glob("*/instances")):
        for title, image, ids in list(scoreboard.read_set(folder.parent, "instances"))[:4]:
            marks, edits = clicks(ids, title), list[Edit]()
            found = find(fit(Example(image, *marks), objects=True).spec, as_image(image))
            before = found.select()
            for edit in mistakes(np.asarray(before.ids), ids):
                try:
                    edits += before.with_edit(edit).edits
                except MmnnError:  # the middle of a missed object can lie in another
                    continue
                if len(edits) == CORRECTIONS:
                    break
            made = Corrections(edits=tuple(edits))
            taught = fit(Example(image, *marks, corrections=made), objects=True).spec
            results = (
                before,
                found.select(None, made),
                find(taught, as_image(image)).select(None, made),
            )
            scores.append([scoreboard.score_objects(np.asarray(one.ids), ids) for one in results])
    cells = [f"{f1:.1f} / {count:.1f}" for f1, count in np.mean(scores, axis=0)]
    print_table(
        ["", "5 objects clicked", "Corrected", "And learned from"], [["F1 / count", *cells]]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", MmnnWarning)
    parser, parts = arguments(__doc__), {f.__name__: f for f in (speed, kinds, corrections)}
    parser.add_argument("part", choices=parts)
    given = parser.parse_args()
    parts[given.part](given.data)
