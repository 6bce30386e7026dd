"""Signs in the objects that their count is wrong. Each function gives one warning or none."""

import math
from collections.abc import Sequence

import numpy as np

from napari_mmnn._notices import Notice, NoticeKind

_CLUMP_RATIO = 4  # an object this many times the usual size is probably several
_AREA_IN_CLUMPS = 0.3  # the share of the counted area in clumps that is worth a warning
_SPECK_PIXELS = 30  # smaller objects say nothing about the usual size
_FEWEST_OBJECTS = 8  # needed to tell a usual size
_UNSURE = 0.7  # a probability
_MANY_UNSURE = 1 / 3  # of the counted objects; benchmarks/objects.py has its hits and misses
_FEWEST_UNSURE = 5


def unsure_objects(probabilities: np.ndarray) -> list[Notice]:
    """From the confidence that a merge tree gave each counted object.

    Faint, ragged and oddly sized objects have a low one, so the count moves much with its limit.
    """
    unsure = int((probabilities < _UNSURE).sum())
    if unsure < _FEWEST_UNSURE or unsure <= _MANY_UNSURE * len(probabilities):
        return []
    text = (
        f"The model is unsure of {unsure:,} of {len(probabilities):,} objects, so the count may be "
        "far off. Look at the outlines, add clicks where they are wrong, and check the count."
    )
    return [Notice(NoticeKind.UNSURE_OBJECTS, text)]


def missing_values(count: int, grid: Sequence[int]) -> list[Notice]:
    if not count:
        return []
    text = (
        f"{count:,} of {math.prod(grid):,} pixels are missing (NaN or infinite): they are in no "
        "object, so objects beside them may be cut short."
    )
    return [Notice(NoticeKind.MISSING_PIXELS, text)]


def clumps(sizes: np.ndarray, classes: np.ndarray, usual_sizes: np.ndarray | None) -> list[Notice]:
    """With no learned `usual_sizes`, the usual size is the median of each class."""
    usual = usual_sizes
    if usual is None:
        usual = np.full(len(sizes), np.inf)
        for class_id in np.unique(classes):
            class_sizes = sizes[(classes == class_id) & (sizes >= _SPECK_PIXELS)]
            if len(class_sizes) >= _FEWEST_OBJECTS:
                usual[classes == class_id] = np.median(class_sizes)
    large = sizes > _CLUMP_RATIO * usual
    share = sizes[large].sum() / max(sizes.sum(), 1)
    if share < _AREA_IN_CLUMPS:
        return []
    remedy = (
        "put counter-prototypes in the gaps between objects that touch"
        if usual_sizes is not None
        else "let the model learn to split objects that touch. If they are the real objects, the "
        "count is too high: raise the smallest size, so that the specks are left out"
    )
    text = (
        f"{large.sum():,} object(s), with {100 * share:.0f} % of the counted area, are over "
        f"{_CLUMP_RATIO} times the usual size. If they are clumps, the count is too low: {remedy}."
    )
    return [Notice(NoticeKind.CLUMPS, text)]
