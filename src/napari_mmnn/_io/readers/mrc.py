"""Reading the MRC volumes of electron microscopy. Rows stay in the order of the file."""

import math
from pathlib import Path

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.utils import dtype_from_mode

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.readers.stored import FileArray, RawPixels, Scene, Steps, Stored, check_length

# The modes for 8-bit, signed and unsigned 16-bit, and 32-bit and 16-bit floating-point pixels.
READABLE_MODES = (0, 1, 6, 2, 12)
OTHER_MODES = (3, 4, 16, 101)  # complex, RGB and 4-bit
VOLUME_STACK_GROUPS = range(401, 631)
IMOD_STAMP = 1146047817
IMOD_STAMP_OFFSET = 152


def scenes(path: Path) -> list[Scene]:
    _header(path)
    return [Scene()]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    header = _header(path)
    axes, shape = _layout(header)
    raw = RawPixels(header.nbytes + int(header["nsymbt"]), shape, _dtype(header))
    check_length(path, raw.offset + math.prod(shape) * raw.dtype.itemsize)
    array = FileArray(path.resolve(), shape, raw.dtype.newbyteorder("="), raw)
    axes_notes = []
    if "T" in axes:
        axes_notes.append(f"{path} is a stack of {shape[0]} volumes. They are read as time points.")
    return Stored(array.pixels(axes, lazy), axes, _steps(header), axes_notes=axes_notes)


def _header(path: Path) -> np.void:
    """Older programs leave out the stamp that gives the byte order, so we try both orders."""
    check_length(path, HEADER_DTYPE.itemsize)
    with path.open("rb") as file:
        raw = file.read(HEADER_DTYPE.itemsize)
    headers = [
        np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order))[0] for order in ("little", "big")
    ]
    plausible = [
        header
        for header in headers
        if header["mode"] in READABLE_MODES + OTHER_MODES and min(_stored_shape(header)) > 0
    ]
    if not plausible:
        raise ValueError("its header is not that of an MRC file")
    # A size that is read in the wrong byte order comes out far too large.
    header = min(plausible, key=lambda header: math.prod(_stored_shape(header)))
    if header["mode"] not in READABLE_MODES:
        raise MmnnError(
            f"{path} has complex, colour or 4-bit pixels (MRC mode {header['mode']}), which cannot "
            "be read: convert it to 8-bit, 16-bit or 32-bit."
        )
    return header


def _stored_shape(header: np.void) -> tuple[int, ...]:
    return int(header["nz"]), int(header["ny"]), int(header["nx"])


def _layout(header: np.void) -> tuple[str, tuple[int, ...]]:
    """The axes and the shape, without a first axis of length 1."""
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    axes = "".join("XYZ"[number - 1] for number in order) if set(order) == {1, 2, 3} else "ZYX"
    sections, *plane = _stored_shape(header)
    depth = int(header["mz"])
    if int(header["ispg"]) in VOLUME_STACK_GROUPS and 0 < depth < sections:
        if sections % depth:
            raise ValueError("its sections do not divide into volumes")
        return "T" + axes, (sections // depth, depth, *plane)
    return (axes[1:], tuple(plane)) if sections == 1 else (axes, (sections, *plane))


def _steps(header: np.void) -> Steps:
    steps: Steps = {
        axis.upper(): (float(header["cella"][axis]) / int(header[f"m{axis}"]), "å")
        for axis in "zyx"
        if header[f"m{axis}"] > 0
    }
    # Programs that know no pixel size write 1 Å.
    return steps if any(step != 1 for step, _ in steps.values()) else {}


def _dtype(header: np.void) -> np.dtype:
    integer = header.dtype["mode"]
    dtype = np.dtype(dtype_from_mode(header["mode"])).newbyteorder(integer.byteorder)
    if dtype != np.int8:
        return dtype
    # The standard's bytes are signed, but IMOD's are not unless a flag says so.
    stamp, flags = np.frombuffer(header.tobytes(), integer, 2, IMOD_STAMP_OFFSET)
    unsigned = not flags & 1 if stamp == IMOD_STAMP else header["dmax"] > 127
    return np.dtype(np.uint8) if unsigned else dtype
