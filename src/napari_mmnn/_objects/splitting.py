"""What a model knows about splitting objects in a plane, beside its settings.

A model holds its own copy of the perceptrons, so it gives the same objects after those that new
models start from have been fitted again. The U-Net is too large for that, and never changes.
"""

from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from napari_mmnn._objects.unet import LESSON_SHAPE, MOST_LESSON_STEPS
from napari_mmnn._schema import Numbers, Schema

# The lengths of the rows of `merge_tree.pair_features` and `merge_tree.candidate_features`.
PAIR_FEATURES = 29
CANDIDATE_FEATURES = 25
_DECIMALS = 6  # hides the last bits, which can depend on how many rows are multiplied at once


class Perceptron(Schema):
    """One hidden layer of ReLUs. The last row of each matrix holds the biases."""

    hidden: Numbers = Field(repr=False)
    output: Numbers = Field(repr=False)

    @model_validator(mode="after")
    def _layers_fit(self) -> Self:
        matrices = self.hidden.ndim == self.output.ndim == 2
        if not matrices or self.hidden.shape[1] + 1 != len(self.output):
            raise ValueError("a perceptron should have an output weight for each hidden neuron")
        return self

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of inputs and of outputs."""
        return len(self.hidden) - 1, self.output.shape[1]

    def activations(self, features: np.ndarray) -> np.ndarray:
        """(n, hidden neurons), from (n, inputs)."""
        return np.asarray(np.maximum(features @ self.hidden[:-1] + self.hidden[-1], 0))

    def log_odds(self, features: np.ndarray) -> np.ndarray:
        """(n, outputs), from (n, inputs)."""
        outputs = self.activations(features) @ self.output[:-1] + self.output[-1]
        return np.asarray(outputs.round(_DECIMALS))

    def given(self, last_inputs: np.ndarray) -> Self:
        """The perceptron of the other inputs, when the last ones always have these values."""
        count = len(self.hidden) - 1 - len(last_inputs)
        biases = self.hidden[-1] + last_inputs @ self.hidden[count:-1]
        return self.changed(hidden=np.vstack([self.hidden[:count], biases]).round(4))


class Stain(Schema):
    """Two views of the image's own channels, in which the objects of one class show well.

    Each is the sum of ``(value - background) × weight`` over the channels. The `first` is about 1
    in the objects. The `second` has most of what the first leaves out, and is 0 for one channel.
    """

    background: tuple[float, ...]
    first: tuple[float, ...]
    second: tuple[float, ...]

    @model_validator(mode="after")
    def _one_value_a_channel(self) -> Self:
        if not len(self.background) == len(self.first) == len(self.second):
            raise ValueError("a stain should have all three of its values for each channel")
        return self


class Splitting(Schema):
    """`stains` has an entry for each class. `outlined` says that the model learned from outlines.

    `middle_score` is the model's, by which the scores of the evidence have been divided.
    Where the U-Net ignored a class's clicks, its positive and its negative scores are added to
    the log odds, times the two `score_weights`.
    `lesson` is what outlines have taught the U-Net: see `UNet.outputs`.
    `pairs` gives the log odds that two neighbours belong to one object. `candidates` gives those
    that a candidate has the outline of a true object, and that it counts as an object.
    """

    stains: dict[int, Stain] = Field(min_length=1)
    outlined: bool
    middle_score: float = Field(gt=0)
    score_weights: dict[int, tuple[NonNegativeFloat, NonNegativeFloat]] = {}
    lesson: Numbers | None = Field(default=None, repr=False)
    pairs: Perceptron
    candidates: Perceptron

    @model_validator(mode="after")
    def _fit_the_features(self) -> Self:
        if self.lesson is not None:
            allowed = np.rint(self.lesson).clip(-MOST_LESSON_STEPS, MOST_LESSON_STEPS)
            if self.lesson.shape != LESSON_SHAPE or (self.lesson != allowed).any():
                raise ValueError("the U-Net's lesson should have a whole number for each weight")
        expected = (PAIR_FEATURES, 1), (CANDIDATE_FEATURES, 2)
        if (self.pairs.shape, self.candidates.shape) != expected:
            raise ValueError(
                "the perceptrons that split objects should have a weight for each feature"
            )
        return self

    def stain_of(self, class_id: int) -> Stain:
        return self.stains.get(class_id) or next(iter(self.stains.values()))
