"""References to image files, which hold when a folder moves."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._experiment.images import files_of, open_named
from napari_mmnn._image.channels import Channels, one_channel
from napari_mmnn._image.view import Image
from napari_mmnn._io.fingerprint import Fingerprint, file_checksum, fingerprint_of, other_files
from napari_mmnn._io.images import Opened, list_scenes, scenes
from napari_mmnn._schema import Schema

_MOST_SCENES_TRIED = 32
_MOST_FOLDERS_TRIED = 3


class Source(Schema):
    """A file's scene, read with `axes`; with `channel`, only that one of it.

    With the name pattern `names`, the image is joined from this file and others beside it.
    `fingerprint` tells the image from another of the same name. Older projects have none.
    """

    path: str
    relative: str | None = None
    scene: int | None = None
    axes: str | None = None
    channel: int | None = None
    names: str | None = None
    fingerprint: Fingerprint | None = None

    def fingerprinted(self) -> "Source":
        """With a fingerprint of the file as it is now, unless it has one."""
        if self.fingerprint:
            return self
        fingerprint = fingerprint_of(Path(self.path), self.scene, self._file_axes, self._files())
        return self.changed(fingerprint=fingerprint)

    def _files(self) -> Sequence[Path]:
        """Those that the name pattern joins, or else the metadata, as in an OME-TIFF."""
        with suppress(MmnnError, IndexError):
            if self.names:
                return files_of(Path(self.path), self.names).files
            return scenes(self.path, self.axes)[self.scene or 0].files
        return ()

    @property
    def _file_axes(self) -> str | None:
        """The axes of an image that is joined from several files do not fit one of them."""
        return None if self.names else self.axes

    def seen_from(self, folder: Path) -> "Source":
        """With its path from `folder`, which holds if both are moved together."""
        try:
            relative = os.path.relpath(self.path, folder.resolve())
        except ValueError:  # another drive
            return self
        return self.changed(relative=Path(relative).as_posix())

    @property
    def parts(self) -> tuple[str, ...]:
        """The folders and the name in its path, whichever system wrote that."""
        return PurePosixPath(self.path.replace("\\", "/")).parts

    def found_from(self, folder: Path, has_namesake: bool = False) -> "Source | None":
        """The same image, for a project that now lies in `folder`; None if it is not found.

        `has_namesake` says that the project has another file of the same name.
        """
        moved = folder / (self.relative or self.parts[-1])
        original = Path(self.path)
        if self.fingerprint is None:
            # With no content to compare, take only a file that can hardly be another.
            places = (
                [moved, original] if has_namesake else [moved, original, folder / self.parts[-1]]
            )
            if original.exists() and file_checksum(moved) != file_checksum(original):
                places = [original]
            place = next((place for place in places if place.exists()), None)
        else:
            # A copied folder uses its own files, so the relative path comes first.
            places = [moved, original, *self._places_near(folder)]
            place = next(filter(self._is_in, filter(Path.exists, places)), None)
        return self.changed(path=str(place.resolve())) if place else None

    def _places_near(self, folder: Path) -> list[Path]:
        """Where the file is if only the project was moved, by a folder up or down."""
        endings = [self.parts[1:][-length:] for length in range(1, _MOST_FOLDERS_TRIED + 1)]
        bases = folder, folder.resolve().parent
        return [base.joinpath(*ending) for base in bases for ending in endings if ending]

    def _is_in(self, path: Path) -> bool:
        fingerprint = self.fingerprint
        return bool(fingerprint and fingerprint.matches(path, self.scene, self._file_axes))

    def open(self, lazy: bool = False) -> Opened:
        return open_named(self.path, self.names, axes=self.axes, scene=self.scene, lazy=lazy)


def joint_fingerprint(sources: Sequence[Source]) -> Fingerprint | None:
    """That of the first source, with those of the files that gave the other channels."""
    first = sources[0]
    if first.fingerprint is None:
        return None
    by_file = {Path(source.path): source.fingerprint for source in sources}
    others = tuple(
        (name, fingerprint)
        for name, file in other_files(Path(first.path), list(by_file)).items()
        if (fingerprint := by_file[file])
    )
    return first.fingerprint.changed(others=first.fingerprint.others + others)


class Joined(NamedTuple):
    """Pixels, the coarser levels of their pyramid, and the file's colours of the channels."""

    data: Any
    coarser: Sequence[Any] = ()
    colours: tuple[str, ...] = ()


def joined(sources: Sequence[Source], axes: str) -> Joined:
    """One source, or several as channels, for an image with `axes`."""
    files = [source.open() for source in sources]
    pyramids = [
        [_part(level, source) for level in file.levels()]
        for source, file in zip(sources, files, strict=True)
    ]
    data, *coarser = (_as_one(level, axes) for level in zip(*pyramids, strict=False))
    whole = len(sources) == 1 and sources[0].channel is None
    return Joined(data, coarser, files[0].colours if whole else ())


def _part(image: Image, source: Source) -> Image:
    if source.channel is None:
        return image
    if "C" not in image.axes or not 0 <= source.channel < image.channel_count:
        raise MmnnError(
            f"{source.path} has no channel {source.channel}: restore the original file."
        )
    return image.like(one_channel(image.data, image.axes.index("C"), source.channel))


def _as_one(images: Sequence[Image], axes: str) -> Any:
    first = images[0]
    arrays = [image.data for image in images]
    if len(images) == 1 and "C" in first.axes and axes != first.axes:
        # The file's channels were split into layers.
        arrays = [
            one_channel(first.data, first.axes.index("C"), c) for c in range(first.channel_count)
        ]
    if len(arrays) == 1:
        return arrays[0]
    return np.stack(arrays) if all(isinstance(a, np.ndarray) for a in arrays) else Channels(arrays)


class Identity(NamedTuple):
    """A part of a file with its axes, calibration and names; and the file's channel count."""

    source: Source
    axes: str
    spacing: Mapping[str, float]
    unit: str | None
    names: tuple[str, ...]
    channel_count: int


def identify(hint: Source, data: Any) -> Identity | None:
    """Which scene and channel of a file `data` is, judged by its shape and a patch of pixels."""
    try:
        count = len(list_scenes(hint.path))
    except MmnnError:
        return None
    tried = range(min(count, _MOST_SCENES_TRIED)) if hint.scene is None else [hint.scene]
    path = str(Path(hint.path).resolve())
    for scene in tried:
        source = Source(path=path, scene=scene if count > 1 else None, names=hint.names)
        with suppress(MmnnError):
            if identity := _identify_in_scene(source, hint, data):
                return identity._replace(source=identity.source.fingerprinted())
    return None


def _identify_in_scene(source: Source, hint: Source, data: Any) -> Identity | None:
    try:
        image = source.open(lazy=True).image
    except UnknownAxes:
        image = source.changed(axes=hint.axes).open(lazy=True).image
    source = source.changed(axes=image.axes)
    count = image.channel_count
    whole = Identity(source, image.axes, image.spacing, image.unit, image.channels, count)
    if _same(image.data, data):
        return whole
    if "C" not in image.axes or image.label_shape != tuple(data.shape):
        return None
    for channel in sorted(range(count), key=lambda channel: channel != hint.channel):
        part = source.changed(channel=channel)
        if _same(_part(image, part).data, data):
            names = image.channels[channel : channel + 1]
            return whole._replace(source=part, axes=image.label_axes, names=names)
    return None


def _same(stored: Any, data: Any) -> bool:
    if tuple(stored.shape) != tuple(data.shape):
        return False
    widest = np.argsort(data.shape, kind="stable")[-2:]
    halves = [64 if axis in widest else 2 for axis in range(len(data.shape))]
    middle = tuple(
        slice(max(size // 2 - half, 0), size // 2 + half)
        for size, half in zip(data.shape, halves, strict=True)
    )
    return bool(
        np.array_equal(np.asarray(stored[middle]), np.asarray(data[middle]), equal_nan=True)
    )
