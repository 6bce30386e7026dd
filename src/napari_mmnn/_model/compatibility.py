"""Warnings that an image differs from the training images in a way that can spoil the result."""

import numpy as np

from napari_mmnn._features.exposure import levels_of
from napari_mmnn._features.intensity import Intensity, joint_range, percentiles, ranges
from napari_mmnn._features.source import FeatureSource, even_frame_sample, survey_boxes
from napari_mmnn._image.view import Image
from napari_mmnn._model.inputs import channel_warning, model_input
from napari_mmnn._model.pixel_size import resampling_warning, same_size
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._notices import Notice, NoticeKind

_SAMPLED_PIXELS = 3000  # enough for a 1st and a 99th percentile
_ALLOWED_SPANS = 3  # how far values may lie outside the training range, in widths of that range
_FAINT_RATIO = 4  # a channel is too faint if its maximum is this far below the training minimum
_FEWER_BITS_RATIO = 3.5  # a little under 4, the ratio of two images that differ by two bits
# In mean differences between neighbouring pixels. A patch of pure noise stays under 4.
_SIGNAL_TO_NOISE = 10
_NOTABLE_GAIN = 1.5


def input_warnings(spec: ModelSpec, image: Image, read_values: bool = True) -> list[Notice]:
    """All such warnings for `image`, which has all its channels.

    With `read_values`, a sample of the pixels is read and compared with the training range.
    """
    chosen = model_input(spec, image)
    candidates = [
        (NoticeKind.CHANNELS, channel_warning(spec, image)),
        (NoticeKind.PIXEL_SIZE, _pixel_size(spec, chosen)),
        (NoticeKind.AXES, _time_and_slices_swapped(spec, chosen)),
        (NoticeKind.PIXEL_VALUES, _pixel_values(spec, chosen, read_values)),
        (NoticeKind.AXES, _single_slice(spec, chosen)),
    ]
    return [Notice(kind, text) for kind, text in candidates if text]


def exposure_notes(source: FeatureSource) -> list[Notice]:
    """Says so if the first or the last time point was much brightened or dimmed for the model."""
    matching = source.recipe.intensity.matching
    if matching is None or matching.unlimited:  # that is what the user asked for
        return []
    exposures = filter(None, map(source.exposure, (0, source.image.grid[0] - 1)))
    gains = np.concatenate([exposure.gain for exposure in exposures])
    gain = gains[np.abs(np.log(gains)).argmax()]
    factor = max(gain, 1 / gain)
    if factor < _NOTABLE_GAIN:
        return []
    text = (
        f"The image is {factor:.1f} times {'dimmer' if gain > 1 else 'brighter'} than the "
        "training image, and the model made up for that. Intensities are measured as they are. "
        "If the brightness itself tells your objects apart, add clicks on an image like this one."
    )
    return [Notice(NoticeKind.EXPOSURE, text)]


def _pixel_size(spec: ModelSpec, image: Image) -> str:
    resampled = resampling_warning(spec, image)
    axes = "" if resampled else "XY"
    if _filters_in_3d(spec):
        axes += "Z"  # slices are never resampled
    for axis in axes:
        trained = spec.spacing.get(axis)
        actual = image.spacing.get(axis)
        if trained and actual and not same_size(actual / trained):
            return (
                f"The model was trained at a pixel size of {trained:.4g} along {axis} and the "
                f"image has {actual:.4g}: resample the image, or train on one like it."
            )
    return resampled


def _time_and_slices_swapped(spec: ModelSpec, image: Image) -> str:
    """Fiji saves a movie as slices unless told otherwise, and objects then join across time."""
    trained = spec.inputs.axes
    for expected, other, planes in (("T", "Z", "time points"), ("Z", "T", "slices")):
        trained_on_expected = expected in trained and other not in trained
        image_has_other = image.size(other) > 1 and image.size(expected) == 1
        if trained_on_expected and image_has_other:
            return (
                f"The model was trained on the axes {trained} and the image has {image.axes}: "
                f"if its planes are {planes}, give the axes {image.axes.replace(other, expected)}."
            )
    return ""


def _single_slice(spec: ModelSpec, image: Image) -> str:
    if _filters_in_3d(spec) and image.size("Z") == 1:
        return "The model was trained in 3D, and this is one slice: train slice by slice."
    return ""


def _filters_in_3d(spec: ModelSpec) -> bool:
    return spec.features.voxel[0] > 0


def _pixel_values(spec: ModelSpec, image: Image, read_values: bool) -> str:
    intensity = spec.features.intensity
    if intensity.reference is not None:
        return ""  # each image is normalised by its own percentiles
    trained = np.dtype(intensity.dtype)
    both_float = trained.kind == image.dtype.kind == "f"
    if trained != image.dtype and not both_float:
        return (
            f"The model was trained on {trained} pixels and the image has {image.dtype}: if their "
            "ranges differ, convert the image or train with per-image normalisation."
        )
    return _value_range(intensity, image) if read_values else ""


def _value_range(intensity: Intensity, image: Image) -> str:
    """Finds, for example, 12-bit values given to a model of 16-bit ones. A blank image is fine."""
    blocks = [image.read(box)[:, 0] for box in survey_boxes(image, share=0)]  # each (C, Z, Y, X)
    channels = _channels_out_of_range(intensity, blocks)
    if channels.size and intensity.matching:
        # The model corrects a change of exposure by itself, so only what remains matters.
        sample = even_frame_sample(image, 0) if intensity.matching.even else blocks
        exposure = intensity.matching.exposure(levels_of(sample))
        gain, shift = np.reshape(exposure, (2, -1, 1, 1, 1))
        if (gain != 1).any() or shift.any():
            corrected = [block * gain + shift for block in blocks]
            channels = _channels_out_of_range(intensity, corrected)
    if not channels.size:
        return ""
    c = channels[0]
    low, high = percentiles(blocks, (1, 99), count=_SAMPLED_PIXELS)
    return (
        f"The model was trained on values from {intensity.low[c]:.4g} to {intensity.high[c]:.4g} "
        f"and the image's run from {low[c]:.4g} to {high[c]:.4g}: check its bit depth and "
        "exposure, or train with per-image normalisation."
    )


def _channels_out_of_range(intensity: Intensity, blocks: list[np.ndarray]) -> np.ndarray:
    def outside(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        allowed = _ALLOWED_SPANS * intensity.span
        too_faint = (low < high) & (high > 0) & (high < intensity.low / _FAINT_RATIO)
        return (high > intensity.high + allowed) | (low < intensity.low - allowed) | too_faint

    low, high = percentiles(blocks, (1, 99), count=_SAMPLED_PIXELS)
    suspect = outside(low, high)
    if suspect.any():  # hot pixels were left out of the training range, so they must be here too
        suspect &= outside(*_range_without_hot_pixels(blocks))
    if not suspect.any() and _has_fewer_bits(intensity, blocks, high):
        return np.argsort(-intensity.span)
    return np.flatnonzero(suspect)


def _range_without_hot_pixels(blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    low, high = joint_range(np.array([ranges(block) for block in blocks]))
    return low, high


def _has_fewer_bits(intensity: Intensity, blocks: list[np.ndarray], high: np.ndarray) -> bool:
    """Whether all channels are several times dimmer than in training, and yet show structure.

    An empty field is dim too, but it keeps the level of its background and shows only noise.
    `high` is the 99th percentile of each channel.
    """
    varied = intensity.high > intensity.low
    ceiling = intensity.high / _FEWER_BITS_RATIO
    if not varied.any() or ((high >= ceiling) | (ceiling <= 0))[varied].any():
        return False
    _, brightest = _range_without_hot_pixels(blocks)
    (median,) = percentiles(blocks, (50,), count=_SAMPLED_PIXELS)
    background_is_dimmer = median <= np.maximum(intensity.fill, 0) / 2
    if not ((brightest < ceiling) & background_is_dimmer)[varied].all():
        return False

    steps = np.hstack([np.diff(block.astype(float)).reshape(len(block), -1) for block in blocks])
    steps = np.abs(np.nan_to_num(steps, posinf=0, neginf=0))
    least_noise = intensity.span / 1000 if blocks[0].dtype.kind == "f" else 0.5
    noise = np.maximum(steps.sum(axis=1) / max(steps.shape[1], 1), least_noise)
    return bool((brightest - median > _SIGNAL_TO_NOISE * noise)[varied].any())
