"""References to image files, which hold when a folder moves."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._image.channels import Channels, one_channel
from napari_mmnn._image.view import Image
from napari_mmnn._io.images import list_scenes, read_as, read_image
from napari_mmnn._schema import Schema

_MOST_SCENES_TRIED = 32


class Source(Schema):
    """A file's scene, read with `axes`; with `channel`, only that one of it."""

    path: str
    relative: str | None = None
    scene: int | None = None
    axes: str | None = None
    channel: int | None = None

    def seen_from(self, folder: Path) -> "Source":
        try:
            return self.changed(
                relative=Path(os.path.relpath(self.path, folder.resolve())).as_posix()
            )
        except ValueError:  # another drive
            return self

    def found_from(self, folder: Path) -> "Source | None":
        """The place relative to the project comes first: a copied folder uses its own files."""
        name = PurePosixPath(self.path.replace("\\", "/")).name
        places = [folder / (self.relative or name), Path(self.path), folder / name]
        return next((self.changed(path=str(p.resolve())) for p in places if p.exists()), None)

    def read(self) -> Image:
        image = read_image(self.path, axes=self.axes, scene=self.scene)
        if self.channel is None:
            return image
        if "C" not in image.axes or not 0 <= self.channel < image.channel_count:
            raise MmnnError(
                f"{self.path} has no channel {self.channel}: restore the original file."
            )
        return image.like(one_channel(image.data, image.axes.index("C"), self.channel))


def joined_data(sources: Sequence[Source], axes: str) -> Any:
    """The pixels of one source, or of several as channels, for an image with `axes`."""
    images = [source.read() for source in sources]
    arrays = [image.data for image in images]
    if len(images) == 1 and axes == "C" + images[0].label_axes != images[0].axes:
        at = images[0].axes.find("C")  # the file's channels were split into layers
        arrays = (
            [one_channel(arrays[0], at, c) for c in range(images[0].channel_count)]
            if at >= 0
            else arrays
        )
    if len(arrays) == 1:
        return arrays[0]
    return np.stack(arrays) if all(isinstance(a, np.ndarray) for a in arrays) else Channels(arrays)


class Identity(NamedTuple):
    """A part of a file, with its axes and calibration, and the whole file's channel count."""

    source: Source
    axes: str
    spacing: Mapping[str, float]
    unit: str | None
    channels: int


def identify(path: str, data: Any, axes: str | None = None) -> Identity | None:
    """Which scene and channel of the file `data` is, judged by its shape and a patch of pixels."""
    with suppress(MmnnError), warnings.catch_warnings(action="ignore", category=MmnnWarning):
        count = len(list_scenes(path))
        for scene in range(min(count, _MOST_SCENES_TRIED)):
            with suppress(MmnnError):
                whole = read_as(path, axes or "", scene=scene, lazy=True)
                source = Source(
                    path=str(Path(path).resolve()),
                    scene=scene if count > 1 else None,
                    axes=whole.axes,
                )
                if _same(whole.data, data):
                    return Identity(
                        source, whole.axes, whole.spacing, whole.unit, whole.channel_count
                    )
                for channel in range(
                    whole.channel_count if whole.label_shape == tuple(data.shape) else 0
                ):
                    if "C" in whole.axes and _same(
                        one_channel(whole.data, whole.axes.index("C"), channel), data
                    ):
                        return Identity(
                            source.changed(channel=channel),
                            whole.label_axes,
                            whole.spacing,
                            whole.unit,
                            whole.channel_count,
                        )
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
