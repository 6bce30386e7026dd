"""Context neurons: a second neuron for each prototype, which reads the features of DINOv2.

They are coincidence neurons like the first layer's, but see patches of about 16 pixels, each
described with all that lies around it. Their weighted sums are a score S for each class. To the
filters' score of a class, the context adds the vote

    slope × S + gain × max(lead, 0) + bias - discount × coarse

`lead` is the class's S less that of its strongest rival. `coarse` is the filters' own score,
averaged over patches. So S replaces a part of what the filters say about whole patches, and their
fine detail stays as it is. Without that term, patches would blur small and thin things.
The votes are computed for patches, and interpolated to the pixels.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.ndimage import gaussian_filter

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.dinov2.patches import Dinov2, PatchVectors, Window, name_of
from napari_mmnn._features.source import FeatureSource
from napari_mmnn._image.tiles import with_content
from napari_mmnn._image.view import Box
from napari_mmnn._network.layers import NeuronLayer
from napari_mmnn._schema import Numbers, Schema

NAME_PREFIX = "context of "  # and then the name of the prototype's first-layer neuron
CONTEXT_LAYER = -1  # where a layer of the network is given by its number
_MARGIN_CACHE_BYTES = 2**26  # holds the windows of a slide of a gigapixel
# Saved models depend on these two, so they must not change.
LATTICE_SIDE = 4  # `coarse` is estimated from 4 × 4 pixels in each patch
_COARSE_SIGMA = 0.6  # in patches: S is about that much less sharp than one patch


class Voting(NamedTuple):
    """The coefficients of the vote, each (classes,)."""

    slope: np.ndarray
    gain: np.ndarray
    bias: np.ndarray
    discount: np.ndarray


class Context(Schema):
    """`prototypes` has the number of each neuron's prototype in the model.

    `weights` (classes, neurons) and `offsets` (classes,) give S, with the background first.
    `filter_weights` and `filter_offsets` give the filters' scores from the first neurons of the
    model's first layer. They stay as they are when the model learns from a check, or gets another
    threshold. `voting` holds the rows of a `Voting`.
    """

    features: Dinov2
    layer: NeuronLayer
    prototypes: tuple[Annotated[int, Field(ge=0)], ...]
    weights: Numbers
    offsets: Numbers
    filter_weights: Numbers
    filter_offsets: Numbers
    voting: Numbers

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        classes = self.offsets.size
        neurons = len(self.layer.names)
        if (
            len(self.prototypes) != neurons
            or self.weights.shape != (classes, neurons)
            or self.voting.shape != (len(Voting._fields), classes)
            or {self.offsets.shape, self.filter_offsets.shape, self.filter_weights.shape[:-1]}
            != {(classes,)}
        ):
            raise ValueError("each context neuron should have a prototype, and a weight a class")
        return self


def class_leads(scores: np.ndarray) -> np.ndarray:
    """(classes, ...): each class's score less the best of the others."""
    return np.stack(
        [row - np.delete(scores, k, axis=0).max(axis=0) for k, row in enumerate(scores)]
    )


class ContextOnImage:
    """The context neurons of one model on one image. `first_layer` reads the `source`."""

    def __init__(
        self,
        context: Context,
        patches: PatchVectors,
        first_layer: NeuronLayer,
        source: FeatureSource,
    ) -> None:
        self.context = context
        self.patches = patches
        self._first_layer = first_layer
        self._source = source
        self._content = with_content(source.image).content
        # A window's margins are small. Keeping them spares a slide's next row of tiles the window.
        self._margins = FeatureCache(_MARGIN_CACHE_BYTES)

    def margins(self, box: Box) -> np.ndarray:
        """(outputs, Z, Y, X): what the votes add to the model's margins."""
        return self.patches.enlarged(box, self.window_margins)

    def neurons(self, box: Box, which: slice = slice(None)) -> np.ndarray:
        """(n, Z, Y, X) responses."""
        layer = self.context.layer
        chosen = layer.unchecked(names=layer.names[which], weights=layer.weights[which])
        return self.patches.enlarged(box, lambda window: self.patches.responses(chosen, window))

    def window_margins(self, window: Window) -> np.ndarray:
        """(outputs, rows, columns): each class's vote less the background's."""

        def compute() -> np.ndarray:
            votes = (self.context.voting[:, :, None, None] * self.vote_terms(window)).sum(axis=0)
            return np.asarray(votes[1:] - votes[0], np.float32)

        return self._margins.get(name_of(window), compute)

    def vote_terms(self, window: Window) -> np.ndarray:
        """(4, classes, rows, columns): what each coefficient of a `Voting` multiplies."""
        scores = self.scores(window)
        coarse = np.zeros_like(scores)
        if Voting(*self.context.voting).discount.any():
            means = self.lattice_scores(window).mean(axis=-1)
            coarse = gaussian_filter(means, (0, _COARSE_SIGMA, _COARSE_SIGMA), mode="nearest")
        return np.array([scores, np.maximum(class_leads(scores), 0), np.ones_like(scores), -coarse])

    def scores(self, window: Window) -> np.ndarray:
        """(classes, rows, columns): S."""
        responses = self.patches.responses(self.context.layer, window)
        offsets = self.context.offsets[:, None, None]
        return np.asarray(np.tensordot(self.context.weights, responses, 1) + offsets)

    def lattice_scores(self, window: Window) -> np.ndarray:
        """(classes, rows, columns, 16): the filters' scores in each patch, before smoothing."""
        weights = self.context.filter_weights
        responses = self._first_layer.compare(self._lattice_features(window))
        scores = weights.astype(np.float32) @ responses[: weights.shape[1]]
        scores += self.context.filter_offsets.astype(np.float32)[:, None]
        rows, columns = (len(span.shares) for span in window[2:])
        return np.asarray(scores.reshape(len(scores), rows, columns, -1))

    def _lattice_features(self, window: Window) -> np.ndarray:
        """(features, patches × 16). They stay the same from click to click."""
        source = self._source

        def gather() -> np.ndarray:
            return source.at(self.patches.lattice(window, LATTICE_SIDE))

        if not (source.keep and self._content):
            return gather()
        image = self._content, source.image.axes, source.factors
        key = "lattice", source.recipe.digest, image, self.patches.grid.shape, name_of(window)
        return source.cache.get(key, gather)
