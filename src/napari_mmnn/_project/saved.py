"""The JSON part of a project's file, and its migration from earlier versions."""

from typing import Any

from pydantic import field_validator

from napari_mmnn._areas.regions import Shape
from napari_mmnn._checks.frames.record import CountRecord
from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._model.object_classes import ObjectClasses
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._project.annotated_image import ObjectClick, Unpainted
from napari_mmnn._project.project import ClassStyle, Origin
from napari_mmnn._project.sources import Source
from napari_mmnn._schema import Numbers, Schema
from napari_mmnn._training.settings import Settings


class SavedMarks(Schema):
    """The fields that an `AnnotatedImage` has by the same names."""

    name: str
    world: Numbers | None
    corner: tuple[int, ...]
    holds_classes: bool
    used: bool
    set_aside: bool = False
    typed_spacing: dict[str, float] = {}
    given_classes: dict[int, str] | None = None
    regions: tuple[Shape, ...] = ()
    object_clicks: tuple[ObjectClick, ...] = ()
    check: CheckRecord | None = None
    checked_regions: str = ""
    count_check: CountRecord | None = None
    counted_regions: str = ""


class SavedImage(SavedMarks):
    axes: str
    shape: tuple[int, ...]
    spacing: dict[str, float]
    unit: str | None
    channels: tuple[str, ...] = ()
    sources: tuple[Source, ...]
    points: Numbers
    classes: tuple[int, ...]


class SavedChoices(Schema):
    """The fields that a `Project` has by the same names."""

    classes: dict[int, ClassStyle]
    settings: Settings
    unpainted: Unpainted
    objects: dict[str, Any] | None
    object_classes: ObjectClasses | None = None
    relative_to: tuple[int, ...] = ()
    learned_frames: int = 0
    current: bool
    origin: Origin = "fitted"
    id: str = ""

    @field_validator("objects")
    @classmethod
    def _are_object_settings(cls, chosen: dict[str, Any] | None) -> dict[str, Any] | None:
        return chosen and ObjectSettings.model_validate(chosen).model_dump(include=set(chosen))


class SavedProject(SavedChoices):
    images: tuple[SavedImage, ...]


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """It called the images sheets, and one switch set aside all but the one on show."""
    content = dict(content)
    aside, sheets = not content.pop("pooled"), content.pop("sheets")
    return content | {"images": [{**sheet, "set_aside": aside} for sheet in sheets]}


def same_fields(schema: type[Schema], holder: object) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in schema.model_fields}
