"""Reading the MRC volumes of electron microscopy. Rows stay in the order of the file."""

from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header

from napari_mmnn._io.readers.stored import FileArray, RawPixels, Scene, Steps, Stored, check_length

IMOD_STAMP, IMOD_STAMP_AT = 1146047817, 152


def scenes(path: Path) -> list[Scene]:
    _header(path)
    return [Scene()]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    header = _header(path)
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    axes = "".join(" XYZ"[k] for k in order) if sorted(order) == [1, 2, 3] else "ZYX"
    shape: tuple[int, ...] = (int(header.nz), int(header.ny), int(header.nx))
    if shape[0] == 1:
        axes, shape = axes[1:], shape[1:]
    raw = RawPixels(header.nbytes + int(header.nsymbt), shape, _dtype(header))
    check_length(path, raw.offset + int(np.prod(shape)) * raw.dtype.itemsize)
    steps: Steps = {
        axis.upper(): (float(header.cella[axis]) / count, "å")
        for axis in "zyx"
        if (count := int(header[f"m{axis}"])) > 0
    }
    # Programs that know no pixel size write 1 Å.
    known = any(step != 1 for step, _ in steps.values())
    array = FileArray(path.resolve(), shape, raw.dtype.newbyteorder("="), raw)
    return Stored(array.pixels(axes, lazy), axes, steps if known else {})


def _header(path: Path) -> Any:
    with mrcfile.open(path, header_only=True) as file:
        return file.header


def _dtype(header: Any) -> np.dtype:
    dtype = np.dtype(data_dtype_from_header(header))
    if dtype != np.int8:
        return dtype
    # The standard's bytes are signed, but IMOD's are not unless a flag says so.
    stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, IMOD_STAMP_AT)
    unsigned = not flags & 1 if stamp == IMOD_STAMP else header.dmax > 127
    return np.dtype(np.uint8) if unsigned else dtype
