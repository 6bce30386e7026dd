"""Teaching the perceptrons of the merge tree with true outlines.

benchmarks/train_merge_tree.py fits them whole, on synthetic scenes. A user's outlines only move
their output layers, by ridge-penalised logistic regression.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from napari_mmnn._objects.by_tree import tile_fragments, usual_for
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.fragments import Fragments, Sum
from napari_mmnn._objects.merge_tree import MergeTree, Usual, candidate_features, merge_tree
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.splitting import PAIR_FEATURES, Perceptron, Splitting
from napari_mmnn._training.objects.outlines import numbered

# The columns of `Outlined.overlaps`. The true objects follow.
_UNKNOWN = 0
_BACKGROUND = 1
_FIRST_OBJECT = 2
_IOU_RANGE = 0.35, 0.85  # from a wrong outline to a right one
_SPECK = 0.25  # of the median object: a smaller region counts less, since there are so many
# A row counts up to 1. A lower weight suits folders of like images, and a higher one mixed folders.
_PRIOR_WEIGHT = 10
_NEWTON_STEPS = 8
_LONGEST_STEP = 1.0


class Outlined(NamedTuple):
    """A window's fragments, with the pixels that each shares with each true object."""

    fragments: Fragments
    usual: Usual
    overlaps: csr_array
    true_sizes: np.ndarray

    @classmethod
    def of(cls, window: Evidence, settings: ObjectSettings, gold: np.ndarray) -> "Outlined":
        """`gold` has an id for each object, 0 for the background and -1 for unknown."""
        tile = tile_fragments(window, settings, Corrections(), window.image.whole)
        ids = tile.block.drawn(np.arange(1, len(tile.block) + 1))
        columns = np.where(gold < 0, _UNKNOWN, numbered(gold) + _BACKGROUND)
        sizes = np.bincount(columns.ravel(), minlength=_FIRST_OBJECT)
        inside = ids > 0
        entries = np.ones(inside.sum()), (ids[inside] - 1, columns[inside])
        overlaps = csr_array(entries, shape=(len(tile.block), len(sizes)))
        usual = usual_for(tile.waiting.classes, window, settings)
        return cls(tile.waiting, usual, overlaps, sizes[_FIRST_OBJECT:])

    def overlaps_in(self, tree: MergeTree) -> csr_array:
        """The overlaps of every candidate: each fragment adds its own to all its ancestors."""
        parents = np.full(len(tree.inner), -1)
        for a, b, union in tree.rounds:
            parents[a] = parents[b] = union
        entries = self.overlaps.tocoo()
        levels = [np.stack([entries.row, entries.col, entries.data]).astype(np.int64)]
        while levels[-1].size:
            rows, columns, pixels = levels[-1]
            levels.append(np.stack([parents[rows], columns, pixels])[:, parents[rows] >= 0])
        rows, columns, pixels = np.hstack(levels)
        return csr_array((pixels.astype(float), (rows, columns)), (len(parents), entries.shape[1]))

    def matches(self, overlaps: csr_array) -> tuple[np.ndarray, np.ndarray]:
        """For each row, its best IoU with a true object, and the sum of its shares of them."""
        sizes = overlaps.sum(axis=1)
        entries = overlaps[:, _FIRST_OBJECT:].tocoo()
        true_sizes = self.true_sizes[entries.col]
        best = np.zeros(len(sizes))
        np.maximum.at(
            best, entries.row, entries.data / (sizes[entries.row] + true_sizes - entries.data)
        )
        return best, np.bincount(entries.row, entries.data / true_sizes, len(sizes))

    def weights(self, pixels: np.ndarray, full: float) -> np.ndarray:
        """Below 1 for regions smaller than `full` times the median object."""
        return np.asarray(np.sqrt(np.minimum(pixels / (full * np.median(self.true_sizes)), 1)))


class Rows(NamedTuple):
    """Training data: (n, inputs) features, (n, outputs) targets from 0 to 1, and (n,) weights."""

    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def pair_rows(window: Outlined, pairs: Perceptron) -> Rows:
    """The pairs that `pairs` meets. The target is the chance that a pixel of each is in one object.

    Whether background joins background does not matter, so it has no weight.
    """
    tree = merge_tree(window.fragments, window.usual, pairs, for_training=True)
    a, b = np.hstack([np.empty((2, 0), int), *(ends for ends, _ in tree.judged)])
    features = np.vstack([np.empty((0, PAIR_FEATURES)), *(rows for _, rows in tree.judged)])
    overlaps = window.overlaps_in(tree)
    pixels = tree.candidates.sums[:, Sum.COUNT]
    unknown, background = overlaps[:, :_FIRST_OBJECT].toarray().T / pixels
    objects = overlaps[:, _FIRST_OBJECT:]
    together = (objects[a] * objects[b]).sum(axis=1) / (pixels[a] * pixels[b])
    telling = np.maximum((1 - unknown[a]) * (1 - unknown[b]) - background[a] * background[b], 0)
    weights = telling * window.weights(np.minimum(pixels[a], pixels[b]), 1)
    return Rows(features, np.minimum(together / (telling + 1e-9), 1)[:, None], weights)


def candidate_rows(window: Outlined, tree: MergeTree) -> Rows:
    """The targets: how well a candidate outlines a true object, and how much of one it holds."""
    overlaps = window.overlaps_in(tree)
    iou, held = window.matches(overlaps)
    targets = np.column_stack([np.interp(iou, _IOU_RANGE, (0, 1)), np.minimum(held, 1)])
    pixels = tree.candidates.sums[:, Sum.COUNT]
    known = 1 - overlaps[:, :_BACKGROUND].toarray()[:, 0] / pixels
    weights = known * window.weights(pixels, _SPECK)
    return Rows(candidate_features(tree, window.usual), targets, weights)


def adapted(splitting: Splitting, windows: Sequence[Outlined]) -> Splitting:
    """The splitting that suits these outlines. The fewer they are, the less it changes."""
    pairs = _refitted(
        splitting.pairs, Rows.joined([pair_rows(w, splitting.pairs) for w in windows])
    )
    rows = [candidate_rows(w, merge_tree(w.fragments, w.usual, pairs)) for w in windows]
    return splitting.changed(
        pairs=pairs, candidates=_refitted(splitting.candidates, Rows.joined(rows))
    )


def _refitted(perceptron: Perceptron, rows: Rows) -> Perceptron:
    """Newton's method on cross-entropy + prior weight × |change of the output layer|² / 2."""
    inputs = np.pad(perceptron.activations(rows.features), [(0, 0), (0, 1)], constant_values=1)
    output = perceptron.output.copy()
    for weights, prior, targets in zip(output.T, perceptron.output.T, rows.targets.T, strict=True):
        for _ in range(_NEWTON_STEPS):
            chances = expit(inputs @ weights)
            gradient = inputs.T @ (rows.weights * (chances - targets))
            gradient += _PRIOR_WEIGHT * (weights - prior)
            hessian = inputs.T * (rows.weights * chances * (1 - chances)) @ inputs
            step = np.linalg.solve(hessian + _PRIOR_WEIGHT * np.eye(len(weights)), gradient)
            weights -= step / max(np.abs(step).max() / _LONGEST_STEP, 1)
    return perceptron.changed(output=output.round(4))
