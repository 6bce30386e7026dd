"""From a scene as its file describes it to an `Image`, and what a viewer needs beside it."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._image.view import AXES, Array, Image, as_image, guess_axes
from napari_mmnn._io.readers.stored import MICROMETRES, SECONDS, Stored, reading

SAMPLES = ("red", "green", "blue", "alpha")


@dataclass(frozen=True)
class Opened:
    """A scene, with `notes` to warn the user of.

    `colours` has "#rrggbb" for each channel, or is empty. `rgb` says that the channels are the
    red, green and blue of one picture. `levels()` gives its pyramid, finest first: the image
    itself, then lazy ones.
    """

    image: Image
    notes: tuple[str, ...]
    colours: tuple[str, ...]
    rgb: bool
    levels: Callable[[], list[Image]]


def opened(stored: Stored, axes: str | None, path: Path) -> Opened:
    """`axes` are the user's, and override those of the file."""
    image, file_axes = _as_image(stored.data, stored, axes, path)
    image = _calibrated(image, stored, file_axes)
    # Names and colours belong to the file's channels, which `axes` may have called something else.
    same_channels = file_axes.find("C") in (image.axes.find("C"), -1)
    names = _channel_names(stored, image.channel_count) if same_channels else ()
    has_colours = len(stored.colours) == image.channel_count and all(stored.colours)
    image = replace(image, channels=names, stored_offset=stored.stored_offset)
    return Opened(
        image,
        notes=(*stored.notes, *stored.image_notes, *(() if axes else stored.axes_notes)),
        colours=tuple(stored.colours) if same_channels and has_colours else (),
        rgb=same_channels and stored.rgb and image.channel_count in (3, 4),
        levels=partial(_levels, image, stored, path),
    )


def _levels(finest: Image, stored: Stored, path: Path) -> list[Image]:
    with reading(path):
        images = [_as_image(data, stored, finest.axes, path)[0] for data in stored.coarser()]
    levels = [finest]
    for image in images:
        spacing = {
            axis: step * finest.size(axis) / image.size(axis)
            for axis, step in finest.spacing.items()
        }
        levels.append(replace(finest, data=image.data, spacing=spacing))
    return levels


def _channel_names(stored: Stored, count: int) -> tuple[str, ...]:
    """A distinct name for each channel, or none at all."""
    names = [" ".join(str(name).split()) for name in stored.channels]
    if not any(names):
        return ()
    names = [name or f"channel {index}" for index, name in enumerate(names)]
    if stored.rgb and count in (3 * len(names), 4 * len(names)):
        if len(names) == 1:
            return ()
        names = [f"{name} {sample}" for name in names for sample in SAMPLES[: count // len(names)]]
    uses = Counter(names)
    names = [name if uses[name] == 1 else f"{name} ({index})" for index, name in enumerate(names)]
    return tuple(names) if len(set(names)) == count == len(names) else ()


def _as_image(data: Array, stored: Stored, axes: str | None, path: Path) -> tuple[Image, str]:
    """The image, and the file's own letter for each of its axes."""
    letters = stored.axes
    if letters.count("C") > 1 and len(axes or "") != len(letters):
        data, letters = _with_one_channel_axis(data, letters)
    if isinstance(data, np.ndarray):
        data = data.astype(data.dtype.newbyteorder("="), copy=False)
    try:
        return as_image(data, axes or _stated_axes(letters, data.shape)), letters
    except MmnnError as error:
        raise type(error)(f"{path}: {error}") from error


def _stated_axes(letters: str, shape: Sequence[int]) -> str:
    """The file's axes, with unknown ones named where only one reading is possible."""
    if "X" in letters and "Y" not in letters and set(letters) <= set(AXES):
        # A section along Z, or a line scanned over time, is a plane like any other.
        return letters.replace("Z" if "Z" in letters else "T", "Y")
    unknown = [index for index, axis in enumerate(letters) if axis not in AXES]
    if not unknown:
        return letters
    long = [index for index, size in enumerate(shape) if size > 1]
    if len(unknown) == len(letters) <= len(AXES) and len(long) == 2:  # one plane, however padded
        names = iter("TZC"[5 - len(letters) :])
        return "".join("YX"[long.index(k)] if k in long else next(names) for k in unknown)
    free = [axis for axis in "ZTC" if axis not in letters]
    if not {"Y", "X"} <= set(letters) or len(unknown) > len(free):
        return guess_axes(shape)
    choices = []
    for chosen in itertools.permutations(free, len(unknown)):
        filled = dict(zip(unknown, chosen, strict=True))
        choices.append("".join(filled.get(index, axis) for index, axis in enumerate(letters)))
    if all(shape[index] == 1 for index in unknown):  # whatever they are called
        return choices[0]
    if "C" not in letters:
        return guess_axes(shape)
    raise UnknownAxes(
        f"The shape {tuple(shape)} does not say which axis is which: "
        f"give the axes (--axes on the command line), such as {' or '.join(choices)}."
    )


def _with_one_channel_axis(data: Array, letters: str) -> tuple[Array, str]:
    """Channels that each have RGB samples or a spectrum become one longer list of channels."""
    channels = [index for index, axis in enumerate(letters) if axis == "C"]
    others = [index for index, axis in enumerate(letters) if axis != "C"]
    at = channels[0]
    if not hasattr(data, "transpose"):
        import dask.array as da

        data = da.from_zarr(data)
    data = data.transpose(others[:at] + channels + others[at:])
    data = data.reshape((*data.shape[:at], -1, *data.shape[at + len(channels) :]))
    return data, letters[: at + 1] + letters[at:].replace("C", "")


def _calibrated(image: Image, stored: Stored, file_axes: str) -> Image:
    """With the file's steps and origin, in µm and seconds."""
    # Beside a length in a known unit, one in no unit or an unknown one says nothing.
    has_unit = any(
        axis in file_axes and axis in "ZYX" and str(unit).lower() in MICROMETRES
        for axis, (step, unit) in stored.steps.items()
        if 0 < step < math.inf
    )
    spacing = {}
    origin = {}
    for file_axis, axis in zip(file_axes, image.axes, strict=True):
        if axis == "T" and "T" not in file_axes:
            file_axis = "T"  # a movie that was saved as slices may still state its interval
        # A renamed axis keeps its calibration only if it still measures a length.
        if axis == "C" or not (file_axis == axis or {file_axis, axis} <= set("ZYX")):
            continue
        step, unit = stored.steps.get(file_axis, (0, None))
        factor = (SECONDS if axis == "T" else MICROMETRES).get(str(unit).lower())
        if 0 < step < math.inf and (factor or (axis != "T" and not has_unit)):
            # Rounded, or 4e-7 m would become 0.39999999999999997 µm.
            spacing[axis] = float(f"{step * (factor or 1):.14g}")
        if stored.origin.get(file_axis):
            origin[axis] = stored.origin[file_axis] * (factor or 1)
    unit = "µm" if has_unit and spacing.keys() - {"T"} else None
    return replace(image, spacing=spacing, origin=origin, unit=unit)
