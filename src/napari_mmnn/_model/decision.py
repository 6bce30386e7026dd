"""From the last layer's outputs to class ids."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import softmax

from napari_mmnn._schema import Schema

MAX_CLASS_ID = 65_535
_USUAL_SHARPNESS = 8.0


class Decision(Schema):
    """One output for each class. The strongest wins if it is past `threshold`; else it is 0.

    With `orientation` -1 the object is where the output is low. `bias` is added to how far each
    output is past the threshold, and `sharpness` turns that into log odds against the background.
    """

    classes: tuple[Annotated[int, Field(ge=1, le=MAX_CLASS_ID)], ...] = Field(min_length=1)
    threshold: float
    orientation: Literal[1, -1] = 1
    bias: tuple[float, ...] = ()
    sharpness: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(self.classes)) < len(self.classes):
            raise ValueError("each class should appear once")
        if len(self.bias) not in (0, len(self.classes)):
            raise ValueError("each class but background should have one bias")
        return self

    @property
    def ids(self) -> np.ndarray:
        """The background's id, then each output's, in the smallest type that holds them."""
        return np.array([0, *self.classes], np.uint8 if max(self.classes) < 256 else np.uint16)

    def labels(self, margins: np.ndarray) -> np.ndarray:
        """From (outputs, ...) margins: how far each output is past the threshold."""
        if len(margins) == 1:
            return (margins[0] > 0) * self.ids[1]
        best = np.zeros_like(margins[0])
        labels = np.zeros(best.shape, self.ids.dtype)
        for class_id, margin in zip(self.ids[1:], margins, strict=True):
            np.copyto(labels, class_id, where=margin > best)
            np.maximum(best, margin, out=best)
        return labels

    def probabilities(self, margins: np.ndarray) -> np.ndarray:
        """(1 + outputs, ...), the background first. The likeliest class is that of `labels`."""
        scores = np.concatenate([np.zeros_like(margins[:1]), margins])
        return np.asarray(softmax(scores * np.float32(self.sharpness or _USUAL_SHARPNESS), axis=0))


def leads(margins: np.ndarray) -> np.ndarray:
    """(1 + outputs, ...): each class's lead over its strongest rival, the background first."""
    scores = np.concatenate([np.zeros_like(margins[:1]), margins])
    second, first = np.sort(scores, axis=0)[-2:]
    return scores - np.where(scores == first, second, first)
