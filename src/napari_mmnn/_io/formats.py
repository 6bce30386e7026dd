"""Which reader a path needs."""

import re
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType

from napari_mmnn._errors import MmnnError
from napari_mmnn._extras import missing_extra

# Each module has `scenes` and `read_scene`, and is imported only when its format is met.
READERS = {
    **dict.fromkeys([".tif", ".tiff", ".btf", ".tf8", ".tf2"], "tiff"),
    **dict.fromkeys([".svs", ".ndpi", ".qptiff", ".lsm", ".stk"], "tiff"),
    **dict.fromkeys([".png", ".jpg", ".jpeg", ".bmp"], "picture"),
    ".zarr": "zarr",
    ".czi": "czi",
    ".nd2": "nd2",
    ".lif": "lif",
    **dict.fromkeys([".h5", ".hdf5"], "hdf5"),
    ".ims": "imaris",
    **dict.fromkeys([".mrc", ".rec"], "mrc"),
    **dict.fromkeys([".nii", ".nii.gz"], "nifti"),
}
FROM_EXTRA = {"nd2", "lif", "hdf5", "imaris", "mrc"}
SIGNATURES = {(b"II", b"MM"): "tiff", (b"\x89PNG", b"\xff\xd8", b"BM"): "picture"}
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
KNOWN = (
    "TIFF, SVS, NDPI, LSM, STK, PNG, JPEG, BMP, OME-Zarr, CZI, ND2, LIF, HDF5, IMS, MRC or NIfTI"
)


def is_image_path(path: str | PathLike[str]) -> bool:
    """Whether the path names one image file or store; it need not exist. No plain folder does."""
    return _format(Path(path)) in READERS


def image_stem(path: str | PathLike[str]) -> str:
    """The name without its format's suffix: `a.b` for `a.b.ome.tif`."""
    name, suffix = Path(path).name, _suffix(Path(path))
    stem = name[: -len(suffix)] if suffix in READERS else name
    return re.sub(r"(?<=.)\.ome$", "", stem, flags=re.IGNORECASE)


def reader_for(path: Path) -> ModuleType:
    if not path.exists():
        raise MmnnError(f"{path} does not exist: check the path.")
    name = READERS.get(_format(path), "slices" if path.is_dir() else None)
    if name is None:
        raise MmnnError(f"{path} is not in a known image format: give a {KNOWN} file.")
    if name in ("tiff", "picture"):
        name = _by_content(path) or name
    try:
        return import_module(f"{__package__}.readers.{name}")
    except ImportError as error:
        if name not in FROM_EXTRA:
            raise
        raise MmnnError(missing_extra(f"Reading {path}", "formats")) from error


def _by_content(path: Path) -> str | None:
    """People rename a picture to change its format, and viewers go along with it."""
    with path.open("rb") as file:
        start = file.read(4)
    return next((name for marks, name in SIGNATURES.items() if start.startswith(marks)), None)


def _format(path: Path) -> str:
    if not path.is_dir():
        return _suffix(path)
    marked = any((path / marker).exists() for marker in ZARR_MARKERS)
    return ".zarr" if marked or path.suffix.lower() == ".zarr" else ""


def _suffix(path: Path) -> str:
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()
