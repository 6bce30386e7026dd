"""What each click contributes, and which one decided a pixel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._features.source import sample_features
from napari_mmnn._image.tiles import tile_at, within
from napari_mmnn._image.view import Box, Image
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._network import layers


class Contribution(NamedTuple):
    """`contradicts` is the prototype of another class that this one looks like, if any."""

    share: float
    contradicts: int | None


class Probe(NamedTuple):
    """`by_context` names a context neuron if the pixel would have another class without them."""

    label: int
    decider: int | None
    values: dict[str, float]
    by_context: str | None = None


def prototype_labels(spec: ModelSpec) -> np.ndarray:
    """The label that each prototype stands for."""
    classes = np.array([prototype.class_id for prototype in spec.prototypes])
    if len(spec.decision.classes) == 1:  # a joining network's output stands for every kind
        return np.where(classes > 0, spec.decision.classes[0], 0)
    return classes


def deciders(spec: ModelSpec, features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each pixel, the most alike prototype of the class it got; -1 if that class has none."""
    eligible = prototype_labels(spec)[:, None] == labels
    strongest = np.where(eligible, spec.likeness(features), -np.inf).argmax(axis=0)
    return np.where(eligible.any(axis=0), strongest, -1)


def image_sample(spec: ModelSpec, image: Image) -> np.ndarray:
    """(features, n) at pixels from all over the image."""
    return sample_features([Predictor(spec, image).source])


def contributions(spec: ModelSpec, sample: np.ndarray) -> list[Contribution]:
    """For each prototype, the share of the sampled pixels that it decides."""
    winners = deciders(spec, sample, spec.decision.labels(spec.margins(sample)))
    shares = np.bincount(winners[winners >= 0], minlength=len(spec.prototypes)) / len(winners)

    classes = np.array([prototype.class_id for prototype in spec.prototypes])
    distance = 1 - spec.likeness(spec.network[0].weights.T.astype(np.float32))
    np.fill_diagonal(distance, np.inf)
    same = classes == classes[:, None]
    to_rivals = np.where(same, np.inf, distance)
    to_own = np.where(same, distance, np.inf).min(axis=1)
    far = np.percentile(1 - spec.likeness(sample), 95)
    suspect = to_rivals.min(axis=1) < np.minimum(0.5 * to_own, 0.3 * far) + 1e-4
    return [
        Contribution(float(share), int(rivals.argmin()) if flagged else None)
        for share, rivals, flagged in zip(shares, to_rivals, suspect, strict=True)
    ]


def probe(predictor: Predictor, pixel: Sequence[int]) -> Probe:
    """Every neuron's value at a pixel along T, Z, Y and X."""
    spec = predictor.spec
    features = predictor.source.at(np.array([pixel]))
    box = tile_at(
        pixel, predictor.tile if predictor.source.keep else (1, 1, 1, 1), predictor.image.grid
    )
    label = predictor.labels(box)[
        (0, *(at - span.start for at, span in zip(pixel[1:], box[1:], strict=True)))
    ]
    values = {
        name: float(value)
        for layer, output in zip(spec.network, layers.outputs(spec.network, features), strict=True)
        for name, value in zip(layer.names, output[:, 0], strict=True)
    }
    decider = int(deciders(spec, features, label[None])[0]) if spec.prototypes else -1
    probed = Probe(int(label), decider if decider >= 0 else None, values)
    return _with_context(probed, predictor, pixel, box)


def _with_context(probed: Probe, predictor: Predictor, pixel: Sequence[int], tile: Box) -> Probe:
    """Adds the context neurons' values, and their votes to the outputs. `tile` holds the pixel."""
    if predictor.context is None:
        return probed
    spec = predictor.spec
    context = predictor.context.context
    box = tuple(slice(at, at + 1) for at in pixel)
    responses = predictor.context.neurons(box).ravel()
    values = probed.values | dict(zip(context.layer.names, responses.tolist(), strict=True))
    added = predictor.context.margins(box).ravel().tolist()
    for output, vote in zip(spec.network[-1].names, added, strict=True):
        values[output] = values.pop(output) + vote  # the outputs stay last

    without = spec.decision.labels(predictor.filter_margins(tile)[:, *within(box, tile)[1:]])
    if without.item() == probed.label or predictor.skips(box):
        return probed._replace(values=values)
    is_of_class = prototype_labels(spec)[list(context.prototypes)] == probed.label
    strongest = int(np.where(is_of_class, responses, -np.inf).argmax())
    return probed._replace(values=values, by_context=context.layer.names[strongest])
