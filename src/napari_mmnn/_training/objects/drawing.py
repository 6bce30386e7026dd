"""Teaching the U-Net with true outlines.

benchmarks/train_unet.py trains it whole. A user's outlines only add to its output layer, by
ridge-penalised logistic regression.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit
from skimage.segmentation import find_boundaries

from napari_mmnn._objects import unet
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.filters import distance_inside
from napari_mmnn._objects.outlining import hidden_in
from napari_mmnn._objects.sizes import of_classes
from napari_mmnn._training.objects.outlines import numbered

_SAMPLE = 12_000  # squares of four pixels
_PRIOR_WEIGHT = 0.003  # against the mean cross-entropy; up to 0.05 does about as well
_NEWTON_STEPS = 4
_LONGEST_STEP = 1.0
# An object's core starts at this share of its greatest depth, within these limits in pixels.
_CORE_DEPTH = 0.22
_CORE_DEPTH_RANGE = 1.2, 3.5
_PLANE = np.array([np.inf, 1, 1])


def true_maps(ids: np.ndarray) -> np.ndarray:
    """float32 (3, Y, X): what the U-Net should give as inside, core and depth, for ids from 1."""
    is_inner = (ids > 0) & ~find_boundaries(ids, mode="inner")
    depth = distance_inside(is_inner[None], _PLANE, max(ids.shape))[0] + np.float32(0.5) * (ids > 0)
    deepest = np.full(ids.max() + 1, 0.5, np.float32)
    np.maximum.at(deepest, ids.ravel(), depth.ravel())
    core_start = np.minimum(np.clip(_CORE_DEPTH * deepest, *_CORE_DEPTH_RANGE), deepest)
    return np.array([ids > 0, depth >= core_start[ids], depth / deepest[ids]], np.float32)


def lesson_from(
    windows: Sequence[Evidence], golds: Sequence[np.ndarray], radius: float
) -> np.ndarray | None:
    """As `UNet.outputs` takes it. `golds` have an id for each object, and -1 for unknown."""
    rows = [_rows(window, gold[0], radius) for window, gold in zip(windows, golds, strict=True)]
    inputs, log_odds, targets = map(np.concatenate, zip(*rows, strict=True))
    if not len(inputs):
        return None
    sample = np.random.default_rng(0).permutation(len(inputs))[:_SAMPLE]
    inputs = np.pad(inputs[sample] / unet.HIDDEN_STEPS, [(0, 0), (0, 1)], constant_values=1)
    log_odds = log_odds[sample] / unet.OUTPUT_STEPS
    targets = targets[sample]

    lesson = np.zeros(unet.LESSON_SHAPE)
    prior = _PRIOR_WEIGHT * len(inputs)
    for _ in range(_NEWTON_STEPS):
        chances = expit(log_odds + inputs @ lesson)
        gradients = inputs.T @ (chances - targets) + prior * lesson
        # The four pixels of a square share a Hessian. The floor keeps steps short at sure errors.
        curvatures = (chances * (1 - chances)).reshape(len(inputs), 3, 4).mean(axis=2)
        for output, curvature in enumerate(curvatures.T + 0.01):
            hessian = inputs.T * curvature @ inputs + prior * np.eye(len(lesson))
            columns = slice(4 * output, 4 * output + 4)
            step = np.linalg.solve(hessian, gradients[:, columns])
            lesson[:, columns] -= step / max(np.abs(step).max() / _LONGEST_STEP, 1)
    steps = np.rint(lesson * unet.LESSON_STEPS)
    return np.asarray(steps.clip(-unet.MOST_LESSON_STEPS, unet.MOST_LESSON_STEPS))


def _rows(window: Evidence, gold: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
    """For each square whose truth is known: the hidden layer, the outputs, and their targets."""
    hidden = hidden_in(of_classes(window, [window.class_ids[0]]), radius, window.image.whole)
    gold = gold[hidden.binning // 2 :: hidden.binning, hidden.binning // 2 :: hidden.binning]
    padding = np.multiply(hidden.activations.shape[:2], 2) - gold.shape
    ends = [(0, extra) for extra in padding]
    targets = np.pad(np.moveaxis(true_maps(numbered(gold)), 0, -1), [*ends, (0, 0)])
    is_known = unet.folded(np.pad(gold >= 0, ends)[..., None]).all(axis=-1)
    outputs = unet.trained_unet().outputs(hidden.activations, None)[..., :3]
    return (
        hidden.activations[is_known],
        unet.folded(outputs)[is_known],
        unet.folded(targets)[is_known],
    )
