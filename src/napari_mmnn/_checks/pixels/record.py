"""All that a spot check consists of, in the form in which it is saved."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._checks.pixels.sample import Sample
from napari_mmnn._schema import Numbers, Schema

MAX_ANSWERS = 2000


class CheckedImage(Schema):
    """`axes` are those other than C. `size` is what `pixel_size` gives."""

    title: str = ""
    axes: str = Field(pattern=r"^[TZYX]{2,4}$")
    size: tuple[str, float] | None = None
    regions: dict[int, str]


class Answer(Schema):
    """About one row of the sample. `class_id` is None for "can't tell"."""

    row: int = Field(ge=0)
    class_id: int | None


class CheckRecord(Schema):
    """It needs neither the images nor the model to give its areas, or to be carried on.

    `groups`, `places`, `weights` and `scores` are the columns of a `Sample`. `names` has the
    classes in the order of the scores. `notes` are the warnings that arose while sampling.
    """

    version: Literal[1] = 1
    seed: int = Field(ge=0)
    names: dict[int, str] = Field(min_length=2)
    reference: tuple[int, ...] = ()
    images: tuple[CheckedImage, ...] = Field(min_length=1)
    notes: tuple[str, ...] = ()
    answers: tuple[Answer, ...] = Field(default=(), max_length=MAX_ANSWERS)
    groups: Numbers
    places: Numbers
    weights: Numbers
    scores: Numbers

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        rows = self.weights.size
        shapes = [self.weights.shape, self.groups.shape, self.places.shape, self.scores.shape]
        if not rows or shapes != [(rows,), (rows, 3), (rows, 4), (rows, len(self.names))]:
            raise ValueError("each sampled pixel should have a group, a place and its scores")
        if self.weights.min() < 1 or min(self.groups.min(), self.places.min()) < 0:
            raise ValueError("the sampled pixels should have positive weights and places")
        for image, region in set(map(tuple, self.groups[:, :2].astype(int).tolist())):
            if image >= len(self.images) or region not in self.images[image].regions:
                raise ValueError("each sampled pixel should lie in a known image and region")
        if any(answer.row >= rows for answer in self.answers):
            raise ValueError("each answer should be about a sampled pixel")
        given = {answer.class_id for answer in self.answers} - {None}
        if not given.union(self.reference) <= self.names.keys():
            raise ValueError("the answers and the reference should name known classes")
        return self

    @property
    def sample(self) -> Sample:
        whole = (column.astype(np.int64) for column in (self.groups, self.places, self.weights))
        return Sample._make([*whole, self.scores])

    def answered(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that were given a class, and that class's column in the scores."""
        columns = {class_id: k for k, class_id in enumerate(self.names)}
        pairs = [(a.row, columns[a.class_id]) for a in self.answers if a.class_id is not None]
        rows, given = np.array(pairs, np.int64).reshape(-1, 2).T
        return rows, given
