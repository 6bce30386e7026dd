"""Scores of a result against a gold standard."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError

Confusion = Counter[tuple[int, int]]
"""The number of pixels for each (true, predicted) pair of ids."""

METRIC_NAMES = {
    "balanced_accuracy": "balanced accuracy",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "dice": "Dice",
    "iou": "IoU",
}
_BLOCK = 2**22


def evaluate(predicted: Any, gold: Any) -> dict[str, float]:
    """Compare class ids, leaving out pixels where `gold` is negative.

    If `predicted` has one class of object, every id above 0 in `gold` counts as that class, so
    0/255 masks and instance masks work.

    Parameters
    ----------
    predicted, gold : array
        Class ids, in one shape. Lazy arrays are read piece by piece.

    Returns
    -------
    dict
        From 0 to 1: `balanced_accuracy`, the mean recall of all classes; and `sensitivity`,
        `specificity`, `dice` and `iou`, each the mean over the classes of object.

    Examples
    --------
    >>> from napari_mmnn import evaluate
    >>> evaluate([[0, 1, 1, 1]], [[0, 0, 1, -1]])["iou"]
    0.5
    """
    predicted, gold = (a if hasattr(a, "shape") else np.asarray(a) for a in (predicted, gold))
    if tuple(predicted.shape) != tuple(gold.shape):
        raise MmnnError(
            f"The result has shape {tuple(predicted.shape)} and the gold standard has "
            f"{tuple(gold.shape)}: compare two of one shape."
        )
    counts: Confusion = Counter()
    for index in _blocks(gold.shape):
        counts.update(confusion(np.asarray(predicted[index]), np.asarray(gold[index])))
    given, true = ({pair[side] for pair in counts} - {0} for side in (1, 0))
    if (
        len(true) > 1
        and not any(pair[0] == 0 for pair in counts)
        and len(given) < len(true)
        and any(pair[1] == 0 for pair in counts)
    ):
        raise MmnnError(
            f"The gold standard has ids {', '.join(map(str, sorted(true)[:5]))} and no 0, as "
            "ilastik numbers its classes, and here 0 is the background: set its id to 0."
        )
    if len(given) <= 1 or (len(true) == 1 and not true & given):
        counts = as_binary(counts)
    return scores(counts)


def _blocks(shape: tuple[int, ...]) -> Iterable[tuple[Any, ...]]:
    """Indices that cover an array in pieces small enough for memory."""
    if np.prod(shape) <= _BLOCK or len(shape) < 2:
        return [(...,)]
    return (
        (*plane, slice(y, y + 2048), slice(x, x + 2048))
        for plane in np.ndindex(*shape[:-2])
        for y in range(0, shape[-2], 2048)
        for x in range(0, shape[-1], 2048)
    )


def confusion(predicted: np.ndarray, gold: np.ndarray) -> Confusion:
    known = gold >= 0
    pairs = gold[known], predicted[known]
    for ids in pairs:
        if ids.dtype.kind not in "bu" and not ((ids >= 0) & (ids == np.floor(ids))).all():
            raise MmnnError("Labels must be whole-number class ids: check that these are labels.")
    codes, counts = np.unique(
        pairs[0].astype(np.int64) << 32 | pairs[1].astype(np.int64), return_counts=True
    )
    return Counter(
        {(c >> 32, c & 0xFFFFFFFF): n for c, n in zip(codes.tolist(), counts.tolist(), strict=True)}
    )


def as_binary(counts: Confusion) -> Confusion:
    merged: Confusion = Counter()
    for (true, predicted), count in counts.items():
        merged[min(true, 1), min(predicted, 1)] += count
    return merged


def scores(counts: Confusion) -> dict[str, float]:
    classes = sorted({true for true, _ in counts})
    if len(classes) < 2:
        raise MmnnError(
            "The gold standard has only one class: mark both an object and the background."
        )
    hits = np.array([counts[k, k] for k in classes])
    true, predicted = (
        np.array([sum(n for pair, n in counts.items() if pair[side] == k) for k in classes])
        for side in (0, 1)
    )
    others = counts.total() - true
    objects = np.array(classes) > 0
    values = (
        hits / true,
        (hits / true)[objects],
        (1 - (predicted - hits) / others)[objects],
        (2 * hits / (true + predicted))[objects],
        (hits / (true + predicted - hits))[objects],
    )
    return {name: float(value.mean()) for name, value in zip(METRIC_NAMES, values, strict=True)}
