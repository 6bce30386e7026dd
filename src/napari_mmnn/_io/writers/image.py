"""Labels and scores to TIFF, PNG and OME-Zarr files."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from napari_mmnn._atomic import atomic_path
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image, as_dask, rearrange
from napari_mmnn._io.formats import ZARR_MARKERS
from napari_mmnn._io.marks import SOFTWARE, holds_result
from napari_mmnn._io.writers.tiff import write_tiff
from napari_mmnn._io.writers.zarr import write_zarr


def write_image(
    path: str | PathLike[str],
    image: Image,
    *,
    labels: bool,
    channel_names: Sequence[str] | None = None,
    class_names: Mapping[int, str] | None = None,
) -> None:
    """Write class ids (`labels`) or float32 scores, in the format that the suffix names.

    An image of whole numbers keeps its type. Only OME-Zarr has a place for `class_names`.
    """
    path = Path(path)
    check_writable(path, image, labels=labels)
    if channel_names is not None and len(channel_names) != image.channel_count:
        raise MmnnError(
            f"There are {len(channel_names)} names for {image.channel_count} channels: "
            "give one name for each."
        )
    channel_names = channel_names or (None if labels else image.channels or None)
    image = _with_file_dtype(image, labels)
    with atomic_path(path) as draft:
        match path.suffix.lower():
            case ".zarr":
                write_zarr(
                    draft,
                    image,
                    labels=labels,
                    channel_names=channel_names,
                    class_names=class_names,
                )
            case ".png":
                _write_png(draft, image)
            case _:
                ome = path.stem.lower().endswith(".ome")
                write_tiff(draft, image, labels=labels, ome=ome, channel_names=channel_names)


def check_writable(path: str | PathLike[str], image: Image, *, labels: bool) -> None:
    """Refuse a format that cannot hold a result on the grid of `image`, before any work."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".tif", ".tiff", ".png", ".zarr"):
        raise MmnnError(f"Cannot tell the format of {path}: end the name in .tif, .png or .zarr.")
    if suffix == ".png" and not labels:
        raise MmnnError(f"A PNG file cannot hold scores: end {path} in .tif or .zarr.")
    if suffix == ".png" and image.grid[:2] != (1, 1):
        raise MmnnError(
            f"A PNG file holds one plane, but the labels have axes {image.label_axes}: "
            f"end {path} in .tif or .zarr."
        )
    is_store = suffix == ".zarr" and any((path / marker).exists() for marker in ZARR_MARKERS)
    if path.is_dir() and not is_store and any(path.iterdir()):
        raise MmnnError(f"{path} is a folder with other files in it: choose another name.")


def _with_file_dtype(image: Image, labels: bool) -> Image:
    data = image.data
    if image.lazy:
        import dask.array as da

        if not isinstance(data, da.Array):
            # Naming it would pickle it, and dask's own chunks are 128 MiB.
            sides = getattr(data, "chunks", None) or [1024 if a in "YX" else 1 for a in image.axes]
            data = as_dask(data, tuple(sides))
    dtype = image.dtype if labels or not holds_result(image.dtype, labels) else np.dtype("f4")
    if labels and dtype not in (np.uint8, np.uint16, np.uint32):
        if dtype.kind == "f" or data.min() < 0 or (largest := int(data.max())) >= 2**32:
            raise MmnnError("Labels are whole numbers from 0 to 4294967295: write these as scores.")
        dtype = np.min_scalar_type(largest)
    return image.like(data if data.dtype == dtype else data.astype(dtype), image.axes)


def _write_png(path: Path, image: Image) -> None:
    from PIL import Image as Pillow
    from PIL.PngImagePlugin import PngInfo

    if image.channel_count > 1:
        raise MmnnError("A PNG file holds one plane of labels: write channels to .tif or .zarr.")
    plane = np.ascontiguousarray(rearrange(image.data, image.axes, "YX"))
    if plane.dtype == np.uint32:
        if plane.max() >= 2**16:
            raise MmnnError("A PNG file holds ids up to 65535: write these to .tif or .zarr.")
        plane = plane.astype(np.uint16)
    about = PngInfo()
    about.add_text("Software", SOFTWARE)
    Pillow.fromarray(plane).save(path, "PNG", pnginfo=about)
