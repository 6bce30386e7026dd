"""The usual size of learned objects in an image's pixels, and classes of different sizes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from napari_mmnn._image.view import Box
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.partition import sides_of
from napari_mmnn._objects.settings import ObjectSettings


def learned_sides(evidence: Evidence) -> np.ndarray:
    """A voxel's sides along Z, Y and X in the settings' unit, the training image's pixels."""
    sides = sides_of(dict(evidence.image.spacing), evidence.image.grid)
    return np.asarray(sides / (sides[2] * evidence.zoom[2]) * max(sides[2], 1))


def ball_size(radius: float, sides: np.ndarray) -> float:
    """The pixels in a disc, or the voxels in a ball where Z has a finite side."""
    if np.isinf(sides[0]):
        return math.pi * radius**2 / float(sides[1:].prod())
    return 4 / 3 * math.pi * radius**3 / float(sides.prod())


def usual_sizes(settings: ObjectSettings, sides: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For each entry of `classes`, the pixels of a usual object."""
    size = settings.elongation * ball_size(settings.radius or 1, sides)
    return np.asarray(size * settings.scales_of(classes) ** np.isfinite(sides).sum())


def size_groups(settings: ObjectSettings, class_ids: tuple[int, ...]) -> dict[float, list[int]]:
    """The classes of each scale, the largest first."""
    scales = settings.scales_of(np.array(class_ids)).tolist()
    return {
        scale: [k for k, its_scale in zip(class_ids, scales, strict=True) if its_scale == scale]
        for scale in sorted(set(scales), reverse=True)
    }


def of_classes(evidence: Evidence, class_ids: list[int]) -> Evidence:
    """The evidence in which all other classes are background."""
    if evidence.scores is None or len(class_ids) == len(evidence.class_ids):
        return evidence
    scores = partial(_leads, evidence.scores, np.isin(evidence.class_ids, class_ids))
    return replace(evidence, scores=scores, class_ids=tuple(class_ids))


def _leads(read: Callable[[Box], np.ndarray], chosen: np.ndarray, box: Box) -> np.ndarray:
    margins = read(box)[1:]
    leads = margins[chosen] - margins[~chosen].max(axis=0, initial=0)
    return np.concatenate([leads.max(axis=0, keepdims=True), leads])
