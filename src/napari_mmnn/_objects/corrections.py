"""Corrections by hand. They are tied to places and not to ids, so that they outlast new clicks."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
import xxhash
from pydantic import Field, TypeAdapter, ValidationError

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import overlap, shape_of, within
from napari_mmnn._image.view import GRID_AXES, Box, Image, rearrange
from napari_mmnn._objects.blocks import Block, Runs
from napari_mmnn._objects.view import BoxArray
from napari_mmnn._schema import Schema

VERSION = 2
"""Version 2 added `teaches`, `Cut.targets` and `Keep`. It is written only where they are used."""

Place = tuple[float, float, float, float]
"""Along T, Z, Y and X, in pixels."""


class _Edit(Schema):
    """`teaches` is true for edits of version 1, which the model learns from. New ones do not."""

    points: tuple[Place, ...] = Field(min_length=1)
    teaches: bool = True

    @classmethod
    def at(cls, points: Sequence[Sequence[float]], **fields: object) -> Self:
        return cls.checked({"points": points, **fields})

    @property
    def pixels(self) -> np.ndarray:
        return np.floor(np.add(self.points, 0.5)).astype(np.int64)


class _Covering(_Edit):
    """`runs` holds the (z, y, first x, last x + 1) of the object when the edit was made."""

    runs: tuple[tuple[int, int, int, int], ...] = ()

    @cached_property
    def box(self) -> Box:
        t = int(self.pixels[0, 0])
        z, y, start, stop = np.transpose(self.runs)
        ends = [
            (t, t + 1),
            (z.min(), z.max() + 1),
            (y.min(), y.max() + 1),
            (start.min(), stop.max()),
        ]
        return tuple(slice(int(first), int(last)) for first, last in ends)

    def mask(self, box: Box) -> np.ndarray:
        """(Z, Y, X)."""
        out = np.zeros(shape_of(box)[1:], bool)
        Runs(*np.transpose(self.runs), np.ones(len(self.runs), bool)).draw(out, box)  # type: ignore[call-arg]
        return out

    def covering(self, box: Box, mask: np.ndarray) -> Self:
        runs = Block.of(box, mask).runs(np.ones(1, bool))
        return self.changed(runs=np.transpose(runs[:4]).tolist())


class Add(_Covering):
    """A missed object, at one point."""

    kind: Literal["add"] = "add"
    class_id: int = Field(default=1, ge=1)


class Remove(_Covering):
    """A false object, at one point."""

    kind: Literal["remove"] = "remove"


class Merge(_Edit):
    """The objects at the points are one. A click gives the two nearest to it."""

    kind: Literal["join"] = "join"  # as it is saved


class Split(_Edit):
    """Each point is in an object of its own. A click splits one at its narrowest neck."""

    kind: Literal["part"] = "part"  # as it is saved


class Cut(_Edit):
    """Objects are cut along the line through the points, through all slices.

    `targets` has a point in each object that is meant. Without any, all on the line are cut.
    """

    kind: Literal["cut"] = "cut"
    points: tuple[Place, ...] = Field(min_length=2)
    targets: tuple[Place, ...] = ()


class Keep(_Edit):
    """The objects at the points were made by hand, and count whatever their size."""

    kind: Literal["keep"] = "keep"


Edit = Annotated[Add | Remove | Merge | Split | Cut | Keep, Field(discriminator="kind")]
_EDITS = TypeAdapter(tuple[Edit, ...])


@dataclass(frozen=True, eq=False)
class Corrections:
    """Of one image. Objects are found in the painted labels, and then the edits are made in order.

    `paint` has the image's shape less C, with 0 where nothing was painted and k + 1 for class k.
    `fixed` holds the ids of objects that were accepted as they are, and `fixed_classes` their
    classes; they stand in for the prediction.
    """

    paint: SparseArray | None = None
    edits: tuple[Edit, ...] = ()
    fixed: SparseArray | None = None
    fixed_classes: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return self.painted or bool(self.edits) or self.fixed is not None

    @property
    def painted(self) -> bool:
        return self.paint is not None and not self.paint.blank

    @property
    def lessons(self) -> tuple[Edit, ...]:
        """The edits that the model learns from."""
        return tuple(edit for edit in self.edits if edit.teaches)

    @property
    def unlearned(self) -> tuple[Edit, ...]:
        """The edits that change objects, and that the model knows nothing of."""
        return tuple(e for e in self.edits if not (e.teaches or isinstance(e, Keep)))

    def with_paint(self, paint: SparseArray, image: Image) -> "Corrections":
        """Where `paint` is new, it overrules the objects that were added or removed before."""
        now = replace(self, paint=paint.copy())
        edits = []
        for edit in self.edits:
            if isinstance(edit, Add | Remove) and edit.runs:
                before, after = (c.paint_in(image, edit.box)[0] for c in (self, now))
                agreeing_paint = edit.class_id + 1 if isinstance(edit, Add) else 1
                overruled = (before != after) & (after != 0) & (after != agreeing_paint)
                mask = edit.mask(edit.box)
                if overruled[mask].all():
                    continue
                if overruled[mask].any():
                    edit = edit.covering(edit.box, mask & ~overruled)
            edits.append(edit)
        return replace(now, edits=tuple(edits))

    def paint_in(self, image: Image, box: Box) -> np.ndarray:
        """(T, Z, Y, X)."""
        if self.paint is None:
            return np.zeros(shape_of(box), np.uint8)
        return image.like(self.paint).read(box)[0]

    def paint_blocks(self, image: Image) -> Iterator[tuple[Box, np.ndarray]]:
        """Each painted box of the grid, with its (T, Z, Y, X) paint."""
        for box, values in self.paint.blocks() if self.paint is not None else ():
            along = dict(zip(image.label_axes, box, strict=True))
            on_grid = tuple(along.get(axis, slice(0, 1)) for axis in GRID_AXES)
            yield on_grid, rearrange(values, image.label_axes, GRID_AXES)

    def check(self, image: Image) -> None:
        shapes = {array.shape for array in (self.paint, self.fixed) if array is not None}
        places = [edit.pixels for edit in self.edits if not isinstance(edit, Cut)]
        places += [
            np.array(edit.targets) for edit in self.edits if isinstance(edit, Cut) and edit.targets
        ]
        boxes = [edit.box for edit in self.edits if isinstance(edit, Add | Remove) and edit.runs]
        if (
            shapes - {image.label_shape}
            or any(((at < 0) | (at >= image.grid)).any() for at in places)
            or any(overlap(box, image.whole) != box for box in boxes)
        ):
            raise MmnnError(
                f"The corrections lie outside an image of shape {image.label_shape}: they were "
                "made on another image, or with other axes."
            )

    def on_box(self, classes: np.ndarray, image: Image, box: Box) -> np.ndarray:
        """The (T, Z, Y, X) `classes` of a box, as corrected."""
        if self.fixed is not None:
            classes = np.array((0, *self.fixed_classes))[image.like(self.fixed).read(box)[0]]
        paint = self.paint_in(image, box)
        out = np.where(paint > 0, paint.astype(np.int32) - 1, classes)
        for edit in self.edits:
            if isinstance(edit, Add | Remove) and edit.runs and (part := overlap(edit.box, box)):
                out[within(part, box)][0][edit.mask(part)] = getattr(edit, "class_id", 0)
        return out

    def on_labels(self, labels: Any, image: Image) -> Any:
        """Class ids in the image's shape less C, as corrected. They are lazy if `labels` are."""
        if not self:
            return labels
        self.check(image)
        array = BoxArray(_Corrected(self, image.like(labels)), image, np.uint16)
        return np.asarray(array) if isinstance(labels, np.ndarray) else array

    def digest(self) -> str:
        """The same for the same corrections, in any process."""
        hashed = xxhash.xxh3_128()
        for name, array in self.to_saved().items():
            hashed.update(name.encode() + array.tobytes())
        return hashed.hexdigest()

    def to_saved(self) -> dict[str, np.ndarray]:
        """Plain arrays by name, as `numpy.savez` takes them."""
        edits = _EDITS.dump_python(self.edits, mode="json")
        # Corrections of version 1 keep their bytes, since finished batches have their digests.
        version = 1
        for edit in edits:
            if edit["teaches"]:
                del edit["teaches"]
            if edit.get("targets") == []:
                del edit["targets"]
            if edit.keys() & {"teaches", "targets"} or edit["kind"] == "keep":
                version = VERSION
        text = json.dumps({"version": version, "edits": edits, "classes": self.fixed_classes})
        saved = {"edits": np.frombuffer(text.encode(), np.uint8)}
        for name, array in (("paint", self.paint if self.painted else None), ("fixed", self.fixed)):
            if array is not None:
                saved |= {f"{name}_{part}": values for part, values in array.to_saved().items()}
        return saved

    @classmethod
    def from_saved(cls, saved: Mapping[str, np.ndarray]) -> "Corrections":
        try:
            document = json.loads(saved["edits"].tobytes())
            newer = document["version"] > VERSION
            if not newer:
                paint, fixed = (
                    SparseArray.from_saved(saved[f"{name}_layout"], saved[f"{name}_values"])
                    if f"{name}_layout" in saved
                    else None
                    for name in ("paint", "fixed")
                )
                edits = _EDITS.validate_python(document["edits"])
                return cls(paint, edits, fixed, tuple(map(int, document["classes"])))
        except (KeyError, TypeError, ValueError, ValidationError):
            raise MmnnError("The corrections are damaged: restore the file from a copy.") from None
        raise MmnnError("The corrections were saved by a later release: upgrade napari-mmnn.")


@dataclass(frozen=True)
class _Corrected:
    corrections: Corrections
    labels: Image

    def __call__(self, box: Box) -> np.ndarray:
        return self.corrections.on_box(self.labels.read(box)[0], self.labels, box)
