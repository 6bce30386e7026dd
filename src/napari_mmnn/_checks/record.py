"""What the saved form of every check has in common."""

from typing import Literal

from pydantic import Field

from napari_mmnn._schema import Schema


class CheckedImage(Schema):
    """One image of a check.

    `axes` are the image's axes without C. `size` is the column heading and the size of one pixel,
    if the image is calibrated. `regions` has the names of its regions by id. `group` is the
    experimental condition that the image belongs to, if any.
    """

    title: str = ""
    axes: str = Field(pattern=r"^[TZYX]{2,4}$")
    size: tuple[str, float] | None = None
    regions: dict[int, str]
    group: str = ""


class Record(Schema):
    """All the state of a check. It gives its tables without the images and without the model.

    `notes` are the warnings that arose while the sample was drawn. Each kind of check adds its
    sample and its `answers`.
    """

    version: Literal[1] = 1
    seed: int = Field(ge=0)
    images: tuple[CheckedImage, ...] = Field(min_length=1)
    notes: tuple[str, ...] = ()
