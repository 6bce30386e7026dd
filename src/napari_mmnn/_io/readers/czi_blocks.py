"""The container of a CZI file: its directory of blocks, their pixels, and its XML.

No library does this on Python 3.11. libCZI decodes neither JPEG nor LZW, gives zeros for a
subsampled channel and reads a whole block for any part of it, and czifile needs Python 3.12.
"""

import math
import re
import struct
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.readers.stored import check_length

# By pixel type: the values, and how many of them a pixel has.
PIXEL_TYPES = {
    **{0: ("u1", 1), 1: ("<u2", 1), 2: ("<f4", 1), 12: ("<i4", 1), 13: ("<f8", 1)},
    **{3: ("u1", 3), 4: ("<u2", 3), 8: ("<f4", 3), 9: ("u1", 4)},
}
PLAIN, JPEG, LZW, JPEG_XR, ZSTD, ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
SEGMENT_HEADER = 32
MOST_LACKING_PIXELS = 2
VALID_PIXELS = bytes.fromhex("67eae3cbfc5b2b49a16aece378031448")


@dataclass(frozen=True)
class Block:
    """`spans` has the start, size and stored size along each axis, the slowest axis first."""

    position: int
    codec: int
    dtype: np.dtype
    samples: int
    spans: dict[str, tuple[int, int, int]]

    def start(self, axis: str) -> int:
        return self.spans.get(axis, (0, 1, 1))[0]

    @property
    def reduction(self) -> float:
        """How many pixels one stored pixel spans, along the side that shows it best."""
        _, size, stored = max(self.spans["X"], self.spans["Y"], key=lambda span: span[1])
        return size / stored

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return (*(stored for _, _, stored in self.spans.values()), self.samples)


def contents(path: Path) -> tuple[list[Block], ElementTree.Element]:
    with path.open("rb") as file:
        part, directory, metadata = struct.unpack_from("<48xiqq", _segment(file, 0, b"ZISRAWFILE"))
        if not directory:
            raise ValueError("it was not finished")
        raw = _segment(file, directory, b"ZISRAWDIRECTORY")
        xml = _segment(file, metadata, b"ZISRAWMETADATA") if metadata else bytes(256)
    blocks, at = [], 128
    for _ in range(int.from_bytes(raw[:4], "little")):
        kind, position, its_part, codec, count = struct.unpack_from("<2xiqii6xi", raw, at)
        if its_part != part:
            raise MmnnError(f"{path} is one part of a CZI in several files: save it as one in ZEN.")
        if kind not in PIXEL_TYPES:
            raise MmnnError(f"{path} has complex or unknown pixels: convert them in ZEN.")
        entries = struct.iter_unpack("<4sii4xi", raw[at + 32 : at + 32 + 20 * count])
        spans = {
            name[:1].decode(): (start, size, stored or size)
            for name, start, size, stored in reversed(list(entries))
        }
        # Entries come in any order, but a block that is one plane always has its rows along X.
        if all(size == 1 for axis, (_, size, _) in spans.items() if axis not in "YXM"):
            plane = {"Y": spans.pop("Y", (0, 1, 1)), "X": spans.pop("X")}
            spans |= plane
        spans.setdefault("Y", (0, 1, 1))
        if "M" in spans:
            spans["M"] = (spans["M"][0], 1, 1)
        dtype, samples = PIXEL_TYPES[kind]
        blocks.append(Block(position, codec, np.dtype(dtype), samples, spans))
        at += 32 + 20 * count
    text = xml[256 : 256 + int.from_bytes(xml[:4], "little")].rstrip(b"\0")
    return blocks, ElementTree.fromstring(text or b"<none/>")


def _segment(file: BinaryIO, position: int, name: bytes) -> bytes:
    file.seek(position)
    header = file.read(SEGMENT_HEADER)
    if not header.startswith(name):
        raise ValueError("it is cut short or damaged")
    allocated, used = struct.unpack("<16xqq", header)
    check_length(Path(file.name), position + SEGMENT_HEADER + (used or allocated))
    return file.read(used or allocated)


def _sections(path: Path, block: Block) -> list[np.ndarray]:
    """The bytes of its XML, its pixels and its attachments, which are read only when used."""
    file = np.memmap(path, np.uint8, "r")[block.position :].view(np.ndarray)
    name, about, attached, pixels, count = struct.unpack("<16s16xiiq28xi", file[:80].tobytes())
    ends = np.cumsum([SEGMENT_HEADER + max(256, 48 + 20 * count), about, pixels, attached])
    if not name.startswith(b"ZISRAWSUBBLOCK") or ends[-1] > len(file):
        raise ValueError("it is cut short or damaged")
    return np.split(file, ends)[1:4]


def acquired(path: Path, block: Block) -> float | None:
    """When the block was taken, in seconds."""
    match = re.search(rb"<AcquisitionTime>(.+?)<", _sections(path, block)[0].tobytes())
    try:
        return datetime.fromisoformat(match[1].decode()).timestamp() if match else None
    except (ValueError, OSError):
        return None


def decoded(path: Path, block: Block) -> tuple[np.ndarray, np.ndarray | None]:
    """The stored pixels as RGB or grey, and which of a plane's are valid, if it says."""
    _, data, attached = _sections(path, block)
    size = math.prod(block.stored_shape) * block.dtype.itemsize
    # ZEN may store a block plainly where compression gains nothing.
    if block.codec in (JPEG, JPEG_XR) and len(data) != size:
        decode = imagecodecs.jpeg8_decode if block.codec == JPEG else imagecodecs.jpegxr_decode
        return _fitted(decode(data.tobytes()), block), _valid(attached)
    if block.codec in (LZW, ZSTD, ZSTD_WITH_HEADER) and len(data) != size:
        data = _inflated(data.tobytes(), block.codec)
    elif block.codec != PLAIN and len(data) != size:
        raise MmnnError(
            f"{path} uses a compression that cannot be read ({block.codec}): "
            "save it again in ZEN with zstd or none."
        )
    elif block.codec != PLAIN:
        data = data.copy()  # it may be kept, and a view would keep the file open
    pixels = data[:size].view(block.dtype).reshape(block.stored_shape)
    return pixels[..., 2::-1] if block.samples > 1 else pixels, _valid(attached)  # from BGR


def _fitted(picture: np.ndarray, block: Block) -> np.ndarray:
    """Some versions of ZEN compress a picture that is a pixel or so larger or smaller than stated.

    It is cropped, or its last row and column are repeated.
    """
    stated = (block.spans["Y"][2], block.spans["X"][2])
    lacking = np.subtract(stated, picture.shape[:2])
    if picture.size != math.prod(block.stored_shape):
        if lacking.max() > MOST_LACKING_PIXELS:
            raise ValueError("a block is smaller than it says")
        padding = [(0, max(0, int(count))) for count in lacking] + [(0, 0)] * (picture.ndim - 2)
        picture = np.pad(picture, padding, mode="edge")[: stated[0], : stated[1]]
    return picture.reshape(block.stored_shape)


def _inflated(data: bytes, codec: int) -> np.ndarray:
    header = data[: data[0]] if codec == ZSTD_WITH_HEADER else b""
    decode = imagecodecs.lzw_decode if codec == LZW else imagecodecs.zstd_decode
    values = np.frombuffer(decode(data[len(header) :]), np.uint8)
    if len(header) == 3 and header[2] & 1:  # all low bytes come first, then all high bytes
        return values.reshape(2, -1).T.ravel()
    return values


def _valid(attached: np.ndarray) -> np.ndarray | None:
    raw = attached.tobytes()
    at = raw.find(VALID_PIXELS)
    if at < 0:
        return None
    # Some versions of ZEN put the chunk's name after its size, others before.
    at += 16 if at == 16 else 20
    width, height, _, stride = struct.unpack_from("<4I", raw, at)
    bits = np.frombuffer(raw, np.uint8, height * stride, at + 16).reshape(height, stride)
    return np.unpackbits(bits, axis=1, count=width).view(bool)
