"""A project, a sample or an image on its way to the docks, by way of napari's layers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_mmnn._experiment.images import files_of, open_named
from napari_mmnn._gui.state.layer_choices import Role
from napari_mmnn._io.images import image_stem, list_scenes
from napari_mmnn._project.annotated_image import AnnotatedImage
from napari_mmnn._project.project import Project
from napari_mmnn._project.sources import Source

KEY = "napari-mmnn"


@dataclass(frozen=True, eq=False)
class Arrival:
    """`path` is that of a saved project. With `only_images`, the work goes on with one more image.

    `notes` are for the user.
    """

    project: Project
    path: Path | None = None
    sample: bool = False
    only_images: bool = False
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Tag:
    """In a layer's metadata until a dock takes it off. `part` is a role, or a channel's number."""

    arrival: Arrival
    image: int
    part: Role | int
    last: bool = False

    def __deepcopy__(self, memo: Any) -> None:
        """A copy of a layer is not to copy the project's images."""


def image_arrival(
    path: Path, scene: int | None = None, axes: str | None = None, pattern: str | None = None
) -> Arrival:
    """Of a file with several scenes and none chosen, the first, with a note.

    With a name pattern, the whole image that the file is a part of.
    """
    name = image_stem(path)
    if pattern:
        files = files_of(path, pattern)
        name = files.name
        path = files.first
    names = list_scenes(path)
    notes = []
    if scene is None and len(names) > 1:
        notes = [f"This is the first of {len(names)} scenes: Files > Open image has the others."]
    scene = (scene or 0) if len(names) > 1 else None
    opened = open_named(path, pattern, scene=scene, axes=axes)
    source = Source(path=str(path.resolve()), scene=scene, axes=opened.image.axes, names=pattern)
    image = AnnotatedImage(
        name + ("" if scene is None else f" {names[scene]}"),
        opened.image,
        sources=[source.fingerprinted()],
        levels=opened.levels()[1:],
        colours=opened.colours,
    )
    return Arrival(Project([image]), only_images=True, notes=(*opened.notes, *notes))
