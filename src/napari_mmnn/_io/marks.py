"""The mark that tells a result of this program from an image of the experiment."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

SOFTWARE = "napari-mmnn"
ZARR_KEY = "mmnn"


def holds_result(dtype: Any, labels: bool) -> bool:
    """Scores are floats. Whole numbers that are no labels are an image that the user saved."""
    return labels or np.dtype(dtype).kind not in "iu"


def is_result(path: str | PathLike[str]) -> bool:
    """Whether this program wrote the file as labels or scores. An unreadable one is not."""
    path = Path(path)
    try:
        if path.is_dir():
            plan = json.loads((path / ".zattrs").read_bytes())[ZARR_KEY]
            return bool(plan.get("result", True))
        if path.suffix.lower() == ".png":
            with path.open("rb") as file:
                return f"tEXtSoftware\0{SOFTWARE}".encode() in file.read(128)
        if path.suffix.lower() in (".tif", ".tiff"):
            import tifffile

            with tifffile.TiffFile(path) as tiff:
                return bool(tiff.pages.first.software == SOFTWARE)
    except Exception:  # reading it as an image will say what is wrong
        return False
    return False
