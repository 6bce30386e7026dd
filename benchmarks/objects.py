"""Objects beyond the scoreboard.

objects.py DATA speed         finding and measuring, against the segmentation, on one core
objects.py DATA learning      learning from one outlined image, on one core
objects.py DATA again         other clicks and another outlined image than the scoreboard's
objects.py DATA synthetic     eight synthetic kinds, unlike the scenes that the U-Net learned on
"""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scoreboard
from common import Annotated, arguments, print_table
from scipy import ndimage as ndi
from synthetic_objects import KINDS

from napari_mmnn import Example, MmnnWarning, Model, fit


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


def learning(data: Path) -> None:
    os.environ["MMNN_THREADS"] = "1"
    rows = []
    for name in ("fibroblast_phase", "ihc_ki67"):
        _, image, ids = next(scoreboard.read_set(data / name, "instances"))

        def learn(pixels: np.ndarray, ids: np.ndarray = ids) -> None:
            fit(Example(pixels, gold=ids, axes=scoreboard.axes(pixels)), objects=True)

        times = []
        for run in range(3):
            start = time.process_time()
            learn(image ^ np.uint8(run))  # new pixels, so that no cache can serve
            times.append(time.process_time() - start)
        rows.append([name, f"{min(times):.2f} s"])
    print_table(["512 × 512", "Learning from outlines"], rows)


def scored(model: Model, image: np.ndarray, ids: np.ndarray) -> tuple[float, float, bool]:
    """F1, count, and whether the count got a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MmnnWarning)
        found = model.measure(image, scoreboard.axes(image))[0]
    warned = any("unsure" in str(warning.message) for warning in caught)
    return *scoreboard.score_objects(found, ids), warned


def report(kinds: dict[str, list[Annotated]]) -> None:
    """Each image is clicked, and the second is outlined for the others."""
    means = {}
    results = []
    for kind, images in kinds.items():
        clicked = []
        for name, image, ids in images:
            example = Example(image, *clicks(ids, f"{name} again"), axes=scoreboard.axes(image))
            clicked.append(scored(fit(example, objects=True), image, ids))
        _, image, ids = images[1]
        example = Example(image, gold=ids, axes=scoreboard.axes(image))
        model = fit(example, objects=True, gold_ids="objects")
        outlined = [scored(model, image, ids) for _, image, ids in images[:1] + images[2:]]
        means[kind] = [np.mean(scores, axis=0)[:2] for scores in (clicked, outlined)]
        results += clicked + outlined
    means["mean"] = np.mean(list(means.values()), axis=0)
    rows = [[kind, *("{:.1f} / {:.1f}".format(*s) for s in both)] for kind, both in means.items()]
    print_table(["F1 / count", "5 objects clicked", "1 image outlined"], rows)
    _, counts, warned = np.transpose(results)
    bands = np.digitize(counts, (200 / 3, 85))
    cells = [f"{warned[bands == k].sum():.0f} of {sum(bands == k)}" for k in range(3)]
    print_table(["Count", "Under 67", "67 to 85", "85 or more"], [["With a warning", *cells]])


def again(data: Path) -> None:
    """`data` may also be a folder of such folders."""
    folders = sorted(path.parent for path in data.glob("**/instances"))
    kinds = {folder.name: list(scoreboard.read_set(folder, "instances")) for folder in folders}
    report({name: images for name, images in kinds.items() if len(images) > 1})


def synthetic(_: Path) -> None:
    report({draw.__name__: [(str(seed), *draw(seed)) for seed in range(3)] for draw in KINDS})


if __name__ == "__main__":
    warnings.simplefilter("ignore", MmnnWarning)
    parts = {part.__name__: part for part in (speed, learning, again, synthetic)}
    parser = arguments(__doc__)
    parser.add_argument("part", choices=parts)
    given = parser.parse_args()
    parts[given.part](given.data)
