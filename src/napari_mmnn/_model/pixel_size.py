"""Bringing an image to the pixel size that a model was trained at."""

from collections.abc import Mapping

from napari_mmnn._image.resampling import SAME, Factors
from napari_mmnn._image.view import Image
from napari_mmnn._model.spec import ModelSpec

_LEAST, _MOST = 1 / 8, 32  # past these, one of the two pixel sizes is likelier to be wrong


def zoom_between(wanted: Mapping[str, float], image: Image) -> Factors:
    """How many of the image's pixels span one of the `wanted` size; 1 where that is unknown."""
    y, x = (
        wanted[axis] / image.spacing[axis] if axis in wanted and axis in image.spacing else 1
        for axis in "YX"
    )
    if all(0.9 < ratio < 1.11 for ratio in (y, x)) or not _LEAST <= min(y, x) <= max(y, x) <= _MOST:
        return SAME
    return round(y, 6), round(x, 6)


def zoom(spec: ModelSpec, image: Image) -> Factors:
    return zoom_between(spec.spacing, image) if spec.resamples else SAME


def notice(spec: ModelSpec, image: Image) -> str:
    """Says that the image is resampled, if it is."""
    factors = zoom(spec, image)
    if factors == SAME:
        return ""
    axis = "X" if factors[1] != 1 else "Y"
    caution = " Detail finer than the image's pixels is missing." if min(factors) < 1 else ""
    return (
        f"The model was trained at a pixel size of {spec.spacing[axis]:.4g} along {axis} and the "
        f"image has {image.spacing[axis]:.4g}, so it was resampled for the model. Results are on "
        f"the image's own pixels.{caution}"
    )
