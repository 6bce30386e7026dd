"""`Example`: an image with what the user marked on it."""

from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image, Spacing, as_image, checked_points, label_array
from napari_mmnn._model.decision import MAX_CLASS_ID


class Example:
    """An image with points, a gold standard, or both.

    Parameters
    ----------
    image : array
        NumPy, dask or zarr, a multiscale list of them, or what `read` returns. Any real dtype.
    points : (n, axes other than C) array_like
        In pixels, in the order of `axes`. Each is rounded to the nearest pixel.
    classes : (n,) array_like of int
        0 for a counter-prototype, 1 and up for a prototype. Left out, every point is class 1.
    gold : array
        Class ids in the image's shape less C; negative where nothing was annotated.
    axes : str
        The letters T, C, Z, Y and X in the image's order. Left out, they come from the array's
        metadata, or from its shape for a plane or an RGB(A) plane.
    spacing : sequence or mapping
        The pixel size along each axis other than C, or by letter. Files give micrometres.

    Examples
    --------
    >>> from skimage.data import coins
    >>> from napari_mmnn import Example
    >>> Example(coins(), points=[[54, 335], [90, 300]], classes=[1, 0])
    <Example YX (303, 384), 2 points>
    """

    def __init__(
        self,
        image: Any,
        points: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        gold: Any = None,
        axes: str | None = None,
        spacing: Spacing = None,
        *,
        corrections: Any = None,
    ) -> None:
        self.corrections = corrections  # the dock's edits of objects; not part of the interface
        self.view = as_image(image, axes, spacing)
        self.image = self.view.data
        self.axes = self.view.axes
        self.spacing = dict(self.view.spacing)
        self.points = checked_points(points, self.view)
        self.classes = _checked_classes(classes, len(self.points))
        self.gold = None if gold is None else _checked_gold(gold, self.view)

    def __repr__(self) -> str:
        gold = "" if self.gold is None else " and a gold standard"
        return f"<Example {self.axes} {tuple(self.image.shape)}, {len(self.points)} points{gold}>"


def with_view(example: Example, view: Image) -> Example:
    """The same annotations on other pixels of the same grid, such as some of the channels."""
    twin = copy(example)
    twin.view, twin.image, twin.axes = view, view.data, view.axes
    return twin


def clicked_pixels(example: Example) -> np.ndarray:
    """(n, 4) along T, Z, Y and X."""
    return example.view.to_grid(np.floor(example.points + 0.5).astype(np.int64))


def _checked_classes(classes: ArrayLike | None, count: int) -> np.ndarray:
    if classes is None:
        return np.ones(count, np.int64)
    problem = MmnnError(
        f"Classes must be whole numbers from 0 (a counter-prototype) to {MAX_CLASS_ID}."
    )
    try:
        array = np.array(classes, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise problem from None
    if array.shape != (count,):
        raise MmnnError(f"There are {count} points and {array.size} classes: give one for each.")
    if not ((array >= 0) & (array <= MAX_CLASS_ID) & (array == np.floor(array))).all():
        raise problem
    return array.astype(np.int64)


def _checked_gold(gold: Any, image: Image) -> Any:
    array = label_array(gold, image)
    if tuple(array.shape) != image.label_shape:
        raise MmnnError(
            f"The gold standard has shape {tuple(array.shape)} and the image has "
            f"{image.label_shape} (axes {image.label_axes}): give one of the image's shape."
        )
    return as_image(array, image.label_axes).data
