"""Scores on the gold standard: on the pixels used for training, and on held-back regions."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_mmnn._api.model import Model
from napari_mmnn._image.tiles import Progress, map_on_cores
from napari_mmnn._image.view import Box
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._training import metrics
from napari_mmnn._training.example import Example
from napari_mmnn._training.fit import train
from napari_mmnn._training.gold import Gold, annotated_region
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import Settings

_MOST_TILES = 256


def score_on_gold(
    model: Model,
    examples: Sequence[Example],
    gold_ids: str = "auto",
    progress: Progress | None = None,
) -> dict[str, float] | None:
    """None unless the gold standard has two classes. Of a large one, an even sample of tiles."""
    gold = Gold(examples, gold_ids)
    boxes = gold.annotated_boxes()
    predictors = [Predictor(model.spec, example.view) for example in examples]

    def count(job: tuple[int, Box]) -> metrics.Confusion:
        predicted = predictors[job[0]].region(Predictor.labels, np.uint16, 1, job[1])[0]
        return metrics.confusion(predicted, gold.classes_in(*job))

    counts = sum(map_on_cores(count, boxes[:: 1 + len(boxes) // _MOST_TILES], progress), Counter())
    counts = metrics.as_binary(counts) if len(model.classes) == 2 else counts
    return metrics.scores(counts) if len({true for true, _ in counts}) > 1 else None


def score_held_back(
    examples: Sequence[Example], settings: Settings, progress: Progress | None = None
) -> dict[str, float] | None:
    """Train again without about a quarter of the gold standard, in blocks, and score there.

    The user's own model keeps all of it. None where no blocks leave each class on both sides.
    """
    gold = Gold(examples, settings.gold_ids)
    if len(gold.sizes) < 2:
        return None
    pixels = gold.sample(400, np.random.default_rng(0))
    for side in (64, 32, 16, 8):
        for phase in range(4):
            held = _held_back(pixels.places[:, 2], pixels.places[:, 3], side, phase)
            if all(0.1 < held[pixels.classes == k].mean() < 0.5 for k in gold.sizes):
                kept, rest = (
                    [_part(e, side, phase, want) for e in examples] for want in (False, True)
                )
                ids = "objects" if gold.single_class else "classes"
                model = train(kept, settings.changed(gold_ids=ids), Monitor(progress))
                return score_on_gold(model, rest, ids, progress)
    return None


def _held_back(y: np.ndarray, x: np.ndarray, side: int, phase: int) -> np.ndarray:
    return 2 * (y // side % 2) + x // side % 2 == phase


def _part(example: Example, side: int, phase: int, held: bool) -> Example:
    gold = None if example.gold is None else _Blocks(example, side, phase, held)
    return Example(example.view, example.points, example.classes, gold)


class _Blocks:
    """A gold standard that is unannotated outside some blocks, made as it is read."""

    def __init__(self, example: Example, side: int, phase: int, held: bool) -> None:
        self._gold: Any = example.gold
        self._axes = example.view.label_axes
        self.annotated_region = annotated_region(example)
        self._side, self._phase, self._held = side, phase, held
        self.shape, self.dtype = example.view.label_shape, np.dtype(np.float64)

    def __getitem__(self, index: Any) -> np.ndarray:
        along = dict(zip(self._axes, np.ogrid[index], strict=True))
        chosen = _held_back(along["Y"], along["X"], self._side, self._phase) == self._held
        return np.where(chosen, np.asarray(self._gold[index], float), -1)
