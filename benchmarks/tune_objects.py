"""Fit the two perceptrons that split objects in a plane, and judge them on sets left out.

tune_objects.py DATA [DATA ...] --cache FOLDER           scores by cross-validation over the sets
tune_objects.py DATA [DATA ...] --cache FOLDER --write   also writes the package's tuning.json

The networks are trained as in the scoreboard: on five simulated clicks, or on one image's outlines.
Beside the sets with outlined objects it uses each class of a mask whose connected areas look like
objects, all of these at other magnifications, and synthetic scenes. The networks' scores are kept
in FOLDER: empty it when the networks have changed.
"""

import argparse
import json
import pickle
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scoreboard
import synthetic_objects
from common import print_table
from objects import clicks
from scipy import ndimage as ndi
from scipy.special import expit
from skimage.transform import rescale

from napari_mmnn import Example, MmnnWarning, fit
from napari_mmnn._features.exposure import Exposure
from napari_mmnn._image.view import as_image
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects.doubts import unsure_objects
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.fragments import Sum
from napari_mmnn._objects.merge_tree import best_cut, candidate_features, merge_tree
from napari_mmnn._objects.splitting import PAIR_FEATURES, Perceptron, Splitting
from napari_mmnn._training.adam import Adam
from napari_mmnn._training.objects import tuning
from napari_mmnn._training.objects.merging import Outlined, Rows, adapted, candidate_rows, pair_rows
from napari_mmnn._training.objects.outlines import numbered
from napari_mmnn._training.objects.tuning import Perceptrons, situation
from napari_mmnn._training.objects.windows import Window, scores_of, with_scores

FOLDS = 4
RANDOM_KINDS = 112  # synthetic, and half as many that are crowded
HIDDEN_NEURONS = 16
STEPS = 2000
BATCH = 256
RATE = 0.02
WEIGHT_DECAY = 2e-3
ROUNDS = 2  # of collecting the pairs that the latest perceptron meets, as in DAgger

Scene = tuple[str, np.ndarray, np.ndarray]  # a name, an image, and the ids of its objects


@dataclass
class Case:
    """One model on one image. `kind` starts with its set's name, and sets share a fold.

    `teacher` is the case of the outlined image, for a model that learned from outlines.
    Only cases that the scoreboard has, or would have, are `reported`.
    """

    kind: str
    reported: bool
    spec: ModelSpec
    image: np.ndarray
    ids: np.ndarray
    scores: np.ndarray
    exposure: Exposure | None
    teacher: "Case | None" = None

    def evidence(self) -> Evidence:
        image = as_image(self.image, scoreboard.axes(self.image))
        evidence = Evidence(image, np.zeros, drawn=False, exposure=lambda _: self.exposure)
        return replace(with_scores(evidence, self.scores), splitting=self.spec.splitting)

    def prepare(self) -> None:
        self.outlined = Outlined.of(self.evidence(), self.spec.objects, self.ids[None])
        self.situation = situation(self.spec.middle_score, self.spec.depth is not None)

    def splitting(self, perceptrons: Perceptrons) -> Splitting:
        return perceptrons.splitting(self.spec.splitting.stains, self.situation)


def connected_kinds(folder: Path) -> Iterator[tuple[str, list[Scene]]]:
    """The classes of a set's masks that fall into many areas, none of them most of the class."""
    kinds = defaultdict(list)
    for name, image, mask in list(scoreboard.read_set(folder))[:4]:
        for class_id in scoreboard.present_classes(mask):
            ids = ndi.label(mask == class_id)[0]
            sizes = np.bincount(ids.ravel())
            ids[sizes[ids] < 25] = 0
            if (sizes[1:] >= 25).sum() > 5 and sizes[1:].max() < sizes[1:].sum() / 2:
                kinds[f"{folder.name}, class {class_id}"].append((name, image, ids))
    return ((kind, scenes) for kind, scenes in kinds.items() if len(scenes) > 1)


def all_kinds(data: Sequence[Path]) -> Iterator[tuple[str, list[Scene]]]:
    for folder in (path.parent for root in data for path in sorted(root.glob("*/images"))):
        if scenes := list(scoreboard.read_set(folder, "instances")):
            yield folder.name, scenes
        else:
            yield from connected_kinds(folder)
    for draw in synthetic_objects.KINDS:
        yield f"synthetic {draw.__name__}", [(str(seed), *draw(seed)) for seed in range(4)]
    for first in range(FOLDS):
        seeds = range(first, RANDOM_KINDS, FOLDS)
        scenes = [(str(seed), *synthetic_objects.any_kind(seed)) for seed in seeds]
        yield f"synthetic at random {first}", [scene for scene in scenes if scene[2].max() > 5]
    for first in range(FOLDS):
        seeds = range(first, RANDOM_KINDS // 2, FOLDS)
        scenes = [(str(seed), *synthetic_objects.any_kind(seed, crowded=True)) for seed in seeds]
        yield f"synthetic heaps at random {first}", scenes


def magnified(scene: Scene, factor: float) -> Scene:
    name, image, ids = scene
    crop = np.s_[: int(448 / factor), : int(448 / factor)]
    colours = -1 if image.ndim == 3 else None
    pixels = rescale(image[crop], factor, preserve_range=True, channel_axis=colours)
    ids = rescale(ids[crop], factor, order=0, preserve_range=True, anti_aliasing=False)
    return f"{name} × {factor}", np.rint(pixels).astype(image.dtype), ids


def case_of(kind: str, reported: bool, spec: ModelSpec, scene: Scene) -> Case:
    _, pixels, ids = scene
    image = as_image(pixels, scoreboard.axes(pixels))
    evidence = Window(0, image, image.whole).evidence(spec, None)
    return Case(
        kind,
        reported,
        spec,
        pixels,
        ids.astype(np.int32),
        scores_of(evidence),
        evidence.exposure(0),
    )


def clicked_cases(kind: str, scenes: Sequence[Scene]) -> Iterator[Case]:
    more = [] if kind.startswith("synthetic") else scenes[:4]
    others = [(f"{name} again", *rest) for name, *rest in more if ", class" not in kind]
    others += [magnified(scene, (0.6, 1.4)[k % 2]) for k, scene in enumerate(more)]
    for number, scene in enumerate([*scenes, *others]):
        name, image, ids = scene
        if len(np.unique(ids)) > 5:
            example = Example(image, *clicks(ids, name), axes=scoreboard.axes(image))
            yield case_of(kind, number < len(scenes), fit(example, objects=True).spec, scene)


def outlined_cases(kind: str, scenes: Sequence[Scene]) -> Iterator[Case]:
    """A random kind has one image, so its model meets that image turned and magnified."""
    groups = [scenes]
    if "random" in kind:
        turned = [(name, image.T, ids.T) for name, image, ids in scenes[: len(scenes) // 7]]
        groups = [
            [scene, magnified(other, 1.2)] for scene, other in zip(scenes, turned, strict=False)
        ]
    for first, *rest in groups:
        example = Example(first[1], gold=first[2], axes=scoreboard.axes(first[1]))
        spec = fit(example, objects=True, gold_ids="objects").spec
        if spec.depth is not None:
            teacher = case_of(kind, False, spec, first)
            yield teacher
            for scene in rest:
                yield replace(case_of(kind, True, spec, scene), teacher=teacher)


def all_cases(data: Sequence[Path], cache: Path) -> list[Case]:
    cache.mkdir(parents=True, exist_ok=True)
    cases = []
    for kind, scenes in all_kinds(data):
        for make in (clicked_cases, outlined_cases):
            path = cache / f"{kind} {make.__name__}.pickle"
            if not path.exists():
                path.write_bytes(pickle.dumps(list(make(kind, scenes))))
            cases += pickle.loads(path.read_bytes())
    return cases


def train(rows: Rows, steps: int = STEPS) -> Perceptron:
    """Adam on the cross-entropy, with rows drawn by their weights."""
    rng = np.random.default_rng(0)
    batches = rng.choice(len(rows.weights), (steps, BATCH), p=rows.weights / rows.weights.sum())
    sample = rows.features[batches[:100].ravel()]
    mean = sample.mean(axis=0)
    spread = sample.std(axis=0) + 0.01
    hidden = rng.normal(0, 0.15, (len(mean) + 1, HIDDEN_NEURONS))
    output = rng.normal(0, 0.2, (HIDDEN_NEURONS + 1, rows.targets.shape[1]))
    layers = (hidden, Adam()), (output, Adam())
    inputs = np.ones((BATCH, len(hidden)))
    activations = np.ones((BATCH, len(output)))
    for step, batch in enumerate(batches):
        inputs[:, :-1] = (rows.features[batch] - mean) / spread
        activations[:, :-1] = np.maximum(inputs @ hidden, 0)
        error = (rows.targets[batch] - expit(activations @ output)) / BATCH
        gradients = inputs.T @ (error @ output.T * (activations > 0))[:, :-1], activations.T @ error
        for (weights, adam), gradient in zip(layers, gradients, strict=True):
            gradient[:-1] -= WEIGHT_DECAY * weights[:-1]
            weights += RATE * min(step / 30, 1 - step / steps) * adam.direction(gradient)
    # The standardisation becomes part of the hidden layer.
    weights = hidden[:-1] / spread[:, None]
    hidden = np.vstack([weights, hidden[-1] - mean @ weights])
    return Perceptron(hidden=hidden.round(4), output=output.round(4))


def weighted(cases: Sequence[Case], rows: Sequence[Rows]) -> list[Rows]:
    """The rows with their situation. Kinds count alike, and a kind's cases do."""
    counts = Counter((case.kind, case.spec.depth is None) for case in cases)
    out = []
    for case, (features, targets, weights) in zip(cases, rows, strict=True):
        clicked = case.spec.depth is None
        share = (1 if clicked else 0.4) / counts[case.kind, clicked]
        share *= 1.5 if "random" in case.kind else 0.5 if group_of(case.kind) != GROUPS[0] else 1
        features = np.column_stack([features, np.tile(case.situation, (len(weights), 1))])
        # Between counting each object alike and each row alike.
        scale = np.sqrt((len(case.outlined.true_sizes) + 5) * (weights.sum() + 5))
        out.append(Rows(features.astype(np.float32), targets, weights * share / scale))
    return out


def fitted(cases: Sequence[Case], folds: np.ndarray) -> list[Perceptrons]:
    """For each fold the perceptrons that have not seen it; and last, those of all cases."""

    def train_without_each_fold(rows: Sequence[Rows], row_folds: np.ndarray) -> list[Perceptron]:
        parts = (
            [r for r, f in zip(rows, row_folds, strict=True) if f != k] for k in range(FOLDS + 1)
        )
        return [train(Rows.joined(part)) for part in parts]

    # The first merges are by the smaller part's size and the saddle's depth alone.
    first_rule = np.zeros((PAIR_FEATURES + 3, 1))
    first_rule[[0, 8, -1], 0] = -1, -1, 10
    pairs = [Perceptron(hidden=first_rule, output=[[1], [-14]])] * FOLDS
    rows = []
    for _ in range(ROUNDS):
        met = [
            pair_rows(c.outlined, pairs[k].given(c.situation))
            for c, k in zip(cases, folds, strict=True)
        ]
        rows = rows[-len(cases) :] + weighted(cases, met)
        pairs = train_without_each_fold(rows, np.resize(folds, len(rows)))
    rows = []
    for case, k in zip(cases, folds, strict=True):
        window = case.outlined
        tree = merge_tree(window.fragments, window.usual, pairs[k].given(case.situation))
        rows.append(candidate_rows(window, tree))
    candidates = train_without_each_fold(weighted(cases, rows), folds)
    return list(map(Perceptrons, pairs, candidates))


class Score(NamedTuple):
    """The scoreboard's F1 and count, and whether the count got a warning."""

    f1: float
    count: float
    warned: bool


def score(case: Case, perceptrons: Perceptrons) -> Score:
    splitting = case.splitting(perceptrons)
    if case.teacher is not None:
        splitting = adapted(splitting, [case.teacher.outlined])
    window = case.outlined
    settings = case.spec.objects
    tree = merge_tree(window.fragments, window.usual, splitting.pairs)
    is_whole, is_object = splitting.candidates.log_odds(candidate_features(tree, window.usual)).T
    chosen = np.unique(best_cut(tree, is_whole, 1)[: len(window.fragments.keys)])
    least = settings.min_confidence
    if case.teacher is None and len(chosen):  # as `fit` would set it with these perceptrons
        places = np.array([p.place[2:] for p in case.spec.prototypes if p.class_id])
        clicked = numbered(case.ids)[tuple(places.T)] + 1
        overlaps = window.overlaps_in(tree)[chosen][:, clicked].toarray()
        confidence = expit(is_object[chosen])[overlaps.argmax(axis=0)] * overlaps.any(axis=0)
        least = tuning.least_probability(confidence)
    chosen = chosen[expit(is_object[chosen]) >= least]
    chosen = chosen[tree.candidates.sums[chosen, Sum.COUNT] >= settings.min_size]
    iou, _ = window.matches(window.overlaps_in(tree)[chosen])
    true = len(window.true_sizes)
    f1 = 200 * (iou > 0.5).sum() / (len(chosen) + true)
    warned = bool(unsure_objects(expit(is_object[chosen])))
    return Score(f1, 100 * scoreboard.agreement(len(chosen), true), warned)


GROUPS = "outlined sets", "classes of masks", "synthetic"


def group_of(kind: str) -> str:
    return GROUPS[2 if kind.startswith("synthetic") else 1 if ", class" in kind else 0]


def report(cases: Sequence[Case], perceptrons: Sequence[Perceptrons]) -> None:
    """`perceptrons` has an entry for each case. The random kinds serve only the fit."""
    by_kind = defaultdict(lambda: ([], []))
    by_group = defaultdict(list)
    for case, left_out in zip(cases, perceptrons, strict=True):
        if "random" not in case.kind and (case.spec.depth is None or case.teacher is not None):
            result = score(case, left_out)
            if case.teacher is None:
                by_group[group_of(case.kind)].append(result)
            if case.reported:
                by_kind[case.kind][case.teacher is not None].append(result[:2])
    means = {kind: np.array([np.mean(s, axis=0) for s in both]) for kind, both in by_kind.items()}
    for group in GROUPS:
        members = [means[kind] for kind in by_kind if group_of(kind) == group]
        means[f"mean of {group}"] = np.mean(members, axis=0)
    rows = [[kind, *("{:.1f} / {:.1f}".format(*s) for s in mean)] for kind, mean in means.items()]
    print_table(["F1 / count, left out of the fit", "5 objects clicked", "1 image outlined"], rows)

    rows = []
    for group, results in by_group.items():
        bands = np.digitize([result.count for result in results], (200 / 3, 85))
        warned = np.array([result.warned for result in results])
        rows.append(
            [group, *(f"{warned[bands == k].sum()} of {sum(bands == k)}" for k in range(3))]
        )
    print_table(["Counts from clicks with a warning", "Under 67", "67 to 85", "85 or more"], rows)


def folds_of(cases: Sequence[Case]) -> np.ndarray:
    """Sets whose names start alike may share images or a microscope, so they share a fold."""
    sources = [case.kind if "synthetic" in case.kind else case.kind.split("_")[0] for case in cases]
    order = list(dict.fromkeys(sources))
    return np.array([order.index(source) % FOLDS for source in sources])


def main() -> None:

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--write", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", MmnnWarning)
    cases = all_cases(given.data, given.cache)
    for case in cases:
        case.prepare()
    folds = folds_of(cases)
    perceptrons = fitted(cases, folds)
    report(cases, [perceptrons[k] for k in folds])
    if given.write:
        values = {name: part.model_dump() for name, part in perceptrons[-1]._asdict().items()}
        text = json.dumps(values).replace("], ", "],\n") + "\n"
        Path(tuning.__file__).with_suffix(".json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
