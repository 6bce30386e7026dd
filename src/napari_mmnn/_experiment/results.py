"""The results of an experiment's images, as the pooled tables need them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from napari_mmnn._io.tables import Cell

Row = Mapping[str, Any]
"""A row of counts.csv, shares.csv or areas.csv, as JSON holds it."""

TIME_HEADING = "time (s)"
_PLATE_FIELDS = ("folder", "plate", "barcode")
# Microscopes record the true interval, which differs a little between the movies of one run.
_SAME_INTERVAL = 1.02


@dataclass(frozen=True, eq=False)
class ImageResult:
    """One image.

    Attributes
    ----------
    fields
        What its name, its folder and the plate map say about it.
    frames, interval
        The number of time points, and the seconds between them if the file says.
    tables
        Its rows of "areas", and of "counts" and "shares" if it has those.
    object_table
        The CSV file with a row for each object.
    flags
        The last columns of its row, such as "doubtful".
    """

    title: str
    fields: Mapping[str, str]
    frames: int
    interval: float | None
    tables: Mapping[str, Sequence[Row]]
    object_table: Path | None
    flags: Mapping[str, Cell]

    def field(self, name: str) -> str:
        """The value of a field, whatever the letter case of its name; "" if there is none."""
        return next((text for key, text in self.fields.items() if key.casefold() == name), "")

    @property
    def plate(self) -> str:
        return ", ".join(filter(None, map(self.field, _PLATE_FIELDS)))

    def seconds(self, frame: int) -> float | None:
        return None if self.interval is None else _rounded(frame * self.interval)


class Moment(NamedTuple):
    """A time point that images share. Either value is None where they do not share it."""

    frame: int | None
    seconds: float | None


@dataclass(frozen=True, eq=False)
class Experiment:
    """`images` are in the order of the tables, and `group_by` names some of their fields."""

    images: Sequence[ImageResult]
    group_by: Sequence[str] = ()

    @cached_property
    def field_names(self) -> list[str]:
        return list(dict.fromkeys(name for image in self.images for name in image.fields))

    @cached_property
    def has_wells(self) -> bool:
        return all(image.field("well") for image in self.images)

    @cached_property
    def movies(self) -> list[ImageResult]:
        return [image for image in self.images if image.frames > 1]

    @cached_property
    def has_seconds(self) -> bool:
        """Whether there are movies, and each of them knows its interval."""
        return bool(self.movies) and all(movie.interval for movie in self.movies)

    def moment(self, image: ImageResult, frame: int) -> Moment:
        """Movies are matched by frame, unless their intervals differ: then by time."""
        if not self.has_seconds:
            return Moment(frame, None)
        if self._shared_interval is None:
            return Moment(None, image.seconds(frame) or 0.0)
        return Moment(frame, _rounded(frame * self._shared_interval))

    @cached_property
    def _shared_interval(self) -> float | None:
        intervals = [movie.interval for movie in self.movies if movie.interval]
        return fmean(intervals) if max(intervals) <= _SAME_INTERVAL * min(intervals) else None


def _rounded(seconds: float) -> float:
    """So that 3 × 0.1 is 0.3."""
    return float(f"{seconds:.10g}")
