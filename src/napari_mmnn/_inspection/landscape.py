"""The accuracy of a network as two of its weights vary."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_mmnn._api.model import Model
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress, map_on_cores
from napari_mmnn._model.spec import ModelSpec, with_cut
from napari_mmnn._network import layers
from napari_mmnn._network.layers import Network
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.example import Example
from napari_mmnn._training.paper.presets import labelled_sample
from napari_mmnn._training.paper.problem import Problem, Sample
from napari_mmnn._training.paper.thresholds import best_cut, best_cuts
from napari_mmnn._training.settings import Settings

Weight = tuple[int, int, int]
"""Layer, neuron and input, each counted from 0."""

Measure = Literal["accuracy", "objective"]
_PIXELS = 2400


@dataclass(frozen=True)
class Landscape:
    """`values[j, i]` belongs to `across[i]` and `down[j]`; each path is (steps, 2)."""

    model: Model
    weights: tuple[Weight, Weight]
    measure: Measure
    across: np.ndarray
    down: np.ndarray
    values: np.ndarray
    paths: list[np.ndarray]
    sample: Sample

    @property
    def current(self) -> tuple[float, float]:
        x, y = (self.model.weights[layer][neuron, link] for layer, neuron, link in self.weights)
        return float(x), float(y)

    @property
    def peak(self) -> tuple[float, float, float]:
        """On a plateau, the spot nearest to the model's own weights."""
        x, y = self.current
        distance = np.hypot(self.across - x, self.down[:, None] - y)
        distance[self.values < self.values.max() - 1e-9] = np.inf
        j, i = np.unravel_index(distance.argmin(), distance.shape)
        return float(self.across[i]), float(self.down[j]), float(self.values[j, i])

    def model_at(self, x: float, y: float) -> tuple[Model, float]:
        """The model with those two weights and its best threshold, and its balanced accuracy."""
        network = self.model.spec.network
        for weight, value in zip(self.weights, (x, y), strict=True):
            network = _with_weight(network, weight, value)
        decision = self.model.spec.decision
        evidence = decision.orientation * layers.evidence(network, self.sample.x)
        cut = best_cut(
            evidence, self.sample.truth, self.sample.balanced_weights(), may_invert=False
        )
        network, threshold = with_cut(
            tuple(layer.changed() for layer in network), decision.orientation * cut.cut
        )
        return Model(
            self.model.spec.changed(network=network, decision=decision.changed(threshold=threshold))
        ), cut.accuracy


def weight_name(spec: ModelSpec, weight: Weight) -> str:
    layer, neuron, link = weight
    source = spec.network[layer - 1].names[link] if layer else f"feature {link + 1}"
    return f"{spec.title(source)} → {spec.title(spec.network[layer].names[neuron])}"


def default_weights(spec: ModelSpec) -> tuple[Weight, Weight]:
    """The first output's greatest and least weights."""
    last = spec.network[-1]
    links = np.flatnonzero(last.scales[0])
    if len(links) < 2:
        raise MmnnError(
            "The output has a single weight: add a counter-prototype, or name two weights."
        )
    order = links[np.argsort(last.weights[0, links], kind="stable")]
    depth = len(spec.network) - 1
    return (depth, 0, int(order[-1])), (depth, 0, int(order[0]))


def landscape(
    model: Model,
    examples: Sequence[Example],
    weights: Sequence[Weight] | None = None,
    measure: Measure = "accuracy",
    size: int = 101,
    progress: Progress | None = None,
) -> Landscape:
    """Balanced accuracy at each spot's best threshold, or the objective, on a sample of pixels."""
    spec = model.spec
    pair = _checked_pair(spec, weights) if weights else default_weights(spec)
    settings = Settings.checked(
        {k: v for k, v in spec.settings.items() if k in ("gold_ids", "objective")}
    )
    annotations = Annotations(examples, settings)
    if len(annotations.classes) < 2:
        raise MmnnError("A landscape needs both sides: add a counter-prototype or a gold standard.")
    _, sample = labelled_sample(annotations, spec.features, spec.decision.classes)
    per_class = _PIXELS // len(model.classes)
    problem = Problem(spec.network, sample.thinned(1, per_class, per_class), settings.objective)
    start = min(pair)[0]
    x = layers.last_output(spec.network[:start], sample.thinned(1, per_class, per_class).x)
    paths = _paths(spec, problem, pair)
    seen = np.vstack([[[spec.network[k].weights[n, i] for k, n, i in pair]], *paths])
    across, down = (
        np.linspace(-limit, limit, size) for limit in np.maximum(1, 1.1 * np.abs(seen).max(axis=0))
    )
    # The later weight varies within a call, so that less of the network is run for every spot.
    swap = pair[0][0] < pair[1][0]
    (inner, outer), (fast, slow) = (pair[::-1], (down, across)) if swap else (pair, (across, down))

    def row(value: float) -> np.ndarray:
        network = _with_weight(spec.network, outer, value)
        z = _sweep(network, start, x, inner, fast)
        if measure == "objective":
            return np.einsum("ksp,kp->s", network[-1].activate(z), problem.signs)
        evidence = spec.decision.orientation * network[-1].evidence(z)
        return best_cuts(evidence, problem.truth, problem.shares, may_invert=False)[:, 0]

    values = np.array(list(map_on_cores(row, slow.tolist(), progress)))
    return Landscape(
        model, pair, measure, across, down, values.T if swap else values, paths, sample
    )


def _sweep(
    network: Network, start: int, x: np.ndarray, weight: Weight, values: np.ndarray
) -> np.ndarray:
    """(outputs, values, pixels) before the last activation: all values go through as one batch."""
    depth, neuron, link = weight
    x = layers.last_output(network[start:depth], x)
    layer = network[depth]
    copies = np.full(len(values), neuron)
    varied = layer.weights[copies]
    varied[:, link] = values
    siblings = layer.unchecked(
        names=("",) * len(values),
        weights=varied,
        mask=None if layer.mask is None else layer.mask[copies],
        offsets=None if layer.offsets is None else layer.offsets[copies],
    )
    z = np.tile(layer.compare(x), len(values))
    z[neuron] = siblings.compare(x).ravel()
    for above in network[depth + 1 :]:
        z = above.compare(layer.activate(z))
        layer = above
    return z.reshape(len(z), len(values), -1)


def _with_weight(network: Network, weight: Weight, value: float) -> Network:
    depth, neuron, link = weight
    weights = network[depth].weights.copy()
    weights[neuron, link] = value
    return (*network[:depth], network[depth].unchecked(weights=weights), *network[depth + 1 :])


def _paths(spec: ModelSpec, problem: Problem, pair: tuple[Weight, Weight]) -> list[np.ndarray]:
    if any(depth not in problem.trained for depth, _, _ in pair):
        return []
    numbers = problem.with_vector(np.arange(len(problem.vector())))
    columns = [int(numbers[depth].weights[neuron, link]) for depth, neuron, link in pair]
    return [
        run.weights[:, columns] for run in spec.trajectories if run.weights.shape[1] > max(columns)
    ]


def _checked_pair(spec: ModelSpec, weights: Sequence[Weight]) -> tuple[Weight, Weight]:
    if len(weights) != 2 or weights[0] == weights[1]:
        raise MmnnError("A landscape needs two different weights: choose another.")
    for depth, neuron, link in weights:
        links = spec.network[depth].scales if 0 <= depth < len(spec.network) else np.empty((0, 0))
        if not (
            0 <= neuron < links.shape[0] and 0 <= link < links.shape[1] and links[neuron, link]
        ):
            raise MmnnError(
                f"The network has no weight at layer {depth + 1}, neuron {neuron + 1}, input "
                f"{link + 1}: see its diagram."
            )
    return weights[0], weights[1]
