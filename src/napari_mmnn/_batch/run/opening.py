"""An input of a batch as an image, with the axes and the pixel size that the user meant."""

from pathlib import Path

from napari_mmnn._areas.regions import Shape
from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._experiment.images import open_named
from napari_mmnn._image.view import Image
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


def read_regions(path: Path, image: Image, warnings: list[str]) -> list[Shape] | Image:
    return companions.read_regions(path, image, warnings.append)
