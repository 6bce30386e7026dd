"""Which reader a path needs.

To add a format, write a module in `readers` with the two functions of `Reader`, and add a line to
`FORMATS`.
"""

import re
from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Protocol, cast

from napari_mmnn._errors import MmnnError
from napari_mmnn._extras import missing_extra
from napari_mmnn._io.readers.stored import Scene, Stored


class Reader(Protocol):
    """A module in `readers`. If masks need other reading than images, it also has `read_ids`."""

    def scenes(self, path: Path) -> list[Scene]:
        """The images that the file holds. Raises if the file cannot be read."""

    def read_scene(self, path: Path, scene: int, lazy: bool) -> Stored:
        """With `lazy`, the pixels stay on disk if the format allows it."""


@dataclass(frozen=True)
class Format:
    """`module` is imported only when such a file is read. `extra` has the packages it needs."""

    name: str
    module: str
    suffixes: tuple[str, ...]
    extra: str | None = None


FORMATS = (
    Format("TIFF", "tiff", (".tif", ".tiff", ".btf", ".tf8", ".tf2")),
    Format("SVS, NDPI, LSM, STK", "tiff", (".svs", ".ndpi", ".qptiff", ".lsm", ".stk")),
    Format("PNG, JPEG, BMP", "picture", (".png", ".jpg", ".jpeg", ".bmp")),
    Format("OME-Zarr", "zarr", (".zarr",)),
    Format("CZI", "czi", (".czi",)),
    Format("ND2", "nd2", (".nd2",), extra="formats"),
    Format("LIF", "lif", (".lif",), extra="formats"),
    Format("HDF5", "hdf5", (".h5", ".hdf5"), extra="formats"),
    Format("IMS", "imaris", (".ims",), extra="formats"),
    Format("MRC", "mrc", (".mrc", ".rec"), extra="formats"),
    Format("NIfTI", "nifti", (".nii", ".nii.gz")),
)
READERS = {suffix: format_ for format_ in FORMATS for suffix in format_.suffixes}
"""The format for each suffix."""

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_FOLDER_OF_SLICES = Format("folder of slices", "slices", ())
_SUFFIX_BY_FIRST_BYTES = {(b"II", b"MM"): ".tif", (b"\x89PNG", b"\xff\xd8", b"BM"): ".png"}


def is_image_path(path: str | PathLike[str]) -> bool:
    """Whether the path names one image file or store; it need not exist. No plain folder does."""
    return _format_suffix(Path(path)) in READERS


def image_stem(path: str | PathLike[str]) -> str:
    """The name without its format's suffix: `a.b` for `a.b.ome.tif`."""
    name = Path(path).name
    suffix = _suffix(Path(path))
    stem = name[: -len(suffix)] if suffix in READERS else name
    return re.sub(r"(?<=.)\.ome$", "", stem, flags=re.IGNORECASE)


def reader_for(path: Path) -> Reader:
    format_ = _format_of(path)
    try:
        return cast(Reader, import_module(f"{__package__}.readers.{format_.module}"))
    except ImportError as error:
        if format_.extra is None:
            raise
        raise MmnnError(missing_extra(f"Reading {path}", format_.extra)) from error


def _format_of(path: Path) -> Format:
    if not path.exists():
        raise MmnnError(f"{path} does not exist: check the path.")
    format_ = READERS.get(_format_suffix(path))
    if format_ is None and path.is_dir():
        return _FOLDER_OF_SLICES
    if format_ is None:
        known = ", ".join(known.name for known in FORMATS)
        raise MmnnError(f"{path} is not in a known image format. These are read: {known}.")
    if format_.module in ("tiff", "picture"):
        # People rename a picture to change its format, and picture viewers accept that.
        with path.open("rb") as file:
            start = file.read(4)
        for first_bytes, suffix in _SUFFIX_BY_FIRST_BYTES.items():
            if start.startswith(first_bytes):
                return READERS[suffix]
    return format_


def _format_suffix(path: Path) -> str:
    """A folder counts as a zarr store by its name or by its content."""
    if not path.is_dir():
        return _suffix(path)
    has_marker = any((path / marker).exists() for marker in ZARR_MARKERS)
    return ".zarr" if has_marker or path.suffix.lower() == ".zarr" else ""


def _suffix(path: Path) -> str:
    """In lower case. That of a compressed file has two parts, such as `.nii.gz`."""
    parts = 2 if path.suffix.lower() == ".gz" else 1
    return "".join(path.suffixes[-parts:]).lower()
