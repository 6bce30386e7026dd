"""`Image`: NumPy, dask and zarr arrays behind one way of reading them."""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from os import PathLike
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from napari_mmnn._errors import MmnnError, MmnnWarning, UnknownAxes

AXES = "TCZYX"
GRID_AXES = "TZYX"
LETTERS = {"time": "T", "channel": "C", "s": "C"} | {axis.lower(): axis for axis in AXES}

Box = tuple[slice, ...]
"""A region of the grid: slices with explicit bounds along T, Z, Y and X."""

Spacing = Mapping[str, float] | Sequence[float] | None

Array: TypeAlias = Any
"""A NumPy, dask or zarr array, or another object with `shape`, `dtype` and indexing by slices."""

# A pixel size that was typed with three digits still counts as the file's.
SAME_SIZE_TOLERANCE = 0.005

# By the name of a dask array, the array that it wraps. Any change to a dask array renames it.
_WRAPPED: WeakValueDictionary[str, Array] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Image:
    """An array whose axes have names. Build one with `as_image`, which checks it.

    `spacing` and `origin` are keyed by axis letter and hold only what is known. Lengths are in
    `unit` ("µm", or None where nobody said), and time is in seconds. `content`, if given,
    names exactly these pixels, and spares the caches from reading them to find out.
    `channels` has a name for each channel, or is empty where they have none. `chosen_by` is the
    choice of channels that made this image, if one did. `stored_offset` is how much higher the
    numbers in its file are than its values: 32768 for a signed 16-bit image from ImageJ.
    """

    data: Any
    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    origin: Mapping[str, float] = field(default_factory=dict)
    content: Hashable = None
    channels: tuple[str, ...] = ()
    chosen_by: Hashable = None
    stored_offset: int = 0

    def size(self, axis: str) -> int:
        return int(self.data.shape[self.axes.index(axis)]) if axis in self.axes else 1

    @property
    def channel_count(self) -> int:
        return self.size("C")

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.data.dtype).newbyteorder("=")

    @property
    def lazy(self) -> bool:
        return not isinstance(self.data, np.ndarray)

    @property
    def label_axes(self) -> str:
        """The axes of points, gold standards and results."""
        return self.axes.replace("C", "")

    @property
    def label_shape(self) -> tuple[int, ...]:
        return tuple(self.size(axis) for axis in self.label_axes)

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """The sizes along T, Z, Y and X; 1 for an axis that is absent."""
        return tuple(self.size(axis) for axis in GRID_AXES)

    @property
    def whole(self) -> Box:
        return tuple(slice(0, size) for size in self.grid)

    def read(self, box: Box) -> np.ndarray:
        """The pixels of `box` as a (C, T, Z, Y, X) array, which may be a view of the data."""
        by_axis = dict(zip(GRID_AXES, box, strict=True))
        block = _unwrapped(self.data)[tuple(by_axis.get(axis, slice(None)) for axis in self.axes)]
        if hasattr(block, "compute"):
            # Callers are already spread over threads or workers.
            block = block.compute(scheduler="synchronous")
        return rearrange(np.asarray(block, dtype=self.dtype), self.axes, "C" + GRID_AXES)

    def like(self, data: Any, axes: str | None = None) -> "Image":
        """Another array on this image's grid: by default labels, with no channel axis."""
        return Image(data, axes or self.label_axes, self.spacing, self.unit, self.origin)

    def to_grid(self, points: np.ndarray) -> np.ndarray:
        """(n, label axes) coordinates as (n, 4) coordinates along T, Z, Y and X."""
        on_grid = np.zeros((len(points), 4), points.dtype)
        on_grid[:, [GRID_AXES.index(axis) for axis in self.label_axes]] = points
        return on_grid

    def from_grid(self, points: np.ndarray) -> np.ndarray:
        return points[..., [GRID_AXES.index(axis) for axis in self.label_axes]]


def as_dask(array: Array, chunks: tuple[int, ...]) -> Array:
    """A dask array of `array`. `Image.read` goes past it, and reads from `array` itself.

    dask plans each read for milliseconds, with the GIL held, which is longer than decoding takes.
    """
    import dask.array as da

    meta = np.empty((0,) * len(chunks), array.dtype)
    wrapper = da.from_array(array, chunks, name=False, meta=meta)
    _WRAPPED[wrapper.name] = array
    return wrapper


def _unwrapped(data: Array) -> Array:
    return _WRAPPED.get(data.name, data) if hasattr(data, "dask") else data


def rearrange(array: Any, source: str, target: str) -> Any:
    """Reorder named axes; those added or dropped have length 1."""
    array = array[tuple(slice(None) if axis in target else 0 for axis in source)]
    kept = [axis for axis in source if axis in target]
    array = array.transpose([kept.index(axis) for axis in target if axis in kept])
    return array[tuple(slice(None) if axis in kept else None for axis in target)]


def as_image(
    data: Array, axes: str | None = None, spacing: Spacing = None, *, warn: bool = True
) -> Image:
    """Check and wrap an array, a multiscale list (its finest level) or an `Image`.

    Warns if `spacing` replaces a different calibration, unless `warn` is off.
    """
    known = data if isinstance(data, Image) else None
    array = _as_array(known.data if known else data)
    if axes is None:
        axes = known.axes if known else stated_axes(data)
        axes = axes if axes and "?" not in axes else guess_axes(array.shape)
    axes = checked_axes(axes, array.shape)
    steps = _checked_spacing(spacing, axes.replace("C", ""))
    if known is None:
        return Image(array, axes, steps, channels=_stated_channels(data, axes))
    if axes.find("C") != known.axes.find("C"):
        known = replace(known, channels=(), chosen_by=None)
    if warn and (notice := override_notice(known.spacing, known.unit, steps)):
        warnings.warn(notice, MmnnWarning, stacklevel=3)
    # A spacing that is given corrects the file's, and so is in the file's unit.
    return replace(known, axes=axes, spacing=_only(known.spacing, axes) | steps)


def override_notice(
    stated: Mapping[str, float], unit: str | None, given: Mapping[str, float]
) -> str:
    """Says where the `given` steps differ from those that a file has `stated`. Otherwise empty."""
    changes = []
    for axis, step in given.items():
        axis_unit = "s" if axis == "T" else unit
        if axis not in stated or axis_unit is None:
            continue
        if not math.isclose(step, stated[axis], rel_tol=SAME_SIZE_TOLERANCE):
            changes.append(f"{axis} {step:.4g} instead of {stated[axis]:.4g} {axis_unit}")
    if not changes:
        return ""
    return (
        f"The pixel size (spacing) that you gave overrides the file's own calibration: "
        f"{', '.join(changes)}. Leave it out to use the file's."
    )


def label_array(labels: Any, image: Image) -> Any:
    """An array, or an `Image` such as a mask that was read, in the order of `image`'s axes."""
    if np.ma.is_masked(labels):  # as not annotated
        return np.where(labels.mask, np.int8(-1), labels.data)
    if not isinstance(labels, Image):
        return labels if hasattr(labels, "shape") else np.asarray(labels)
    if labels.axes == image.label_axes or (labels.grid, labels.channel_count) != (image.grid, 1):
        return labels.data
    import dask.array as da

    array = da.asarray(labels.data) if labels.lazy else labels.data
    return rearrange(array, labels.axes, image.label_axes)


def checked_points(points: ArrayLike | None, image: Image) -> np.ndarray:
    columns = len(image.label_axes)
    try:
        array = np.array([] if points is None else points, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise MmnnError(f"The points must be numbers, {columns} for each point.") from None
    if not array.size:
        return np.empty((0, columns))
    if array.ndim != 2 or array.shape[1] != columns:
        raise MmnnError(
            f"The points have shape {array.shape}: give one row for each point, with a column "
            f"for each of the axes {image.label_axes}."
        )
    inside = ((array >= -0.5) & (array < np.subtract(image.label_shape, 0.5))).all(axis=1)
    if not inside.all():
        index = int(np.argmin(inside))
        place = ", ".join(f"{value:g}" for value in array[index])
        raise MmnnError(
            f"Point {index + 1} at ({place}) is outside the image, whose axes {image.label_axes} "
            f"have sizes {image.label_shape}: move or delete it."
        )
    return array


def guess_axes(shape: Sequence[int]) -> str:
    """Only a plane, or a plane of RGB(A) pixels, says what it is by its shape."""
    if len(shape) == 2:
        return "YX"
    if len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4:
        return "YXC"
    if not 2 <= len(shape) <= len(AXES):
        raise MmnnError(f"An image needs 2 to 5 axes, but this one has shape {tuple(shape)}.")
    examples = {3: "ZYX, CYX or TYX", 4: "ZCYX or TZYX", 5: "TCZYX"}[len(shape)]
    raise UnknownAxes(
        f"The shape {tuple(shape)} does not say which axis is which: "
        f"give the axes (--axes on the command line), such as {examples}."
    )


def checked_axes(axes: str, shape: Sequence[int]) -> str:
    letters = str(axes).upper()
    if set(letters) - set(AXES) or len(set(letters)) < len(letters) or {"Y", "X"} - set(letters):
        raise MmnnError(
            f"The axes {axes!r} are not valid: use Y and X, and any of T, C and Z, once each."
        )
    if len(letters) != len(shape):
        raise MmnnError(
            f"The axes {letters} do not fit an image of shape {tuple(shape)}: "
            f"give {len(shape)} letters."
        )
    return letters


def _as_array(data: Any) -> Any:
    if isinstance(data, str | PathLike):
        raise MmnnError(f"{data} is a path and not an image: open it with read(path) first.")
    if isinstance(data, Sequence) and len(data) and _is_pyramid(data):
        data = data[0]
    if hasattr(data, "dims") and hasattr(data, "data"):  # xarray
        data = data.data
    if isinstance(data, np.ma.MaskedArray):  # masked pixels are missing ones
        hidden = np.ma.is_masked(data)
        data = np.where(data.mask, np.float32(np.nan), data.data) if hidden else data.data
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise MmnnError(
                "The image's parts differ in shape: give a regular array, one image at a time."
            ) from error
    if np.dtype(data.dtype).kind not in "buif":
        raise MmnnError(f"The image holds {data.dtype} values: give an array of real numbers.")
    if 0 in data.shape:
        raise MmnnError(f"The image is empty (shape {tuple(data.shape)}): choose another.")
    return data


def _is_pyramid(levels: Sequence[Any]) -> bool:
    if not all(len(getattr(level, "shape", ())) >= 2 for level in levels):
        return False
    # Several images that merely differ in size must not pass for the first one's levels.
    return all(
        len(fine.shape) == len(coarse.shape)
        and max(steps := np.divide(coarse.shape, np.maximum(fine.shape, 1))) <= 1
        and min(steps) <= 0.75
        for fine, coarse in pairwise(levels)
    )


def stated_axes(data: Any) -> str:
    """From an xarray's or a zarr array's metadata; "?" for a name that is not known."""
    names = getattr(data, "dims", None) or getattr(
        getattr(data, "metadata", None), "dimension_names", None
    )
    if not names and hasattr(data, "attrs"):
        names = data.attrs.get("_ARRAY_DIMENSIONS")
    return "".join(LETTERS.get(str(name).lower(), "?") for name in names or ())


def _stated_channels(data: Any, axes: str) -> tuple[str, ...]:
    """An xarray's channel coordinates, where they are text."""
    if "C" not in axes or not hasattr(data, "coords"):
        return ()
    along = data.dims[axes.index("C")]
    names = data.coords[along].to_numpy().tolist() if along in data.coords else ()
    return tuple(names) if all(isinstance(name, str) for name in names) else ()


def _only(values: Mapping[str, float], axes: str) -> dict[str, float]:
    return {axis: value for axis, value in values.items() if axis in axes}


def _checked_spacing(spacing: Spacing, label_axes: str) -> dict[str, float]:
    if spacing is None:
        return {}
    problem = MmnnError(
        f"The spacing {spacing!r} is not valid: give one positive number for each of the axes "
        f"{label_axes}."
    )
    try:
        pairs = (
            spacing.items()
            if isinstance(spacing, Mapping)
            else zip(label_axes, spacing, strict=True)
        )
        steps = {axis.upper(): float(step) for axis, step in pairs}
    except (TypeError, ValueError, AttributeError) as error:
        raise problem from error
    if set(steps) - set(label_axes) or not all(0 < step < math.inf for step in steps.values()):
        raise problem
    return steps
