"""What the user is told along with a result."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

from napari_mmnn._errors import MmnnWarning


class NoticeKind(StrEnum):
    """What a notice is about. Code tells notices apart by this, and never by their text."""

    CHANNELS = "channels"
    AXES = "axes"
    PIXEL_SIZE = "pixel size"
    PIXEL_VALUES = "pixel values"
    EXPOSURE = "exposure"
    MISSING_PIXELS = "missing pixels"
    REGIONS = "regions"
    GIVEN_LABELS = "given labels"
    GIVEN_OBJECTS = "given objects"
    CLUMPS = "clumps"
    UNSURE_OBJECTS = "unsure objects"
    HOLES = "holes"
    OBJECT_CLASSES = "object classes"
    CHECK = "check"
    LEFT_OUT = "left out"
    OBJECT_AREA = "object area"


@dataclass(frozen=True)
class Notice:
    """A warning that a number may be wrong, or a note on how to read it.

    `text` is one or two full sentences: what is the case, and what the user can do about it.
    """

    kind: NoticeKind
    text: str


def texts(notices: Iterable[Notice]) -> list[str]:
    return [notice.text for notice in notices]


def emit_warnings(notices: Iterable[Notice], stacklevel: int = 2) -> None:
    """Give each notice as a Python warning. `stacklevel` is as if the caller gave it itself."""
    for notice in notices:
        warnings.warn(notice.text, MmnnWarning, stacklevel=stacklevel + 1)
