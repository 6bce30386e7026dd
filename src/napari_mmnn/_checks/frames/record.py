"""All that a count check consists of, in the form in which it is saved."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from napari_mmnn._checks.record import Record
from napari_mmnn._checks.rows import Part
from napari_mmnn._image.view import Box
from napari_mmnn._schema import Numbers, Schema

USUAL_FRAMES = 20
MAX_FRAMES = 200

Count = Annotated[int, Field(ge=0)]
Span = tuple[Count, Count]
Bounds = tuple[Span, Span, Span, Span]
"""A box as JSON holds it: (start, stop) along T, Z, Y and X."""


def as_box(bounds: Bounds) -> Box:
    return tuple(slice(start, stop) for start, stop in bounds)


def as_bounds(box: Box) -> Bounds:
    t, z, y, x = ((int(span.start), int(span.stop)) for span in box)
    return t, z, y, x


class Label(Schema):
    """What an object can be marked as: a class, or (with no `class_id`) a class of objects."""

    name: str
    class_id: int | None = None


class Tally(Schema):
    """A place's number of pixels, and of objects with each of the record's labels.

    `found` counts the model's objects, each under its class and under its class of objects.
    `marked` counts the user's marks, each under the one label that it was given.
    """

    pixels: Count
    found: tuple[Count, ...]
    marked: tuple[Count, ...] = ()


class Total(Tally):
    """What the model found in one region of one image at one time point."""

    image: Count
    region: Count
    t: Count

    @property
    def part(self) -> Part:
        return Part(self.image, self.region, self.t)


class Block(Schema):
    """A box that frames are cut from, with the model's objects in it.

    `objects` is (n, 5): the Z, Y and X of each centroid, the label of its class, and the label of
    its class of objects or -1. `sides` is a pixel's length along Z, Y and X, in widths of a pixel.
    `diameter` is that of a usual object, in the same unit. `weight` multiplies the chance that a
    frame is drawn here.
    """

    image: Count
    box: Bounds
    objects: Numbers
    sides: tuple[float, float, float]
    diameter: float = Field(gt=0)
    weight: float = Field(default=1, gt=0)


class Mark(Schema):
    """The middle of an object, along Z, Y and X, and the index of its label."""

    place: tuple[Count, Count, Count]
    label: Count


class Answer(Schema):
    """One frame. `marks` is None for "can't tell".

    `path` leads from the block to the frame: at each cut, 0 for the first half and 1 for the
    second. `inside` tallies the part of the frame that is in any region, and `regions` tallies
    each region, which differs where regions overlap.
    """

    block: Count
    path: str = Field(pattern=r"^[01]*$")
    box: Bounds
    marks: tuple[Mark, ...] | None
    inside: Tally
    regions: dict[int, Tally] = Field(min_length=1)


class CountRecord(Record):
    """`goal` is the number of frames that the user is ready to answer.

    `per_pixel` is what a pixel adds to the size of a box (see `cutting`). `rule` tells the user
    which objects the count leaves out, if any.
    """

    goal: int = Field(default=USUAL_FRAMES, ge=1, le=MAX_FRAMES)
    labels: tuple[Label, ...] = Field(min_length=1)
    rule: str = ""
    per_pixel: float = Field(gt=0)
    totals: tuple[Total, ...] = Field(min_length=1)
    blocks: tuple[Block, ...] = Field(min_length=1)
    answers: tuple[Answer, ...] = Field(default=(), max_length=MAX_FRAMES)

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        parts = {total.part for total in self.totals}
        for image, region, _ in parts:
            if image >= len(self.images) or region not in self.images[image].regions:
                raise ValueError("each total should be of a known image and region")
        for block in self.blocks:
            if block.image >= len(self.images) or block.objects.size % 5:
                raise ValueError("each block should lie in a known image, and list its objects")
        tallies: list[Tally] = list(self.totals)
        for answer in self.answers:
            if answer.block >= len(self.blocks):
                raise ValueError("each frame should lie in a known block")
            if not parts.issuperset(self.parts_of(answer)):
                raise ValueError("each frame should lie in known regions")
            if any(mark.label >= len(self.labels) for mark in answer.marks or ()):
                raise ValueError("each mark should have a known label")
            tallies += [answer.inside, *answer.regions.values()]
            if any(len(t.marked) != len(self.labels) for t in tallies[-len(answer.regions) - 1 :]):
                raise ValueError("each frame should have a number of marks for each label")
        if any(len(tally.found) != len(self.labels) for tally in tallies):
            raise ValueError("each tally should have a count for each label")
        return self

    def parts_of(self, answer: Answer) -> list[Part]:
        """The parts that a frame reaches, in the order of its `regions`."""
        image = self.blocks[answer.block].image
        return [Part(image, region, answer.box[0][0]) for region in answer.regions]

    @property
    def answered_marks(self) -> tuple[tuple[Mark, ...] | None, ...]:
        """With the seed, these tell two states of a check apart."""
        return tuple(answer.marks for answer in self.answers)

    @property
    def counted(self) -> list[Answer]:
        """The answers other than "can't tell"."""
        return [answer for answer in self.answers if answer.marks is not None]

    @property
    def classes(self) -> list[int]:
        """The indices of the labels that are classes."""
        return [k for k, label in enumerate(self.labels) if label.class_id is not None]

    @property
    def object_classes(self) -> list[int]:
        """The indices of the labels that are classes of objects."""
        return [k for k, label in enumerate(self.labels) if label.class_id is None]

    @property
    def labels_in_use(self) -> list[int]:
        """`classes` or `object_classes`, whichever the marks have. Empty before the first mark."""
        for answer in self.answers:
            if answer.marks:
                by_class = answer.marks[0].label in self.classes
                return self.classes if by_class else self.object_classes
        return []
