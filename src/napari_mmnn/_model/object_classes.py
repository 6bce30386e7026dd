"""Classes of objects, such as positive and negative, from a few clicked examples of each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._model.table_network import TableNetwork, learn_table
from napari_mmnn._notices import Notice, NoticeKind
from napari_mmnn._objects.counted import Objects
from napari_mmnn._objects.intensities import channel_suffixes
from napari_mmnn._objects.nesting import level_of
from napari_mmnn._schema import Schema

if TYPE_CHECKING:
    import pandas as pd

_SHAPES = ("equivalent diameter", "circularity", "eccentricity", "solidity", "sphericity")
_FOR_EACH_CELL = (
    "ring mean intensity",
    "inside to ring ratio",
    "children",
    "length (",
    "mean width (",
    "branch points",
)
_STATISTICS = ("mean", "sd", "min", "max")


class ObjectExample(Schema):
    """The click that a neuron stands for. `click` counts within its image, from 0."""

    image: int = Field(ge=0)
    click: int = Field(ge=0)
    place: tuple[float, float, float, float]


class ObjectClasses(Schema):
    """The network reads the columns in `shapes`, then the channels' statistics and shares.

    `shapes` includes the columns of rings, children and skeletons. Where objects lie inside
    others, only those of the classes in `applies_to` get a class of object.
    """

    names: tuple[str, ...] = Field(min_length=2)
    examples: tuple[ObjectExample, ...]
    shapes: tuple[str, ...]
    channel_count: int = Field(ge=1)
    channel_names: tuple[str, ...] = ()
    network: TableNetwork
    applies_to: tuple[int, ...] = ()

    @model_serializer(mode="wrap", when_used="json")
    def _without_unset(self, serialize: SerializerFunctionWrapHandler) -> dict[str, object]:
        """A folder of results knows its model by this JSON, which must not change for old ones."""
        return {k: v for k, v in serialize(self).items() if k != "applies_to" or v}

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        columns = len(self.shapes) + self.channel_count * (len(_STATISTICS) + 1)
        sizes = len(self.names), len(self.examples), columns
        net = self.network
        if sizes != (max(net.classes) + 1, len(net.classes), net.centres.size):
            raise ValueError("the classes of objects should fit their network")
        return self

    def columns(self, table: "pd.DataFrame", measured: Image) -> dict[str, Any]:
        """For the table: each object's class, the example that decided (from 1), and how alike."""
        rows = _rows(table, measured, self.shapes, self.channel_count, self.channel_names)
        scores, example, likeness = self.network.decide(rows)
        applies = _is_of(table, self.applies_to)
        names = np.array(self.names, object)[scores.argmax(axis=1)]
        return {
            "object class": np.where(applies, names, ""),
            "decided by": (example + 1) * applies,
            "likeness": np.where(applies, likeness, np.nan),
        }


def learn_object_classes(
    clicked: Sequence[tuple[Objects, Any, Sequence[str]]],
    population: Sequence[Objects] = (),
) -> tuple[ObjectClasses, list[Notice]]:
    """From each image's objects, (n, 4) places along T, Z, Y and X, and a name for each place.

    Also returns what the user must be told. Of several clicks in one object, the last counts.
    The measurements are scaled by their spread over `population`, by default those same objects.
    """
    if any(len(places) != len(names) for _, places, names in clicked):
        raise MmnnError("Give one class of object for each point.")
    everything, rows, examples, given, missed = [], [], [], [], 0
    applies_to = _outermost_clicked(clicked)
    for index, (objects, places, names) in enumerate(clicked):
        table = objects.table()
        if not index:
            shapes = tuple(filter(_tells_classes_apart, table))
            channels = objects.measured.channel_count, objects.measured.channels
        values = _rows(table, objects.measured, shapes, *channels)
        everything.append(values[_is_of(table, applies_to)])
        ids = [_meant(objects, objects.at(place), applies_to) for place in places]
        missed += ids.count(0)
        for click in sorted({k: click for click, k in enumerate(ids) if k}.values()):
            rows.append(values[ids[click] - 1])
            examples.append(ObjectExample(image=index, click=click, place=tuple(places[click])))
            given.append(str(names[click]))
    kinds = list(dict.fromkeys(str(name) for _, _, names in clicked for name in names))
    if len(kinds) < 2:
        raise MmnnError("Classes of objects need two kinds: click on an object of another kind.")
    if unseen := [name for name in kinds if name not in given]:
        raise MmnnError(f"No counted object is marked as {unseen[0]!r}: click inside one.")
    classes = np.array([kinds.index(name) for name in given])
    if population:
        everything = [_rows(x.table(), x.measured, shapes, *channels) for x in population]
    network, chosen = learn_table(np.array(rows), classes, np.vstack(everything))
    learned = ObjectClasses(
        names=tuple(kinds),
        examples=tuple(examples[k] for k in chosen),
        shapes=shapes,
        channel_count=channels[0],
        channel_names=channels[1],
        network=network,
        applies_to=applies_to,
    )
    text = f"{missed} click(s) for classes of objects hit no counted object, and were not used."
    return learned, [Notice(NoticeKind.OBJECT_CLASSES, text)] if missed else []


def _tells_classes_apart(column: str) -> bool:
    return column.split(" (")[0] in _SHAPES or column.startswith(_FOR_EACH_CELL)


def _is_of(table: "pd.DataFrame", classes: Sequence[int]) -> np.ndarray:
    """Which rows are of these classes; all if there are none."""
    return np.isin(table["class"], classes) if classes else np.ones(len(table), bool)


def _outermost_clicked(clicked: Sequence[tuple[Objects, Any, Sequence[str]]]) -> tuple[int, ...]:
    """The classes that the examples are of. If nuclei are among them, foci are not meant."""
    levels = {}
    for objects, places, _ in clicked:
        if inside := objects.settings.inside:
            for number in filter(None, map(objects.at, places)):
                class_id = int(objects.classes[number - 1])
                levels[class_id] = level_of(class_id, inside)
    return tuple(sorted(k for k, level in levels.items() if level == min(levels.values())))


def _meant(objects: Objects, number: int, classes: Sequence[int]) -> int:
    """The clicked object, or the parent around it that is of one of these classes; else 0."""
    while number and classes and objects.classes[number - 1] not in classes:
        number = int(objects.parents[number - 1])
    return number


def _rows(
    table: "pd.DataFrame", measured: Image, shapes: Sequence[str], count: int, names: Sequence[str]
) -> np.ndarray:
    if absent := [name for name in shapes if name not in table]:
        raise MmnnError(
            f"The classes of objects go by {absent[0]!r}, which this image does not give: check "
            "its pixel size, axes and channels and the settings for each cell, or click the "
            "classes again."
        )
    suffixes = [channel_suffixes(measured)[c][1] for c in _channel_order(measured, count, names)]
    columns = [f"{kind} intensity{suffix}" for kind in _STATISTICS for suffix in suffixes]
    values = table[[*shapes, *columns]].to_numpy(float)
    means = values[:, len(shapes) :][:, :count]
    # A channel's share of the light tells a stain's colour, however dark the object is.
    shares = means / np.maximum(np.abs(means).sum(axis=1, keepdims=True), 1e-12)
    return np.hstack([values, shares])


def _channel_order(measured: Image, count: int, names: Sequence[str]) -> list[int]:
    present = measured.channels
    if names and all(present.count(name) == 1 == names.count(name) for name in names):
        return [present.index(name) for name in names]
    moved = any(name in present and present[c : c + 1] != (name,) for c, name in enumerate(names))
    if measured.channel_count != count or moved:
        raise MmnnError(
            f"The classes of objects were learned on the channels {', '.join(names) or count}, and "
            f"this image has {', '.join(present) or measured.channel_count}: "
            "measure the same channels."
        )
    return list(range(count))
