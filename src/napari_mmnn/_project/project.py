"""What a project holds, and the one way that a model is made from it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from pydantic import Field

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import overlap, shape_of, within
from napari_mmnn._image.view import GRID_AXES, Image
from napari_mmnn._measure.objects import ObjectSettings
from napari_mmnn._model.model import Model
from napari_mmnn._project.sources import Source
from napari_mmnn._schema import Schema
from napari_mmnn._training.example import Example
from napari_mmnn._training.settings import JOINING, Settings

BACKGROUND_PAINT = 65_535
"""In a Labels layer 0 is unpainted, so painted background needs an id of its own."""

Unpainted = Literal["unknown", "background"]


class ClassStyle(Schema):
    name: str = Field(max_length=200)
    colour: str = Field(pattern=r"^#[0-9a-fA-F]{6}$")


@dataclass(frozen=True, eq=False)
class Sheet:
    """One image and its annotations, in its pixels.

    `paint` is the gold standard as a Labels layer holds it, and may cover only a part of the
    image, from `corner` on. With `holds_classes` its ids are known to be classes, not objects.
    `world` is the affine matrix from label axes to the viewer's world.
    A `missing` image is a blank of the right shape.
    Only `used` sheets feed the model. `key` changes whenever the content does.
    """

    name: str
    image: Image
    points: np.ndarray
    classes: np.ndarray
    paint: Any = None
    corner: tuple[int, ...] = ()
    holds_classes: bool = False
    sources: Sequence[Source] = ()
    world: np.ndarray | None = None
    missing: bool = False
    used: bool = True
    key: Hashable = None

    @property
    def annotated(self) -> bool:
        return len(self.points) > 0 or self.paint is not None

    def gold(self, unpainted: Unpainted) -> "PaintedGold | None":
        return None if self.paint is None else PaintedGold(self, unpainted)


class PaintedGold:
    """A sheet's paint as the gold standard of the whole image, converted as it is read."""

    def __init__(self, sheet: Sheet, unpainted: Unpainted) -> None:
        self._paint, self._unpainted = sheet.paint, -1 if unpainted == "unknown" else 0
        self.shape, self.dtype = sheet.image.label_shape, np.dtype(np.int64)
        self.holds_classes = sheet.holds_classes
        corner = sheet.corner or (0,) * len(self.shape)
        self._box = tuple(
            slice(at, at + size) for at, size in zip(corner, sheet.paint.shape, strict=True)
        )
        along = dict(zip(sheet.image.label_axes, self._box, strict=True))
        self.annotated_region = tuple(along.get(axis, slice(0, 1)) for axis in GRID_AXES)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        gold = np.full(shape_of(index), -1, self.dtype)
        if shared := overlap(index, self._box):
            paint = np.asarray(self._paint[within(shared, self._box)]).astype(self.dtype)
            gold[within(shared, index)] = np.select(
                [paint == 0, paint == BACKGROUND_PAINT], [self._unpainted, 0], paint
            )
        return gold


@dataclass(frozen=True, eq=False)
class Project:
    """`current` says that `model` was fitted to just these annotations and settings.

    With `pooled`, the dock uses the annotations on other images beside the one on show.
    """

    sheets: Sequence[Sheet] = ()
    classes: Mapping[int, ClassStyle] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    unpainted: Unpainted = "unknown"
    objects: ObjectSettings | None = None
    model: Model | None = None
    current: bool = False
    pooled: bool = True

    @property
    def annotated(self) -> list[Sheet]:
        return [sheet for sheet in self.sheets if sheet.annotated and sheet.used]

    def examples(self) -> list[Example]:
        examples = []
        for sheet in self.annotated:
            if sheet.missing:
                raise MmnnError(
                    f"The image {sheet.name!r} is missing: put its file "
                    "back, or beside the project."
                )
            try:
                examples.append(
                    Example(sheet.image, sheet.points, sheet.classes, sheet.gold(self.unpainted))
                )
            except MmnnError as error:
                if len(self.annotated) == 1:
                    raise
                raise MmnnError(f"On {sheet.name!r}: {error}") from None
        return examples

    def finished(self, model: Model) -> Model:
        """`model` with what needs no training: names, object settings and a chosen threshold."""
        names = {k: style.name for k, style in self.classes.items() if k in model.classes}
        kinds = sorted({prototype.class_id for prototype in model.spec.prototypes} - {0})
        if model.spec.settings.get("preset") in JOINING and self.classes.keys() >= set(kinds):
            names = {1: " or ".join(self.classes[k].name for k in kinds)}
        model = Model(model.spec.changed(class_names=names, objects=self.objects))
        threshold = self.settings.threshold
        return model if threshold is None else model.with_threshold(threshold)
