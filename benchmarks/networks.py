"""Every preset with every optimiser, on the synthetic scene and on real images.

Each network gets the paper's number of points and a gold standard, and is scored by balanced
accuracy on other pixels: a scene from another seed, or the other squares of a chessboard.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scoreboard
from common import arguments, clock_and_cpu, megapixel, print_table

from napari_mmnn import Example, evaluate, fit
from napari_mmnn._inspection.landscape import landscape
from napari_mmnn._samples import beans_and_washers
from napari_mmnn._training.fit import train
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import Settings

# Name: (preset, prototypes, counter-prototypes)
NETWORKS = {
    "logical": ("logical", 1, 2),
    "two-layer": ("two-layer", 1, 2),
    "5-2-2-1": ("four-layer", 2, 3),
    "7-3-2-1": ("four-layer", 3, 4),
    "thresholded join": ("thresholded-join", 2, 2),
    "three-layer": ("three-layer", 2, 2),
    "auto": ("auto", 3, 4),
}
SETS = ("bbbc030_dic", "chase_db1", "dsb2018_fluo", "dsb2018_histo", "vnc_em", "wbc")
OPTIMISERS = ("none", "finite-differences", "annealing", "backpropagation")
Task = tuple[Example, np.ndarray, np.ndarray]


def scene_tasks(preset: str, wanted: int, unwanted: int) -> Iterator[Task]:
    """The beans; for a joining network, the beans and the washers."""
    for seed in (0, 2, 4):
        (image, gold, spots), other = beans_and_washers(seed), beans_and_washers(seed + 1)
        if preset in ("thresholded-join", "three-layer"):
            points = np.vstack([spots[1][:1], spots[2][:1], spots[0][:2]])
            yield Example(image, points, [1, 2, 0, 0], gold), other.image, other.gold
        else:
            washers = unwanted // 2
            points = np.vstack(
                [spots[1][:wanted], spots[2][:washers], spots[0][: unwanted - washers]]
            )
            yield (
                Example(image, points, [1] * wanted + [0] * unwanted, gold == 1),
                other.image,
                other.gold == 1,
            )


def real_tasks(folder: Path, preset: str, wanted: int, unwanted: int) -> Iterator[Task]:
    """All classes of object as one; a joining network needs a set with exactly two."""
    for name, image, mask in list(scoreboard.read_set(folder))[:3]:
        joins = preset in ("thresholded-join", "three-layer")
        if joins and mask.max() != 2:
            return
        ids = mask.astype(int) if joins else 1 * (mask > 0)
        white = (np.indices(mask.shape) // 32).sum(axis=0) % 2 == 0
        # The black squares count as one more class, whose clicks are then left out.
        points, classes = scoreboard.random_clicks(np.where(white, ids, 9), 4, name)
        chosen = [4, 8, 0, 1] if joins else [*range(4, 4 + wanted), *range(unwanted)]
        example = Example(image, points[chosen], classes[chosen], np.where(white, ids, -1))
        yield example, image, np.where(white, -1, ids)


def accuracies(data: Path) -> None:
    folders = [data / name for name in SETS]

    def cell(tasks: Iterator[Task], preset: str, options: dict[str, str]) -> str:
        found = [
            evaluate(fit(e, preset, **options).predict(image), truth)["balanced_accuracy"]
            for e, image, truth in tasks
        ]
        return f"{100 * np.mean(found):.1f}" if found else "–"

    def rows() -> Iterator[list[str]]:
        for name, network in NETWORKS.items():
            for optimiser in ("",) if name in ("auto", "logical") else OPTIMISERS:
                options = {"optimiser": optimiser} if optimiser else {}
                tasks = [scene_tasks(*network), *(real_tasks(f, *network) for f in folders)]
                yield [name, optimiser, *(cell(t, network[0], options) for t in tasks)]

    print_table(["Network", "Optimiser", "synthetic", *(f.name for f in folders)], rows())


def race(example: Example) -> tuple[float, ...]:
    """The paper's optimiser: its seconds, and its result's accuracy on the training sample.

    Then backpropagation: its seconds until it has that accuracy, its seconds in all, and its own.
    """

    def run(optimiser: str) -> tuple[np.ndarray, np.ndarray, float]:
        log: list[tuple[float, float]] = []
        monitor = Monitor(on_accuracy=lambda _, found: log.append((time.process_time(), found)))
        model = train([example], Settings(preset="four-layer", optimiser=optimiser), monitor)
        times, found = np.transpose(log)
        result = np.concatenate([weights.ravel() for weights in model.weights[1:]])
        visited = np.vstack([run.weights for run in model.trajectories])
        return times - times[0], found, found[(visited == result).all(axis=1).argmax()]

    (slow, _, target), (fast, found, own) = run("finite-differences"), run("backpropagation")
    reached = fast[found >= target]
    return slow[-1], 100 * target, reached[0] if len(reached) else np.inf, fast[-1], 100 * own


def times(data: Path) -> None:
    sets = {"synthetic": scene_tasks(*NETWORKS["7-3-2-1"])}
    sets |= {name: real_tasks(data / name, *NETWORKS["7-3-2-1"]) for name in SETS}
    race(next(scene_tasks(*NETWORKS["7-3-2-1"]))[0])
    rows = []
    for name, tasks in sets.items():
        runs = np.array([race(example) for example, _, _ in tasks])
        slow, target, _, whole, best = runs.mean(axis=0)
        shares = ", ".join("never" if np.isinf(s) else f"{s:.3f}" for s in runs[:, 2] / runs[:, 0])
        rows.append([name, f"{target:.1f} in {slow:.2f} s", f"{best:.1f} in {whole:.2f} s", shares])
    print_table(
        ["7-3-2-1", "Paper's optimiser", "Backpropagation", "Share of the time to match it"], rows
    )

    image, mask = megapixel(data)
    points, classes = scoreboard.random_clicks(mask, 4, "landscape")
    example, forest = (
        Example(image, points[:7], classes[:7], mask),
        scoreboard.Forest(scoreboard.skimage_features, jobs=-1),
    )
    model, features = fit(example, "four-layer"), forest.prepare(image)
    trees = forest.fit_clicks(features, points, classes)
    works = {
        "landscape over the output's weights": lambda: landscape(model, [example]),
        "landscape over two weights of layer 2": lambda: landscape(
            model, [example], [(1, 0, 0), (1, 1, 4)]
        ),
        "one forest prediction, features given": lambda: forest.predict(trees, features, stride=1),
    }
    print_table(
        ["1 Mpx", "Processor time"],
        (
            [name, f"{np.median([clock_and_cpu(work)[1] for _ in range(3)]):.2f} s"]
            for name, work in works.items()
        ),
    )


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=("accuracy", "time"))
    args = parser.parse_args()
    if args.only != "time":
        accuracies(args.data)
    if args.only != "accuracy":
        times(args.data)
