"""References to image files, which hold when a folder moves."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._image.channels import Channels, one_channel
from napari_mmnn._image.view import Image
from napari_mmnn._io.images import Opened, list_scenes, open_image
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

    def open(self, lazy: bool = False) -> Opened:
        return open_image(self.path, axes=self.axes, scene=self.scene, lazy=lazy)


class Joined(NamedTuple):
    """Pixels, the coarser levels of their pyramid, and the file's colours of the channels."""

    data: Any
    coarser: Sequence[Any] = ()
    colours: tuple[str, ...] = ()


def joined(sources: Sequence[Source], axes: str) -> Joined:
    """One source, or several as channels, for an image with `axes`."""
    files = [source.open() for source in sources]
    pyramids = [
        [_part(x, one) for x in file.levels()] for one, file in zip(sources, files, strict=True)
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
    first, arrays = images[0], [image.data for image in images]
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
    with suppress(MmnnError):
        count = len(list_scenes(hint.path))
        for scene in range(min(count, _MOST_SCENES_TRIED)) if hint.scene is None else [hint.scene]:
            source = Source(path=str(Path(hint.path).resolve()), scene=scene if count > 1 else None)
            with suppress(MmnnError):
                try:
                    whole = source.open(lazy=True).image
                except UnknownAxes:
                    whole = source.changed(axes=hint.axes).open(lazy=True).image
                source, rest = source.changed(axes=whole.axes), (whole.spacing, whole.unit)
                if _same(whole.data, data):
                    return Identity(source, whole.axes, *rest, whole.channels, whole.channel_count)
                split = "C" in whole.axes and whole.label_shape == tuple(data.shape)
                for c in sorted(
                    range(whole.channel_count * split), key=lambda c: c != hint.channel
                ):
                    part, name = source.changed(channel=c), whole.channels[c : c + 1]
                    if _same(_part(whole, part).data, data):
                        return Identity(part, whole.label_axes, *rest, name, whole.channel_count)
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
