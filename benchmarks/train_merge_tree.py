"""Fit the two perceptrons of the merge tree on synthetic lessons, and write tuning.json.

train_merge_tree.py FOLDER FIRST STOP   with the chunks of object_lessons.py from FIRST up to STOP

Use chunks that the U-Net was not trained on, so that the perceptrons meet its usual mistakes.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from object_lessons import Lesson, chunk_arguments, read_lessons
from scipy.special import expit

from napari_mmnn._image.view import as_image
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.merge_tree import merge_tree
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.sizes import learned_sides
from napari_mmnn._objects.splitting import (
    PAIR_FEATURES,
    Perceptron,
    Splitting,
    Stain,
)
from napari_mmnn._training.adam import Adam
from napari_mmnn._training.objects import tuning
from napari_mmnn._training.objects.from_clicks import Clicks
from napari_mmnn._training.objects.in_plane import measured_at_clicks
from napari_mmnn._training.objects.merging import Outlined, Rows, candidate_rows, pair_rows
from napari_mmnn._training.objects.tuning import Perceptrons, plane_settings
from napari_mmnn._training.objects.windows import with_scores

HIDDEN_NEURONS = 24
STEPS = 10_000
BATCH = 256
RATE = 0.02
WEIGHT_DECAY = 1e-3
ROUNDS = 2  # of collecting the pairs that the latest perceptron meets, as in DAgger


class Case(NamedTuple):
    """A lesson's fragments and true objects. `last_inputs` are the `task_inputs`."""

    window: Outlined
    last_inputs: np.ndarray


def evidence_of(lesson: Lesson) -> Evidence:
    """The lesson's stains are the image's two channels."""
    inputs = lesson.inputs.astype(np.float32)
    splitting = Splitting(
        stains={1: Stain(background=(0, 0), first=(1, 0), second=(0, 1))},
        outlined=lesson.outlined,
        middle_score=1,
        **tuning.fitted_perceptrons().given(lesson.outlined, np.empty(0)),
    )
    evidence = Evidence(as_image(inputs[1:], "CYX"), np.zeros, drawn=False, splitting=splitting)
    return with_scores(evidence, inputs[[0, 0], None])


def case_of(lesson: Lesson) -> Case:
    """The clicked objects are measured again, with the package's present U-Net and perceptrons."""
    evidence = evidence_of(lesson)
    if lesson.outlined:
        settings = plane_settings(lesson.radius, lesson.elongation, learned_sides(evidence))
        sizes = np.unique(lesson.ids[lesson.ids > 0], return_counts=True)[1]
    else:
        places = np.pad(lesson.clicks, [(0, 0), (1, 0)])
        clicks = Clicks(places, np.ones(len(places), int), places[:0])
        settings, sizes = measured_at_clicks(
            [evidence], [clicks], ObjectSettings(radius=lesson.radius)
        )
    window = Outlined.of(evidence, settings, lesson.ids[None])
    return Case(window, tuning.task_inputs(lesson.outlined, sizes))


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


def weighted(case: Case, rows: Rows) -> Rows:
    """The rows with their last inputs. A scene's weight lies between one and that of its rows."""
    features = np.column_stack([rows.features, np.tile(case.last_inputs, (len(rows.weights), 1))])
    scale = np.sqrt((len(case.window.true_sizes) + 5) * (rows.weights.sum() + 5))
    return Rows(features.astype(np.float32), rows.targets, rows.weights / scale)


def fitted(cases: Sequence[Case]) -> Perceptrons:
    # The first merges are by the smaller part's size and the saddle's depth alone.
    first_rule = np.zeros((PAIR_FEATURES + 3, 1))
    first_rule[[0, 8, -1], 0] = -1, -1, 10
    pairs = Perceptron(hidden=first_rule, output=[[1], [-14]])
    rows = []
    for _ in range(ROUNDS):
        for case in cases:
            rows.append(weighted(case, pair_rows(case.window, pairs.given(case.last_inputs))))
        pairs = train(Rows.joined(rows))
    rows = []
    for case in cases:
        window = case.window
        tree = merge_tree(window.fragments, window.usual, pairs.given(case.last_inputs))
        rows.append(weighted(case, candidate_rows(window, tree)))
    return Perceptrons(pairs, train(Rows.joined(rows)))


def main() -> None:
    parser = chunk_arguments(__doc__)
    given = parser.parse_args()
    lessons = read_lessons(given.folder, range(given.first, given.stop))
    # A model from clicks gets its elongation on the clicked scene only.
    lessons = [lesson for lesson in lessons if lesson.outlined or lesson.is_annotated]
    cases = [case_of(lesson) for lesson in lessons if lesson.ids.any()]
    perceptrons = fitted([case for case in cases if len(case.window.fragments.keys)])
    values = {name: part.model_dump() for name, part in perceptrons._asdict().items()}
    text = json.dumps(values).replace("], ", "],\n") + "\n"
    Path(tuning.__file__).with_suffix(".json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
