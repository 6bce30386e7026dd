"""What can be asked of a batch, and what the user has done on single images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from napari_mmnn._areas.regions import Shape
from napari_mmnn._checks.frames.record import CountRecord
from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._experiment.names import AXIS_FIELDS, NamePattern
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._io.fingerprint import Fingerprint
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._schema import Schema

Format = Literal["tif", "png", "zarr"]
Outlines = Literal["fiji", "qupath"]

# The options that the numbers depend on. The others say which files to read or write, and how.
_CHANGE_THE_NUMBERS = ("axes", "spacing", "regions", "relative_to", "objects_from")


class Options(Schema):
    names: str | None = Field(
        default=None,
        description='A pattern for the file names, such as "{well}_s{site}_{channel}.tif". Files '
        "that differ only in {channel}, {z} or {t} are one image. Other fields become columns.",
    )
    metadata: Path | None = Field(
        default=None,
        description="A CSV or Excel table of conditions, such as a plate map. It needs a column "
        "that names a field, such as well, or a column named image.",
    )
    group_by: tuple[str, ...] | None = Field(
        default=None,
        description="The column that makes the groups to compare. By default, folder.",
    )
    axes: str | None = Field(
        default=None, description="The images' axes, such as ZCYX, where the files do not say."
    )
    spacing: tuple[Annotated[float, Field(gt=0)], ...] | None = Field(
        default=None,
        min_length=2,
        max_length=4,
        description="Pixel sizes in µm in place of the files': along Y and X, or along each axis.",
    )
    slices: bool = Field(
        default=False, description="A folder is one stack, with a file for each slice or frame."
    )
    scene: int | None = Field(default=None, ge=0, description="One scene, from 0. By default, all.")
    format: Format | None = Field(
        default=None, description="The format of the results. By default zarr for zarr, else tif."
    )
    scores: bool = Field(default=False, description="Also write each class's score.")
    probabilities: bool = Field(default=False, description="Also write each class's probability.")
    outlines: Outlines | None = Field(
        default=None, description="Also write the objects as Fiji's ROIs or as QuPath's GeoJSON."
    )
    regions: Path | None = Field(
        default=None,
        description="Measure inside regions: one mask, ROI or GeoJSON file for all images, or a "
        "folder with one for each, named after it.",
    )
    relative_to: str | None = Field(
        default=None,
        description="Give fractions of this class's area, by name or id, and not of the whole. "
        "Several, such as 1,2, are added up.",
    )
    objects_from: Path | None = Field(
        default=None,
        description="Count and class the objects that another tool found: a folder with a label "
        "image for each image, named after it.",
    )
    existing: Literal["stop", "resume", "overwrite"] = Field(
        default="stop",
        description="What to do where a result exists. 'resume' keeps those that are finished.",
    )
    scheduler: str | None = Field(default=None, description="Run on this dask scheduler.")

    def settings(self) -> dict[str, Any]:
        """Those that were given and that the numbers depend on, as JSON holds them."""
        given = {name: getattr(self, name) for name in _CHANGE_THE_NUMBERS}
        settings = {name: _plain(value) for name, value in given.items() if value is not None}
        # Of the name pattern, only the way in which it joins files changes the numbers.
        fields = NamePattern(self.names).fields if self.names else []
        if joined := [field for field in AXIS_FIELDS if field in fields]:
            settings["joined"] = joined
        return settings


def _plain(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value.resolve())
    return list(value) if isinstance(value, tuple) else value


@dataclass(frozen=True, eq=False)
class ImageWork:
    """What a project knows of one image.

    `instances` are the ids of another tool's objects, and `instance_classes` their classes by
    id, if they come from outlines. `spacing` is in µm, by axis letter.
    `fingerprint` recognises the image that all this was done on. `files` names its files, if it
    was put together from several.
    """

    corrections: Corrections | None = None
    regions: Sequence[Shape] | SparseArray | None = None
    instances: SparseArray | None = None
    instance_classes: Mapping[int, str] | None = None
    axes: str | None = None
    spacing: Mapping[str, float] | None = None
    fingerprint: Fingerprint | None = None
    files: tuple[str, ...] = ()
    spot_check: CheckRecord | None = None
    count_check: CountRecord | None = None

    def __post_init__(self) -> None:
        drawn = self.regions
        if drawn.blank if isinstance(drawn, SparseArray) else not drawn:
            object.__setattr__(self, "regions", None)

    @property
    def changes_numbers(self) -> bool:
        has_arrays = self.regions is not None or self.instances is not None
        return has_arrays or any(
            (self.corrections, self.spacing, self.spot_check, self.count_check)
        )


Work = Mapping[tuple[Path, int | None], ImageWork]
"""By file and scene."""
