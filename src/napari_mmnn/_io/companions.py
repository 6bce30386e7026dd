"""Files that go with one image: its masks, its regions, and another tool's objects."""

from os import PathLike
from pathlib import Path

from napari_mmnn._areas.regions import Shape
from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._image.view import Image, as_image
from napari_mmnn._io.images import read_mask
from napari_mmnn._io.notes import Warn, give_notes
from napari_mmnn._io.outlines import reading
from napari_mmnn._objects.given import OutlinedObjects


def read_objects(path: str | PathLike[str], image: object, axes: str | None = None) -> Image:
    """Read the objects that another tool found in an image, for `instances`.

    Parameters
    ----------
    path
        A label image, Fiji's ROIs or QuPath's GeoJSON. Outlines keep their classes.
    image, axes
        The image that the objects belong to, as for `Example`.

    Returns
    -------
    Image
        ``data`` has an id for each object, and 0 elsewhere.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, roifile
    >>> from napari_mmnn import read_objects
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cell.roi")
    ...     roifile.ImagejRoi.frompoints([[2, 2], [8, 2], [8, 6], [2, 6]]).tofile(path)
    ...     objects = read_objects(path, np.zeros((10, 10)))
    >>> int(np.count_nonzero(objects.data))
    24
    """
    return read_given_objects(Path(path), as_image(image, axes))


def read_given_objects(path: Path, image: Image, warn: Warn = None) -> Image:
    if not reading.is_outline_path(path):
        return read_mask_of(path, image, warn)
    cells = reading.read_cells(path, image, warn=warn)
    return OutlinedObjects.on(image, cells.ids, cells.classes)


def read_regions(path: Path, image: Image, warn: Warn = None) -> list[Shape] | Image:
    if reading.is_outline_path(path):
        return reading.read_regions(path, image, warn=warn)
    return read_mask_of(path, image, warn)


def read_mask_of(path: Path, image: Image, warn: Warn = None) -> Image:
    """A mask, which takes the image's axes if its own are missing or do not fit.

    Many programs tag any stack of three or four slices as the planes of a colour image.
    """
    notes: list[str] = []
    try:
        mask = read_mask(path, warn=notes.append)
    except UnknownAxes:
        mask = read_mask(path, axes=image.label_axes, warn=notes.append)
    except MmnnError:
        if (restacked := _with_image_shape(path, image, notes.append)) is None:
            raise
        mask = restacked
    if mask.grid != image.grid and len(image.label_axes) > 2:
        mask = _with_image_shape(path, image, notes.append) or mask
    give_notes(dict.fromkeys(notes), warn)
    return mask


def _with_image_shape(path: Path, image: Image, warn: Warn) -> Image | None:
    """The mask with the image's axes, if it is stored in just the image's shape."""
    try:
        mask = read_mask(path, axes=image.label_axes, warn=warn)
    except MmnnError:
        return None
    return mask if mask.grid == image.grid else None
