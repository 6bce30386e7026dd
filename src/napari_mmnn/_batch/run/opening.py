"""An input of a batch as an image, with the axes and the pixel size that the user meant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._image.view import Image, as_image
from napari_mmnn._io.images import Opened, open_image, read_mask
from napari_mmnn._io.outlines import reading
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.spec import ModelSpec


def open_input(
    spec: ModelSpec, source: Path, scene: int | None, axes: str | None
) -> tuple[Opened, list[str]]:
    """With notes. A file that does not name its axes gets those of the training image."""
    try:
        return open_image(source, scene=scene, axes=axes), []
    except UnknownAxes as unknown:
        if not spec.inputs.axes:
            raise
        try:
            found = open_image(source, scene=scene, axes=spec.inputs.axes)
            model_input(spec, found.image)
        except MmnnError:
            raise unknown from None
    return found, [f"The file does not name its axes: read as {spec.inputs.axes}, as in training."]


def with_spacing(image: Image, steps: Sequence[float] | Mapping[str, float] | None) -> Image:
    """In µm. Two numbers are along Y and X, whatever other axes the image has."""
    if not steps:
        return image
    if not isinstance(steps, Mapping) and len(steps) == 2 < len(image.label_axes):
        steps = dict(zip("YX", steps, strict=True))
    if image.unit is None:  # what the file says is then in no known unit
        image = replace(image, spacing={a: s for a, s in image.spacing.items() if a == "T"})
    spacing = as_image(image, spacing=steps).spacing
    return replace(image, spacing=spacing, unit="µm" if spacing.keys() - {"T"} else None)


def read_ids(path: Path, image: Image, warnings: list[str]) -> Image:
    """A mask, or Fiji's or QuPath's outlines, that goes with `image`."""
    if reading.is_outline_path(path):
        return image.like(reading.read_outlines(path, image, warn=warnings.append).ids)
    try:
        return read_mask(path, warn=warnings.append)
    except UnknownAxes:
        return read_mask(path, axes=image.label_axes, warn=warnings.append)


def read_regions(path: Path, image: Image, warnings: list[str]) -> Any:
    if reading.is_outline_path(path):
        return reading.read_regions(path, image, warn=warnings.append)
    return read_ids(path, image, warnings)
