"""Opening an image of an experiment, which may lie in several files."""

from os import PathLike
from pathlib import Path

from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.file_sets import ImageFiles, group_files
from napari_mmnn._experiment.names import AXIS_FIELDS
from napari_mmnn._image.view import Image
from napari_mmnn._io.images import Opened, open_files, open_image
from napari_mmnn._io.notes import give_notes


def read(
    path: str | PathLike[str],
    *,
    scene: int | None = None,
    axes: str | None = None,
    lazy: bool = False,
    names: str | None = None,
) -> Image:
    """Read an image with its axes, calibration and channel names.

    Parameters
    ----------
    path
        An image file, a zarr store, or a folder with one file for each slice.
    scene
        Which image of a file that holds several, counted from 0.
    axes
        Letters from TCZYX, such as ``"ZCYX"``. They are needed where the file does not name its
        axes, and override those that it names.
    lazy
        Leave the pixels on disk, if the format allows it. Images over 256 MiB and zarr stores
        stay there in any case.
    names
        A pattern for file names, such as ``"{well}_s{site}_{channel}.tif"``. The files beside
        `path` that differ from it only in ``{channel}``, ``{z}`` or ``{t}`` are read with it as
        one image, and each channel is named by its field.

    Returns
    -------
    Image
        Whatever takes an image takes this. ``data`` is the array and ``axes`` names its axes.
        ``spacing`` has the known steps by axis, with lengths in ``unit`` and time in seconds.
        ``channels`` has the channels' names, or is empty.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, tifffile
    >>> from napari_mmnn import read
    >>> about = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeX": 0.5}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cells.ome.tif")
    ...     tifffile.imwrite(path, np.zeros((2, 40, 50), np.uint16), metadata=about)
    ...     image = read(path)
    >>> image.axes, image.channels, image.spacing
    ('CYX', ('DAPI', 'GFP'), {'X': 0.5})
    """
    opened = open_named(path, names, scene=scene, axes=axes, lazy=lazy)
    give_notes(opened.notes)
    return opened.image


def open_named(
    path: str | PathLike[str],
    names: str | None,
    *,
    scene: int | None = None,
    axes: str | None = None,
    lazy: bool = False,
) -> Opened:
    """Like `open_image`. With a name pattern, the image that the file is a part of."""
    if not names:
        return open_image(path, scene=scene, axes=axes, lazy=lazy)
    image = files_of(Path(path), names)
    if not image.along:
        return open_image(path, scene=scene, axes=axes, lazy=lazy)
    return open_files(
        image.files,
        {AXIS_FIELDS[field]: len(values) for field, values in image.along.items()},
        channels=image.along.get("channel", ()),
        notes=image.notes,
        scene=scene,
        axes=axes,
        lazy=lazy,
    )


def files_of(path: Path, names: str) -> ImageFiles:
    """The image that the file is a part of. Raises if one of its files is missing."""
    (image,) = group_files([path], names).images
    if image.problem:
        raise MmnnError(image.problem)
    return image
