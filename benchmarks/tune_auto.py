"""Find the constants of the `auto` preset by gradient descent over simulated users.

    tune_auto.py DATA --collect FILE   simulate clicks and store the features (needs the package)
    tune_auto.py DATA --tune FILE      descend, and print the constants (needs PyTorch, on CPU)
    tune_auto.py DATA --cross FILE     what each set loses when the descent has not seen it

The clicks come from other seeds than the scoreboard's.
"""

import ast
from pathlib import Path
from typing import Any

import numpy as np
from common import arguments

PIXELS = 5000


def collect(data: Path, store: Path) -> None:
    import scoreboard
    import synthetic

    sets = {
        p.parent.name: [pair[1:] for pair in scoreboard.read_set(p.parent)]
        for p in sorted(data.glob("*/images"))
    }
    # Halved, the same specimens stand in for another magnification.
    halved = [
        (name, *pair) for name, pairs in sets.items() for pair in pairs[:2] if len(pair[1]) > 290
    ]
    records = [
        {"set": "halved", "from": name} | _episodes(_halve(image), mask[::2, ::2])
        for name, image, mask in halved
    ]
    sets |= synthetic.sets()
    records += [
        {"set": name, "from": name} | _episodes(*pair)
        for name, pairs in sets.items()
        for pair in pairs
    ]
    np.save(store, np.array(records, object))


def _halve(image: np.ndarray) -> np.ndarray:
    from scipy import ndimage as ndi

    return ndi.gaussian_filter(image, 0.7, axes=(0, 1))[::2, ::2]


def _episodes(image: np.ndarray, mask: np.ndarray) -> dict[str, Any]:
    """Standardised features at weighted pixels, and around the clicks of simulated users."""
    import scoreboard
    from napari_mmnn._features.filter_bank import FILTERS
    from scipy import ndimage as ndi

    from napari_mmnn._features.survey import Survey
    from napari_mmnn._image.tiles import Patch, grown
    from napari_mmnn._image.view import as_image

    view, rng = as_image(image), np.random.default_rng(0)
    every = {(name, at): 1.0 for name in FILTERS for at in range(1 if name == "raw" else 5)}
    recipe = (
        Survey([view], [np.empty((0, 4), int)], slicewise=True, normalise=False)
        .multiscale(every, ())
        .recipe
    )
    present = scoreboard.present_classes(mask)
    users = {
        (n, k): scoreboard.random_clicks(mask, n, f"tuning {k}")
        for n in (1, 3, 10)
        for k in range(10)
    }
    for k in range(10):
        points, classes = users[10, 9 - k]
        kept = np.arange(len(classes)) % 10 < np.repeat(rng.choice([1, 2, 4, 8], len(present)), 10)
        users["uneven", k] = points[kept], classes[kept]
    for k in range(4):
        users["corrective", k] = _corrections(image, mask, *users[1, k])

    sizes = np.bincount(mask.ravel())
    border = ndi.maximum_filter(mask, 13) != ndi.minimum_filter(mask, 13)
    chance = np.isin(mask, present) * (
        mask.size / sizes[mask] / len(present) + 1 + border / border.mean()
    )
    scored = rng.choice(mask.size, PIXELS, p=chance.ravel() / chance.sum())
    groups = [
        np.transpose(np.unravel_index(flat, mask.shape))
        for flat in (scored, rng.choice(mask.size, 512))
    ]
    groups += [
        np.clip(points[:, None] + scoreboard.DAB, 0, np.array(mask.shape) - 1).reshape(-1, 2)
        for points, _ in users.values()
    ]
    block = Patch(view, grown(view.whole, recipe.reach)).mirrored()
    values = recipe.values(block, None, np.pad(np.vstack(groups), ((0, 0), (1, 0))))
    z = ((values.T - recipe.centres) * recipe.steepness).astype(np.float16)
    pixels, unlabelled, *discs = np.split(z, np.cumsum([len(group) for group in groups[:-1]]))
    return {
        "filters": recipe.filters * len(recipe.channels),
        "pixels": pixels,
        "truth": np.searchsorted(present, mask.ravel()[scored]),
        "weights": 1 / chance.ravel()[scored],
        "unlabelled": unlabelled,
        "users": {
            key: (disc.reshape(len(classes), -1, z.shape[1]), np.searchsorted(present, classes))
            for (key, (_, classes)), disc in zip(users.items(), discs, strict=True)
        },
    }


def _corrections(
    image: np.ndarray, mask: np.ndarray, points: np.ndarray, classes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    import scoreboard

    method = scoreboard.Mmnn()
    truth = mask[:: scoreboard.STRIDE, :: scoreboard.STRIDE]
    for _ in range(10):
        predicted = method.predict(method.fit_clicks(image, points, classes), image)
        worst = scoreboard.worst_error(predicted, truth, np.unique(classes))
        points = np.vstack([points, np.multiply(worst, scoreboard.STRIDE)])
        classes = np.append(classes, truth[worst])
    return points, classes


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--collect", type=Path)
    parser.add_argument("--tune", type=Path)
    parser.add_argument("--cross", type=Path)
    parser.add_argument("--steps", type=int, default=900)
    parser.add_argument("--levels", type=ast.literal_eval, default={}, help="{'filter': '024'}")
    args = parser.parse_args()
    if args.collect:
        collect(args.data, args.collect)
    if args.tune or args.cross:
        from tune_descent import cross_validate, tune

        records = list(np.load(args.tune or args.cross, allow_pickle=True))
        (tune if args.tune else cross_validate)(records, args.steps, args.levels)
