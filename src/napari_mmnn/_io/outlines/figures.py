"""What Fiji's and QuPath's files have in common: figures on the planes of an image."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from napari_mmnn._image.view import Image

if TYPE_CHECKING:
    from shapely import Geometry

BACKGROUND_NAMES = ("background", "bg", "ignore", "ignore*")

Role = Literal["outline", "cell", "detection", "spot", "tile", "annotation"]
"""What QuPath says a figure is. Those of Fiji and of plain GeoJSON are all "outline"."""


@dataclass(frozen=True)
class Figure:
    """One ROI of Fiji, or one object of QuPath.

    `geometry` is in (x, y) pixels whose centres are at whole numbers. With `ellipse`, the figure
    is the ellipse that fits the geometry's bounds. `t` and `z` count from 0, and are None where
    the file does not say. Figures with the same `number` are one object, such as its slices.
    """

    geometry: "Geometry"
    name: str = ""
    class_name: str = ""
    class_id: int = 0
    t: int | None = None
    z: int | None = None
    number: int | None = None
    ellipse: bool = False
    role: Role = "outline"
    has_nucleus: bool = False
    measurements: Mapping[str, float] = field(default_factory=dict)


def plane_in(image: Image, t: int | None, z: int | None) -> tuple[int | None, int | None]:
    """(t, z) in this image. Both programs call a movie's frames slices unless told otherwise."""
    is_movie = image.size("Z") == 1 and image.size("T") > 1
    if is_movie and z and not t:
        return z, t
    return t, z


class ClassNames:
    """Gives each class name one id in all the files that it is used for.

    A whole number is its own id, and a name for the background is 0. Any other gets the next id.
    """

    def __init__(self, known: Mapping[int, str] | None = None) -> None:
        self.names = dict(known or {})
        self._used = set(self.names)

    def ids(self, names: list[str]) -> list[int]:
        ids = dict.fromkeys(BACKGROUND_NAMES, 0)
        ids |= {name.casefold(): class_id for class_id, name in self.names.items()}
        ids |= {name: int(name) for name in set(names) if name.isdecimal()}
        self._used |= set(ids.values())
        for name in sorted(set(names), key=lambda name: (name.casefold(), name)):
            if name.casefold() not in ids:
                new_id = max(self._used) + 1
                ids[name.casefold()] = new_id
                self.names[new_id] = name
                self._used.add(new_id)
        return [ids[name.casefold()] for name in names]
