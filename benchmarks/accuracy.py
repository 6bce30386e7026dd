"""The accuracy of `auto`, on the scoreboard's protocols and against its forests.

forests     every set, the lead, a forest on our own features, and the plot
halves      unseen images again, with each of four halves of a set for training
ablation    `auto` with one thing taken away at a time
exposure    unseen images at half and double exposure, with and without normalising
suggestion  clicks where the dock suggests, against clicks at random
synthetic   synthetic kinds of image, from seeds that the tuning never saw
"""

import json
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scoreboard
import synthetic
from common import arguments, print_table
from scoreboard import FORESTS, PROTOCOLS, Forest, Mmnn, Scores, Table

from napari_mmnn import Example, Model, fit
from napari_mmnn._features.survey import Survey
from napari_mmnn._image.tiles import Patch, grown
from napari_mmnn._image.view import as_image
from napari_mmnn._inspection import clicks, uncertainty
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.build import build_auto
from napari_mmnn._training.auto.tuning import FILTERS, TUNING, Tuning
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import Settings


class Variant(Mmnn):
    def __init__(self, tuning: Tuning) -> None:
        self.tuning = tuning

    def fit_clicks(self, image: np.ndarray, points: np.ndarray, classes: np.ndarray) -> Model:
        return self._fit([Example(image, points, classes)])

    def fit_masks(self, pairs: Any) -> Model:
        return self._fit([Example(image, gold=mask) for image, mask in pairs])

    def _fit(self, examples: list[Example]) -> Model:
        return Model(build_auto(Annotations(examples, Settings()), Monitor(), self.tuning))


def our_features(image: np.ndarray) -> np.ndarray:
    """Unsquashed, since a forest needs no common scale, and so that they carry between images."""
    view = as_image(image)
    survey = Survey([view], [np.empty((0, 4), int)], slicewise=False, normalise=False)
    recipe = survey.multiscale(TUNING.steepness(), ()).recipe
    intensity = recipe.intensity.changed(
        low=0 * recipe.intensity.low, high=0 * recipe.intensity.low + 255
    )
    recipe = recipe.changed(intensity=intensity)
    block = Patch(view, grown(view.whole, recipe.reach)).mirrored()
    values = recipe.values(block, None, np.argwhere(np.ones(view.grid[1:])))
    return np.ascontiguousarray(values.T).reshape(*image.shape[:2], -1)


def all_protocols(method: Any, data: Path) -> Table:
    tables = [scoreboard.evaluate(protocol, method, data) for protocol in PROTOCOLS.values()]
    return {condition: sets for table in tables for condition, sets in table.items()}


def stored_forests(data: Path) -> dict[str, Table]:
    if not (data / "forests.json").exists():
        return {name: all_protocols(forest, data) for name, forest in FORESTS.items()}
    stored = json.loads((data / "forests.json").read_text()).values()
    return {
        name: {c: sets for table in stored for c, sets in table[name].items()} for name in FORESTS
    }


def means(table: Table) -> np.ndarray:
    """(conditions, 2)"""
    return np.array([np.mean(list(sets.values()), axis=0) for sets in table.values()])


def cells(pairs: Any, sign: str = "") -> list[str]:
    return [f"{accuracy:{sign}.1f} / {iou:{sign}.1f}" for accuracy, iou in pairs]


def forests(data: Path, plot: Path | None) -> None:
    tables, ours = stored_forests(data), all_protocols(Mmnn(), data)
    better = np.max([means(table) for table in tables.values()], axis=0)
    leads = {
        name: [ours[c][name] - np.max([t[c][name] for t in tables.values()], axis=0) for c in ours]
        for name in next(iter(ours.values()))
    }
    tables |= {"forest on our features": all_protocols(Forest(our_features), data), "`auto`": ours}
    rows = [[name, *cells(means(table))] for name, table in tables.items()]
    print_table(["BA / IoU", *ours], [*rows, ["lead", *cells(means(ours) - better, "+")]])
    print_table(["Lead by set", *ours], ([name, *cells(row, "+")] for name, row in leads.items()))
    if plot:
        _plot(tables, plot)


def _plot(tables: dict[str, Table], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8, 3), layout="constrained")
    for column, (axes, label) in enumerate(
        zip(figure.subplots(1, 2), ("balanced accuracy (%)", "IoU (%)"), strict=True)
    ):
        for name, table in tables.items():
            axes.semilogx([1, 3, 10], means(table)[:3, column], "o-", label=name.strip("`"))
        axes.set(
            xlabel="clicks per class", ylabel=label, xticks=[1, 3, 10], xticklabels=["1", "3", "10"]
        )
        axes.minorticks_off()
    axes.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def halves(data: Path, _plot: Path | None) -> None:
    """One split of five to eight images is a noisy measure."""

    def protocol(method: Any, images: Any) -> Scores:
        prepared, k = [(method.prepare(i), mask) for _, i, mask in images], np.arange(len(images))
        splits = {"1st, 3rd, …": k % 2 == 0, "2nd, 4th, …": k % 2 == 1}
        splits |= {"first half": k < len(k) / 2, "last half": k >= len(k) // 2}
        for name, used in splits.items():
            model = method.fit_masks([prepared[n] for n in k[used]])
            for n in k[~used]:
                yield name, scoreboard.score(method.predict(model, prepared[n][0]), prepared[n][1])

    ours, *others = (scoreboard.evaluate(protocol, m, data) for m in (Mmnn(), *FORESTS.values()))
    lead = means(ours) - np.max([means(table) for table in others], axis=0)
    print_table(["Trained on", *ours], [["lead", *cells(lead, "+")]])


def ablation(data: Path, _plot: Path | None) -> None:
    def without(*names: str) -> Tuning:
        return replace(TUNING, filters={k: v for k, v in FILTERS.items() if k not in names})

    powers = dict.fromkeys(("separation", "scatter", "spread", "variety", "rarity"), (0, 0))
    flat = {name: (steep, dict.fromkeys(gains, 1.0)) for name, (steep, gains) in FILTERS.items()}
    variants = {
        "gains from the clicks": replace(TUNING, **powers),
        "prior gains": replace(TUNING, filters=flat),
        "smoothing": replace(TUNING, smoothing=()),
        "biases": replace(TUNING, background_bias=(0, 0), many_class_bias=0, crowding=0),
        "honouring clicks": replace(TUNING, honour_clicks=False),
        "noise in training": replace(TUNING, jitter=0),
        "varying the exposure": replace(TUNING, variation=0),
        "closing, opening, rank": without("closing", "opening", "rank"),
        "grain, edges": without("grain", "edges"),
        "anisotropy, valley, ridge": without("anisotropy", "valley", "ridge"),
        "contrast": without("contrast"),
        "share": without("share"),
    }
    whole = all_protocols(Mmnn(), data)
    changes = (
        (name, means(all_protocols(Variant(t), data)) - means(whole))
        for name, t in variants.items()
    )
    print_table(["Without", *whole], ([name, *cells(change, "+")] for name, change in changes))


def exposure(data: Path, _plot: Path | None) -> None:
    def protocol(normalise: bool, images: Any) -> Scores:
        # In 16 bits, so that double exposure is not clipped.
        model = fit(
            [Example(4 * i.astype(np.uint16), gold=m) for _, i, m in images[::2]],
            normalise=normalise,
        )
        for name, gain in {"half": 2, "same": 4, "double": 8}.items():
            for _, image, mask in images[1::2]:
                yield (
                    name,
                    scoreboard.score(Mmnn().predict(model, gain * image.astype(np.uint16)), mask),
                )

    tables = {
        name: scoreboard.evaluate(protocol, on, data)
        for name, on in (("default", False), ("`normalise`", True))
    }
    print_table(
        ["Exposure", *tables["default"]], ([name, *cells(means(t))] for name, t in tables.items())
    )


def suggestion(data: Path, _plot: Path | None) -> None:
    def protocol(choose: str, images: Any) -> Scores:
        for name, image, mask in images:
            rng, view = np.random.default_rng(zlib.crc32(name.encode())), as_image(image)
            points, classes = scoreboard.random_clicks(mask, 1, name)
            present = classes.copy()
            for count in range(11):
                model = fit(Example(image, points, classes))
                if count in (3, 10):
                    yield (
                        f"{count} more clicks",
                        scoreboard.score(Mmnn().predict(model, image), mask),
                    )
                if choose == "suggested":
                    lead = uncertainty.typical_lead(
                        model.spec, clicks.image_sample(model.spec, view)
                    )
                    place = uncertainty.next_click(
                        Predictor(model.spec, view), lead, view.to_grid(points)
                    )[2:]
                elif choose == "anywhere at random":
                    place = rng.integers(mask.shape)
                else:
                    place = rng.choice(np.argwhere(mask == present[count % len(present)]))
                points, classes = np.vstack([points, place]), np.append(classes, mask[tuple(place)])

    ways = ("suggested", "anywhere at random", "at random, each class in turn")
    tables = {way: scoreboard.evaluate(protocol, way, data) for way in ways}
    print_table(
        ["Clicks", *tables[ways[0]]], ([way, *cells(means(t))] for way, t in tables.items())
    )


def unseen_synthetic(_data: Path, _plot: Path | None) -> None:
    def mean_scores(method: Any, pairs: Any) -> np.ndarray:
        found = [
            s
            for _, s in scoreboard.clicks(method, [(str(k), *pair) for k, pair in enumerate(pairs)])
        ]
        return np.reshape(found, (len(pairs), 3, -1, 2)).mean(axis=(0, 2))

    rows = (
        [
            name,
            *cells(
                mean_scores(Mmnn(), pairs)
                - np.max([mean_scores(f, pairs) for f in FORESTS.values()], 0),
                "+",
            ),
        ]
        for name, pairs in synthetic.sets(first_seed=50)
    )
    print_table(["Lead", "1 per class", "3 per class", "10 per class"], rows)


PARTS = {
    "forests": forests,
    "halves": halves,
    "ablation": ablation,
    "exposure": exposure,
    "suggestion": suggestion,
    "synthetic": unseen_synthetic,
}

if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--plot", type=Path, help="where to save accuracy against clicks")
    args = parser.parse_args()
    for part in args.only:
        PARTS[part](args.data, args.plot)
