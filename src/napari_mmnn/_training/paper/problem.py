"""A network, the pixels it is trained on, and how good a choice of its weights is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._network import layers
from napari_mmnn._network.layers import Network, NeuronLayer
from napari_mmnn._training.paper.thresholds import Cut, best_cut


class Sample(NamedTuple):
    """(inputs, n) values; each pixel's output (0 for background) and how many it stands for."""

    x: np.ndarray
    truth: np.ndarray
    weights: np.ndarray

    def thinned(self, factor: float, least: int = 400, most: int = 10_000) -> "Sample":
        """One pixel for every `factor` in the image, but `least` to `most` for each class."""
        kept, weights = [], []
        for output in np.unique(self.truth):
            members = np.flatnonzero(self.truth == output)
            size = self.weights[members].sum()
            members = members[: int(np.clip(size / factor, least, most))]
            kept.append(members)
            weights.append(self.weights[members] * size / self.weights[members].sum())
        which = np.concatenate(kept)
        return Sample(
            np.ascontiguousarray(self.x[:, which]), self.truth[which], np.concatenate(weights)
        )

    def balanced_weights(self) -> np.ndarray:
        """They sum to 1, with an equal share for each class."""
        sizes = np.bincount(self.truth, self.weights)
        return self.weights / sizes[self.truth] / np.count_nonzero(sizes)


class Problem:
    """The trained weights form one vector. Layers below the first trained one are run once."""

    def __init__(self, network: Sequence[NeuronLayer], sample: Sample, objective: str) -> None:
        self.network = tuple(network)
        self.trained = [k for k, layer in enumerate(network) if layer.trained]
        self.first = min(self.trained, default=len(network) - 1)
        self.x = layers.last_output(network[: self.first], sample.x)
        self.truth = sample.truth
        self.shares = sample.balanced_weights()
        self.pixel_count = float(sample.weights.sum()) if objective == "A" else 1.0
        self.importance = sample.weights / self.pixel_count if objective == "A" else self.shares
        in_class = self.truth == np.arange(1, len(network[-1].names) + 1)[:, None]
        # The objective is Σ signs × output. The paper's A sums over the pixels: + on the object,
        # and - elsewhere. The default divides each of the two sums by its number of pixels.
        self.signs = np.where(in_class, sample.weights, -sample.weights)
        if objective != "A":
            sides = [
                np.maximum((side * sample.weights).sum(1, keepdims=True), 1e-9)
                for side in (in_class, ~in_class)
            ]
            self.signs /= np.where(in_class, *sides) * len(in_class)
        # Negating such a layer negates its evidence, so its output never has to mean the reverse.
        last = network[-1]
        self.may_invert = not (
            last.trained
            and last.similarity in ("coincidence", "jaccard", "inner")
            and last.activation in ("linear", "sigmoid")
        )
        self._links = {k: network[k].scales > 0 for k in self.trained}

    def vector(self, matrices: dict[int, np.ndarray] | None = None) -> np.ndarray:
        """The trained weights, or the matching entries of one matrix for each trained layer."""
        matrices = matrices or {k: self.network[k].weights for k in self.trained}
        return np.concatenate([matrices[k][self._links[k]] for k in self.trained])

    def with_vector(self, vector: np.ndarray) -> Network:
        network, used = list(self.network), 0
        for k, links in self._links.items():
            weights = np.zeros(links.shape)
            count = int(links.sum())
            weights[links] = vector[used : used + count]
            network[k] = network[k].unchecked(weights=weights)
            used += count
        return tuple(network)

    def similarity(self, network: Network) -> np.ndarray:
        """The last layer's values before its activation."""
        return network[-1].compare(layers.last_output(network[self.first : -1], self.x))

    def objective(self, vector: np.ndarray) -> float:
        network = self.with_vector(vector)
        return self._objective(network[-1].activate(self.similarity(network)))

    def assess(self, vector: np.ndarray) -> tuple[float, float]:
        """The objective, and the balanced accuracy at the best threshold."""
        network = self.with_vector(vector)
        z = self.similarity(network)
        cut = best_cut(network[-1].evidence(z), self.truth, self.shares, self.may_invert)
        return self._objective(network[-1].activate(z)), cut.accuracy

    def cut(self, network: Network, as_given: bool = False) -> Cut:
        evidence = network[-1].evidence(self.similarity(network))
        return best_cut(evidence, self.truth, self.shares, self.may_invert or as_given)

    def upright(self, network: Network) -> Network:
        """With its last weights negated, if that makes the output high on the object."""
        if self.may_invert or self.cut(network, as_given=True).orientation > 0:
            return network
        return (*network[:-1], network[-1].changed(weights=-network[-1].weights))

    def _objective(self, output: np.ndarray) -> float:
        return float((self.signs * output).sum())
