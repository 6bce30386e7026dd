"""Bringing an image to the pixel size that a model was trained at."""

from collections.abc import Mapping

from napari_mmnn._image.resampling import SAME, Factors
from napari_mmnn._image.view import Image
from napari_mmnn._model.spec import ModelSpec

# Past these ratios of pixel sizes, it is more likely that one of the two is wrong.
_LEAST_RATIO = 1 / 8
_GREATEST_RATIO = 32


def same_size(ratio: float) -> bool:
    """Pixel sizes within 10 % of each other count as the same."""
    return 0.9 < ratio < 1.11


def zoom_between(wanted: Mapping[str, float], image: Image) -> Factors:
    """Along Y and X, how many of the image's pixels span one of the `wanted` size.

    It is 1 where a size is unknown, nearly the same, or not plausible.
    """
    y, x = (
        wanted[axis] / image.spacing[axis] if axis in wanted and axis in image.spacing else 1
        for axis in "YX"
    )
    plausible = min(y, x) >= _LEAST_RATIO and max(y, x) <= _GREATEST_RATIO
    if not plausible or (same_size(y) and same_size(x)):
        return SAME
    return round(y, 6), round(x, 6)


def zoom(spec: ModelSpec, image: Image) -> Factors:
    return zoom_between(spec.spacing, image) if spec.resamples else SAME


def resampling_warning(spec: ModelSpec, image: Image) -> str:
    """Says that the image is resampled for the model. It is empty if the image is not."""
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
