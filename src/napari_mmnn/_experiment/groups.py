"""Means and intervals of groups of images, such as control and treated.

The cells of one image are not independent, and neither are the images of one well. So each well,
or each image if there are no wells, is one *replicate* and gives one value. A group has the mean
of its n replicates, and the 95 % interval  mean ± t(0.975, n − 1) × sd / √n.

Only one replicate's objects are in memory at a time, beside a sample of limited size.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_mmnn._experiment.measurements import Measurement, Measurer, Tally, Values, percentiles
from napari_mmnn._experiment.results import Experiment, ImageResult, Moment
from napari_mmnn._io.wells import well_fields

SPREAD_PERCENTS = (5, 25, 50, 75, 95)
_MOST_SAMPLED = 400_000  # objects of all groups together, for the figures' boxes
_FEWEST_SAMPLED = 200  # objects of one group
_CONTROLS = ("control", "ctrl", "untreated", "vehicle", "dmso", "mock", "wt", "wild type")

GroupKey = tuple[str, ...]
"""A group's value of each field that the images are grouped by."""


@dataclass(frozen=True, eq=False)
class Replicate:
    """A well or an image at one time point. `values` has an entry for each measurement."""

    images: list[ImageResult]
    objects: int
    values: np.ndarray


class Statistics(NamedTuple):
    """An entry for each measurement. `n` is the number of replicates that have a value."""

    n: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Group:
    """A group at one time point.

    `spread` has (`SPREAD_PERCENTS`, object columns) percentiles for each class. `is_sampled` says
    that they come from a random sample of the group's objects, and not from all of them.
    """

    key: GroupKey
    moment: Moment
    replicates: list[Replicate]
    statistics: Statistics
    spread: dict[int, np.ndarray]
    is_sampled: bool


@dataclass(frozen=True, eq=False)
class Summary:
    """`by_image` has (time points, measurements) values. `columns` are the objects' columns."""

    experiment: Experiment
    measurements: list[Measurement]
    names: list[str]
    columns: list[str]
    by_image: dict[ImageResult, np.ndarray]
    groups: list[Group]

    @property
    def replicate_name(self) -> str:
        return "well" if self.experiment.has_wells else "image"


def summarise(experiment: Experiment, object_columns: Sequence[str]) -> Summary:
    measurer = Measurer(experiment, object_columns)
    replicates = _replicates(experiment)
    group_count = len({key for key, _ in replicates}) * max(i.frames for i in experiment.images)
    samples = _Samples(max(_FEWEST_SAMPLED, _MOST_SAMPLED // group_count))
    numbering = _Numbering()
    by_image = {}
    by_group: dict[tuple[GroupKey, Moment], list[Replicate]] = defaultdict(list)

    for key, images in replicates:
        by_moment: dict[Moment, dict[ImageResult, Tally]] = defaultdict(dict)
        for image in images:
            tallies = measurer.tallies(image)
            by_image[image] = [numbering.row(measurer.values([tally])) for tally in tallies]
            for frame, tally in enumerate(tallies):
                by_moment[experiment.moment(image, frame)][image] = tally
        for moment, members in by_moment.items():
            tallies = list(members.values())
            objects = sum(len(part) for tally in tallies for part in tally.objects.values())
            values = numbering.row(measurer.values(tallies))
            by_group[key, moment].append(Replicate(list(members), objects, values))
            samples.add((key, moment), tallies)

    measurements = numbering.measured()
    groups = []
    for key, moment in sorted(by_group, key=_group_order):
        members_of_group = [
            Replicate(member.images, member.objects, numbering.chosen(member.values, measurements))
            for member in by_group[key, moment]
        ]
        statistics = _statistics(np.array([member.values for member in members_of_group]))
        spread, is_sampled = samples.spread((key, moment))
        groups.append(Group(key, moment, members_of_group, statistics, spread, is_sampled))
    return Summary(
        experiment=experiment,
        measurements=measurements,
        names=[measurer.name(measurement) for measurement in measurements],
        columns=measurer.columns,
        by_image={
            image: np.array([numbering.chosen(row, measurements) for row in rows])
            for image, rows in by_image.items()
        },
        groups=groups,
    )


def _replicates(experiment: Experiment) -> list[tuple[GroupKey, list[ImageResult]]]:
    members = defaultdict(list)
    for image in experiment.images:
        key = tuple(image.fields.get(name, "") for name in experiment.group_by)
        well = well_fields(image.field("well"))["well"]
        members[key, (image.plate, well) if experiment.has_wells else image].append(image)
    return [(key, images) for (key, _), images in members.items()]


def _statistics(values: np.ndarray) -> Statistics:
    """From (replicates, measurements). One replicate gives a mean, and NaN for the rest."""
    from scipy.special import stdtrit

    n = np.isfinite(values).sum(axis=0)
    mean = np.nansum(values, axis=0) / np.where(n > 0, n, np.nan)
    degrees_of_freedom = np.where(n > 1, n - 1, np.nan)
    sd = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / degrees_of_freedom)
    margin = stdtrit(degrees_of_freedom, 0.975) * sd / np.sqrt(degrees_of_freedom + 1)
    return Statistics(n, mean, sd, mean - margin, mean + margin)


def _group_order(group: tuple[GroupKey, Moment]) -> tuple[object, ...]:
    key, moment = group
    return [_value_order(text) for text in key], key, moment.frame or 0, moment.seconds or 0


def _value_order(text: str) -> tuple[int, float, list[str]]:
    """Controls come first, then numbers by size, then words (day 2 before day 10), then blanks."""
    if text.casefold() in _CONTROLS:
        return 0, 0, []
    if number := re.match(r"([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?) ?(?:([mµμunp])M)?", text):
        prefixes = {"m": 1e-3, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "n": 1e-9, "p": 1e-12}
        return 1, float(number[1]) * prefixes.get(number[2], 1), []
    parts = re.split(r"(\d+)", text.casefold())
    return 2 if text else 3, 0, [part.zfill(20) if part.isdecimal() else part for part in parts]


class _Numbering:
    """Gives each measurement a place in a row, since a row takes far less memory than a dict."""

    def __init__(self) -> None:
        self._places: dict[Measurement, int] = {}
        self._has_value: set[Measurement] = set()

    def row(self, values: Values) -> np.ndarray:
        places = [self._places.setdefault(key, len(self._places)) for key in values]
        self._has_value.update(key for key, value in values.items() if not math.isnan(value))
        row = np.full(len(self._places), np.nan)
        row[places] = list(values.values())
        return row

    def measured(self) -> list[Measurement]:
        """Those that some image has a value for, with the numbers of whole images first."""
        measured = [key for key in self._places if key in self._has_value]
        return sorted(measured, key=lambda key: key.statistic != "image")

    def chosen(self, row: np.ndarray, measurements: Sequence[Measurement]) -> np.ndarray:
        padded = np.append(row, np.full(len(self._places) - len(row), np.nan))
        return np.asarray(padded[[self._places[key] for key in measurements]])


class _Samples:
    """A uniform random sample of each group's objects: those with the lowest random numbers."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._random = np.random.default_rng(0)
        self._parts: dict[object, dict[int, list[np.ndarray]]] = defaultdict(dict)
        self._cut: set[object] = set()

    def add(self, group: object, tallies: Sequence[Tally]) -> None:
        for tally in tallies:
            for class_id, objects in tally.objects.items():
                parts = self._parts[group].setdefault(class_id, [])
                rows = np.column_stack([self._random.random(len(objects)), objects])
                parts.append(rows.astype(np.float32))
                if sum(map(len, parts)) > self._size:
                    rows = np.concatenate(parts)
                    kept = self._size * 3 // 4  # with room left, so that most additions are cheap
                    parts[:] = [rows[np.argpartition(rows[:, 0], kept)[:kept]]]
                    self._cut.add(group)

    def spread(self, group: object) -> tuple[dict[int, np.ndarray], bool]:
        spread = {}
        for class_id, parts in self._parts[group].items():
            rows = np.concatenate(parts)
            if group in self._cut:
                # Later parts have not been thinned out, and would weigh too much.
                rows = rows[np.argsort(rows[:, 0])[: self._size * 3 // 4]]
            spread[class_id] = percentiles(rows[:, 1:], SPREAD_PERCENTS)
        return spread, group in self._cut
