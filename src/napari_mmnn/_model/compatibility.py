"""Whether a model suits an image."""

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._features.exposure import levels_of
from napari_mmnn._features.intensity import Intensity, joint_range, percentiles, ranges
from napari_mmnn._features.source import survey_boxes
from napari_mmnn._image.view import Image
from napari_mmnn._model.pixel_size import notice
from napari_mmnn._model.spec import ModelSpec

_DIMMER = 3.5  # two bits fewer make 4
_NOISES = 10  # mean steps between neighbours; a patch of noise alone stays under 4


def check_channels(spec: ModelSpec, image: Image) -> None:
    expected = spec.features.intensity.channels
    if image.channel_count != expected:
        raise MmnnError(
            f"The model was trained on {expected} channel(s) and the image has "
            f"{image.channel_count} (axes {image.axes}): check the axes, or train on an image "
            "like this one."
        )


def mismatches(spec: ModelSpec, image: Image, read_values: bool) -> list[str]:
    """How the image differs from the training images in ways that can spoil the result."""
    found = [_pixel_size(spec, image), _axes(spec, image)]
    if spec.features.intensity.reference is None:
        found.append(_dtype(spec, image) or (_range(spec, image) if read_values else ""))
    if spec.features.voxel[0] > 0 and image.size("Z") == 1:
        found.append("The model was trained in 3D, and this is one slice: train slice by slice.")
    return [message for message in found if message]


def _axes(spec: ModelSpec, image: Image) -> str:
    """Fiji saves a movie as slices unless told otherwise, and objects then join across time."""
    trained = spec.inputs.axes
    for had, has, kinds in ("T", "Z", "time points"), ("Z", "T", "slices"):
        if had in trained and has not in trained and image.size(has) > 1 == image.size(had):
            return (
                f"The model was trained on the axes {trained} and the image has {image.axes}: "
                f"if its planes are {kinds}, give the axes {image.axes.replace(has, had)}."
            )
    return ""


def _dtype(spec: ModelSpec, image: Image) -> str:
    trained = np.dtype(spec.features.intensity.dtype)
    if trained == image.dtype or trained.kind == image.dtype.kind == "f":
        return ""
    return (
        f"The model was trained on {trained} pixels and the image has {image.dtype}: if their "
        "ranges differ, convert the image or train with per-image normalisation."
    )


def _range(spec: ModelSpec, image: Image) -> str:
    """As between 12 and 16 bits in one dtype. A blank image is no mismatch."""
    intensity = spec.features.intensity
    blocks = [image.read(box)[:, 0] for box in survey_boxes(image, share=0)]
    odd = _odd_channels(intensity, blocks)
    if odd.size and intensity.matching:  # the model may undo the change by itself
        gain, shift = np.reshape(intensity.matching.exposure(levels_of(blocks)), (2, -1, 1, 1, 1))
        if (gain != 1).any() or shift.any():
            odd = _odd_channels(intensity, [block * gain + shift for block in blocks])
    if not odd.size:
        return ""
    c = odd[0]
    low, high = percentiles(blocks, (1, 99), count=3000)
    return (
        f"The model was trained on values from {intensity.low[c]:.4g} to {intensity.high[c]:.4g} "
        f"and the image's run from {low[c]:.4g} to {high[c]:.4g}: check its bit depth and "
        "exposure, or train with per-image normalisation."
    )


def _odd_channels(intensity: Intensity, blocks: list[np.ndarray]) -> np.ndarray:
    def outside(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        room = 3 * intensity.span
        faint = (low < high) & (high > 0) & (high < intensity.low / 4)
        return (high > intensity.high + room) | (low < intensity.low - room) | faint

    low, high = percentiles(blocks, (1, 99), count=3000)
    odd = np.flatnonzero(outside(low, high))
    if odd.size:  # lone pixels were left out of the training range, so they must be here too
        odd = odd[outside(*joint_range(np.array([ranges(block) for block in blocks])))[odd]]
    if not odd.size and _has_fewer_bits(intensity, blocks, high):
        return np.argsort(-intensity.span)
    return odd


def _has_fewer_bits(intensity: Intensity, blocks: list[np.ndarray], high: np.ndarray) -> bool:
    """An empty field is dim too, but it keeps its background's level and shows only noise."""
    varied = intensity.high > intensity.low
    ceiling = intensity.high / _DIMMER
    if not varied.any() or ((high >= ceiling) | (ceiling <= 0))[varied].any():
        return False
    _, brightest = joint_range(np.array([ranges(block) for block in blocks]))
    (middle,) = percentiles(blocks, (50,), count=3000)
    dim = (brightest < ceiling) & (middle <= np.maximum(intensity.fill, 0) / 2)
    if not dim[varied].all():
        return False
    steps = np.hstack([np.diff(b.astype(float)).reshape(len(b), -1) for b in blocks])
    steps = np.abs(np.nan_to_num(steps, posinf=0, neginf=0))
    least = intensity.span / 1000 if blocks[0].dtype.kind == "f" else 0.5
    noise = np.maximum(steps.sum(axis=1) / max(steps.shape[1], 1), least)
    return bool((brightest - middle > _NOISES * noise)[varied].any())


def _pixel_size(spec: ModelSpec, image: Image) -> str:
    resampled = notice(spec, image)
    for axis in ("" if resampled else "XY") + "Z" * (spec.features.voxel[0] > 0):
        before, now = spec.spacing.get(axis), image.spacing.get(axis)
        if before and now and not 0.9 < now / before < 1.11:
            return (
                f"The model was trained at a pixel size of {before:.4g} along {axis} and the image "
                f"has {now:.4g}: resample the image, or train on one like it."
            )
    return resampled
