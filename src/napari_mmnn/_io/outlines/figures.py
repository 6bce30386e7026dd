"""What Fiji's and QuPath's files have in common: figures on the planes of an image."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

BACKGROUND_NAMES = ("background", "bg", "ignore", "ignore*")


@dataclass(frozen=True)
class Figure:
    """`geometry` is shapely's, in (x, y) pixels whose centres are at whole numbers.

    `t` and `z` are None where the file does not say. Figures with one `number` are one object,
    such as its slices. An `ellipse` is the one that fits the geometry's bounds. `detected` sets
    QuPath's cells apart from the annotations around them.
    """

    geometry: Any
    name: str = ""
    class_name: str = ""
    t: int | None = None
    z: int | None = None
    number: int | None = None
    ellipse: bool = False
    detected: bool = False
    measurements: Mapping[str, float] = field(default_factory=dict)


class ClassNames:
    """Gives each class name one id in all the files that it is used for.

    A whole number is its own id, and a name for the background is 0. Any other gets the next id.
    """

    def __init__(self, known: Mapping[int, str] | None = None) -> None:
        self.names = dict(known or {})
        self._used = set(self.names)

    def ids(self, names: list[str]) -> list[int]:
        ids = {name.casefold(): k for k, name in self.names.items()}
        ids = dict.fromkeys(BACKGROUND_NAMES, 0) | ids
        ids |= {name: int(name) for name in set(names) if name.isdecimal()}
        self._used |= set(ids.values())
        for name in sorted(set(names), key=lambda name: (name.casefold(), name)):
            if name.casefold() not in ids:
                ids[name.casefold()] = new = max(self._used) + 1
                self.names[new] = name
                self._used.add(new)
        return [ids[name.casefold()] for name in names]
