"""Recognising an image by its content, wherever its file has been moved or copied to."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numpy as np
import xxhash

from napari_mmnn._atomic import any_length
from napari_mmnn._errors import MmnnError
from napari_mmnn._features.source import survey_boxes
from napari_mmnn._io.images import open_image
from napari_mmnn._schema import Schema

# A file of up to 8 MiB is read whole. Of a larger one, blocks spread over it are read.
_BLOCK_BYTES = 2**16
_MOST_BLOCKS = 128
_MOST_FILES_OF_A_STORE = 32

Item = TypeVar("Item")


class Fingerprint(Schema):
    """Two checksums of an image, of which one must agree.

    That of the `file` holds where a decoder gives slightly different pixels on another computer,
    as with JPEG. That of the `pixels` holds where only the metadata was edited, such as the
    pixel size. `pixels` is empty if they could not be read.
    """

    file: str
    pixels: str = ""

    def matches(self, path: Path, scene: int | None, axes: str | None) -> bool:
        if file_checksum(path) == self.file:
            return True
        return bool(self.pixels) and _pixel_checksum(path, scene, axes) == self.pixels


def fingerprint_of(path: Path, scene: int | None, axes: str | None) -> Fingerprint | None:
    """None if the file cannot be read."""
    checksum = file_checksum(path)
    if not checksum:
        return None
    return Fingerprint(file=checksum, pixels=_pixel_checksum(path, scene, axes))


def file_checksum(path: Path) -> str:
    """A quick checksum of a file, or of a folder such as a zarr store; "" if it is unreadable."""
    path = any_length(path)
    digest = xxhash.xxh3_128()
    try:
        for file in _sample_of_files(path):
            size = file.stat().st_size
            digest.update(str(size).encode())
            with file.open("rb") as stream:
                for start in _spread(range(0, size, _BLOCK_BYTES), _MOST_BLOCKS):
                    stream.seek(start)
                    digest.update(stream.read(_BLOCK_BYTES))
    except OSError:
        return ""
    return digest.hexdigest()


def _sample_of_files(path: Path) -> list[Path]:
    """The file itself; or files spread over a folder, found without listing all of a store."""
    entries = [path]
    while any(entry.is_dir() for entry in entries):
        below: list[Path] = []
        for entry in entries:
            below += _visible_entries(entry) if entry.is_dir() else [entry]
        entries = _spread(below, _MOST_FILES_OF_A_STORE)
    return entries


def _visible_entries(folder: Path) -> list[Path]:
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    return sorted(entries, key=lambda entry: entry.name)


def _spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` of the items, evenly spaced."""
    count = min(most, len(items))
    return [items[step * len(items) // count] for step in range(count)]


def _pixel_checksum(path: Path, scene: int | None, axes: str | None) -> str:
    with suppress(MmnnError, OSError):
        image = open_image(path, scene=scene, axes=axes, lazy=True).image
        digest = xxhash.xxh3_128(repr(image.grid).encode())
        for box in survey_boxes(image, share=0):
            digest.update(np.ascontiguousarray(image.read(box)).tobytes())
        return digest.hexdigest()
    return ""
