"""One image of a project, with all that the user has marked on it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xxhash

from napari_mmnn._analysis.marks import Marks
from napari_mmnn._areas.regions import Shape
from napari_mmnn._checks.frames.record import CountRecord
from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import overlap, shape_of, within
from napari_mmnn._image.view import GRID_AXES, Box, Image
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.given import OutlinedObjects
from napari_mmnn._project.sources import Source

BACKGROUND_PAINT = 65_535
"""In a Labels layer 0 is unpainted, so painted background needs an id of its own."""

Unpainted = Literal["unknown", "background"]
ObjectClick = tuple[tuple[int, ...], str]
"""A pixel along T, Z, Y and X, and the name of a class of objects."""


@dataclass(frozen=True, eq=False)
class AnnotatedImage:
    """Everything is in the image's pixels, along its label axes.

    `paint` is the gold standard as a Labels layer holds it, and may cover only a part of the
    image, from `corner` on. With `holds_classes` its ids are known to be classes, not objects.
    An image too large for such a layer has `strokes` instead.

    `check` is its spot check, made while `regions_key` was `checked_regions`. Likewise
    `count_check` was made in `counted_regions`.
    `world` is the affine matrix to the viewer's world, and `levels` is the rest of a pyramid.
    A `missing` image is a blank of the right shape. Only `used` images feed the model; one that is
    `set_aside` is used only while it is on show. `key` changes with the pixels, and `layer_keys`
    with the paint, the mask and the given objects.
    """

    name: str
    image: Image
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    classes: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    paint: Any = None
    corner: tuple[int, ...] = ()
    holds_classes: bool = False
    strokes: SparseArray | None = None
    corrections: Corrections = field(default_factory=Corrections)
    regions: tuple[Shape, ...] = ()
    region_mask: Any = None
    given_objects: Any = None
    given_classes: Mapping[int, str] | None = None  # by id, if the objects come from outlines
    object_clicks: tuple[ObjectClick, ...] = ()
    check: CheckRecord | None = None
    checked_regions: str = ""
    count_check: CountRecord | None = None
    counted_regions: str = ""
    typed_spacing: Mapping[str, float] = field(default_factory=dict)
    sources: Sequence[Source] = ()
    world: np.ndarray | None = None
    levels: Sequence[Image] = ()
    colours: tuple[str, ...] = ()
    missing: bool = False
    used: bool = True
    set_aside: bool = False
    key: Hashable = None
    layer_keys: Mapping[str, Hashable] = field(default_factory=dict)

    @property
    def file_name(self) -> str:
        """What to call it in a table: its file and scene, or else its layer's name."""
        if not self.sources:
            return self.name
        source = self.sources[0]
        return source.parts[-1] + ("" if source.scene is None else f", scene {source.scene}")

    @property
    def annotated(self) -> bool:
        painted = self.paint is not None or self.strokes is not None
        return len(self.points) > 0 or painted

    @property
    def marked(self) -> bool:
        """Whether it holds any of the user's work."""
        others = (
            self.corrections,
            self.object_clicks,
            self.check,
            self.count_check,
            self.typed_spacing,
        )
        given = self.measured_in is not None or self.given_objects is not None
        return self.annotated or given or any(others)

    @property
    def measured_in(self) -> Any:
        """Its regions, as `as_regions` takes them."""
        return self.region_mask if self.region_mask is not None else self.regions or None

    @property
    def marks(self) -> Marks:
        """What an `Analysis` of this image takes into account."""
        given = self.given_objects
        if given is not None and self.given_classes is not None:
            given = OutlinedObjects.on(self.image, given, self.given_classes)
        return Marks(self.measured_in, self.corrections, instances=given)

    @cached_property
    def regions_key(self) -> str:
        """The same for the same regions and calibration, in any process."""
        mask = self.region_mask.digest() if isinstance(self.region_mask, SparseArray) else None
        # A shape that has been through a layer's transform may have lost its last digits.
        shapes = [(s.name, s.t, s.z, np.round(s.vertices, 1).tolist()) for s in self.regions]
        steps = {axis: f"{step:.6g}" for axis, step in sorted(self.image.spacing.items())}
        return xxhash.xxh3_64_hexdigest(repr((shapes, mask, steps)).encode())

    @cached_property
    def corrections_key(self) -> str:
        return self.corrections.digest() if self.corrections else ""

    @cached_property
    def annotations_key(self) -> tuple[Hashable, ...]:
        clicks = self.points.tobytes(), self.classes.tobytes()
        return clicks, self.layer_keys.get("paint"), self.strokes and self.strokes.digest()

    @cached_property
    def painted_ids(self) -> frozenset[int]:
        """Empty for paint on disk, which is too large to be searched."""
        paint = self.strokes if self.paint is None else self.paint
        blocks = (
            [values.ravel() for _, values in paint.blocks()]
            if isinstance(paint, SparseArray)
            else []
        )
        # Only where a run of equal values starts, which spares sorting them all.
        starts = [flat[np.append(True, flat[1:] != flat[:-1])] for flat in blocks]
        return frozenset(np.unique(np.concatenate([[0], *starts])).astype(int).tolist()) - {
            0,
            BACKGROUND_PAINT,
        }

    @property
    def answers(self) -> Hashable:
        return (self.check and self.check.answers and (self.check.seed, self.check.answers)) or None

    @property
    def current_spot_check(self) -> CheckRecord | None:
        """None if the regions or the pixel size have changed since."""
        return self.check if self.checked_regions == self.regions_key else None

    @property
    def current_count_check(self) -> CountRecord | None:
        return self.count_check if self.counted_regions == self.regions_key else None

    def gold(self, unpainted: Unpainted) -> "PaintedGold | None":
        if self.paint is not None:
            return PaintedGold(self.image, self.paint, self.corner, unpainted, self.holds_classes)
        return PaintedGold(self.image, self.strokes, (), "unknown", True) if self.strokes else None


class PaintedGold:
    """Paint as the gold standard of the whole image, converted as it is read."""

    def __init__(
        self, image: Image, paint: Any, corner: Sequence[int], unpainted: Unpainted, classes: bool
    ) -> None:
        self._paint = paint
        self._unpainted = -1 if unpainted == "unknown" else 0
        self.shape = image.label_shape
        self.dtype = np.dtype(np.int64)
        self.holds_classes = classes
        corner = corner or (0,) * len(self.shape)

        def placed(box: Box) -> Box:
            return tuple(
                slice(s.start + at, s.stop + at) for s, at in zip(box, corner, strict=True)
            )

        def on_grid(box: Box) -> Box:
            along = dict(zip(image.label_axes, box, strict=True))
            return tuple(along.get(axis, slice(0, 1)) for axis in GRID_AXES)

        self._box = placed(tuple(slice(0, size) for size in paint.shape))
        self.annotated_region = on_grid(self._box)
        if isinstance(paint, SparseArray) and unpainted == "unknown":
            self.annotated_boxes = [on_grid(placed(box)) for box, _ in paint.blocks()]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        gold = np.full(shape_of(index), -1, self.dtype)
        if shared := overlap(index, self._box):
            paint = np.asarray(self._paint[within(shared, self._box)]).astype(self.dtype)
            is_background = paint == BACKGROUND_PAINT
            paint[paint == 0] = self._unpainted
            paint[is_background] = 0
            gold[within(shared, index)] = paint
        return gold
