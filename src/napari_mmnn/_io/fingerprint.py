"""Recognising an image by its content, wherever its file has been moved or copied to."""

import os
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
_MOST_FILES = 32

Item = TypeVar("Item")


class Fingerprint(Schema):
    """Two checksums of an image, of which one must agree.

    That of the `file` holds where a decoder gives slightly different pixels on another computer,
    as with JPEG. That of the `pixels` holds where only the metadata was edited, such as the
    pixel size. `pixels` is empty if they could not be read.

    For an image of several files, `others` has those of the rest, as `other_files` names them.
    All of these must agree too.
    """

    file: str
    pixels: str = ""
    others: tuple[tuple[str, "Fingerprint"], ...] = ()

    def matches(self, path: Path, scene: int | None, axes: str | None) -> bool:
        axes = None if self.others else axes  # those of the whole image do not fit one file
        is_same = file_checksum(path) == self.file or (
            bool(self.pixels) and _pixel_checksum(path, scene, axes) == self.pixels
        )
        return is_same and all(
            other.matches(path.resolve().parent / name, scene, None) for name, other in self.others
        )


def fingerprint_of(
    path: Path, scene: int | None, axes: str | None, files: Sequence[Path] = ()
) -> Fingerprint | None:
    """None if the file cannot be read. `files` are all those that the image is joined from."""
    checksum = file_checksum(path)
    if not checksum:
        return None
    others = tuple(
        (name, fingerprint)
        for name, file in other_files(path, files).items()
        if (fingerprint := fingerprint_of(file, scene, None))
    )
    pixels = _pixel_checksum(path, scene, None if others else axes)
    return Fingerprint(file=checksum, pixels=pixels, others=others)


def other_files(path: Path, files: Sequence[Path]) -> dict[str, Path]:
    """An image's `files` but for `path`, by their paths from its folder. Of many, a sample."""
    first = path.resolve()
    others = [file for file in files if not file.resolve().is_relative_to(first)]
    by_name = {}
    for file in _spread(others, _MOST_FILES):
        with suppress(ValueError):  # another drive
            by_name[Path(os.path.relpath(file.resolve(), first.parent)).as_posix()] = file
    return by_name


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
        entries = _spread(below, _MOST_FILES)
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
