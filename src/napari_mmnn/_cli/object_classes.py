"""Classes of objects for `mmnn train`, from points in files."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_mmnn._analysis import objects
from napari_mmnn._batch.run.opening import read_ids
from napari_mmnn._cli.shared import check_one_for_each
from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._image.view import Image
from napari_mmnn._io.outlines.figures import ClassNames
from napari_mmnn._io.points import read_points
from napari_mmnn._model.object_classes import learn_object_classes
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects import WITHOUT_SPECKS
from napari_mmnn._training.example import Example


class Marks(NamedTuple):
    """`places` are along T, Z, Y and X. `instances` are the objects of another tool."""

    image: Image
    instances: Image | None
    places: np.ndarray
    names: list[str]


def read_marks(
    examples: Sequence[Example], files: Sequence[Path] | None, found: Sequence[Path] | None
) -> list[Marks]:
    check_one_for_each(examples, files, "--object-classes")
    check_one_for_each(examples, found, "--objects-from")
    if found and not files:
        raise MmnnError("--objects-from is for classing objects: give --object-classes too.")
    marks, kinds, notes = [], ClassNames(), list[str]()
    for index, path in enumerate(files or ()):
        image = examples[index].view
        points, ids = read_points(path, image, names=kinds)
        names = [kinds.names.get(k, f"class {k}") for k in ids.tolist()]
        instances = read_ids(found[index], image, notes) if found else None
        marks.append(Marks(image, instances, image.to_grid(points), names))
    _warn(notes)
    return marks


def with_object_classes(spec: ModelSpec, marks: Sequence[Marks]) -> ModelSpec:
    if not marks:
        return spec
    if spec.objects is None and marks[0].instances is None:
        spec = spec.changed(objects=WITHOUT_SPECKS)
    clicked = [
        (objects.find(spec, one.image, instances=one.instances).select(), one.places, one.names)
        for one in marks
    ]
    classes, doubts = learn_object_classes(clicked)
    _warn(doubts)
    return spec.changed(object_classes=classes)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, MmnnWarning, stacklevel=3)
