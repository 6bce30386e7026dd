"""Which channels, scales and kinds of feature gave a pixel its class."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._inspection.clicks import probe, prototype_labels
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._network.layers import as_real


class Reasons(NamedTuple):
    """Each maps words to a share of the evidence, the greatest first.

    A share is negative where those features speak for the rival class. Their sizes sum to 1.
    All are empty where nothing tells the classes apart.
    """

    channels: dict[str, float]
    scales: dict[str, float]
    kinds: dict[str, float]


def reasons(predictor: Predictor, pixel: Sequence[int]) -> Reasons:
    """For a pixel along T, Z, Y and X.

    A coincidence falls with Σ gain × |feature - weight|. So a feature's evidence is how much
    nearer it lies to the most alike prototype of the pixel's class than to that of any other.
    """
    spec = predictor.spec
    if not spec.prototypes:
        return Reasons({}, {}, {})
    features = predictor.source.at(np.array([pixel]))
    of_winner = prototype_labels(spec) == probe(predictor, pixel).label
    first = spec.network[0]
    likeness = spec.likeness(features)[:, 0]
    distances = first.scales * np.abs(as_real(features).T - first.weights)

    def nearest(among: np.ndarray) -> np.ndarray:
        if not among.any():  # with clicks on one side only, half a feature's range is far
            return np.asarray(first.scales[0] / 2 if of_winner.any() else 0 * first.scales[0])
        return np.asarray(distances[np.where(among, likeness, -np.inf).argmax()])

    evidence = nearest(~of_winner) - nearest(of_winner)
    channels, scales, kinds = zip(*spec.features.descriptions(), strict=True)
    names = [_channel_name(spec, channel) for channel in channels]
    return Reasons(*(_shares(words, evidence) for words in (names, scales, kinds)))


def _channel_name(spec: ModelSpec, channel: int | str) -> str:
    if isinstance(channel, str):
        return channel
    inputs = spec.inputs
    index = inputs.chosen[channel] if inputs.chosen else channel
    return inputs.channel_names[index] if inputs.channel_names else f"channel {index}"


def _shares(words: Sequence[str], evidence: np.ndarray) -> dict[str, float]:
    sums: dict[str, float] = {}
    for word, value in zip(words, evidence.tolist(), strict=True):
        sums[word] = sums.get(word, 0) + value
    total = sum(map(abs, sums.values()))
    ranked = sorted(sums, key=sums.__getitem__, reverse=True)
    return {word: sums[word] / total for word in ranked} if total else {}
