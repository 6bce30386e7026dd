"""Steps that the masks of learned objects share, in planes and in volumes.

Saved models depend on the constants here, so they must not change.
"""

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._image.tiles import grown
from napari_mmnn._image.view import Box
from napari_mmnn._objects.blocks import FULL_CONFIDENCE, Block
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.filters import box_mean
from napari_mmnn._objects.partition import clipped
from napari_mmnn._objects.sizes import ball_size, learned_sides

# Lengths in radii.
WIDEST_HOLE = 2.0
_NEAR_REACH = 1.0
FAR_REACH = 2.0

_NEAR_WEIGHT = 1.15  # an unsharp mask, which shows faint gaps between objects
FAR_WEIGHT = 0.5  # lowers the threshold where objects are sparse, which shows faint objects
SURELY_BACKGROUND = -0.75  # a lower margin gains nothing, so noise in empty areas stays out
_LARGEST_HOLE = 0.6  # of a ball of the radius
_CLEAR_GAP = -0.7  # a hole whose mean margin is lower is background between objects


def around(box: Box, reach: float, evidence: Evidence) -> Box:
    """`box` and what lies within `reach` of it in the image."""
    pixels = np.ceil(reach / learned_sides(evidence)).astype(int)
    return clipped(grown(box, pixels.tolist()), evidence.image.grid)


def local_gain(margins: np.ndarray, radii: np.ndarray, contrast: float) -> np.ndarray:
    """(Z, Y, X) local contrast, from (classes, Z, Y, X) margins and the radius on each axis."""
    margin = margins[0] if len(margins) == 1 else margins.max(axis=0)
    near = box_mean(margin, np.rint(_NEAR_REACH * radii).astype(int))
    far = box_mean(margin, np.rint(FAR_REACH * radii).astype(int))
    gain = np.subtract(margin, near, out=near)
    gain *= contrast * _NEAR_WEIGHT
    np.clip(far, -1, 1, out=far)
    far *= contrast * FAR_WEIGHT
    gain -= far
    return np.asarray(np.minimum(gain, 0, out=gain, where=margin < SURELY_BACKGROUND))


def fill_holes(
    box: Box, classes: np.ndarray, margin: np.ndarray | None, radius: float, sides: np.ndarray
) -> None:
    """Fill, in place, the enclosed background up to two radii wide.

    With a `margin`, only holes that are small and not clearly background.
    """
    hole_ids, count = ndi.label(classes[0] == 0 if len(classes) == 1 else classes == 0)
    if count == 0:
        return
    holes = Block.of(box, hole_ids)
    axes = np.isfinite(sides)
    low = holes.low[:, axes].astype(int)
    high = holes.high[:, axes].astype(int)
    filled = ((low > 0) & (high + 1 < np.array(classes.shape)[axes])).all(axis=1)
    filled &= ((high - low) * sides[axes] <= WIDEST_HOLE * radius).all(axis=1)
    if margin is not None:
        filled &= holes.sizes <= _LARGEST_HOLE * ball_size(radius, sides)
        sums = holes.sums(np.rint(margin * FULL_CONFIDENCE), filled)
        filled &= sums >= FULL_CONFIDENCE * _CLEAR_GAP * holes.sizes
    if filled.any():
        # Each run of a hole takes the class of the pixel on its left.
        runs = holes.runs(filled)
        left = runs.z - box[1].start, runs.y - box[2].start, runs.start - box[3].start - 1
        runs._replace(ids=classes[left]).draw(classes, box)
