"""Fits how much DINOv2's context counts, and judges that on sets that were left out of the fit.

fit    simulates the scoreboard's annotations, and maximises a smooth IoU. It writes the
       coefficients from all sets to the package, and those without each quarter of the sets
       (every fourth, by name) to WORK/folds.json.
judge  runs the scoreboard's protocols, each set with the coefficients that did not see it, and
       prints the lead in IoU over the forest and the change from the default.

WORK also keeps the transformer's features, so that a second run does not compute them again.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import scoreboard
import xxhash
from common import arguments, print_table
from scipy.optimize import minimize
from scipy.special import softmax

from napari_mmnn import Model
from napari_mmnn._features.dinov2.patches import Window
from napari_mmnn._features.dinov2.transformer import Transformer
from napari_mmnn._image.view import as_image
from napari_mmnn._model.context import Voting, class_leads
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._training.auto import context, context_weighing
from napari_mmnn._training.auto.context_weighing import STATISTICS

PROTOCOLS = ("clicks", "corrective", "strokes", "batch")
FOLDS = 4
IMAGES = 4  # of each set, to fit on
PIXELS = 600  # that stand for a scored image
SHARPNESS = 30  # of the softmax that makes the IoU smooth
PENALTY = 0.02  # on the squared coefficients of standardised statistics
UNITS = np.array([1, 1, 0.2, 1])  # of the vote's terms: a bias acts on every pixel, so it is small


class Episode(NamedTuple):
    """One model on one scored image."""

    set_name: str
    condition: str
    statistics: np.ndarray  # (statistics, classes)
    filters: np.ndarray  # (classes, pixels) scores
    terms: np.ndarray  # (terms, classes, pixels)
    truth: np.ndarray  # (classes, pixels): how much of the image a pixel of that class stands for


class Recorder(scoreboard.Mmnn):
    """Keeps the statistics of the latest model."""

    def voting_for(self, statistics: np.ndarray, advantage: float) -> Voting:
        self.statistics = statistics
        return context_weighing.voting_for(statistics, advantage)

    def episode(
        self, set_name: str, condition: str, model: Model, image: np.ndarray, mask: np.ndarray
    ) -> Episode:
        predictor = Predictor(model.spec, as_image(image, scoreboard.axes(image)))
        on_image, whole = predictor.context, predictor.image.whole
        margins = predictor.filter_margins(whole)[:, 0, ::2, ::2]
        filters = np.vstack([0 * margins[:1], margins]).reshape(len(model.classes), -1)

        def window_terms(window: Window) -> np.ndarray:
            return np.concatenate(on_image.vote_terms(window))

        terms = on_image.patches.enlarged(whole, window_terms)[:, 0, ::2, ::2]
        terms = terms.reshape(len(UNITS), *filters.shape)
        true = mask[::2, ::2].ravel()

        # Importance sampling: rare outcomes and unsure pixels are drawn more often.
        outcome = true.astype(int) * len(filters) + filters.argmax(axis=0)
        unsure = np.exp(-2 * class_leads(filters).max(axis=0)) + 0.1
        chances = unsure / np.sqrt(np.bincount(outcome)[outcome])
        order = np.argsort(outcome, kind="stable")
        quantiles = (np.arange(PIXELS) + 0.5) / PIXELS * chances.sum()
        drawn = order[np.searchsorted(np.cumsum(chances[order]), quantiles)]
        truth = (true[drawn] == np.array(model.classes)[:, None]) / chances[drawn]
        terms = terms[..., drawn]
        return Episode(set_name, condition, self.statistics, filters[:, drawn], terms, truth)


def episodes_of(folder: Path, network: str) -> Iterator[Episode]:
    """Clicks and strokes like the scoreboard's, but drawn with other seeds."""
    recorder = Recorder(network=network)
    images = list(scoreboard.read_set(folder))[:IMAGES]
    with patch.object(context, "voting_for", recorder.voting_for):
        for number, (name, image, mask) in enumerate(images):
            points, classes = scoreboard.random_clicks(mask, 10, f"tuning {name}")
            for count in (1, 3, 10):
                first = np.arange(len(points)) % 10 < count
                model = recorder.fit_clicks(image, points[first], classes[first])
                yield recorder.episode(folder.name, f"{count} clicks", model, image, mask)
                if count > 1:
                    _, other, other_mask = images[number - 1]
                    yield recorder.episode(folder.name, "another image", model, other, other_mask)
            model = recorder.fit_strokes(
                image, scoreboard.random_strokes(mask, 3, f"tuning {name}")
            )
            yield recorder.episode(folder.name, "strokes", model, image, mask)


def smooth_iou(scores: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(episodes,) mean IoU, and its gradient by the (episodes, classes, n) scores."""
    probabilities = softmax(SHARPNESS * scores, axis=1)
    others = truth.sum(axis=1, keepdims=True) - truth
    intersection = (probabilities * truth).sum(axis=2, keepdims=True)
    union = (truth + probabilities * others).sum(axis=2, keepdims=True) + 1e-9
    present = truth.any(axis=2, keepdims=True)
    share = present / present.sum(axis=1, keepdims=True).astype(np.float32)
    by_probability = share * (truth - others * intersection / union) / union
    centred = by_probability - (by_probability * probabilities).sum(axis=1, keepdims=True)
    return (share * intersection / union).sum(axis=(1, 2)), SHARPNESS * probabilities * centred


def fitted_coefficients(episodes: Sequence[Episode]) -> np.ndarray:
    """(terms, statistics). Every set and condition counts alike, and a loss counts twice."""
    columns = np.hstack([episode.statistics for episode in episodes])
    standardise = np.diag(1 / np.append(1, columns[1:].std(axis=1)))
    standardise[1:, 0] = -columns[1:].mean(axis=1) / columns[1:].std(axis=1)
    sizes = Counter(episode[:2] for episode in episodes)
    by_class_count = defaultdict(list)
    for episode in episodes:
        weight = 1 / sizes[episode[:2]] / len(sizes)
        by_class_count[len(episode.truth)].append((weight, *episode[2:]))
    groups = [
        [np.array(part, np.float32) for part in zip(*group, strict=True)]
        for group in by_class_count.values()
    ]
    baselines = [smooth_iou(filters, truth)[0] for _, _, filters, _, truth in groups]
    penalties = PENALTY * np.append(0.1, np.ones(len(STATISTICS) - 1))

    def as_coefficients(flat: np.ndarray) -> np.ndarray:
        return UNITS[:, None] * flat.reshape(len(UNITS), -1) @ standardise

    def cost_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        standard = flat.reshape(len(UNITS), -1)
        cost = (penalties * standard**2).sum()
        gradient = 2 * penalties * standard
        for (weights, statistics, filters, terms, truth), before in zip(
            groups, baselines, strict=True
        ):
            voting = (as_coefficients(flat) @ statistics).astype(np.float32)
            iou, by_score = smooth_iou(filters + np.einsum("etc,etcp->ecp", voting, terms), truth)
            change = iou - before
            size = np.hypot(change, 0.01)
            cost -= weights @ (change - (size - change) / 2)
            by_iou = weights * (1 - (change / size - 1) / 2)
            by_voting = np.einsum("ecp,etcp->etc", by_score, terms)
            by_coefficient = np.einsum("e,etc,esc->ts", by_iou, by_voting, statistics)
            gradient -= UNITS[:, None] * by_coefficient @ standardise.T
        return 100 * cost, 100 * gradient.ravel()

    start = np.zeros((len(UNITS), len(STATISTICS)))
    start[0, 0] = 0.5
    best = minimize(cost_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-4)
    return as_coefficients(best.x).round(3)


def fit(folders: Sequence[Path], network: str, work: Path) -> None:
    episodes = [episode for folder in folders for episode in episodes_of(folder, network)]
    without_set = {}
    for fold in range(FOLDS):
        left_out = [folder.name for folder in folders[fold::FOLDS]]
        coefficients = fitted_coefficients([e for e in episodes if e.set_name not in left_out])
        without_set |= dict.fromkeys(left_out, coefficients.tolist())
    (work / "folds.json").write_text(json.dumps(without_set))
    rows = zip(Voting._fields, fitted_coefficients(episodes).tolist(), strict=True)
    table = {term: dict(zip(STATISTICS, row, strict=True)) for term, row in rows}
    target = Path(context_weighing.__file__).with_suffix(".json")
    target.write_text(json.dumps(table, indent=1) + "\n")


def judge(folders: Sequence[Path], network: str, work: Path, protocols: Sequence[str]) -> None:
    without_set = json.loads((work / "folds.json").read_text())
    forest = json.loads((folders[0].parent / "forest.json").read_text())
    table = defaultdict(dict)  # by condition and set: the IoU of the forest, default and context
    for folder in folders:
        coefficients = np.array(without_set[folder.name])
        for name in protocols:
            protocol = scoreboard.PROTOCOLS[name]
            default = scoreboard.evaluate(protocol, scoreboard.Mmnn(), folder)
            with patch.object(context_weighing, "coefficients", return_value=coefficients):
                ours = scoreboard.evaluate(protocol, scoreboard.Mmnn(network=network), folder)
            for condition in ours:
                results = forest[name][folder.name], default, ours
                table[condition][folder.name] = [result[condition][1] for result in results]
    ious = np.array([list(by_set.values()) for by_set in table.values()]).T
    forest_iou, default_iou, our_iou = ious  # each (sets, conditions)
    rows = [
        *zip((folder.name for folder in folders), our_iou - default_iou, strict=True),
        ("Mean change", (our_iou - default_iou).mean(axis=0)),
        ("Lead over the forest, default", (default_iou - forest_iou).mean(axis=0)),
        ("Lead over the forest, with context", (our_iou - forest_iou).mean(axis=0)),
    ]
    print_table(["", *table], ([name, *(f"{x:+.1f}" for x in row)] for name, row in rows))


def keep_features_in(folder: Path) -> None:
    compute = Transformer.features

    def features(transformer: Transformer, picture: np.ndarray) -> np.ndarray:
        path = folder / f"{xxhash.xxh3_128_hexdigest(picture.tobytes())}.npy"
        if not path.exists():
            np.save(path, compute(transformer, picture).astype(np.float16))
        return np.load(path)

    folder.mkdir(parents=True, exist_ok=True)
    Transformer.features = features


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("step", choices=["fit", "judge"])
    parser.add_argument("work", type=Path, help="a folder for what is kept between runs")
    parser.add_argument("--network", default="dinov2", help="or a folder with its weights")
    parser.add_argument("--protocols", nargs="+", default=PROTOCOLS, help="to judge on")
    args = parser.parse_args()
    keep_features_in(args.work)
    folders = [path.parent for path in sorted(args.data.glob("*/images"))]
    if args.step == "fit":
        fit(folders, args.network, args.work)
    else:
        judge(folders, args.network, args.work, args.protocols)


if __name__ == "__main__":
    main()
