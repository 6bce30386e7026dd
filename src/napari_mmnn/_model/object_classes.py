"""Classes of objects, such as positive and negative, from a few clicked examples of each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._model.table_network import TableNetwork, learn_table
from napari_mmnn._notices import Notice, NoticeKind
from napari_mmnn._objects.counted import Objects
from napari_mmnn._objects.intensities import channel_suffixes
from napari_mmnn._schema import Schema

if TYPE_CHECKING:
    import pandas as pd

_SHAPES = ("equivalent diameter", "circularity", "eccentricity", "solidity", "sphericity")
_STATISTICS = ("mean", "sd", "min", "max")


class ObjectExample(Schema):
    """The click that a neuron stands for. `click` counts within its image, from 0."""

    image: int = Field(ge=0)
    click: int = Field(ge=0)
    place: tuple[float, float, float, float]


class ObjectClasses(Schema):
    """The network reads the columns in `shapes`, then the channels' statistics and shares."""

    names: tuple[str, ...] = Field(min_length=2)
    examples: tuple[ObjectExample, ...]
    shapes: tuple[str, ...]
    channel_count: int = Field(ge=1)
    channel_names: tuple[str, ...] = ()
    network: TableNetwork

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
        return {
            "object class": np.array(self.names, object)[scores.argmax(axis=1)],
            "decided by": example + 1,
            "likeness": likeness,
        }


def learn_object_classes(
    clicked: Sequence[tuple[Objects, Any, Sequence[str]]],
) -> tuple[ObjectClasses, list[Notice]]:
    """From each image's objects, (n, 4) places along T, Z, Y and X, and a name for each place.

    Also returns what the user must be told. Of several clicks in one object, the last counts.
    """
    if any(len(places) != len(names) for _, places, names in clicked):
        raise MmnnError("Give one class of object for each point.")
    everything, rows, examples, given, missed = [], [], [], [], 0
    for index, (objects, places, names) in enumerate(clicked):
        table = objects.table()
        if not index:
            shapes = tuple(name for name in table if name.split(" (")[0] in _SHAPES)
            channels = objects.measured.channel_count, objects.measured.channels
        everything.append(_rows(table, objects.measured, shapes, *channels))
        ids = [objects.at(place) for place in places]
        missed += ids.count(0)
        for click in sorted({k: click for click, k in enumerate(ids) if k}.values()):
            rows.append(everything[-1][ids[click] - 1])
            examples.append(ObjectExample(image=index, click=click, place=tuple(places[click])))
            given.append(str(names[click]))
    kinds = list(dict.fromkeys(str(name) for _, _, names in clicked for name in names))
    if len(kinds) < 2:
        raise MmnnError("Classes of objects need two kinds: click on an object of another kind.")
    if unseen := [name for name in kinds if name not in given]:
        raise MmnnError(f"No counted object is marked as {unseen[0]!r}: click inside one.")
    classes = np.array([kinds.index(name) for name in given])
    network, chosen = learn_table(np.array(rows), classes, np.vstack(everything))
    learned = ObjectClasses(
        names=tuple(kinds),
        examples=tuple(examples[k] for k in chosen),
        shapes=shapes,
        channel_count=channels[0],
        channel_names=channels[1],
        network=network,
    )
    text = f"{missed} click(s) for classes of objects hit no counted object, and were not used."
    return learned, [Notice(NoticeKind.OBJECT_CLASSES, text)] if missed else []


def _rows(
    table: "pd.DataFrame", measured: Image, shapes: Sequence[str], count: int, names: Sequence[str]
) -> np.ndarray:
    if absent := [name for name in shapes if name not in table]:
        raise MmnnError(
            f"The classes of objects go by {absent[0]!r}, which this image does not give: check "
            "its pixel size and axes, or click the classes on an image like it."
        )
    suffixes = [channel_suffixes(measured)[c][1] for c in _channel_order(measured, count, names)]
    columns = [f"{kind} intensity{suffix}" for kind in _STATISTICS for suffix in suffixes]
    values = table[[*shapes, *columns]].to_numpy(float)
    means = values[:, len(shapes) :][:, :count]
    # A channel's share of the light tells a stain's colour, however dark the object is.
    shares = means / np.maximum(np.abs(means).sum(axis=1, keepdims=True), 1e-12)
    return np.hstack([values, shares])


def _channel_order(measured: Image, count: int, names: Sequence[str]) -> list[int]:
    own = measured.channels
    if names and all(own.count(name) == 1 == names.count(name) for name in names):
        return [own.index(name) for name in names]
    moved = any(name in own and own[c : c + 1] != (name,) for c, name in enumerate(names))
    if measured.channel_count != count or moved:
        raise MmnnError(
            f"The classes of objects were learned on the channels {', '.join(names) or count}, and "
            f"this image has {', '.join(own) or measured.channel_count}: measure the same channels."
        )
    return list(range(count))
