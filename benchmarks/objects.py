"""Objects beyond the scoreboard.

objects.py DATA speed         finding and measuring, against the segmentation, on one core
objects.py DATA learning      learning from one outlined image, on one core
"""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scoreboard
from common import arguments, print_table
from scipy import ndimage as ndi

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


if __name__ == "__main__":
    warnings.simplefilter("ignore", MmnnWarning)
    parser, parts = arguments(__doc__), {f.__name__: f for f in (speed, learning)}
    parser.add_argument("part", choices=parts)
    given = parser.parse_args()
    parts[given.part](given.data)
