"""The accuracy of `auto` on the scoreboard's protocols, as balanced accuracy / IoU / area.

forest       the lead over the forest on every set, and the plot
halves       each half of the sets with the constants tuned on the other (needs any of
             --tunings, --stroke-tunings and --bias-tunings)
rare         one rare class, from clicks and from strokes; and strokes as corrections
ablation     `auto` with one thing taken away at a time
network      `auto` with the maps of an ONNX network (needs --network)
exposure     the rest of a folder at half and at double exposure
calibration  how often a pixel of a given probability is right
suggestion   clicks where the dock suggests, against clicks at random
"""

import json
import zlib
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scoreboard
from common import arguments, print_table, rare_cases
from scipy import ndimage as ndi
from scoreboard import Mmnn

from napari_mmnn import Example, Model
from napari_mmnn._image.view import as_image
from napari_mmnn._inspection import clicks, uncertainty
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.build import build_auto
from napari_mmnn._training.auto.tuning import TUNING, StrokeTuning, Tuning
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import Settings

Scores = Iterator[tuple[str, Any]]
Table = dict[str, dict[str, np.ndarray]]  # by condition, then by set
PROTOCOLS = ("clicks", "corrective", "strokes", "batch", "transfer")


class Variant(Mmnn):
    """With other constants or settings."""

    def __init__(self, tuning: Tuning = TUNING, **settings: Any) -> None:
        def fit(given: Example | list[Example]) -> Model:
            examples = given if isinstance(given, list) else [given]
            return Model(build_auto(Annotations(examples, Settings(**settings)), Monitor(), tuning))

        self.api = SimpleNamespace(Example=Example)
        self.fit = fit


def set_names(args: Namespace) -> list[str]:
    return [path.parent.name for path in sorted(args.data.glob("*/images"))]


def evaluate(
    protocols: Iterable[Callable[..., Scores]], method: Any, args: Namespace, sets: slice = np.s_[:]
) -> Table:
    table: Table = defaultdict(dict)
    for name in set_names(args)[sets]:
        images, scores = list(scoreboard.read_set(args.data / name)), defaultdict(list)
        for protocol in protocols:
            for condition, found in protocol(method, images[: args.images]):
                scores[condition].append(found)
        for condition, each in scores.items():
            table[condition][name] = np.mean(each, axis=0)
    return table


def board(method: Any, args: Namespace, sets: slice = np.s_[:]) -> Table:
    return evaluate([scoreboard.PROTOCOLS[name] for name in args.protocols], method, args, sets)


def forest_scores(args: Namespace) -> Table:
    if args.images:
        raise SystemExit("The forest's stored scores are of all the images: leave out --images.")
    table: Table = defaultdict(dict)
    stored = json.loads((args.data / "forest.json").read_text())
    for protocol in args.protocols:
        for name, scores in stored[protocol].items():
            for condition, found in scores.items():
                table[condition][name] = np.array(found)
    return table


def means(table: Table) -> np.ndarray:
    """(conditions, measures)"""
    return np.array([np.mean(list(sets.values()), axis=0) for sets in table.values()])


def cells(rows: Any, sign: str = "") -> list[str]:
    return [" / ".join(f"{value:{sign}.1f}" for value in row) for row in rows]


def forest(args: Namespace) -> None:
    theirs, ours = forest_scores(args), board(Mmnn(), args)
    rows = [["forest", *cells(means(theirs))], ["`auto`", *cells(means(ours))]]
    print_table(["", *ours], [*rows, ["lead", *cells(means(ours) - means(theirs), "+")]])
    leads = {n: [(ours[c][n] - theirs[c][n])[1:2] for c in ours] for n in set_names(args)}
    print_table(["Lead in IoU", *ours], ([name, *cells(row, "+")] for name, row in leads.items()))
    if args.plot:
        _plot({"auto": ours, "ilastik-style forest": theirs}, args.plot)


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


def halves(args: Namespace) -> None:
    theirs = forest_scores(args)
    parts = []
    for sets, other_half in (np.s_[::2], "odd.json"), (np.s_[1::2], "even.json"):
        tuning = TUNING
        if args.tunings:
            tuning = Tuning.from_json((args.tunings / other_half).read_text())
        if args.stroke_tunings:
            constants = json.loads((args.stroke_tunings / other_half).read_text())
            tuning = replace(tuning, strokes=StrokeTuning(**constants))
        if args.bias_tunings:
            bias = json.loads((args.bias_tunings / other_half).read_text())
            tuning = replace(tuning, click_bias=bias)
        parts.append(board(Variant(tuning), args, sets))
    lead = (means(parts[0]) + means(parts[1])) / 2 - means(theirs)
    print_table(["", *theirs], [["lead on sets left out", *cells(lead, "+")]])


def rare_class(method: Mmnn, images: Any) -> Scores:
    for name, image, mask in rare_cases(images):
        for count in (3, 10):
            model = method.fit_clicks(image, *scoreboard.random_clicks(mask, count, name))
            yield f"rare: {count} per class", scoreboard.score(method.predict(model, image), mask)
        model = method.fit_strokes(image, scoreboard.random_strokes(mask, 3, name))
        yield "rare: 3 strokes", scoreboard.score(method.predict(model, image), mask)


def corrective_strokes(method: Mmnn, images: Any) -> Scores:
    """One stroke per class, then four more, each from the middle of the worst error."""
    for name, image, mask in images:
        paint = scoreboard.random_strokes(mask, 1, name)
        for _ in range(4):
            predicted = method.predict(method.fit_strokes(image, paint), image)
            is_known = np.isin(mask[::2, ::2], scoreboard.present_classes(mask))
            depth = ndi.distance_transform_edt(np.pad((predicted != mask[::2, ::2]) & is_known, 1))
            y, x = 2 * np.array(np.unravel_index(depth.argmax(), depth.shape)).clip(1) - 2
            stroke = np.s_[max(y - 1, 0) : y + 2, max(x - 10, 0) : x + 10]
            paint[stroke][mask[stroke] == mask[y, x]] = mask[y, x]
        predicted = method.predict(method.fit_strokes(image, paint), image)
        yield "4 correcting strokes", scoreboard.score(predicted, mask)


def rare(args: Namespace) -> None:
    table = evaluate([rare_class, corrective_strokes], Mmnn(), args)
    print_table(["", *table], [["`auto`", *cells(means(table))]])


def changes(title: str, variants: dict[str, Variant], args: Namespace) -> None:
    whole = board(Variant(), args)
    found = ((name, means(board(one, args)) - means(whole)) for name, one in variants.items())
    print_table([title, *whole], ([name, *cells(change[:, :2], "+")] for name, change in found))


def ablation(args: Namespace) -> None:
    def without(*names: str) -> dict[str, Any]:
        both = {"filter_priors": TUNING.filter_priors, "mask_filters": TUNING.mask_filters}
        return {key: {n: v for n, v in own.items() if n not in names} for key, own in both.items()}

    tunings = {
        "gains from the clicks": {
            "statistic_weights": dict.fromkeys(TUNING.statistic_weights, (0, 0, 0, 0))
        },
        "biases": {
            "bias": dict.fromkeys(TUNING.bias, (0, 0, 0, 0, 0)),
            "click_bias": {},
            "strokes": TUNING.strokes._replace(object_bias={}),
        },
        "smoothing": {"smoothing": ()},
        "top-hats": without("dark", "pits", "above", "ringed"),
        "more filters for masks": {"mask_filters": {}},
    }
    variants = {name: Variant(replace(TUNING, **values)) for name, values in tunings.items()}
    changes("Without", variants | {"local terms": Variant(local=False)}, args)


def network(args: Namespace) -> None:
    changes("With", {"the network": Variant(network=str(args.network))}, args)


def exposure(args: Namespace) -> None:
    def protocol(method: Variant, images: Any) -> Scores:
        # In 16 bits, so that double exposure is not clipped.
        (name, first, mask), *rest = ((n, i.astype(np.uint16), m) for n, i, m in images)
        model = method.fit_clicks(4 * first, *scoreboard.random_clicks(mask, 5, name))
        for label, gain in {"half": 2, "same": 4, "double": 8}.items():
            for _, image, truth in rest:
                yield label, scoreboard.score(method.predict(model, gain * image), truth)

    ways = {"default": Variant(), "`normalise=False`": Variant(normalise=False)}
    tables = {name: evaluate([protocol], way, args) for name, way in ways.items()}
    print_table(
        ["Exposure", *tables["default"]], ([n, *cells(means(t))] for n, t in tables.items())
    )


def calibration(args: Namespace) -> None:
    edges = (0.6, 0.7, 0.8, 0.9, 0.97)

    def protocol(method: Mmnn, images: Any) -> Scores:
        name, image, mask = images[0]
        fits = {
            f"{n} per class": method.fit_clicks(image, *scoreboard.random_clicks(mask, n, name))
            for n in (1, 10)
        }
        fits["3 strokes"] = method.fit_strokes(image, scoreboard.random_strokes(mask, 3, name))
        for label, model in (
            fits | {"another image's mask": method.fit_masks([images[1][1:]])}
        ).items():
            chances = model.probabilities(image, scoreboard.axes(image))
            right = (np.array(model.classes)[chances.argmax(axis=0)] == mask).ravel()
            stated = chances.max(axis=0).ravel()
            bins = np.digitize(stated, edges)
            yield (
                label,
                np.array([np.bincount(bins, w, 6) for w in (None, stated, right)]) / len(bins),
            )

    table, rows = evaluate([protocol], Mmnn(), args), []
    for label, (share, stated, right) in zip(table, means(table), strict=True):
        by_set = [np.abs(own[1] - own[2]).sum() for own in table[label].values()]
        errors = np.abs(stated - right).sum(), np.mean(by_set)
        rows.append([label, *(f"{100 * v:.0f}" for v in (*right / share, *errors))])
    bins = ["< 60", "60–70", "70–80", "80–90", "90–97", "> 97"]
    print_table(["Right, in %, at a stated", *bins, "Error, pooled", "Error, by set"], rows)


def suggestion(args: Namespace) -> None:
    def protocol(choose: str, images: Any) -> Scores:
        for name, image, mask in images:
            rng, view = (
                np.random.default_rng(zlib.crc32(name.encode())),
                as_image(image, scoreboard.axes(image)),
            )
            points, classes = scoreboard.random_clicks(mask, 1, name)
            present = classes.copy()
            for count in range(11):
                model = Mmnn().fit_clicks(image, points, classes)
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
    tables = {way: evaluate([protocol], way, args) for way in ways}
    print_table(
        ["Clicks", *tables[ways[0]]], ([way, *cells(means(t))] for way, t in tables.items())
    )


PARTS = {
    p.__name__: p
    for p in (forest, halves, rare, ablation, network, exposure, calibration, suggestion)
}

if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--protocols", nargs="+", choices=PROTOCOLS, default=PROTOCOLS)
    parser.add_argument("--images", type=int, help="only the first few of each set")
    parser.add_argument("--tunings", type=Path, help="the folder that tune_auto.py --halves wrote")
    parser.add_argument("--stroke-tunings", type=Path, help="the same for tune_strokes.py")
    parser.add_argument("--bias-tunings", type=Path, help="the same for tune_bias.py")
    parser.add_argument("--network", type=Path, help="an ONNX file")
    parser.add_argument("--plot", type=Path, help="where to save accuracy against clicks")
    given = parser.parse_args()
    for part in given.parts:
        PARTS[part](given)
