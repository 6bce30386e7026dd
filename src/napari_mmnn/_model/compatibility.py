"""Whether a model suits an image."""

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._features.intensity import joint_range, percentiles, ranges
from napari_mmnn._features.source import survey_boxes
from napari_mmnn._image.view import Image
from napari_mmnn._model.spec import ModelSpec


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
    found = [_pixel_size(spec, image)]
    if spec.features.intensity.reference is None:
        found.append(_dtype(spec, image) or (_range(spec, image) if read_values else ""))
    if spec.features.voxel[0] > 0 and image.size("Z") == 1:
        found.append("The model was trained in 3D, and this is one slice: train slice by slice.")
    return [message for message in found if message]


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

    def outside(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        room = 3 * intensity.span
        faint = (low < high) & (high > 0) & (high < intensity.low / 4)
        return (high > intensity.high + room) | (low < intensity.low - room) | faint

    low, high = percentiles(blocks, (1, 99), count=3000)
    odd = np.flatnonzero(outside(low, high))
    if odd.size:  # lone pixels were left out of the training range, so they must be here too
        odd = odd[outside(*joint_range(np.array([ranges(block) for block in blocks])))[odd]]
    if not odd.size:
        return ""
    c = odd[0]
    return (
        f"The model was trained on values from {intensity.low[c]:.4g} to {intensity.high[c]:.4g} "
        f"and the image's run from {low[c]:.4g} to {high[c]:.4g}: check its bit depth, or train "
        "with per-image normalisation."
    )


def _pixel_size(spec: ModelSpec, image: Image) -> str:
    for axis in "XYZ" if spec.features.voxel[0] > 0 else "XY":
        before, now = spec.spacing.get(axis), image.spacing.get(axis)
        if before and now and not 0.9 < now / before < 1.11:
            return (
                f"The model was trained at a pixel size of {before:.4g} along {axis} and the image "
                f"has {now:.4g}: resample the image, or train on one like it."
            )
    return ""
