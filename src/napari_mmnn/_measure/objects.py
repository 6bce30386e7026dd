"""From class labels to counted, measured objects."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import GRID_AXES, Image, rearrange
from napari_mmnn._schema import Schema

if TYPE_CHECKING:
    import pandas as pd

MAX_FRAME_PIXELS = 2**28


class ObjectSettings(Schema):
    min_size: int = Field(
        default=0, ge=0, description="Objects with fewer pixels (or voxels) are dropped."
    )
    fill_holes: bool = Field(
        default=False, description="Background enclosed by an object joins it."
    )
    split: bool = Field(default=False, description="Cut touching objects apart at their necks.")
    split_depth: float = Field(
        default=1,
        gt=0,
        le=100,
        description="How much narrower than an object a neck must be to be cut, in pixels of "
        "radius. Raise it if single objects are cut in two.",
    )


def check_frame_size(image: Image) -> None:
    pixels = math.prod(image.grid[1:])
    if pixels > MAX_FRAME_PIXELS:
        raise MmnnError(
            f"Objects are found in memory, and one time point has {pixels:,} pixels, past the "
            f"limit of {MAX_FRAME_PIXELS:,}: crop the image, or leave objects out."
        )


def find_objects(
    labels: np.ndarray, image: Image, settings: ObjectSettings, name_of: Callable[[int], str]
) -> tuple[np.ndarray, "pd.DataFrame"]:
    """Object ids in the image's label axes, and one row for each. Time points are separate."""
    import pandas as pd

    frames = rearrange(labels, image.label_axes, GRID_AXES)
    instances = np.zeros(frames.shape, np.uint32)
    sides = _sides(image)
    tables, count = [], 0
    for t, frame in enumerate(frames):
        found, classes = _separate(frame, settings, sides / sides.min())
        instances[t] = np.where(found > 0, found + count, 0)
        columns: dict[str, object] = {"object": count + 1 + np.arange(len(classes))}
        columns["class"] = classes
        columns["class name"] = [name_of(k) for k in classes.tolist()]
        if "T" in image.axes:
            columns["t"] = t
        tables.append(pd.DataFrame(columns | _measurements(found, len(classes), image, t)))
        count += len(classes)
    table = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    return rearrange(instances, GRID_AXES, image.label_axes), table


def _sides(image: Image) -> np.ndarray:
    """A voxel's sides along Z, Y and X, or a pixel's along Y and X."""
    plane = image.spacing.get("X", 1.0)
    return np.array([image.spacing.get(a, plane) for a in ("ZYX" if image.size("Z") > 1 else "YX")])


def _separate(
    frame: np.ndarray, settings: ObjectSettings, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    from scipy import ndimage as ndi

    classes_of = frame.reshape(frame.shape[-len(sides) :])
    found = np.zeros(classes_of.shape, np.int32)
    classes: list[int] = []
    for class_id in np.flatnonzero(np.bincount(classes_of.ravel())[1:]) + 1:
        mask = classes_of == class_id
        if settings.fill_holes:
            mask |= ndi.binary_fill_holes(mask) & (classes_of == 0) & (found == 0)
        parts = _split(mask, settings.split_depth, sides) if settings.split else ndi.label(mask)[0]
        kept = np.bincount(parts.ravel()) >= max(settings.min_size, 1)
        kept[0] = False
        found += np.where(kept, np.cumsum(kept) + len(classes), 0).astype(np.int32)[parts]
        classes += [int(class_id)] * int(kept.sum())
    return found.reshape(frame.shape), np.array(classes, int)


def _split(mask: np.ndarray, depth: float, sides: np.ndarray) -> np.ndarray:
    from scipy import ndimage as ndi
    from skimage.morphology import local_maxima, reconstruction
    from skimage.segmentation import watershed

    distance = ndi.distance_transform_edt(mask, sampling=sides)
    # Levelling every peak by `depth` merges those with no deeper saddle between them.
    levelled = reconstruction(distance - depth, distance)
    peaks = local_maxima(levelled) & mask
    markers, count = ndi.label(peaks, np.ones((3,) * mask.ndim))
    parts = watershed(-distance, markers, mask=mask)
    thin, _ = ndi.label(mask & (parts == 0))  # too thin to have a peak
    return np.where(thin > 0, thin + count, parts)


def _measurements(found: np.ndarray, count: int, image: Image, t: int) -> dict[str, object]:
    where = np.nonzero(found)
    ids = found[where] - 1

    def total(values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(ids, values, minlength=count)

    sizes, sides = total(), _sides(image)
    columns: dict[str, object] = {"pixels": sizes}
    if "X" in image.spacing and (len(sides) == 2 or "Z" in image.spacing):
        quantity, power = ("volume", "³") if len(sides) == 3 else ("area", "²")
        columns[f"{quantity} ({image.unit or 'unit'}{power})"] = sizes * sides.prod()
    for axis, coordinates in zip("ZYX", where, strict=True):
        if axis in image.axes:
            columns[f"{axis.lower()} (px)"] = total(coordinates) / sizes
    for c, channel in enumerate(image.read((slice(t, t + 1), *image.whole[1:]))[:, 0]):
        values = channel[where].astype(float)
        finite = np.isfinite(values)
        summed, known = total(np.where(finite, values, 0)), total(finite)
        suffix = f" c{c}" if image.channel_count > 1 else ""
        columns[f"mean intensity{suffix}"] = summed / np.where(known > 0, known, np.nan)
        columns[f"total intensity{suffix}"] = summed
    return columns
