"""An input of a batch as an image, with the axes and the pixel size that the user meant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from napari_mmnn._areas.regions import Shape
from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._experiment.images import open_named
from napari_mmnn._image.view import Image, as_image
from napari_mmnn._io import companions
from napari_mmnn._io.images import Opened
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.spec import ModelSpec


def open_input(
    spec: ModelSpec, source: Path, scene: int | None, axes: str | None, names: str | None
) -> tuple[Opened, list[str]]:
    """With notes. A file that does not name its axes gets those of the training image."""
    try:
        return open_named(source, names, scene=scene, axes=axes), []
    except UnknownAxes as unknown:
        if not spec.inputs.axes:
            raise
        try:
            found = open_named(source, names, scene=scene, axes=spec.inputs.axes)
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


def read_regions(path: Path, image: Image, warnings: list[str]) -> list[Shape] | Image:
    return companions.read_regions(path, image, warnings.append)
