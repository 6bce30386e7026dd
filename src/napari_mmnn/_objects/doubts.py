"""Signs that a count is wrong. Each gives a sentence for the user, or an empty one."""

import math
from collections.abc import Sequence

import numpy as np

_CLUMP, _IN_CLUMPS = 4, 0.3  # times the usual size; and the share of the area that is too much
_SPECK, _FEWEST = 30, 8  # pixels; and the objects that it takes to tell a usual size


def missing_values(count: int, grid: Sequence[int]) -> str:
    return (count > 0) * (
        f"{count:,} of {math.prod(grid):,} pixels are missing (NaN or infinite): they are in no "
        "object, so objects beside them may be cut short."
    )


def clumps(sizes: np.ndarray, classes: np.ndarray, usual_size: float | None) -> str:
    """With no learned `usual_size`, it is the median of each class."""
    usual = np.full(len(sizes), usual_size or np.inf)
    for class_id in () if usual_size else np.unique(classes):
        if len(own := sizes[(classes == class_id) & (sizes >= _SPECK)]) >= _FEWEST:
            usual[classes == class_id] = np.median(own)
    large = sizes > _CLUMP * usual
    if (share := sizes[large].sum() / max(sizes.sum(), 1)) < _IN_CLUMPS:
        return ""
    remedy = (
        "put counter-prototypes in the gaps between objects that touch"
        if usual_size
        else "learn to part objects that touch (objects=True)"
    )
    return (
        f"{large.sum():,} object(s), with {100 * share:.0f} % of the counted area, are over "
        f"{_CLUMP} times the usual size. If they are clumps, the count is too low: {remedy}."
    )


def scattered_ids(owners: np.ndarray, sizes: np.ndarray) -> str:
    """From the object and the size of each connected patch."""
    largest = np.zeros(owners.max() + 1)
    np.maximum.at(largest, owners, sizes)
    patches = int((sizes > 0.2 * largest[owners]).sum())
    return (patches >= 1.5 * len(largest)) * (
        f"The {len(largest):,} given objects lie in {patches:,} separate patches. If their ids "
        "are classes, or start again in each slice, the count is wrong: give each object its own."
    )
