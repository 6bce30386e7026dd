"""The layers above the prototypes, for each of the paper's networks and for custom ones.

`classes` holds each prototype's class, and `objects` the classes that get an output.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._network.layers import MAX_WEIGHTS, NeuronLayer
from napari_mmnn._training.annotations import output_names
from napari_mmnn._training.settings import LayerPlan, Settings


def _members(classes: np.ndarray, objects: Sequence[int]) -> np.ndarray:
    return classes == np.array(objects)[:, None]


def _sigmoid(settings: Settings, names: Sequence[str], weights: Any, **more: Any) -> NeuronLayer:
    return NeuronLayer(
        names=tuple(names),
        strictness=settings.strictness,
        activation="sigmoid",
        slope=settings.slope,
        offsets=np.full(len(names), settings.offset) if settings.offset else None,
        weights=weights,
        **more,
    )


def any_prototype(classes: np.ndarray, objects: Sequence[int]) -> NeuronLayer:
    """The paper's OR of each class's prototypes."""
    links = _members(classes, objects)
    return NeuronLayer(names=output_names(objects), similarity="maximum", weights=links, mask=links)


def _for_and_against(
    in_class: np.ndarray, against: np.ndarray, objects: Sequence[int]
) -> tuple[NeuronLayer, np.ndarray]:
    """Two ORs for each class, and the weights (1, -1) that set one against the other."""
    links = np.stack([in_class, against], axis=1).reshape(-1, in_class.shape[1])
    names = [f"any prototype {side} class {k}" for k in objects for side in ("of", "against")]
    if len(objects) == 1:
        names = ["any prototype", "any counter-prototype"]
    joins = NeuronLayer(names=tuple(names), similarity="maximum", weights=links, mask=links)
    return joins, np.kron(np.eye(len(objects)), [1, -1]) + 0.0


def logical(classes: np.ndarray, objects: Sequence[int]) -> list[NeuronLayer]:
    if 0 not in classes:
        return [any_prototype(classes, objects)]
    in_class = _members(classes, objects)
    joins, veto = _for_and_against(in_class, np.broadcast_to(classes == 0, in_class.shape), objects)
    names = output_names(objects)
    return [joins, NeuronLayer(names=names, similarity="inner", activation="relu", weights=veto)]


def two_layer(
    classes: np.ndarray, objects: Sequence[int], settings: Settings, trained: bool
) -> list[NeuronLayer]:
    in_class, names = _members(classes, objects), output_names(objects)
    if trained or len(classes) == 2:
        return [_sigmoid(settings, names, np.where(in_class, 1, -1), trained=trained)]
    # Fixed weights would add a side's clicks up, and favour the side with more of them.
    joins, weights = _for_and_against(in_class, ~in_class, objects)
    return [joins, _sigmoid(settings, names, weights, mask=weights != 0)]


def pair_weights(classes: np.ndarray, objects: Sequence[int]) -> np.ndarray:
    """Each kind against the counter-prototypes. Exactly two of those go one to each, in order."""
    weights = _members(classes, objects) - 1.0 * (classes == 0)
    counters = np.flatnonzero(classes == 0)
    if len(counters) == 2:
        weights[[0, 1], counters[::-1]] = 0
    return weights


def three_layer(
    classes: np.ndarray, objects: Sequence[int], settings: Settings
) -> list[NeuronLayer]:
    weights = pair_weights(classes, objects)
    names = [f"kind {k}" for k in objects]
    return [
        _sigmoid(settings, names, weights, mask=weights != 0, trained=True),
        _sigmoid(settings, ["output"], [[1, 1]], trained=True),
    ]


def four_layer(classes: np.ndarray, objects: Sequence[int]) -> list[NeuronLayer]:
    """N-2-2-1, or N-3-2-1 from seven points up; K classes widen it. No crossed links at first."""
    groups = [*objects, 0] if 0 in classes else list(objects)
    gather = _members(classes, groups) * 1.0
    onward = np.eye(len(groups))
    largest = int(gather.sum(axis=1).argmax())
    if len(classes) >= 7 and gather[largest].sum() > 1:
        # The largest group is shared between two neurons.
        extra = gather[largest] * (np.cumsum(gather[largest]) > gather[largest].sum() / 2)
        gather[largest] -= extra
        gather = np.insert(gather, largest + 1, extra, axis=0)
        onward = np.insert(onward, largest + 1, onward[largest], axis=1)
    last = 2 * np.eye(len(objects), len(groups)) - 1
    return [
        NeuronLayer(names=_hidden_names(2, len(gather)), weights=gather, trained=True),
        NeuronLayer(names=_hidden_names(3, len(onward)), weights=onward, trained=True),
        NeuronLayer(names=output_names(objects), weights=last, trained=True),
    ]


def custom(
    first: NeuronLayer,
    classes: np.ndarray,
    objects: Sequence[int],
    plans: Sequence[LayerPlan],
    rng: np.random.Generator,
) -> list[NeuronLayer]:
    """All layers, the first included. Weights that are not typed in start out dealt by class."""
    network: list[NeuronLayer] = []
    groups = [*objects, 0] if 0 in classes else list(objects)
    roles = classes
    for number, plan in enumerate(plans, 1):
        last = number == len(plans)
        width = plan.width or len(plan.weights or ()) or len(objects if last else groups)
        if last and number > 1 and width != len(objects):
            raise MmnnError(
                f"The last layer has {width} neurons and there are {len(objects)} class(es) of "
                "object: give it one for each."
            )
        if number == 1:
            names, weights = first.names, first.weights
        else:
            if width * len(roles) > MAX_WEIGHTS:
                raise MmnnError(f"A network may have {MAX_WEIGHTS:,} weights: use fewer neurons.")
            names = output_names(objects) if last else _hidden_names(number, width)
            below, roles = roles, np.resize(groups, width)
            weights = np.where(below == roles[:, None], 1.0, -1.0 * (last or width < len(groups)))
            if not last:  # neurons that start alike would stay alike
                weights += rng.uniform(-0.1, 0.1, weights.shape)
        values = plan.model_dump(include={"similarity", "strictness", "activation", "slope"})
        values["trained"] = number > 1 if plan.trained is None else plan.trained
        values["offsets"] = np.full(len(names), plan.offset) if plan.offset else None
        layer = NeuronLayer.checked(values | {"names": names, "weights": weights})
        network.append(with_typed_weights(layer, number, plan.weights) if plan.weights else layer)
    return network


def with_typed_weights(
    layer: NeuronLayer, number: int, rows: Sequence[Sequence[float]]
) -> NeuronLayer:
    neurons, inputs = layer.weights.shape
    if len(rows) != neurons or any(len(row) != inputs for row in rows):
        raise MmnnError(
            f"The weights given for layer {number} do not fit it: give {neurons} row(s) of "
            f"{inputs} numbers."
        )
    return layer.changed(weights=rows)


def _hidden_names(number: int, width: int) -> tuple[str, ...]:
    return tuple(f"layer {number} neuron {n}" for n in range(1, width + 1))
