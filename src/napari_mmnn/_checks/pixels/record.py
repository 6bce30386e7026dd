"""All that a spot check consists of, in the form in which it is saved."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._checks.pixels.sample import Sample
from napari_mmnn._checks.record import Record
from napari_mmnn._schema import Numbers, Schema

USUAL_ANSWERS = 50
MAX_ANSWERS = 2000


class Answer(Schema):
    """About one row of the sample. `class_id` is None for "can't tell"."""

    row: int = Field(ge=0)
    class_id: int | None


class CheckRecord(Record):
    """It needs neither the images nor the model to give its areas, or to be carried on.

    `names` has the classes by id, in the order of the scores. `reference` has the classes that
    fractions are relative to. `groups`, `places`, `weights` and `scores` are the columns of a
    `Sample`, which calls the first `parts`.
    """

    names: dict[int, str] = Field(min_length=2)
    reference: tuple[int, ...] = ()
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

    @classmethod
    def of_sample(cls, sample: Sample, **fields: object) -> Self:
        columns = dict(zip(("groups", "places", "weights", "scores"), sample, strict=True))
        return cls.checked(fields | columns)

    def renamed(self, names: Mapping[int, str]) -> Self:
        """With today's names for the classes that still exist."""
        current = {class_id: names.get(class_id, name) for class_id, name in self.names.items()}
        return self.model_copy(update={"names": current})

    @property
    def sample(self) -> Sample:
        return Sample(
            parts=self.groups.astype(np.int64),
            places=self.places.astype(np.int64),
            weights=self.weights.astype(np.int64),
            scores=self.scores,
        )

    def answered(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that were given a class, and that class's column in the scores."""
        column_of = {class_id: column for column, class_id in enumerate(self.names)}
        rows = []
        columns = []
        for answer in self.answers:
            if answer.class_id is not None:
                rows.append(answer.row)
                columns.append(column_of[answer.class_id])
        return np.array(rows, np.int64), np.array(columns, np.int64)
