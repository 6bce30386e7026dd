"""Classes of objects for `mmnn train`, from points in files."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._cli.shared import check_one_for_each
from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._image.view import Image
from napari_mmnn._io.companions import read_given_objects
from napari_mmnn._io.outlines.figures import ClassNames
from napari_mmnn._io.points import read_points
from napari_mmnn._model.object_classes import learn_object_classes
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._notices import texts
from napari_mmnn._objects import WITHOUT_SPECKS
from napari_mmnn._training.example import Example


class ClassExamples(NamedTuple):
    """`places` are along T, Z, Y and X. `instances` are the objects of another tool."""

    image: Image
    instances: Image | None
    places: np.ndarray
    names: list[str]


def read_marks(
    examples: Sequence[Example], files: Sequence[Path] | None, found: Sequence[Path] | None
) -> list[ClassExamples]:
    check_one_for_each(examples, files, "--object-classes")
    check_one_for_each(examples, found, "--objects-from")
    if found and not files:
        raise MmnnError("--objects-from is for classing objects: give --object-classes too.")
    marks, kinds, notes = [], ClassNames(), list[str]()
    for index, path in enumerate(files or ()):
        image = examples[index].view
        points, ids = read_points(path, image, names=kinds)
        names = [kinds.names.get(k, f"class {k}") for k in ids.tolist()]
        instances = read_given_objects(found[index], image, notes.append) if found else None
        marks.append(ClassExamples(image, instances, image.to_grid(points), names))
    _warn(notes)
    return marks


def with_object_classes(spec: ModelSpec, marks: Sequence[ClassExamples]) -> ModelSpec:
    if not marks:
        return spec
    if spec.objects is None and marks[0].instances is None:
        spec = spec.changed(objects=WITHOUT_SPECKS)
    clicked = []
    for examples in marks:
        analysis = Analysis(spec, examples.image, Marks(instances=examples.instances))
        clicked.append((analysis.objects, examples.places, examples.names))
    classes, class_warnings = learn_object_classes(clicked)
    _warn(texts(class_warnings))
    return spec.changed(object_classes=classes)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, MmnnWarning, stacklevel=3)
