"""A pixel size that the user gives in place of the file's."""

from collections.abc import Mapping
from dataclasses import replace

from napari_mmnn._image.view import Image, Spacing, as_image, override_notice


def with_spacing(image: Image, steps: Spacing) -> Image:
    """`steps` are in µm. Two numbers are along Y and X, whatever other axes the image has."""
    if steps is None or len(steps) == 0:
        return image
    if not isinstance(steps, Mapping) and len(steps) == 2 < len(image.label_axes):
        steps = dict(zip("YX", steps, strict=True))
    if image.unit is None:  # the file's lengths are in no known unit, so they cannot be kept
        time_step = {axis: step for axis, step in image.spacing.items() if axis == "T"}
        image = replace(image, spacing=time_step)
    spacing = as_image(image, spacing=steps, warn=False).spacing
    return replace(image, spacing=spacing, unit="µm" if spacing.keys() - {"T"} else None)


def spacing_notice(image: Image, steps: Spacing) -> str:
    """Says that `steps` replace a different calibration of the image's file. Otherwise empty."""
    return override_notice(image.spacing, image.unit, with_spacing(image, steps).spacing)
