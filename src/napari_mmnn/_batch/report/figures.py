"""The numbers behind the report's figures by group, plate and time. `figures.js` draws them."""

import math

import numpy as np

from napari_mmnn._batch.store.design import group_label
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._batch.store.records import Json
from napari_mmnn._experiment.groups import Group, Summary
from napari_mmnn._experiment.measurements import Measurement
from napari_mmnn._experiment.results import ImageResult
from napari_mmnn._io.wells import ROW_NAMES, well_name, well_position

_PLATE_SHAPES = ((2, 3), (3, 4), (4, 6), (6, 8), (8, 12), (16, 24), (32, 48))
# The figure opens on what the user has taken the trouble to measure.
_FIRST_SHOWN = (
    ("median", "inside to ring ratio"),
    ("mean", "children"),
    ("total", "length"),
    ("image", "share of"),
)


def figure_data(folder: Folder, summary: Summary) -> Json:
    """Lists of numbers have an entry for each measurement, and None where there is no value.

    `series` has a group at a time point in each entry. Its `points` are the wells or images.
    """
    experiment = summary.experiment
    keys = {key: k for k, key in enumerate(dict.fromkeys(group.key for group in summary.groups))}
    moments = sorted(
        {group.moment for group in summary.groups},
        key=lambda moment: (moment.frame or 0, moment.seconds or 0),
    )
    moment_numbers = {moment: k for k, moment in enumerate(moments)}
    replicates = _Replicates(folder, experiment.has_wells)
    series = [
        {
            "group": keys[group.key],
            "moment": moment_numbers[group.moment],
            "objects": sum(replicate.objects for replicate in group.replicates),
            "mean": _numbers(group.statistics.mean),
            "low": _numbers(group.statistics.low),
            "high": _numbers(group.statistics.high),
            "spread": _spread(group),
            "sampled": group.is_sampled,
            "points": [
                [replicates.number(replicate.images), _numbers(replicate.values)]
                for replicate in group.replicates
            ],
        }
        for group in summary.groups
    ]
    labels = [
        group_label(dict(zip(experiment.group_by, key, strict=True)), experiment.group_by)
        for key in keys
    ]
    return {
        "unit": summary.replicate_name,
        "groupBy": ", ".join(experiment.group_by),
        "groups": [label or "all images" for label in labels],
        "measurements": [
            _described(name, measurement, summary)
            for name, measurement in zip(summary.names, summary.measurements, strict=True)
        ],
        "first": _first_shown(folder, summary.measurements),
        "inSeconds": experiment.has_seconds,
        "times": [moment.seconds if experiment.has_seconds else moment.frame for moment in moments],
        "series": series,
        "replicates": replicates.described,
        "plate": _plate_shape(replicates.described),
    }


class _Replicates:
    """The wells or images, each with the page's cards that its point leads to."""

    def __init__(self, folder: Folder, are_wells: bool) -> None:
        self.described: list[Json] = []
        self._results = folder.results
        self._cards = {result.title: card for card, result in enumerate(folder.results)}
        self._are_wells = are_wells
        self._numbers: dict[tuple[ImageResult, ...], int] = {}

    def number(self, images: list[ImageResult]) -> int:
        if tuple(images) not in self._numbers:
            self._numbers[tuple(images)] = len(self.described)
            self.described.append(self._describe(images))
        return self._numbers[tuple(images)]

    def _describe(self, images: list[ImageResult]) -> Json:
        cards = [self._cards[image.title] for image in images]
        description: Json = {
            "name": self._results[cards[0]].name,
            "cards": cards,
            "doubtful": any(image.flags["doubtful"] for image in images),
        }
        if self._are_wells:
            well = images[0].field("well")
            position = well_position(well)
            name = well_name(*position) if position else well
            description["name"] = f"{images[0].plate} {name}".strip()
            description["plate"] = images[0].plate
            description["well"] = position
        return description


def _described(name: str, measurement: Measurement, summary: Summary) -> Json:
    """`spread` says where the objects' percentiles are: their class, and their column."""
    description: Json = {"name": name, "statistic": measurement.statistic}
    if measurement.statistic in ("mean", "median"):
        description["spread"] = [measurement.class_id, summary.columns.index(measurement.column)]
        description["axis"] = name.replace(f"{measurement.statistic} of ", "", 1)
    return description


def _spread(group: Group) -> Json:
    return {
        str(class_id): [_numbers(column) for column in by_percent.T]
        for class_id, by_percent in group.spread.items()
    }


def _first_shown(folder: Folder, measurements: list[Measurement]) -> int:
    """Of several channels' ratios, that of a channel which was not used to find the objects."""
    inputs = folder.spec.inputs
    names = inputs.channel_names or ()
    segmented = tuple(f" {names[channel]}" for channel in inputs.chosen or () if names)
    for statistic, start in _FIRST_SHOWN:
        candidates = [
            k
            for k, measurement in enumerate(measurements)
            if measurement.statistic == statistic and measurement.column.startswith(start)
        ]
        if candidates:
            return min(candidates, key=lambda k: measurements[k].column.endswith(segmented))
    return 0


def _plate_shape(replicates: list[Json]) -> Json | None:
    """The smallest standard plate that holds all wells; None unless all have a position."""
    positions = [replicate.get("well") or () for replicate in replicates]
    if not all(positions):
        return None
    last_row, last_column = np.max(positions, axis=0)
    rows, columns = next(s for s in _PLATE_SHAPES if s[0] > last_row and s[1] > last_column)
    return {"rows": ROW_NAMES[:rows], "columns": columns}


def _numbers(values: np.ndarray) -> list[float | None]:
    """With six digits, which keeps the page small. The tables have all digits."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values.tolist()]
