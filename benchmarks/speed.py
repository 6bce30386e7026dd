"""Speed and memory, as ratios within one run, on the scoreboard's 1 Mpx RGB image."""

import itertools
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scoreboard
from common import arguments, clock_and_cpu, megapixel, peak_memory, print_table, timed
from scipy import ndimage as ndi
from skimage import color

from napari_mmnn import Example, Model, fit

FOREST, OURS = scoreboard.Forest(scoreboard.skimage_features, jobs=-1), scoreboard.Mmnn()
RUNS = 7
SERIAL = itertools.count(1)


def medians(*works: Callable[[], object], runs: int = RUNS) -> np.ndarray:
    """By turns, so that a busy spell slows all alike. The first round warms up."""
    return np.median([[timed(work) for work in works] for _ in range(runs + 1)][1:], axis=0)


def plain_numpy(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The first layer on the paper's features: sorted HSV discs of radius 4."""
    padded = np.pad(color.rgb2hsv(image).astype(np.float32), ((4, 4), (4, 4), (0, 0)), "symmetric")
    height, width = image.shape[:2]
    disc = [(y, x) for y in range(9) for x in range(9) if (y - 4) ** 2 + (x - 4) ** 2 <= 16]
    values = np.stack([padded[y : y + height, x : x + width] for y, x in disc], axis=-1)
    features = np.sort(values, axis=-1).reshape(height, width, -1)
    size, responses = np.maximum(features.sum(axis=-1), 1e-9), []
    for row in weights.astype(np.float32):
        shared = np.minimum(features, row).sum(axis=-1)
        responses.append(
            (shared / (size + row.sum() - shared)) ** 5 * shared / np.minimum(size, row.sum())
        )
    return np.array(responses)


def segment(method: object, image: np.ndarray, points: np.ndarray, classes: np.ndarray) -> None:
    prepared = method.prepare(image)
    method.predict(method.fit_clicks(prepared, points, classes), prepared, stride=1)


def fresh(method: object, image: np.ndarray, points: np.ndarray, classes: np.ndarray) -> None:
    """On pixels that no cache has seen."""
    segment(method, image ^ np.uint8(next(SERIAL)), points, classes)


def paper_model(image: np.ndarray, points: np.ndarray, classes: np.ndarray) -> Model:
    lit = np.flatnonzero(image[tuple(points.T)].any(axis=1))[-7:]  # no zero vector for NumPy
    return fit(Example(image, points[lit], classes[lit]), "four-layer", radius=4)


def ratios(data: Path) -> None:
    image, mask = megapixel(data)
    clicks = points, classes = scoreboard.random_clicks(mask, 5, "speed")

    def one_more(method: object, prepared: object) -> None:
        place = np.random.default_rng(next(SERIAL)).integers(mask.shape)
        model = method.fit_clicks(
            prepared, np.vstack([points, place]), np.append(classes, mask[tuple(place)])
        )
        method.predict(model, prepared, stride=1)

    cached, paper = FOREST.prepare(image), paper_model(image, *clicks)
    first = np.array(list(paper.responses(image).values())[:7])
    assert np.allclose(first, plain_numpy(image, paper.weights[0]), atol=1e-3)
    found = {
        "fit and predict, against the forest": medians(
            lambda: fresh(OURS, image, *clicks), lambda: fresh(FOREST, image, *clicks)
        ),
        "one more click, against the forest": medians(
            lambda: one_more(OURS, image), lambda: one_more(FOREST, cached)
        ),
        "paper features, r = 4, 7 neurons, against NumPy": medians(
            lambda: paper.predict(image), lambda: plain_numpy(image, paper.weights[0])
        ),
    }
    rows = [[name, f"{a:.3f} s", f"{b:.2f} s", f"{b / a:.2f}"] for name, (a, b) in found.items()]
    print_table(["Work", "Ours", "Other", "Ratio"], rows)


def peaks(data: Path) -> None:
    rows = ([n, f"{float(run_alone(data, '--memory', n)):.0f} MiB"] for n in ("mmnn", "forest"))
    print_table(["16 Mpx RGB", "Peak memory"], rows)


def cores(data: Path) -> None:
    """The last row is the machine's own limit, which moves with its neighbours' load."""
    image, mask = megapixel(data)
    clicks = scoreboard.random_clicks(mask, 5, "speed")
    paper, large = paper_model(image, *clicks), enlarged(image)
    job = fresh, OURS, image, *clicks
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:

        def side_by_side() -> None:
            for future in [pool.submit(_fresh_on_one_core, image, *clicks) for _ in range(2)]:
                future.result()

        two, one, both = medians(partial(*job), partial(on_one_core, *job), side_by_side, runs=41)
    found = {
        "fit and predict": (two, one),
        "the same at 16 Mpx": medians(
            lambda: fresh(OURS, large, *clicks),
            lambda: on_one_core(fresh, OURS, large, *clicks),
            runs=5,
        ),
        "paper features": medians(
            lambda: paper.predict(image), lambda: on_one_core(paper.predict, image), runs=41
        ),
        "fit and predict, as two separate processes": (both / 2, one),
    }
    print_table(
        ["Work", "Two cores", "One", "Ratio"],
        ([name, f"{a:.3f} s", f"{b:.3f} s", f"{b / a:.2f}"] for name, (a, b) in found.items()),
    )


def _fresh_on_one_core(*arguments: np.ndarray) -> None:
    on_one_core(fresh, OURS, *arguments)


def on_one_core(work: Callable[..., object], *arguments: object) -> None:
    os.environ["MMNN_THREADS"] = "1"
    work(*arguments)
    del os.environ["MMNN_THREADS"]


def enlarged(image: np.ndarray) -> np.ndarray:
    return np.pad(image, ((0, 4096 - len(image)), (0, 4096 - image.shape[1]), (0, 0)), "reflect")


def memory(data: Path, name: str) -> None:
    """Above what the process held with the image loaded."""
    image, mask = megapixel(data)
    large = enlarged(image)
    before = peak_memory()
    segment(OURS if name == "mmnn" else FOREST, large, *scoreboard.random_clicks(mask, 5, "speed"))
    print(peak_memory() - before)


def run_alone(data: Path, *options: str, **variables: str) -> str:
    command = [sys.executable, __file__, str(data), *options]
    return subprocess.run(
        command, env=os.environ | variables, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def starts(data: Path) -> None:
    with tempfile.TemporaryDirectory() as cache:
        seconds = [float(run_alone(data, "--once", NUMBA_CACHE_DIR=cache)) for _ in range(2)]
    names = ("first run after install", "a later cold start")
    print_table(
        ["First fit and predict", "Time"],
        ([n, f"{s:.1f} s"] for n, s in zip(names, seconds, strict=True)),
    )


def many_points(data: Path, count: int) -> None:
    """The seconds of one fit on new pixels, and the process's peak MiB."""
    image, mask = megapixel(data)
    clicks = scoreboard.random_clicks(mask, count // 2, "points")
    OURS.fit_clicks(image[:64, :64], clicks[0] % 64, clicks[1])  # loads the kernels
    seconds = [timed(OURS.fit_clicks, image ^ np.uint8(k), *clicks) for k in range(3)]
    print(np.median(seconds), peak_memory())


def growth(data: Path) -> None:
    found = {n: map(float, run_alone(data, "--points", str(n)).split()) for n in (100, 1000, 2000)}
    print_table(
        ["Points", "`fit`", "Peak memory of the process"],
        ([n, f"{seconds:.2f} s", f"{peak:.0f} MiB"] for n, (seconds, peak) in found.items()),
    )


def shapes(data: Path) -> None:
    """Synthetic images of blurred noise, so that no channel repeats another; two clicks on each."""
    rng = np.random.default_rng(0)

    def job(shape: tuple[int, ...], axes: str) -> Callable[[], None]:
        widths = [1 if axis == "C" else 5 for axis in axes]
        image = (255 * ndi.uniform_filter(rng.random(shape, np.float32), widths)).astype(np.uint8)
        grid = [size for size, axis in zip(shape, axes, strict=True) if axis != "C"]
        points = rng.integers(grid, size=(2, len(grid)))

        def work() -> None:
            pixels = image + np.uint8(next(SERIAL) % 256)  # so that no cache can serve
            fit(Example(pixels, points, [0, 1], axes=axes)).predict(pixels, axes=axes)

        return work

    pairs = {
        "64 × 128 × 128 voxels, against 1024 × 1024 pixels": (
            job((64, 128, 128), "ZYX"),
            job((1024, 1024), "YX"),
        ),
        "32 channels of 512 × 512, against 8": (
            job((512, 512, 32), "YXC"),
            job((512, 512, 8), "YXC"),
        ),
    }
    rows = []
    for name, works in pairs.items():
        # (runs, the two jobs, the two clocks). The first round warms up.
        seconds = [[clock_and_cpu(work) for work in works] for _ in range(RUNS + 1)][1:]
        cells = [f"{a:.2f} s / {b:.2f} s = {a / b:.1f}" for a, b in np.median(seconds, axis=0).T]
        rows.append([name, *cells])
    print_table(["Fit and predict", "By the clock", "In processor time"], rows)


def vector_instructions() -> None:
    """Needs an empty cache, since a kernel loaded from one cannot show its assembly."""
    from napari_mmnn._kernels import filter_interpreter, similarity, smoothing, sorting

    tiny = np.random.default_rng(0).random((16, 16, 3))
    for preset in ("auto", "four-layer"):
        fit(Example(tiny, [[2, 2], [9, 9]], [0, 1]), preset).predict(tiny)
    rows = []
    for kernel in (
        filter_interpreter.run,
        smoothing._run_passes,
        sorting._merge_blocks,
        similarity.compare_bytes,
        similarity.compare_unsigned,
        similarity.compare_signed,
    ):
        packed = r"\tv?p?(?:add|min|max|mul|sqrt)(?:ps|u?w)\t.*%[xyz]mm"  # x86, then ARM
        packed += r"|\t\w*(?:add|min|max|mul|sqrt)\w*\tv\d+\.\d"
        rows.append(
            [kernel.__name__, len(re.findall(packed, kernel.inspect_asm(kernel.signatures[0])))]
        )
    print_table(["Kernel", "Vector arithmetic instructions"], rows)


def vectors(data: Path) -> None:
    with tempfile.TemporaryDirectory() as cache:
        print(run_alone(data, "--vectors", NUMBA_CACHE_DIR=cache))


PARTS = {part.__name__: part for part in (ratios, peaks, starts, growth, shapes, cores, vectors)}

if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--memory", choices=("mmnn", "forest"), help="one side's memory alone")
    parser.add_argument("--once", action="store_true", help="time one fit and predict")
    parser.add_argument("--vectors", action="store_true", help="count vector instructions")
    parser.add_argument("--points", type=int, help="time one fit with so many points")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    if args.memory:
        memory(args.data, args.memory)
    elif args.points:
        many_points(args.data, args.points)
    elif args.vectors:
        vector_instructions()
    elif args.once:
        pixels, truth = megapixel(args.data)
        print(timed(segment, OURS, pixels, *scoreboard.random_clicks(truth, 5, "speed")))
    else:
        for part in args.only:
            PARTS[part](args.data)
